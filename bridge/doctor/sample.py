"""What one line or server showed of its session, kept so that it can be compared with the others."""

from collections.abc import Container

from bridge.feeds import FEEDS
from bridge.monitor.overview import source_title
from bridge.monitor.recognition import FeedRecogniser

ENOUGH_MESSAGES = 200
_MAX_TIMES = 4000  # More than the longest --duration brings.


class Sample:
    def __init__(self, feed: str, channel: int, source: str) -> None:
        """`source` is A, B, primary or backup."""
        self.feed, self.channel, self.source = feed, channel, source
        self.is_line = source in ("A", "B")
        self.recogniser = FeedRecogniser(feed)
        self._time_type = FEEDS[feed].message_of("system-time").type
        self.begin(0, 0)

    def __str__(self) -> str:
        return source_title(self.source)

    def begin(self, session: int, sequence: int) -> None:
        """Forget any earlier session. Session 0 means that the source has shown none."""
        self.session = session
        self.first = self.last = sequence  # The highest sequence that it had when it was first heard, and at the end.
        self.hashes: dict[int, int] = {}  # Of messages, by sequence. System Time is left out: every channel sends it.
        self.times: dict[int, int] = {}  # The seconds of each System Time, by sequence.

    def add(self, sequence: int, message: bytes, wanted: Container[int]) -> None:
        """It keeps its first messages, and after those only the `wanted` ones."""
        self.last = max(self.last, sequence)
        self.recogniser.observe(message)
        if (seconds := self.seconds_in(message)) is not None:
            if len(self.times) < _MAX_TIMES:
                self.times[sequence] = seconds
        elif len(self.hashes) < ENOUGH_MESSAGES or sequence in wanted:
            self.hashes[sequence] = hash(message)

    def seconds_in(self, message: bytes) -> int | None:
        """None unless it is a System Time."""
        return int.from_bytes(message[1:5], "little") if len(message) >= 5 and message[0] == self._time_type else None
