"""`miax-bridge archive`."""

import argparse

from bridge.cli import _interrupts, _reader
from bridge.cli._arguments import positive
from bridge.errors import InputError

_EVERY_S = 60.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", required=True, metavar="FILE", help="the bridge's configuration")
    add("--to", required=True, metavar="PLACE", help="a folder, or a URL such as s3://bucket/miax")
    add("--feed", action="extend", type=_reader.feed_names, metavar="NAME", help="default: every configured feed")
    add("--follow", action="store_true", help="go on with live data, until it is stopped")
    add(
        "--every",
        type=positive(86_400),
        metavar="SECONDS",
        help=f"how often --follow adds files (default: {_EVERY_S:.0f})",
    )
    add("--declare-loss", action="store_true", help="go on past what retention has deleted, and record that it is lost")


def run(arguments: argparse.Namespace) -> int:
    from bridge.client import history

    history.require()
    from bridge.archiver.commits import archive_for
    from bridge.archiver.from_kafka import Job, archive_feeds
    from bridge.client.reading.catalog import Catalog
    from bridge.config import load_reader_config
    from bridge.kafka.cluster import Cluster

    if arguments.every and not arguments.follow:
        raise InputError("--every says how often --follow adds files, so it needs that too")
    if arguments.follow:  # Stopping at any moment is safe, and is how it ends.
        _interrupts.exit_status = 0
        _interrupts.raise_on_stop_signals()
    config = load_reader_config(arguments.config)
    named = _reader.named_feeds(arguments, config)
    catalog = Catalog(Cluster.of(config))
    feeds = named if named and arguments.follow else _reader.written_feeds(named, catalog)
    archive = archive_for(arguments.to, catalog.prefix)
    every_s = (arguments.every or _EVERY_S) if arguments.follow else None
    with _reader.warnings_as_lines():
        count = archive_feeds(Job(catalog, archive, every_s, arguments.declare_loss, _reader.warn), feeds)
    _reader.warn(f"added {count:,} records to {archive}")
    return 0
