"""Whether a channel's messages are those of the feed that it is configured as, and if not, whose they are.

MIAX adds message types without notice, so an unreadable message proves nothing. Only a large share of the recent ones
does. System Time is the same on every feed, and is not counted. Strategies are also counted on their own, because they
are few, and on cToM only the length of their legs tells Sapphire from the others. Otherwise the exchanges of one family
of quote feeds send the same messages, and cannot be told apart.

The two AIS feeds share their layouts. Options under `emerald-ais` shows only once liquidity events bring an origin, or
settlement prices flow. Emerald under `options-ais` shows only by the version in its System State.
"""

from collections import Counter, deque
from functools import cache
from typing import NamedTuple

from bridge.feeds import FEEDS
from bridge.feeds.table import Code, Field, Group, placed

WINDOW = 500  # The verdict rests on this many messages, the most recent.

# The least number, and the least share of the window, of messages that...
_FIT_ANOTHER_FEED = 20, 0.25
_FIT_NO_FEED = 100, 0.5
_STRATEGIES_FIT_ANOTHER_FEED = 3, 0.5

# Each of Emerald's messages is also a valid one of Options, so only the version in its System State gives it away.
_VERSIONS = {"emerald-ais": b"AIS1."}


_Codes = list[tuple[int, set[int]]]  # The offset of each code, and its listed values.
# Whether the configured feed can read a message, and which explain it better.
_Judgement = tuple[bool, tuple[str, ...]]


class _Shape(NamedTuple):
    feed: str
    size: int  # Without the legs, which follow. The last of these bytes counts them.
    codes: _Codes
    leg_size: int
    leg_codes: _Codes


class _Window:
    """The judgements of the most recent messages."""

    def __init__(self) -> None:
        self.judgements: deque[_Judgement] = deque()
        self._counts: Counter[_Judgement] = Counter()

    def add(self, judgement: _Judgement) -> None:
        self.judgements.append(judgement)
        self._counts[judgement] += 1
        if len(self.judgements) > WINDOW:
            self._counts[self.judgements.popleft()] -= 1

    @property
    def unreadable(self) -> int:
        return sum(count for (is_readable, _), count in self._counts.items() if not is_readable)

    def best_feeds(self) -> tuple[int, list[str]]:
        """The most messages that one other feed explains better, and the feeds that do so."""
        votes = Counter[str]()
        for (_, better_feeds), count in self._counts.items():
            votes.update(dict.fromkeys(better_feeds, count))
        most = max(votes.values(), default=0)
        return most, sorted(name for name in votes if votes[name] == most)


class FeedRecogniser:
    def __init__(self, feed: str) -> None:
        self.system_state = b""  # The channel's last, raw or as published. The version is plain text in both.
        self._feed, self._was_wrong = feed, False
        self._time_type = bytes([FEEDS[feed].message_of("system-time").type])
        self._state_type = bytes([FEEDS[feed].message_of("system-state").type])
        self._strategy_types = {
            kind for kind, shapes in _shapes().items() if any(one.leg_size for one in shapes if one.feed == feed)
        }
        self._messages, self._strategies = _Window(), _Window()

    def observe(self, message: bytes) -> None:
        if message[:1] == self._state_type:
            self.system_state = message
        if message[:1] != self._time_type:
            self._messages.add(judgement := self._judge(message))
            if message[:1] in self._strategy_types:
                self._strategies.add(judgement)

    def verdict(self) -> str:
        """Empty, or a clause that says why the traffic is not this feed's."""
        names = [name for name, version in _VERSIONS.items() if name != self._feed and version in self.system_state]
        for window, threshold in (self._messages, _FIT_ANOTHER_FEED), (self._strategies, _STRATEGIES_FIT_ANOTHER_FEED):
            count, feeds = window.best_feeds()
            if not names and self._is_many(count, window, *threshold):
                names = feeds
        self._was_wrong = bool(names) or self._is_many(self._messages.unreadable, self._messages, *_FIT_NO_FEED)
        if names:
            return f"the traffic looks like {' or '.join(names)}, not {self._feed}"
        return f"most of the traffic is not {self._feed}, nor any feed that the bridge knows" if self._was_wrong else ""

    def _is_many(self, count: int, window: _Window, least: int, share: float) -> bool:
        """Half as many keep a verdict as make one, so that it does not come and go."""
        return count * (2 if self._was_wrong else 1) >= max(least, share * len(window.judgements))

    def _judge(self, message: bytes) -> _Judgement:
        shapes = _shapes().get(message[:1], [])
        fits = [(_fit(shape, message, may_be_longer=shape.feed == self._feed), shape.feed) for shape in shapes]
        own = max((fit for fit, feed in fits if feed == self._feed), default=0)
        best = max((fit for fit, _ in fits), default=0)
        return own > 0, tuple(feed for fit, feed in fits if fit == best > own)


def _fit(shape: _Shape, message: bytes, *, may_be_longer: bool) -> int:
    """0 if the message has not this size. Otherwise 1, and 1 more for each code that the shape lists."""
    legs = message[shape.size - 1] if shape.leg_size and len(message) >= shape.size else 0
    size = shape.size + legs * shape.leg_size
    if len(message) < size or (len(message) > size and not may_be_longer):
        return 0
    leg_starts = (shape.size + leg * shape.leg_size for leg in range(legs))
    codes = shape.codes + [(start + offset, listed) for start in leg_starts for offset, listed in shape.leg_codes]
    return 1 + sum(message[offset] in listed for offset, listed in codes)


@cache
def _shapes() -> dict[bytes, list[_Shape]]:
    """Every feed's, by type."""
    shapes: dict[bytes, list[_Shape]] = {}
    for feed in FEEDS.values():
        for message in (layout for one in feed.messages for layout in (one, one.older) if layout):
            legs = next((field.type for field in message.fields if isinstance(field.type, Group)), Group("", ()))
            shape = _Shape(feed.name, message.size, _codes(message.fields, 1), legs.item_size, _codes(legs.fields, 0))
            shapes.setdefault(bytes([message.type]), []).append(shape)
    return shapes


def _codes(fields: tuple[Field, ...], start: int) -> _Codes:
    """A space counts as no code, since it may be another feed's padding."""
    kinds = [(offset, field.type) for field, offset in placed(fields, start)]
    return [(offset, kind.names.keys() - b" ") for offset, kind in kinds if isinstance(kind, Code)]
