"""`miax-bridge replay`."""

from __future__ import annotations

import argparse
import contextlib
import re
import sys
import warnings
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from bridge.cli import _reader
from bridge.cli._arguments import positive
from bridge.errors import InputError

if TYPE_CHECKING:
    from bridge.client import Client
    from bridge.client.types import Bound, Range


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _reader.add_arguments(parser, (*_reader.TEXT_FORMATS, "parquet"))
    span = parser.add_argument_group("the range: by default all that is in Kafka now; its end is not included")
    start = span.add_mutually_exclusive_group().add_argument
    start("--from", dest="from_time", metavar="TIME", help="event time: 09:31, 2027-01-15T09:31:00.5; US Eastern")
    start("--from-position", metavar="DATE/SESSION/SEQUENCE", help="such as 2027-01-15/1/5000")
    start("--from-offset", type=int, metavar="N", help="a Kafka offset of the one --topic")
    end = span.add_mutually_exclusive_group().add_argument
    end("--to", dest="to_time", metavar="TIME", help="a time may end in a zone: Z, -06:00, Europe/London")
    end("--to-position", metavar="DATE/SESSION/SEQUENCE")
    end("--to-offset", type=int, metavar="N")
    end("--follow", action="store_true", help="run on into live data")
    parser.add_argument("--speed", type=positive(), metavar="FACTOR", help="1 is the original pace (default: no wait)")
    target = parser.add_mutually_exclusive_group().add_argument
    target("--output", metavar="PATH", help="a file, or for Parquet of several topics a directory")
    target("--into", metavar="PREFIX", help="write to Kafka, under a prefix that does not hold these feeds yet")


def run(arguments: argparse.Namespace) -> int:
    from bridge.cli._copying import Copy

    _check(arguments)
    start = _bound(arguments.from_time, arguments.from_position, arguments.from_offset) or "earliest"
    end = _bound(arguments.to_time, arguments.to_position, arguments.to_offset) or "now"
    config, client, topics = _reader.connect(arguments)
    if arguments.format == "parquet":
        where: Range = {"channels": arguments.channel, "symbols": arguments.symbol, "start": start, "end": end}
        _write_parquet(client, topics, Path(arguments.output), where)
        return 0
    last = None if arguments.follow else end
    with _reader.read(client, topics, arguments, start=start, end=last, interleave=True) as stream:
        if arguments.into is not None:
            feeds = dict.fromkeys(feed for feed, _ in topics)
            copy = Copy(config, arguments.into, feeds)
            _reader.pour(stream, copy, [*topics, *((feed, "feed-events") for feed in feeds)], arguments.speed)
            _reader.warn(f"copied {copy.count} records into {arguments.into}")
            return 0
        with contextlib.ExitStack() as files, _as_input_error(arguments.output):
            out = files.enter_context(open(arguments.output, "wb")) if arguments.output else sys.stdout.buffer
            _reader.pour(stream, _reader.sink(arguments.format, out, topics, client.prefix), topics, arguments.speed)
    return 0


@contextlib.contextmanager
def _as_input_error(path: object) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _check(arguments: argparse.Namespace) -> None:
    if arguments.into is not None and arguments.format != "json":
        raise InputError("--into writes Avro to Kafka, so it takes no --format")
    if arguments.format == "parquet" and not arguments.output:
        raise InputError("--format parquet needs --output")
    if arguments.format == "parquet" and (arguments.speed or arguments.follow):
        raise InputError("a Parquet file is of use only when it is whole, so it takes no --speed or --follow")


def _bound(time: str | None, position: str | None, offset: int | None) -> Bound | None:
    from bridge.client import Offset, Position
    from bridge.client.times import nanoseconds

    if offset is not None:
        return Offset(offset)
    if position is not None:
        with contextlib.suppress(ValueError):
            if match := re.fullmatch(r"([\d-]+)[/:,](\d{1,9})[/:,](\d{1,18})", position):
                return Position(date.fromisoformat(match[1]), int(match[2]), int(match[3]))
        raise InputError(f"{position!r} is not a position: write the date, session and sequence as 2027-01-15/1/5000")
    if time not in (None, "earliest", "now"):
        nanoseconds(time or "")  # A mistake is told before Kafka is asked anything.
    return time


def _write_parquet(client: Client, topics: list[tuple[str, str]], path: Path, where: Range) -> None:
    with warnings.catch_warnings(), _as_input_error(path):
        warnings.showwarning = lambda message, *_, **__: _reader.warn(message)
        if len(topics) == 1:
            client.to_parquet(".".join(topics[0]), path, **where)
            return
        if path.suffix == ".parquet":
            raise InputError("a Parquet file holds one topic: give one --topic, or a directory as --output")
        path.mkdir(exist_ok=True)
        for topic in (".".join(topic) for topic in topics if topic[1] != "test-session"):
            if not client.to_parquet(topic, file := path / f"{client.prefix}.{topic}.parquet", **where):
                file.unlink()
