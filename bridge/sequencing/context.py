"""What the parts of one sequencer share. It holds none of them, so a dropped sequencer is freed at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date

from bridge.sequencing.line import Line
from bridge.sequencing.outbox import Alarm, Outbox
from bridge.sequencing.servers import Server
from bridge.sequencing.session import Session, SessionState
from bridge.sequencing.steps import SECOND, SILENCE_NS, Listening, Servers
from bridge.sequencing.stretch import Stretch


@dataclass(eq=False)
class Context:
    date_of: Callable[[int], date]
    wait_ns: int  # For the other line.
    buffer_bytes: int
    listening: Listening
    settings: Servers | None
    servers: list[Server]
    compiled: bool
    outbox: Outbox
    alarm: Alarm = field(default_factory=Alarm)
    lines: tuple[Line, Line] = field(default_factory=lambda: (Line(0), Line(1)))
    session: Session | None = None  # The one that is going out.
    closed: list[Session] = field(default_factory=list)  # A lagging line may still be in these.
    wins: list[int] = field(default_factory=lambda: [0, 0])  # First copies, by line.
    away_until_ns: int = 0  # The end of a time in which nobody listened, unless the session has been heard since.
    gaps_opened: int = 0
    gaps_counted_up_to: int = 0

    @property
    def buffered_bytes(self) -> int:
        return self.outbox.size_bytes + (self.session.pending.size_bytes if self.session else 0)

    def has_room(self) -> bool:
        return self.buffered_bytes < self.buffer_bytes

    def stretches(self) -> Iterator[tuple[Line, Stretch]]:
        return ((line, stretch) for line in self.lines for stretch in tuple(line.held))

    def is_live(self, line: Line) -> bool:
        """Whether the line is heard, and not set aside."""
        return not line.fault and not self.alarm.due(line.heard_ns + SILENCE_NS)

    def goes_on(self, line: Line) -> bool:
        """Whether the line is carrying the current session."""
        is_in_it = line.session is not None and line.session is self.session and not line.restarts
        return is_in_it and not self.alarm.due(line.steady_ns + SILENCE_NS)

    def is_traffic_due(self) -> bool:
        """The answer changes with the time of day, so the caller is woken to ask again."""
        self.alarm.due(self.alarm.now_ns + 10 * SECOND)
        return self.listening.is_traffic_due(self.session.heard_ns if self.session else 0)

    def is_later_day(self, session: Session, time_ns: int) -> bool:
        return self.date_of(time_ns) > self.date_of(session.heard_ns)

    def note_match(self, server: Server, asked_ns: int, highest: int, *, is_poll: bool) -> None:
        """The server has shown the session. Where no line can say how far that has come, a poll does."""
        assert self.session is not None
        session, is_deaf = self.session, not any(map(self.is_live, self.lines))
        has_unheard = is_deaf and highest > session.pending.top
        if is_poll and (is_deaf or session.state is SessionState.UNPROVEN):
            session.pending.extend(highest, self.alarm.now_ns - self.wait_ns)
        session.serve(asked_ns, has_unheard=has_unheard)
        if any(line.session is session for line in self.lines):
            session.matched_ns = asked_ns
        server.match(self.alarm.now_ns, highest)

    def count_gap(self, first: int, last: int) -> None:
        """Once, however many requests it takes."""
        self.gaps_opened += self.gaps_counted_up_to < first <= last
        self.gaps_counted_up_to = max(self.gaps_counted_up_to, last)
