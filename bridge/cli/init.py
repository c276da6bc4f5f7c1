"""`miax-bridge init`: a commented configuration, on standard output."""

import argparse
import sys

from bridge.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--addresses",
        metavar="TABLE",
        help="a CSV or other text table, an .xlsx workbook, or - for standard input, with the columns channel, a and "
        "b (group:port), "
        "and perhaps feed, primary and backup (retransmission servers); ports may have columns of their own",
    )
    parser.add_argument(
        "--feed", metavar="NAME", help="the feed, if the table names none, or the one to take from it, or the example's"
    )


def run(arguments: argparse.Namespace) -> int:
    from bridge.config.addresses import read_addresses
    from bridge.config.problem import Problem
    from bridge.config.template import render
    from bridge.config.values import feed_name

    try:
        feed = None if arguments.feed is None else feed_name(arguments.feed)
    except Problem as problem:
        raise InputError(f"--feed: {problem}") from None
    if arguments.addresses is None:
        sys.stdout.write(render({feed or "options-ais": []}))
        return 0
    table = read_addresses("/dev/stdin" if arguments.addresses == "-" else arguments.addresses, feed)
    sys.stdout.write(render(table.feeds))
    counts = [f"{name}: {len(channels)} channel{'s' * (len(channels) != 1)}" for name, channels in table.feeds.items()]
    print(*table.notes[:20], *counts, sep="\n", file=sys.stderr)
    return 0
