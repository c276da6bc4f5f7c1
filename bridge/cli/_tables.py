"""What `trades` and `bars` share: they print one table, of one feed."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from bridge.cli import _output, _range, _reader
from bridge.errors import InputError

if TYPE_CHECKING:
    from bridge.client import Client
    from bridge.client.types import Range


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _reader.add_arguments(parser, topics=False)
    _output.add_arguments(parser, to_files=True)
    _range.add_arguments(parser)
    parser.add_argument("--output", metavar="FILE", help="default: standard output")


def run(arguments: argparse.Namespace, table_of: Callable[[Client, str, Range], Any]) -> int:
    from bridge.client import history

    history.require()
    from bridge.cli._formats import write_rows
    from bridge.client.history import export
    from bridge.client.history.trades import feeds_with_trades, topics_of_trades

    _output.settle_format(arguments)
    start, end = _range.bounds(arguments)
    for feed in arguments.feed or ():
        topics_of_trades(feed)
    config, client = _reader.open_client(arguments)
    named = [feed for feed in _reader.named_feeds(arguments, config) if feed in feeds_with_trades()]
    feeds = [feed for feed in _reader.written_feeds(named, client._catalog) if feed in feeds_with_trades()]
    if len(feeds) != 1:
        raise InputError(f"name one --feed that has trades: {', '.join(feeds or feeds_with_trades())}")
    where: Range = {"channels": arguments.channel, "symbols": arguments.symbol, "start": start, "end": end}
    with _reader.warnings_as_lines():
        table = table_of(client, feeds[0], where)
    if arguments.format == "parquet":
        with _output.writing(arguments.output):
            export.parquet(iter([table[:0], table]), arguments.output)
        return 0
    with _output.opened(arguments.output) as out:
        write_rows(out, arguments.format, table.column_names, export.plain_rows(table), _output.table_width(arguments))
    return 0
