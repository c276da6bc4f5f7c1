"""One channel's two lines and its servers, to one ordered stream of steps. No I/O, and no clock.

The caller gives it datagrams, a server's bytes and the time; takes its steps; keeps a connection open for as long
as `request` is the same object; and calls `tick` by `deadline_ns`.

A datagram becomes `pieces`; `lines` says which `session` each belongs to; that holds it in `pending`; `releaser` gives
out what is in order; and `recovery` asks for the rest. Datagrams that only go on in order skip the first three.
"""

from collections.abc import Callable
from datetime import date

from bridge import native
from bridge.sequencing.lines import Lines, Rules
from bridge.sequencing.outbox import Alarm, Outbox
from bridge.sequencing.pending import HEAD, Pending
from bridge.sequencing.pieces import pieces
from bridge.sequencing.recovery import Parts, Recovery
from bridge.sequencing.releaser import Releaser
from bridge.sequencing.request import Request
from bridge.sequencing.session import Counts, Session
from bridge.sequencing.steps import NEVER, SECOND, SILENCE_NS, Resumption, Servers, Started
from bridge.wire import mach
from bridge.wire.batch import Run, datagram_at


class _Buffer:
    """The memory of all the steps and messages that wait."""

    def __init__(self, outbox: Outbox, limit_bytes: int) -> None:
        self._outbox, self.limit_bytes = outbox, limit_bytes
        self.sessions: list[Session] = []

    @property
    def size_bytes(self) -> int:
        return self._outbox.size_bytes + sum(session.pending.size_bytes for session in self.sessions)

    def has_room(self) -> bool:
        return self.size_bytes < self.limit_bytes


