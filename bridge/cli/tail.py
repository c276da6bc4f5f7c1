"""`miax-bridge tail`."""

import argparse
import sys

from bridge.cli import _output, _reader


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _reader.add_arguments(parser, past=False)
    _output.add_arguments(parser)
    parser.add_argument(
        "--uncommitted", action="store_true", help="do not wait for commits; each topic is in order, but not the mix"
    )


def run(arguments: argparse.Namespace) -> int:
    _, client, topics = _reader.connect(arguments)
    options = {"start": "now", "committed": not arguments.uncommitted}
    with _reader.warnings_as_lines(), _reader.read(client, topics, arguments, **options) as stream:
        _reader.warn("waiting for new records; Ctrl-C stops")
        _reader.pour(stream, _output.sink(arguments, sys.stdout.buffer, topics, client.prefix), topics)
    return 0
