"""`miax-bridge replay`."""

from __future__ import annotations

import argparse
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from bridge.cli import _output, _range, _reader
from bridge.cli._arguments import positive
from bridge.errors import InputError

if TYPE_CHECKING:
    from bridge.client import Client
    from bridge.client.reading.selection import Selection
    from bridge.client.types import Range
    from bridge.config import ClusterConfig


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _reader.add_arguments(parser)
    _output.add_arguments(parser, to_files=True)
    _range.add_arguments(parser, of_one_stream=True)
    parser.add_argument("--speed", type=positive(), metavar="FACTOR", help="1 is the original pace (default: no wait)")
    target = parser.add_mutually_exclusive_group().add_argument
    target("--output", metavar="PATH", help="a file, or for Parquet of several topics a directory")
    target("--into", metavar="PREFIX", help="write to Kafka, under a prefix that does not hold these feeds yet")


def run(arguments: argparse.Namespace) -> int:
    from bridge.client.reading.selection import Selection

    _output.settle_format(arguments)
    _check(arguments)
    start, end = _range.bounds(arguments)
    config, client, topics = _reader.connect(arguments)
    options = {"start": start, "end": None if arguments.follow else end, "interleave": True, "speed": arguments.speed}
    with _reader.warnings_as_lines():
        if arguments.format == "parquet":
            where: Range = {"channels": arguments.channel, "symbols": arguments.symbol, "start": start, "end": end}
            _write_parquet(client, topics, Path(arguments.output), where)
        elif arguments.into is not None:
            selection = Selection.of(map(".".join, topics), arguments.channel, arguments.symbol)
            _copy(config, client, replace(selection, **options), arguments.into)
        else:
            with (
                _reader.read(client, topics, arguments, **options) as stream,
                _output.opened(arguments.output, is_endless=arguments.follow) as out,
            ):
                _reader.pour(stream, _output.sink(arguments, out, topics, client.prefix), topics)
    return 0


def _check(arguments: argparse.Namespace) -> None:
    if arguments.into is not None and arguments.format != "json":
        raise InputError("--into writes Avro to Kafka, so it takes no --format")
    if (arguments.into is not None or arguments.follow) and not arguments.config:
        raise InputError("--into and --follow need Kafka: give --config too")
    if arguments.format == "parquet" and (arguments.speed or arguments.follow):
        raise InputError("a Parquet file is of use only when it is whole, so it takes no --speed or --follow")


def _copy(config: ClusterConfig, client: Client, selection: Selection, prefix: str) -> None:
    from bridge.config.problem import Problem
    from bridge.config.values import prefix as checked_prefix
    from bridge.copier.copying import Copy
    from bridge.kafka.cluster import Cluster

    if selection.is_series_file:
        raise InputError("--into copies a feed's events: put a Series file there with `series import`")
    try:
        settings = config.topics.model_copy(update={"prefix": checked_prefix(prefix)})
    except Problem as problem:
        raise InputError(f"--into: {problem}") from None
    into = Cluster.of(config.model_copy(update={"topics": settings}))
    copy = Copy(client._catalog, selection, into, _reader.warn)
    copy.run()
    _reader.warn(f"copied {copy.count} {'more ' * copy.is_resumed}records into {prefix}")


def _write_parquet(client: Client, topics: list[tuple[str, str]], path: Path, where: Range) -> None:
    from bridge.client.history.drafts import replacing

    with _output.writing(path), ExitStack() as drafts:
        if len(topics) == 1:
            client.to_parquet(".".join(topics[0]), path, **where)
            return
        if path.suffix == ".parquet":
            raise InputError("a Parquet file holds one topic: give one --topic, or a directory as --output")
        path.mkdir(exist_ok=True)
        for topic in (".".join(topic) for topic in topics if topic[1] != "test-session"):
            # No file is replaced until all are written, so that the folder never mixes two exports.
            client.to_parquet(
                topic, drafts.enter_context(replacing(path / f"{client.prefix}.{topic}.parquet")), **where
            )
