"""Whether a channel's messages are those of the feed that it is configured as, and if not, whose they are.

MIAX adds message types without notice, so an unreadable message proves nothing. Only a large share of the recent ones
does. System Time is the same on every feed, and is not counted. The exchanges of one family of quote
feeds send the same messages, so they cannot be told apart.
"""

from collections import Counter, deque
from functools import cache
from typing import NamedTuple

from bridge.feeds import FEEDS
from bridge.feeds.table import Code, placed

WINDOW = 500  # The verdict rests on this many messages, the most recent.

# The least number, and the least share of the window, of messages that...
_FIT_ANOTHER_FEED = 20, 0.25
_FIT_NO_FEED = 100, 0.5

# Each of Emerald's messages is also a valid one of Options, so only the version in its System State gives it away.
_VERSIONS = {"emerald-ais": b"AIS1."}


class _Shape(NamedTuple):
    feed: str
    size: int
    codes: list[tuple[int, set[int]]]  # The offset of each code, and its listed values.


class FeedRecogniser:
    def __init__(self, feed: str) -> None:
        self.system_state = b""  # The channel's last, raw or as published. The version is plain text in both.
        self._feed, self._was_wrong = feed, False
        self._time_type = bytes([FEEDS[feed].message_of("system-time").type])
        self._state_type = bytes([FEEDS[feed].message_of("system-state").type])
        self._window: deque[tuple[bool, tuple[str, ...]]] = deque()  # What `_judge` said of each message.
        self._counts: Counter[tuple[bool, tuple[str, ...]]] = Counter()

    def observe(self, message: bytes) -> None:
        if message[:1] == self._state_type:
            self.system_state = message
        if message[:1] != self._time_type:
            self._window.append(self._judge(message))
            self._counts[self._window[-1]] += 1
            if len(self._window) > WINDOW:
                self._counts[self._window.popleft()] -= 1

    def verdict(self) -> str:
        """Empty, or a clause that says why the traffic is not this feed's."""
        unreadable, votes = 0, Counter[str]()
        for (is_readable, better_feeds), count in self._counts.items():
            unreadable += 0 if is_readable else count
            votes.update(dict.fromkeys(better_feeds, count))
        most = max(votes.values(), default=0)
        names = [name for name, version in _VERSIONS.items() if name != self._feed and version in self.system_state]
        if not names and self._is_many(most, *_FIT_ANOTHER_FEED):
            names = sorted(name for name in votes if votes[name] == most)
        self._was_wrong = bool(names) or self._is_many(unreadable, *_FIT_NO_FEED)
        if names:
            return f"the traffic looks like {' or '.join(names)}, not {self._feed}"
        return f"most of the traffic is not {self._feed}, nor any feed that the bridge knows" if self._was_wrong else ""

    def _is_many(self, count: int, least: int, share: float) -> bool:
        """Half as many keep a verdict as make one, so that it does not come and go."""
        return count * (2 if self._was_wrong else 1) >= max(least, share * len(self._window))

    def _judge(self, message: bytes) -> tuple[bool, tuple[str, ...]]:
        """Whether the configured feed can read it, and which feeds explain it best, if they do so better."""
        shapes = _shapes().get(message[:1], [])
        fits = [(_fit(shape, message, may_be_longer=shape.feed == self._feed), shape.feed) for shape in shapes]
        own = max((fit for fit, feed in fits if feed == self._feed), default=0)
        best = max((fit for fit, _ in fits), default=0)
        return own > 0, tuple(feed for fit, feed in fits if fit == best > own)


def _fit(shape: _Shape, message: bytes, *, may_be_longer: bool) -> int:
    """0 if the message has not this size. Otherwise 1, and 1 more for each code that the shape lists."""
    if len(message) < shape.size or (len(message) > shape.size and not may_be_longer):
        return 0
    return 1 + sum(message[offset] in listed for offset, listed in shape.codes)


@cache
def _shapes() -> dict[bytes, list[_Shape]]:
    """Every feed's, by type. A space counts as no code, since it may be another feed's padding."""
    shapes: dict[bytes, list[_Shape]] = {}
    for feed in FEEDS.values():
        for message in (layout for one in feed.messages for layout in (one, one.older) if layout):
            kinds = [(offset, field.type) for field, offset in placed(message.fields, 1)]
            codes = [(offset, kind.names.keys() - b" ") for offset, kind in kinds if isinstance(kind, Code)]
            shapes.setdefault(bytes([message.type]), []).append(_Shape(feed.name, message.size, codes))
    return shapes
