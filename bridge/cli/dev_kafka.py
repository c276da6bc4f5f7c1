"""`miax-bridge dev-kafka`: a throwaway broker, until it is told to stop."""

import argparse
import sys
import time

from bridge.cli import _interrupts
from bridge.cli._arguments import number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--port", type=number(int, 0, 65535), default=0, metavar="N", help="the port on 127.0.0.1 (default: a free one)"
    )
    parser.add_argument("--download-only", action="store_true", help="fetch Kafka for later use offline, and exit")


def run(arguments: argparse.Namespace) -> int:
    from bridge import devkafka

    if arguments.download_only:
        devkafka.download()
        return 0
    _interrupts.exit_status = 0
    _interrupts.raise_on_stop_signals()
    with devkafka.start_kafka(arguments.port) as kafka:
        print(kafka.bootstrap_servers, flush=True)
        print(f"Apache Kafka {devkafka.KAFKA_VERSION} is ready. Ctrl-C stops it and deletes its data.", file=sys.stderr)
        while True:
            time.sleep(0.5)
            kafka.check()
