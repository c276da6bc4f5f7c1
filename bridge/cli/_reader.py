"""What `tail`, `replay` and `latest` share: their filters, and printing."""

from __future__ import annotations

import argparse
import contextlib
import select
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, BinaryIO

from bridge.errors import BridgeError, InputError

if TYPE_CHECKING:
    from bridge.cli._formats import Sink
    from bridge.client import Client, Record, Stream
    from bridge.config import ClusterConfig

TEXT_FORMATS = ("json", "csv", "table")
_IDLE_S = 0.1


def add_arguments(parser: argparse.ArgumentParser, formats: tuple[str, ...] = TEXT_FORMATS) -> None:
    parser.add_argument("--config", required=True, metavar="FILE", help="the bridge's configuration")
    parser.add_argument("--format", choices=formats, default="json", help="default: json, one record a line")
    add = parser.add_argument_group("filters, each of which may be repeated or hold a list with commas").add_argument
    add("--feed", action="extend", type=_feeds, metavar="NAME", help="default: every configured feed")
    add("--topic", action="extend", type=_words, metavar="NAME", help="such as quotes or options-ais.series")
    add("--channel", action="extend", type=_numbers, metavar="N")
    add("--symbol", action="extend", type=_words, help="a ticker, underlying, option root, OSI symbol or id")


def _words(text: str) -> list[str]:
    words = [word.strip() for word in text.split(",")]
    if not all(words):
        raise argparse.ArgumentTypeError(f"expected names with commas between them, not {text!r}")
    return words


def _feeds(text: str) -> list[str]:
    return _words(text.lower())


def _numbers(text: str) -> list[int]:
    if not all(word.isdecimal() for word in _words(text)):
        raise argparse.ArgumentTypeError(f"expected a channel's number, not {text!r}")
    return [int(word) for word in _words(text)]


def connect(
    arguments: argparse.Namespace, *, latest: bool = False
) -> tuple[ClusterConfig, Client, list[tuple[str, str]]]:
    """The configuration, a client, and the topics to print, each as a feed's name and a topic's."""
    from bridge.client import Client
    from bridge.config import Config, load_reader_config

    config = load_reader_config(arguments.config)
    named_feeds = arguments.feed or (list(config.feeds) if isinstance(config, Config) else [])
    topics = _topics(arguments, named_feeds, config.topics.prefix, latest)
    client = Client.from_config(config)
    written = client.feeds()
    missing = ", ".join(dict.fromkeys(feed for feed, _ in topics if feed not in written))
    problem = f"there are no topics for {missing} under the prefix {client.prefix}"
    if not (topics := [topic for topic in topics if topic[0] in written]):
        raise BridgeError(f"{problem}: check topics.prefix, or start the bridge first")
    if missing and named_feeds:
        warn(problem)
    return config, client, topics


def _topics(arguments: argparse.Namespace, feeds: list[str], prefix: str, latest: bool) -> list[tuple[str, str]]:
    """The topics that the filters choose among those of `feeds`, or of every feed if none is named."""
    from bridge.feeds import FEEDS
    from bridge.records.schemas import FEED_EVENTS, LATEST, topics_of

    if unknown := [feed for feed in feeds if feed not in FEEDS]:
        raise InputError(f"there is no feed {unknown[0]!r}; the feeds are {', '.join(FEEDS)}")
    known = [
        (feed, name.removesuffix(LATEST))
        for feed in dict.fromkeys(feeds or FEEDS)
        for name, spec in topics_of(FEEDS[feed]).items()
        if (spec.is_latest if latest else not spec.compacted)
    ]
    if not arguments.topic:
        return [topic for topic in known if topic[1] != FEED_EVENTS or not arguments.symbol]
    chosen = []
    for written in arguments.topic:
        name = written.removeprefix(f"{prefix}.").removesuffix(LATEST if latest else "")
        if not (found := [topic for topic in known if name in (topic[1], ".".join(topic))]):
            names = ", ".join(dict.fromkeys(topic for _, topic in known))
            raise InputError(f"there is no topic {written!r} {'with last values ' * latest}here; there are {names}")
        chosen += found
    return list(dict.fromkeys(chosen))


def read(client: Client, topics: list[tuple[str, str]], arguments: argparse.Namespace, **options: Any) -> Stream:
    return client.read(*map(".".join, topics), channels=arguments.channel, symbols=arguments.symbol, **options)


def warn(text: object) -> None:
    print(f"miax-bridge: {text}", file=sys.stderr, flush=True)


def sink(form: str, out: BinaryIO, topics: list[tuple[str, str]], prefix: str, suffix: str = "") -> Sink:
    from bridge.cli._formats import Csv, JsonLines, Table

    if form == "csv":
        return Csv(out, topics, prefix, suffix)
    return Table(out, topics) if form == "table" else JsonLines(out, prefix, suffix)


def pour(stream: Stream, into: Sink, topics: list[tuple[str, str]], speed: float | None = None) -> None:
    """Write the stream's records. At `speed` 1 they are as far apart as their event times."""
    origin: tuple[int, float] | None = None
    for record in _records(stream, into, set(topics)):
        if speed and (time_ns := record.value.get("event_time_ns")) is not None:
            origin = origin or (time_ns, time.monotonic())
            while (early_s := origin[1] + (time_ns - origin[0]) / 1e9 / speed - time.monotonic()) > 0:
                _rest(into)
                time.sleep(min(early_s, _IDLE_S))
        into.write(record)
    into.flush()


def _records(stream: Stream, into: Sink, topics: set[tuple[str, str]]) -> Iterator[Record]:
    """A loss is always told on standard error, since the filters may hide its feed event."""
    from bridge.client import Record

    while not stream.finished:
        item = stream.poll(0)
        if item is None:
            _rest(into)
            item = stream.poll(_IDLE_S)
        if isinstance(item, Record):
            yield item
        elif item:
            if item.is_loss or not item.record:
                warn(item)
            if item.record and (item.feed, item.record.topic) in topics:
                yield item.record


def _rest(into: Sink) -> None:
    """Flush, and look for a closed pipe, which would go unnoticed while there is nothing to write."""
    into.flush()
    watch = select.poll()
    with contextlib.suppress(ValueError):  # Standard output is no file.
        watch.register(sys.stdout, select.POLLERR)
    if any(events & select.POLLERR for _, events in watch.poll(0)):
        raise BrokenPipeError
