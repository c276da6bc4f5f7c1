"""`miax-bridge bars`."""

import argparse

from bridge.cli import _tables


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _tables.add_arguments(parser)
    parser.add_argument("--interval", default="1min", help="such as 100ms, 30s, 5min, 1h or 1d (default: 1min)")


def run(arguments: argparse.Namespace) -> int:
    from bridge.client.times import interval_ns

    interval_ns(arguments.interval)  # A mistake is told before Kafka is asked anything.
    return _tables.run(arguments, lambda client, feed, where: client.bars(feed, arguments.interval, **where))