class Sequencer:
    def __init__(
        self,
        date_of: Callable[[int], date],
        gap_wait_ns: int,
        buffer_bytes: int,
        servers: Servers | None = None,
        resumption: Resumption | None = None,
        *,
        compiled: bool = native.ENABLED,
    ) -> None:
        self._compiled = compiled
        self._outbox, self._alarm, self._counts = Outbox(buffer_bytes), Alarm(), Counts()
        rules = Rules(date_of, gap_wait_ns, buffer_bytes, has_servers=servers is not None)
        # The parts must not hold the sequencer itself, or a dropped one would keep its buffers until a collection.
        self._buffer = buffer = _Buffer(self._outbox, buffer_bytes)
        self._following = Lines(rules, self._counts, buffer.has_room)
        buffer.sessions = self._following.sessions
        self.lines, self._sessions = self._following.lines, self._following.sessions
        parts = Parts(self.lines, self._outbox, self._alarm, self._counts, buffer.has_room, date_of, gap_wait_ns)
        self.recovery = Recovery(servers, parts, compiled=compiled) if servers else None
        self._releaser = Releaser(self._following, self.recovery, rules, parts)
        self.take = self._outbox.take
        self.wins = self._counts.wins
        self.deadline_ns = NEVER
        self._past_ns = 0  # While a batch is taken: a tick before this only replays what waited.
        self._resuming = False  # Its proof is sought from the first tick on.
        if resumption:
            self._resume(resumption)

    def _resume(self, at: Resumption) -> None:
        session = self._following.begin(at.mach_session, at.heard_time_ns, Pending(at.sequence, at.anchor))
        session.announced, session.ended = True, at.ended
        session.end = session.announced_end = at.sequence if at.ended else None
        session.need_proof()
        self._resuming, self.deadline_ns = not at.ended, 0
        for line in self.lines:
            line.session = session
        if at.refresh_due and not at.ended and self.recovery:
            self.recovery.owe_refresh()

    # What the caller gives.

    def receive(self, batch: bytes, now_ns: int = 0) -> None:
        """Datagrams may have waited in the kernel since long before `now_ns`. No server is judged by their times."""
        offset, time_ns, self._past_ns = 0, now_ns, now_ns - SECOND
        while offset < len(batch):
            if self._compiled and (scanned := self._scan(batch, offset)):
                offset, time_ns = scanned
            else:
                time_ns, index, payload, offset = datagram_at(batch, offset)
                if time_ns >= self.deadline_ns:
                    self.tick(time_ns)
                self._receive_datagram(time_ns, index, payload)
            self.tick(time_ns)
        if time_ns < self._past_ns:
            self.deadline_ns = min(self.deadline_ns, now_ns)
        self._past_ns = 0

    def server_data(self, data: bytes, now_ns: int) -> bytes:
        """Returns what to send to the server."""
        assert self.recovery is not None
        reply = self.recovery.receive(data, now_ns)
        self.tick(now_ns)
        return reply

    def server_closed(self, cause: str, now_ns: int) -> None:
        assert self.recovery is not None
        self.recovery.close(cause, now_ns)
        self.tick(now_ns)

    def tick(self, now_ns: int) -> None:
        """Give out what can go, start what is due, and set `deadline_ns`."""
        alarm, recovery, sessions = self._alarm, self.recovery, self._sessions
        alarm.now_ns, alarm.deadline_ns = now_ns, NEVER
        if sessions:
            if self._resuming:
                self._resuming = False
                sessions[0].seek_proof(now_ns)
            if recovery and now_ns < self._past_ns:
                recovery.excuse(self._past_ns + SECOND)
                recovery = None
            if recovery and (recovery.request or recovery.refresh or self._outbox.size_bytes):
                recovery.watch(sessions[0])
            self._releaser.move()
            if recovery:
                recovery.ask(sessions[0])
        self.deadline_ns = alarm.deadline_ns

    def refresh_again(self) -> None:
        """Steps are translated late while Kafka is slow, so the session that wants it may be over by now."""
        is_over = any(isinstance(step, Started) for step in self._outbox.steps)
        if self.recovery and self._sessions and not (is_over or self._sessions[0].ended):
            self.recovery.owe_refresh()
            self.deadline_ns = 0

    def finish(self) -> None:
        """The end of a capture ends every wait."""
        self._alarm.now_ns, self.deadline_ns = max(line.heard_ns for line in self.lines), NEVER
        self._following.settle()
        while self._sessions:
            self._releaser.close("the capture ended")

    # What the caller takes, beside `take`.

    @property
    def request(self) -> Request | None:
        return self.recovery.request if self.recovery else None

    @property
    def wants_server_data(self) -> bool:
        """Fills are paced by how fast the steps are taken."""
        return not self._outbox.is_backed_up

    @property
    def buffered_bytes(self) -> int:
        return self._buffer.size_bytes

    @property
    def gaps_opened(self) -> int:
        return self._counts.gaps_opened

    @property
    def open_gaps(self) -> int:
        return sum(1 for session in self._sessions for _ in session.pending.holes())

    @property
    def is_recovering(self) -> bool:
        """Until all that was recovered has been taken. Live messages that only wait their turn do not count."""
        if self.recovery and (self.recovery.refresh or self._resuming or self._outbox.has_recovered_steps):
            return True
        return any(session.pending.items or session.proof for session in self._sessions)

    def stalled_ns(self, now_ns: int) -> int:
        hole = self._sessions[0].pending.front_hole if self._sessions else None
        if hole is None:
            return 0
        return max(0, now_ns - (self.recovery.stalled_since_ns(hole) if self.recovery else hole.opened_ns))

    def high_marks(self) -> list[int] | None:
        """Each line's highest sequence, if both are in one session."""
        session = self.lines[0].session
        return session.high if session and session is self.lines[1].session else None

    # Datagrams.

    def _receive_datagram(self, time_ns: int, index: int, payload: bytes) -> None:
        line = self.lines[index]
        packets, whole = mach.unpack(payload)
        line.datagrams += 1
        line.damaged += not whole
        if time_ns < line.heard_ns - SECOND:
            self._step_back(line.heard_ns - time_ns)
        if packets:
            line.heard_ns = time_ns
        for piece in pieces(index, time_ns, packets):
            self._following.follow(piece)

    def _scan(self, batch: bytes, offset: int) -> tuple[int, int] | None:
        """Take, in compiled code, the datagrams that only go on from their lines' high marks, above every hole."""
        if len(self._sessions) != 1 or (session := self._sessions[0]).leaps or not session.proven:
            return None
        (a, b), (high_a, high_b), pending = self.lines, session.high, session.pending
        # A line is left to the slow path by a last time of 0.
        time_a = a.steady_ns if a.session is session and high_a >= HEAD and not (a.doubts or a.former) else 0
        time_b = b.steady_ns if b.session is session and high_b >= HEAD and not (b.doubts or b.former) else 0
        floor = pending.floor if pending.items else 0
        end, entries, tail, top, now_ns, seen = native.compiled.scan_batch(
            batch, offset, session.number, floor, pending.top, high_a, high_b, time_a, time_b, SILENCE_NS
        )
        if end == offset:
            return None
        for line, (datagrams, wins, high, time_ns) in zip(self.lines, seen, strict=True):
            if datagrams:
                if time_ns < line.heard_ns - SECOND:
                    self._step_back(line.heard_ns - time_ns)
                line.datagrams += datagrams
                line.heard_ns = line.steady_ns = time_ns
                session.high[line.index] = high
                self.wins[line.index] += wins
        if now_ns > session.heard_ns:
            session.heard_ns = now_ns
        if entries:
            room = self._outbox.size_bytes + pending.size_bytes < self._buffer.limit_bytes
            pending.add(Run(pending.top + 1, top, entries, tail), now_ns, room=room)
        return end, now_ns

    def _step_back(self, by_ns: int) -> None:
        """The clock was set back. Every wait that is running moves with it, or it would last that much longer."""
        for line in self.lines:
            line.step_back(by_ns)
        for session in self._sessions:
            session.step_back(by_ns)
        if self.recovery:
            self.recovery.step_back(by_ns)
