"""What a reader asked for: which topics, channels and symbols, and from where to where."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from bridge.client.types import Bound
from bridge.errors import InputError
from bridge.feeds import FEEDS
from bridge.records.schemas import FEED_EVENTS, LATEST, REFRESHES, topics_of

_SYMBOL_FIELDS = ("symbol", "underlying_symbol", "security_symbol", "osi_symbol", "settlement_symbol")
_ID_FIELDS = ("symbol_id", "product_id", "strategy_id")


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
    return {folded(value[name]) for name in _SYMBOL_FIELDS + _ID_FIELDS if value.get(name) is not None}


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
        return list(dict.fromkeys([*self.topics[feed], FEED_EVENTS]))


def _parse(name: str) -> tuple[str, list[str]]:
    feed, dot, topic = name.partition(".")
    if feed not in FEEDS:
        raise InputError(f"{name!r} does not start with a feed's name, which is one of {', '.join(FEEDS)}")
    known = [spec.name for spec in topics_of(FEEDS[feed]).values() if not spec.compacted]
    if topic.endswith(LATEST) and topic.removesuffix(LATEST) in known:
        raise InputError(f"{name} is read through a snapshot of {name.removesuffix(LATEST)}")
    if topic == REFRESHES:
        raise InputError(f"{name} is read with the topics that it refreshes, by Client.read(refreshed=True)")
    if dot and topic not in known:
        raise InputError(f"{feed} has no event topic {topic!r}; it has {', '.join(known)}")
    return feed, [topic] if dot else known
