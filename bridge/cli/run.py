"""`miax-bridge run`."""

import argparse
import logging
import os
import signal
import sys

from bridge.cli import _interrupts
from bridge.errors import BridgeError, InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", required=True, metavar="FILE")
    parser.add_argument("--workers", type=int, default=1, metavar="N", help="processes to share the channels (1)")


def run(arguments: argparse.Namespace) -> int:
    if not 1 <= arguments.workers <= 64:
        raise InputError(f"--workers must be from 1 to 64, not {arguments.workers}")
    _interrupts.exit_status = 0
    for stop_signal in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop_signal, lambda *_: os._exit(0))  # Until the workers start there is nothing to commit.
    from bridge.live.memory import use_one_arena

    use_one_arena()
    from bridge.config import LogSettings, load_config
    from bridge.live.service import serve
    from bridge.monitor.logs import configure_logging

    configure_logging(LogSettings())  # So that not even the report of a bad configuration can block.
    status = 0
    try:
        serve(load_config(arguments.config), arguments.workers)
    except BridgeError as error:
        print(f"miax-bridge: {error}", file=sys.stderr, flush=True)
        status = 2 if isinstance(error, InputError) else 1
    except Exception:
        logging.getLogger(__name__).exception("stopping on a fault of the bridge's own")
        status = 1
    _interrupts.leave(status)  # A thread may be stuck in librdkafka, waiting for a broker that is down.
