"""`miax-bridge latest`."""

import argparse
import sys

from bridge.cli import _reader


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _reader.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from bridge.client.reading.selection import folded, symbols_in
    from bridge.records.schemas import LATEST

    _, client, topics = _reader.connect(arguments, latest=True)
    snapshot = client.snapshot(*map(".".join, topics), channels=arguments.channel)
    sink = _reader.sink(arguments.format, sys.stdout.buffer, topics, client.prefix, LATEST)
    symbols = set(map(folded, arguments.symbol or ()))
    for record in snapshot.records():
        if not symbols or symbols & symbols_in(record.value):
            sink.write(record)
    sink.flush()
    return 0
