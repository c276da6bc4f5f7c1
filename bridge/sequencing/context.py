"""What the parts of one sequencer share. It holds none of them, so a dropped sequencer is freed at once.

A line is *live* if it was heard in the last 3 s, and *dead* if not. The channel is *deaf* when neither line is live.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date

from bridge.sequencing.line import Line
from bridge.sequencing.outbox import Alarm, Outbox
from bridge.sequencing.pieces import Piece
from bridge.sequencing.servers import Server
from bridge.sequencing.session import Session, SessionState
from bridge.sequencing.steps import (
    LONG_SILENCE_NS,
    LONGEST_LAG_NS,
    REORDERING_NS,
    SECOND,
    SILENCE_NS,
    Listening,
    Servers,
)
from bridge.sequencing.stretch import Stretch

Source = Line | Server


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
    closed: list[Session] = field(default_factory=list)  # Oldest first. A lagging line may still be in these.
    wins: list[int] = field(default_factory=lambda: [0, 0])  # First copies, by line.
    away_until_ns: int = 0  # The end of a time in which nobody listened, unless the session has been heard since.
    is_replaying: bool = False  # A journal stands in for the lines.
    futility: str = ""  # Why the first hole of a replay is not worth a server's full time, if it is not.
    gaps_opened: int = 0
    gaps_counted_up_to: int = 0

    @property
    def buffered_bytes(self) -> int:
        return self.outbox.size_bytes + (self.session.pending.size_bytes if self.session else 0)

    def has_room(self) -> bool:
        return self.buffered_bytes < self.buffer_bytes

    @property
    def reordering_ns(self) -> int:
        return max(self.wait_ns, REORDERING_NS)

    @property
    def sessions(self) -> list[Session]:
        return [*self.closed, self.session] if self.session else []

    @property
    def sources(self) -> list[Source]:
        return [*self.lines, *self.servers]

    @property
    def is_deaf(self) -> bool:
        return not (self.is_replaying or any(map(self.is_live, self.lines)))

    def other(self, line: Line) -> Line:
        return self.lines[1 - line.index]

    def stretches(self) -> Iterator[tuple[Line, Stretch]]:
        return ((line, stretch) for line in self.lines for stretch in tuple(line.held))

    def is_live(self, line: Line) -> bool:
        """Whether the line is heard, and not set aside."""
        return not line.fault and not self.alarm.due(line.heard_ns + SILENCE_NS)

    def was_heard_lately(self, line: Line) -> bool:
        return line.heard_ns > 0 and self.alarm.now_ns - line.heard_ns < LONGEST_LAG_NS

    def goes_on(self, line: Line) -> bool:
        """Whether the line is carrying the current session."""
        is_in_it = line.session is not None and line.session is self.session and not line.restarts
        return is_in_it and not self.alarm.due(line.steady_ns + SILENCE_NS)

    def is_behind(self, line: Line, stretch: Stretch) -> bool:
        """Whether the stretch began below what other sources had long brought, so its line lags or has restarted."""
        if self.session is None or line.session is self.session:
            return False
        return stretch.pieces[0].last < self.session.pending.top and stretch.latest_ns > self.session.grew_ns + SECOND

    def may_precede(self, line: Line) -> bool:
        """Whether the line has yet to come to the session, and may still be in one before it that nobody heard."""
        if self.session is None or line.session is self.session or self.listening.lines == 1:
            return False
        return self.alarm.now_ns < self.session.began_ns + LONGEST_LAG_NS

    def is_served(self, stretch: Stretch) -> bool:
        """Whether a server that has not matched the session has the stretch's bytes."""
        return any(stretch.agrees_with(answer) for server in self.servers for answer in server.held)

    def awaits_other_server(self, server: Server) -> bool:
        """Whether the server's answer cannot be judged until the other server has been asked too."""
        others = [one for one in self.servers if one is not server and not one.held] if server.held else []
        return any(max(one.failed_ns, one.barred_until_ns) <= server.held[-1].since_ns for one in others)

    def compare_with_others(self, source: Source, stretch: Stretch, piece: Piece) -> None:
        for other in self.sources:
            for theirs in other.held if other is not source else ():
                stretch.meet(theirs, piece)

    def is_traffic_due(self) -> bool:
        """The answer changes with the time of day, so the caller is woken to ask again."""
        self.alarm.due(self.alarm.now_ns + 10 * SECOND)
        return self.listening.is_traffic_due(self.session.heard_ns if self.session else 0)

    def is_later_day(self, session: Session, time_ns: int) -> bool:
        return time_ns - session.heard_ns > LONG_SILENCE_NS and self.date_of(time_ns) > self.date_of(session.heard_ns)

    def note_match(self, server: Server, asked_ns: int, highest: int, *, is_poll: bool) -> None:
        """The server has shown the session. Where no line can say how far that has come, a poll does."""
        assert self.session is not None
        session, is_deaf = self.session, self.is_deaf
        has_unheard = is_deaf and highest > session.pending.top
        if is_poll and (is_deaf or session.state is SessionState.UNPROVEN):
            session.pending.extend(highest, self.alarm.now_ns - self.wait_ns)
        session.serve(asked_ns, has_unheard=has_unheard)
        if any(line.session is session for line in self.lines):
            session.matched_ns = asked_ns
        server.match(self.alarm.now_ns, highest)

    def note_answer(self, server: Server, answer: Stretch) -> None:
        """The server's answer is believed to be of the session."""
        assert self.session is not None
        if run := answer.pieces[0].run:
            self.session.digests.remember(run.data)
        self.session.witness = answer.sample(answer.last)
        self.note_match(server, answer.since_ns, answer.last, is_poll=True)
        self.open_hole(answer.last, self.alarm.now_ns, answer.agrees_with)
        server.lend_proof(self.alarm.now_ns)

    def open_hole(self, last: int, opened_ns: int, stops_at: Callable[[Stretch], bool]) -> bool:
        """Up to `last`, but not over a held stretch that it `stops_at`. Returns whether it opened one."""
        assert self.session is not None
        pending, top = self.session.pending, self.session.pending.top
        held = (one.first - 1 for _, one in self.stretches() if one.first > top and stops_at(one))
        pending.extend(min([last, *held]), opened_ns)
        return pending.top > top

    def count_gap(self, first: int, last: int) -> None:
        """Once, however many requests it takes."""
        self.gaps_opened += self.gaps_counted_up_to < first <= last
        self.gaps_counted_up_to = max(self.gaps_counted_up_to, last)
