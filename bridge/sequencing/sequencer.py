"""One channel's two lines and its servers, to one ordered stream of steps. No I/O, and no clock.

The caller gives it datagrams, a server's bytes and the time; takes its steps; keeps a connection open for as long
as `request` is the same object; and calls `tick` by `deadline_ns`.

A datagram becomes `pieces`. The `router` puts each into the `session`, or holds it in a `stretch` until the `judge`
believes it. The `releaser` gives out what is in order, and `recovery` asks for the rest. Datagrams with which trusted
lines only go on in order take a short cut through compiled code.

Read the other files in this order: `placement` and `router`; `judge`; `jumps`, `restarts`, `answers` and `votes`;
`changeover` and `releaser`; `recovery` and `request`; and `replay`. The named states are in `session`, `line` and
`servers`, and the times that they share are in `steps`.
"""

from collections.abc import Callable
from datetime import date

from bridge import native
from bridge.sequencing.context import Context
from bridge.sequencing.judge import Judge
from bridge.sequencing.line import Line
from bridge.sequencing.outbox import Outbox
from bridge.sequencing.pending import Pending
from bridge.sequencing.pieces import Piece, gather, heartbeat, pieces
from bridge.sequencing.recovery import Recovery
from bridge.sequencing.releaser import Releaser
from bridge.sequencing.replay import Replay
from bridge.sequencing.request import Request
from bridge.sequencing.router import Router
from bridge.sequencing.servers import Server
from bridge.sequencing.session import Session, SessionState
from bridge.sequencing.steps import MILLISECOND, NEVER, SECOND, SILENCE_NS, Listening, Resumption, Servers, Started
from bridge.sequencing.stretch import Kind
from bridge.wire import mach
from bridge.wire.batch import Run, datagram_at

_TICK_NS = MILLISECOND  # Within a batch, decisions are made this often, and not for each datagram.
_GATHER_AFTER = 4  # Pieces in a stretch. By then the other line is not merely a moment behind.
_GATHER_LIMITS = 256, 5 * MILLISECOND
_CAPTURE = Listening(since_ns=0, lines=2, is_traffic_due=lambda heard_ns: False)


