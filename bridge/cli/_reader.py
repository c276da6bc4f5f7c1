"""What the commands that read records share: their filters, and printing."""

from __future__ import annotations

import argparse
import contextlib
import select
import sys
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from bridge.errors import BridgeError, InputError

if TYPE_CHECKING:
    from bridge.cli._formats import Sink
    from bridge.client import Client, Record, Stream
    from bridge.client.reading.catalog import Catalog
    from bridge.config import ClusterConfig

_IDLE_S = 0.1


def add_arguments(parser: argparse.ArgumentParser, *, topics: bool = True, past: bool = True) -> None:
    """A command that reads the `past` can do so from an archive, with or without Kafka."""
    parser.add_argument("--config", required=not past, metavar="FILE", help="the bridge's configuration")
    if past:
        parser.add_argument("--archive", metavar="PLACE", help="read this archive too; with no --config, alone")
    add = parser.add_argument_group("filters, each of which may be repeated or hold a list with commas").add_argument
    add("--feed", action="extend", type=feed_names, metavar="NAME", help="default: every configured feed")
    if topics:
        add("--topic", action="extend", type=_words, metavar="NAME", help="such as quotes or options-ais.series")
    add("--channel", action="extend", type=_numbers, metavar="N")
    add("--symbol", action="extend", type=_words, help="a ticker, underlying, option root, OSI symbol or id")


def _words(text: str) -> list[str]:
    words = [word.strip() for word in text.split(",")]
    if not all(words):
        raise argparse.ArgumentTypeError(f"expected names with commas between them, not {text!r}")
    return words


def feed_names(text: str) -> list[str]:
    return _words(text.lower())


def _numbers(text: str) -> list[int]:
    if not all(word.isdecimal() for word in _words(text)):
        raise argparse.ArgumentTypeError(f"expected a channel's number, not {text!r}")
    return [int(word) for word in _words(text)]


def open_client(arguments: argparse.Namespace) -> tuple[ClusterConfig, Client]:
    from bridge.client import Client
    from bridge.config import ClusterConfig, load_reader_config

    archive = vars(arguments).get("archive")
    if arguments.config is None and archive is None:
        raise InputError("give --config to read Kafka, --archive to read an archive, or both")
    if arguments.config is None:
        return ClusterConfig(), Client.from_archive(archive or "")
    config = load_reader_config(arguments.config)
    named_feeds(arguments, config)  # A mistake is told before Kafka is asked anything.
    return config, Client.from_config(config, archive=archive)


def named_feeds(arguments: argparse.Namespace, config: ClusterConfig) -> list[str]:
    """Those of `--feed`, or else of the configuration, which may have none."""
    from bridge.config import Config
    from bridge.feeds import FEEDS

    feeds = arguments.feed or (list(config.feeds) if isinstance(config, Config) else [])
    if unknown := [feed for feed in feeds if feed not in FEEDS]:
        raise InputError(f"there is no feed {unknown[0]!r}; the feeds are {', '.join(FEEDS)}")
    return list(dict.fromkeys(feeds))


def written_feeds(feeds: list[str], catalog: Catalog, *, are_named: bool = True) -> list[str]:
    """Those of `feeds` that there is anything of. With none given, all that there is anything of."""
    written = catalog.feeds()
    missing = ", ".join(feed for feed in feeds if feed not in written) or "any feed"
    problem = f"there are no topics for {missing} under the prefix {catalog.prefix}"
    if catalog.archive:
        problem = f"the archive {catalog.archive} holds nothing of {missing}" + f", and {problem}" * catalog.has_kafka
    if not (found := [feed for feed in feeds or written if feed in written]):
        raise BridgeError(problem + ": check topics.prefix, or start the bridge first" * catalog.has_kafka)
    if len(found) < len(feeds) and are_named:
        warn(problem)
    return found


def connect(
    arguments: argparse.Namespace, *, latest: bool = False
) -> tuple[ClusterConfig, Client, list[tuple[str, str]]]:
    """The configuration, a client, and the topics to print, each as a feed's name and a topic's."""
    config, client = open_client(arguments)
    named = named_feeds(arguments, config)
    topics = _topics(arguments, named, client.prefix, latest)
    feeds = written_feeds(list(dict.fromkeys(feed for feed, _ in topics)), client._catalog, are_named=bool(named))
    return config, client, [topic for topic in topics if topic[0] in feeds]


def is_series_file(topics: list[tuple[str, str]]) -> bool:
    from bridge.records.series_file import TOPIC

    return any(name == TOPIC for _, name in topics)


def _topics(arguments: argparse.Namespace, feeds: list[str], prefix: str, latest: bool) -> list[tuple[str, str]]:
    """The topics that the filters choose among those of `feeds`, or of every feed if none is named."""
    from bridge.client.reading.selection import has_series_file
    from bridge.feeds import FEEDS
    from bridge.records import series_file
    from bridge.records.schemas import FEED_EVENTS, LATEST, topics_of

    known = [
        (feed, name.removesuffix(LATEST))
        for feed in dict.fromkeys(feeds or FEEDS)
        for name, spec in topics_of(FEEDS[feed]).items()
        if (spec.is_latest if latest else not spec.compacted)
    ]
    if not arguments.topic:
        return [topic for topic in known if topic[1] != FEED_EVENTS or not arguments.symbol]
    known += [(feed, series_file.TOPIC) for feed in feeds or FEEDS if has_series_file(feed)]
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


@contextlib.contextmanager
def warnings_as_lines() -> Iterator[None]:
    """The client's warnings go to standard error as the command's own do, each text once."""
    told: set[str] = set()

    def show(message: object, *_: object, **__: object) -> None:
        if str(message) not in told:
            told.add(str(message))
            warn(message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield


def pour(stream: Stream, into: Sink, topics: list[tuple[str, str]]) -> None:
    for record in _records(stream, into, set(topics)):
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
