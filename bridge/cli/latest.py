"""`miax-bridge latest`."""

import argparse
import re
import sys

from bridge.cli import _output, _range, _reader


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _reader.add_arguments(parser)
    _output.add_arguments(parser)
    parser.add_argument("--at", metavar="TIME", help="the last values before a past time, or DATE/SESSION/SEQUENCE")


def run(arguments: argparse.Namespace) -> int:
    from bridge.records.schemas import LATEST

    is_position = re.fullmatch(r"[\d-]{8,}/[^:]*", arguments.at or "")
    at = _range.bound(None, arguments.at) if is_position else _range.bound(arguments.at)
    _, client, topics = _reader.connect(arguments, latest=True)
    with _reader.warnings_as_lines():
        if _reader.is_series_file(topics):
            with _reader.read(client, topics, arguments, end=at) as stream:
                _reader.pour(stream, _output.sink(arguments, sys.stdout.buffer, topics, client.prefix), topics)
            return 0
        snapshot = client.snapshot(*map(".".join, topics), channels=arguments.channel, symbols=arguments.symbol, at=at)
    sink = _output.sink(arguments, sys.stdout.buffer, topics, client.prefix, LATEST)
    for record in snapshot.records():
        sink.write(record)
    sink.flush()
    return 0