class Sequencer:
    def __init__(
        self,
        date_of: Callable[[int], date],
        gap_wait_ns: int,
        buffer_bytes: int,
        servers: Servers | None = None,
        resumption: Resumption | None = None,
        listening: Listening = _CAPTURE,
        *,
        compiled: bool = native.ENABLED,
    ) -> None:
        self._outbox = Outbox(buffer_bytes)
        states = [Server(index) for index in range(len(servers.names) if servers else 0)]
        self._context = context = Context(
            date_of, gap_wait_ns, buffer_bytes, listening, servers, states, compiled, self._outbox
        )
        self._alarm, self.lines, self.wins, self.take = context.alarm, context.lines, context.wins, self._outbox.take
        self._router = Router(context)
        self.recovery = Recovery(context, self._router, servers) if servers else None
        self._releaser = Releaser(context, self.recovery)
        self._judge = Judge(context, self._router, self._releaser, self.recovery)
        self.replay = Replay(context, self._releaser, self.recovery)
        self.deadline_ns = 0 if listening.since_ns else NEVER
        self._past_ns = 0  # While a batch is taken: a tick before this only replays what waited.
        if resumption:
            self._resume(resumption)

    def _resume(self, checkpoint: Resumption) -> None:
        context, pending = self._context, Pending(checkpoint.sequence, checkpoint.anchor)
        context.session = Session(checkpoint.mach_session, checkpoint.heard_time_ns, pending, compiled=context.compiled)
        context.session.doubt()
        context.session.matched_ns = checkpoint.heard_time_ns
        context.session.end = context.session.announced_end = checkpoint.sequence if checkpoint.ended else None
        context.away_until_ns = context.listening.since_ns
        if checkpoint.refresh_due and not checkpoint.ended and self.recovery:
            self.recovery.owe_refresh()

    # What the caller gives.

    def receive(self, batch: bytes, now_ns: int = 0) -> None:
        """Datagrams may have waited in the kernel since long before `now_ns`. No server is judged by their times."""
        offset, time_ns, ticked_ns, self._past_ns = 0, now_ns, 0, now_ns - SECOND
        while offset < len(batch):
            offset, time_ns = self._take_next(batch, offset)
            if offset == len(batch) or abs(time_ns - ticked_ns) >= _TICK_NS:
                self.tick(ticked_ns := time_ns)
            else:  # What this datagram brought must be decided before the next one, if that comes after a pause.
                self.deadline_ns = min(self.deadline_ns, ticked_ns + _TICK_NS)
        if time_ns < self._past_ns:
            self.deadline_ns = min(self.deadline_ns, now_ns)
        self._past_ns = 0

    def server_data(self, data: bytes, now_ns: int) -> bytes:
        """Returns what to send to the server."""
        assert self.recovery is not None
        self._alarm.now_ns = now_ns
        reply = self.recovery.receive(data, now_ns)
        self.tick(now_ns)
        return reply

    def server_closed(self, cause: str, now_ns: int) -> None:
        assert self.recovery is not None
        self._alarm.now_ns = now_ns
        self.recovery.close(cause, now_ns)
        self.tick(now_ns)

    def tick(self, now_ns: int) -> None:
        """Decide what is due, give out what can go, and set `deadline_ns`."""
        context, alarm, recovery, (a, b) = self._context, self._alarm, self.recovery, self.lines
        alarm.now_ns, alarm.deadline_ns = now_ns + alarm.shift_ns, NEVER
        if recovery and now_ns < self._past_ns:
            recovery.excuse(self._past_ns + SECOND)
            recovery = None
        if recovery and (recovery.request or recovery.refresh or self._outbox.size_bytes):
            recovery.watch()
        if context.is_replaying:
            self.replay.watch()
        elif a.held or b.held or (recovery and (context.servers[0].held or context.servers[-1].held)):
            self._judge.decide()
        if context.session:
            self._releaser.move(context.session)
        if recovery:
            recovery.ask()
        self.deadline_ns = alarm.deadline_ns - (alarm.shift_ns if alarm.deadline_ns < NEVER else 0)

    def note_break(self, now_ns: int, until_ns: int) -> None:
        """Nobody listened from the last datagram until then. What was waiting for the other line goes out first."""
        self.replay.drop_unconfirmed()
        self.tick(now_ns)
        self.replay.note_absence(until_ns)

    def refresh_again(self) -> None:
        """Steps are translated late while Kafka is slow, so the session that wants it may be over by now."""
        is_over = any(isinstance(step, Started) for step in self._outbox.steps)
        if self.recovery and (session := self._context.session) and not (is_over or session.has_ended):
            self.recovery.owe_refresh()
            self.deadline_ns = 0

    def finish(self) -> None:
        """The end of a capture ends every wait."""
        alarm, context = self._alarm, self._context
        alarm.now_ns, alarm.is_final, self.deadline_ns = max(line.heard_ns for line in self.lines), True, NEVER
        self._judge.decide()
        if context.session is None:  # There is nothing for a lone datagram to stray from.
            for line in self.lines:
                for stretch in line.held[-1:]:
                    stretch.add(heartbeat(line.index, alarm.now_ns, stretch.number, stretch.last), NEVER)
            self._judge.decide()
        if context.session:
            self._releaser.close(context.session, "the capture ended")

    # What the caller takes, beside `take`.

    @property
    def request(self) -> Request | None:
        return self.recovery.request if self.recovery else None

    @property
    def is_finished(self) -> bool:
        return self._alarm.is_final

    @property
    def wants_server_data(self) -> bool:
        """Fills are paced by how fast the steps are taken."""
        return not self._outbox.is_backed_up

    @property
    def set_aside(self) -> dict[str, str]:
        """Why each source that is set aside is, by its name."""
        return {source.name: source.fault for source in self._context.sources if source.fault}

    @property
    def is_stopped(self) -> bool:
        """Whether sources differ and none can be believed, so that nothing goes out."""
        context, now_ns = self._context, self._alarm.now_ns
        heard = [line for line in self.lines if line.held and now_ns - line.heard_ns <= SILENCE_NS]
        is_flowing = context.session is not None and now_ns - context.session.heard_ns <= 2 * SILENCE_NS
        sources: list[Line] | list[Server] = heard or context.servers
        return bool(sources) and not is_flowing and all(source.fault for source in sources)

    @property
    def buffered_bytes(self) -> int:
        return self._context.buffered_bytes

    @property
    def gaps_opened(self) -> int:
        return self._context.gaps_opened

    @property
    def open_gaps(self) -> int:
        """A line that waits to be believed counts as one."""
        session = self._context.session
        return len(list(session.pending.holes()) if session else []) + bool(self._held_since_ns())

    @property
    def is_recovering(self) -> bool:
        """Until all that was recovered has been taken. Live messages that only wait their turn do not count."""
        recovery, session = self.recovery, self._context.session
        if self._context.is_replaying or (recovery and (recovery.refresh or self._outbox.has_recovered_steps)):
            return True
        if recovery and session and session.state is SessionState.UNPROVEN and not session.has_ended:
            return not recovery.have_all_failed(0, self._context.listening.since_ns) or bool(self._held_since_ns())
        return bool(session and session.pending.items) or bool(self._held_since_ns())

    @property
    def is_refreshing(self) -> bool:
        return bool(self.recovery and self.recovery.refresh)

    @property
    def is_unconfirmed(self) -> bool:
        """Whether no source has yet shown that the session still goes on."""
        session = self._context.session
        return session is not None and session.state is SessionState.UNPROVEN and not session.has_ended

    def oldest_gap_ns(self, now_ns: int) -> int:
        """How long the oldest of `open_gaps` has been open, or 0."""
        session = self._context.session
        opened_ns = [hole.opened_ns for hole in session.pending.holes()] if session else []
        return max(0, now_ns - min([self._held_since_ns() or now_ns, *opened_ns]))

    def stalled_ns(self, now_ns: int) -> int:
        session, recovery = self._context.session, self.recovery
        if hole := session.pending.front_hole if session else None:
            return max(0, now_ns - (recovery.stalled_since_ns(hole) if recovery else hole.opened_ns))
        return max(0, now_ns - (self._held_since_ns() or now_ns))

    def high_marks(self) -> list[int] | None:
        """Each line's highest sequence, if both are in one session."""
        a, b = self.lines
        return [a.mark, b.mark] if a.session and a.session is b.session else None

    def _held_since_ns(self) -> int:
        """Since when a line has held what may be new to the channel, or 0. A line that carries it says otherwise."""
        context, top = self._context, self._context.session.pending.top if self._context.session else 0
        is_carried = any(context.goes_on(line) and line.mark >= top and not line.held for line in self.lines)
        held = [one for line, one in context.stretches() if one.is_firm and not line.fault]
        news = (one for one in held if (one.kind is Kind.NEW or one.last > top) and (one.has_start or not is_carried))
        return min((one.since_ns for one in news), default=0)

    # Datagrams.

    def _take_next(self, batch: bytes, offset: int) -> tuple[int, int]:
        """As many as can be taken together. Returns the offset after them, and their time."""
        if self._context.compiled and (scanned := self._scan(batch, offset)):
            return scanned
        stamp_ns, index, payload, end = datagram_at(batch, offset)
        if stamp_ns >= self.deadline_ns:
            self.tick(stamp_ns)
        if self.lines[index].held and (gathered := self._gather(batch, offset, self.lines[index], stamp_ns)):
            return gathered
        self._receive_datagram(stamp_ns, index, payload)
        return end, stamp_ns

    def _gather(self, batch: bytes, offset: int, line: Line, stamp_ns: int) -> tuple[int, int] | None:
        """A line that has been held for a while goes on in large pieces, or it would cost fifty times as much."""
        stretch, time_ns = line.held[-1], stamp_ns + self._alarm.shift_ns
        if len(stretch.pieces) < _GATHER_AFTER or not 0 <= time_ns - line.heard_ns <= SILENCE_NS:
            return None
        join, first = native.compiled.gather if self._context.compiled else gather, stretch.last + 1
        if first > NEVER // 2:  # The compiled twin counts in 64 bits.
            return None
        end, datagrams, last, data, tail, others = join(batch, offset, stretch.number, first, *_GATHER_LIMITS)
        if not datagrams:
            return None
        line.datagrams += datagrams
        line.heard_ns = self._alarm.now_ns = time_ns
        run, offset = Run(first, last, data, tail), 0
        self._router.route(Piece(line.index, time_ns, mach.MESSAGE, stretch.number, first, last, run))
        while offset < len(others):
            offset, stamp_ns = self._take_next(others, offset)
        return end, stamp_ns

    def _receive_datagram(self, stamp_ns: int, index: int, payload: bytes) -> None:
        alarm, line = self._alarm, self.lines[index]
        packets, whole = mach.unpack(payload)
        line.datagrams += 1
        line.damaged += not whole
        if stamp_ns + alarm.shift_ns < line.heard_ns - SECOND:
            alarm.shift_ns = line.heard_ns - stamp_ns
        alarm.now_ns = time_ns = stamp_ns + alarm.shift_ns
        if packets:
            if time_ns - max(self.lines[0].heard_ns, self.lines[1].heard_ns) > SILENCE_NS:
                self._context.away_until_ns = time_ns
            line.was_silent |= time_ns - line.heard_ns > SILENCE_NS
            line.heard_ns = time_ns
        for piece in pieces(index, time_ns, stamp_ns, packets):
            self._router.route(piece)

    def _scan(self, batch: bytes, offset: int) -> tuple[int, int] | None:
        """Take, in compiled code, the datagrams that only go on from their lines' marks, above every hole."""
        session, (a, b), shift_ns = self._context.session, self.lines, self._alarm.shift_ns
        if session is None:
            return None
        # A time of 0 leaves a line to the slow path.
        times = [line.steady_ns - shift_ns if line.is_trusted_in(session) and not line.held else 0 for line in (a, b)]
        # What a line holds came first, and must be compared before the other's copy is taken.
        pending, ceiling = session.pending, NEVER
        for stretch in (*a.held, *b.held):
            if stretch.last > pending.top and session not in stretch.ruled_out:
                ceiling = min(ceiling, max(pending.top, stretch.first - 1))
        bounds = pending.next - 1, pending.floor if pending.items else 0, pending.top, ceiling, a.mark, b.mark
        end, entries, tail, top, stamp_ns, seen = native.compiled.scan_batch(
            batch, offset, session.digests, session.number, *bounds, *times, SILENCE_NS
        )
        if end == offset:
            return None
        for line, (datagrams, wins, mark, time_ns) in zip(self.lines, seen, strict=True):
            if datagrams:
                line.datagrams += datagrams
                line.heard_ns = time_ns + shift_ns
                if mark > line.mark and not entries:
                    line.lag_ns = max(line.lag_ns, line.heard_ns - session.grew_ns)
                line.mark, line.steady_ns = mark, line.heard_ns
                self.wins[line.index] += wins
                session.hear(line.heard_ns)
        now_ns = stamp_ns + shift_ns
        if entries:
            run, session.grew_ns = Run(pending.top + 1, top, entries, tail), now_ns
            pending.add(run, now_ns, room=self._outbox.size_bytes + pending.size_bytes < self._context.buffer_bytes)
            if a.held or b.held:
                self._router.compare_held(run)
        return end, stamp_ns
