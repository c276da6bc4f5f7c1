"""What a reader asked for: which topics, channels and symbols, and from where to where."""

import math
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any, NamedTuple

from bridge.client.types import Bound
from bridge.errors import InputError
from bridge.feeds import FEEDS
from bridge.feeds.calendar import eastern_date
from bridge.records.own import Schema
from bridge.records.schemas import FEED_EVENTS, LATEST, REFRESHES, topics_of
from bridge.records.series_file import SERIES_FILE_ROW
from bridge.records.series_file import TOPIC as SERIES_FILE

SYMBOL_FIELDS = ("symbol", "underlying_symbol", "security_symbol", "osi_symbol", "settlement_symbol")
ID_FIELDS = ("symbol_id", "product_id", "strategy_id")


class Channel(NamedTuple):
    feed: str
    number: int


ChannelTopic = tuple[Channel, str]  # One channel's share of the topic with that short name.


def numbers_by_feed(channels: Iterable[Channel]) -> dict[str, list[int]]:
    numbers: dict[str, list[int]] = {}
    for feed, number in channels:
        numbers.setdefault(feed, []).append(number)
    return numbers


def folded(symbol: str | int) -> str:
    """A symbol or id as it is compared: an OSI symbol's padding and the case do not count."""
    return str(symbol).replace(" ", "").upper()


def symbols_in(value: dict[str, Any]) -> set[str]:
    return {folded(value[name]) for name in SYMBOL_FIELDS + ID_FIELDS if value.get(name) is not None}


@dataclass(frozen=True)
class Selection:
    """`Client.read` says what the fields mean."""

    topics: dict[str, tuple[str, ...]]  # The short names that were asked for, by feed.
    numbers: frozenset[int] | None
    symbols: frozenset[str] | None
    start: Bound = "earliest"
    end: Bound | None = None
    committed: bool = True
    interleave: bool = False
    refreshed: bool | None = None
    speed: float | None = None
    # The package's own readers use the rest.
    limits: Mapping[Channel, int] = field(default_factory=dict)  # Places at which channels stop short of `end`.
    whole_topics: tuple[str, ...] = ()  # These are read whatever the symbols.
    answers_only: bool = False  # Of the topics, only what a refresh changed is read.
    snapshot_ns: int = 0  # The time that a past snapshot has reached, if the stream follows one.

    def __post_init__(self) -> None:
        if self.speed is not None and not (isinstance(self.speed, int | float) and 0 < self.speed < math.inf):
            raise InputError(f"speed must be a number above 0, where 1 is the original pace, not {self.speed!r}")
        if len({name == SERIES_FILE for names in self.topics.values() for name in names}) > 1:
            raise InputError(f"{SERIES_FILE} has no place among a channel's records: read it by itself")

    @classmethod
    def of(
        cls, names: Iterable[str], channels: Iterable[int] | None = None, symbols: Iterable[str | int] | None = None
    ) -> "Selection":
        topics: dict[str, tuple[str, ...]] = {}
        for name in names:
            feed, chosen = _parse(name)
            topics[feed] = tuple(dict.fromkeys([*topics.get(feed, ()), *chosen]))
        if not topics:
            raise InputError("name a feed or a topic to read, such as options-ais or options-ais.series")
        numbers = None if channels is None else frozenset([channels] if isinstance(channels, int) else channels)
        most = max(FEEDS[feed].channels for feed in topics)
        if numbers is not None and not (numbers and numbers <= set(range(1, most + 1))):
            raise InputError(f"channels must be numbers from 1 to {most}, not {sorted(numbers, key=str)}")
        symbols = [symbols] if isinstance(symbols, str | int) else symbols
        return cls(topics, numbers, None if symbols is None else frozenset(map(folded, symbols)))

    def channels(self) -> list[Channel]:
        every = (Channel(feed, number) for feed in self.topics for number in range(1, FEEDS[feed].channels + 1))
        return [channel for channel in every if self.numbers is None or channel.number in self.numbers]

    def topics_read(self, feed: str) -> list[str]:
        """The feed events are read whether or not they were asked for, since they tell of losses."""
        return [FEED_EVENTS] if self.answers_only else list(dict.fromkeys([*self.topics[feed], FEED_EVENTS]))

    def symbols_of(self, name: str) -> frozenset[str] | None:
        """Those that a topic's records are filtered by."""
        return None if name == FEED_EVENTS or name in self.whole_topics else self.symbols

    @property
    def snapshot_date(self) -> date | None:
        """It stands in for the last trading date, as the date of a time that has none."""
        return eastern_date(self.snapshot_ns) if self.snapshot_ns else None

    @property
    def is_series_file(self) -> bool:
        return any(SERIES_FILE in names for names in self.topics.values())

    def require_topics(self, channel: Channel, bookmarked: Container[str]) -> None:
        """A resumed stream may read fewer topics than before, but no others."""
        if missing := [name for name in self.topics_read(channel.feed) if name not in bookmarked]:
            raise InputError(f"the stream that is resumed did not read {channel.feed}.{missing[0]}")


def schemas_in(feed: str, name: str) -> tuple[Schema, ...]:
    """Those of a topic that can be read."""
    return (SERIES_FILE_ROW,) if name == SERIES_FILE else topics_of(FEEDS[feed])[name].schemas


def has_series_file(feed: str) -> bool:
    return "series" in topics_of(FEEDS[feed])


def _parse(name: str) -> tuple[str, list[str]]:
    feed, dot, topic = name.partition(".")
    if feed not in FEEDS:
        raise InputError(f"{name!r} does not start with a feed's name, which is one of {', '.join(FEEDS)}")
    known = [spec.name for spec in topics_of(FEEDS[feed]).values() if not spec.compacted]
    if topic.endswith(LATEST) and topic.removesuffix(LATEST) in known:
        raise InputError(f"{name} is read through a snapshot of {name.removesuffix(LATEST)}")
    if topic == REFRESHES:
        raise InputError(f"{name} is read with the topics that it refreshes, by Client.read(refreshed=True)")
    if dot and topic not in known and not (topic == SERIES_FILE and has_series_file(feed)):
        raise InputError(f"{feed} has no event topic {topic!r}; it has {', '.join(known)}")
    return feed, [topic] if dot else known
