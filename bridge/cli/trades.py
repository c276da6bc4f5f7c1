"""`miax-bridge trades`."""

import argparse

from bridge.cli import _tables


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _tables.add_arguments(parser)
    parser.add_argument("--quotes", action="store_true", help="add the quote that was in force just before each trade")


def run(arguments: argparse.Namespace) -> int:
    return _tables.run(arguments, lambda client, feed, where: client.trades(feed, quotes=arguments.quotes, **where))
