"""One channel's two lines and its servers, to one ordered stream of steps. No I/O, and no clock.

The caller gives it datagrams, a server's bytes and the time; takes its steps; keeps a connection open for as long
as `request` is the same object; and calls `tick` by `deadline_ns`.

A hole waits for the other line until every live line has passed it, or for `gap_wait_ns`, and is then asked for.
It is lost after the full wait if there is no server, and otherwise when recovery has made no progress for its
set time. A session stays open until every live line has left it, or for the same wait.
"""

from collections import deque
from collections.abc import Callable
from datetime import date

from bridge import native
from bridge.sequencing.lines import Lines, pieces
from bridge.sequencing.recovery import Recovery, Request
from bridge.sequencing.session import Hole, Piece, Session, weight
from bridge.sequencing.steps import (
    NEAR,
    NEVER,
    SECOND,
    SILENCE_NS,
    Ended,
    Filled,
    Missing,
    Refreshed,
    Resumption,
    Servers,
    Started,
    Step,
)
from bridge.wire import mach
from bridge.wire.batch import GAP_FILL, Run, datagram_at
from bridge.wire.sesm import RefreshAnswers

_MERGE_DISTANCE = 1000  # Fetching this many messages again costs less than another connection.
_MAX_OPEN_SESSIONS = 8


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
        self._following = Lines(self._offer, date_of, can_compare=servers is not None, limit_bytes=buffer_bytes // 2)
        self.lines, self._sessions = self._following.lines, self._following.sessions
        self.recovery = Recovery(servers, self._emit) if servers else None
        self.deadline_ns = NEVER
        self.gaps_opened = 0
        self.wins = [0, 0]
        self._date_of, self._wait_ns, self._buffer_bytes, self._compiled = date_of, gap_wait_ns, buffer_bytes, compiled
        self._steps: deque[Step] = deque()
        self._step_bytes = 0
        self._filled: tuple[int, int] | None = None  # The start of the filled range going out, and of its hole.
        self._hole_opened_ns = 0
        self._refreshing = False
        self._hold_for_failures = 0  # Live messages wait for the refresh, until it has failed this often.
        self._resting = False  # Nobody answered, and the lines are silent: ask again when they speak.
        if resumption:
            self._resume(resumption)

    def _resume(self, resumption: Resumption) -> None:
        session = Session(resumption.mach_session, resumption.heard_time_ns, resumption.sequence)
        session.anchor, session.ended = resumption.anchor, resumption.ended
        session.announced = True
        session.need_proof()
        self._sessions.append(session)
        self._resting, self.deadline_ns = resumption.ended, 0
        for line in self.lines:
            line.session = session
        if resumption.refresh_due and self.recovery:
            self._owe_refresh(self.recovery, hold_for_failures=1)

    # What the caller gives.

    def receive(self, batch: bytes) -> None:
        offset = time_ns = 0
        while offset < len(batch):
            if self._compiled and (scanned := self._scan(batch, offset)):
                offset, time_ns = scanned
            else:
                time_ns, index, payload, offset = datagram_at(batch, offset)
                if time_ns >= self.deadline_ns:
                    self.tick(time_ns)
                self._receive_datagram(time_ns, index, payload)
            self.tick(time_ns)

    def server_data(self, data: bytes, now_ns: int) -> bytes:
        """Returns what to send to the server."""
        assert self.recovery is not None
        disagree = any(now_ns - line.steady_ns <= SILENCE_NS for line in self.lines)
        reply = self.recovery.receive(data, now_ns, lines_disagree=disagree)
        self.tick(now_ns)
        return reply

    def server_closed(self, cause: str, now_ns: int) -> None:
        assert self.recovery is not None
        self.recovery.close(cause, now_ns)
        self.tick(now_ns)

    def finish(self) -> None:
        """The end of a capture ends every wait."""
        now_ns = max(line.heard_ns for line in self.lines)
        self._following.settle()
        while self._sessions:
            self._close(self._sessions[0], now_ns, "the capture ended")

    # What the caller takes.

    def take(self) -> Step | None:
        if not self._steps:
            return None
        step = self._steps.popleft()
        self._step_bytes -= _weight(step)
        return step

    @property
    def has_steps(self) -> bool:
        return bool(self._steps)

    @property
    def request(self) -> Request | None:
        return self.recovery.request if self.recovery else None

    @property
    def wants_server_data(self) -> bool:
        """Fills are paced by how fast the steps are taken."""
        return self._step_bytes < min(self._buffer_bytes // 4, 4 << 20)

    @property
    def buffered_bytes(self) -> int:
        return self._step_bytes + sum(session.pending_bytes for session in self._sessions)

    @property
    def open_gaps(self) -> int:
        return sum(isinstance(item, Hole) for session in self._sessions for item in session.pending)

    @property
    def is_recovering(self) -> bool:
        unproven = any(not session.proven for session in self._sessions) and self.recovery and not self._resting
        return bool(self._refreshing or unproven or any(session.pending for session in self._sessions))

    def stalled_ns(self, now_ns: int) -> int:
        hole = self._sessions[0].front_hole if self._sessions else None
        return max(0, now_ns - max(hole.opened_ns, self.recovery.progress_ns if self.recovery else 0)) if hole else 0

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
        if packets:
            line.heard_ns = time_ns
        for piece in pieces(index, time_ns, packets):
            self._following.follow(piece)

    def _offer(self, session: Session, piece: Piece) -> None:
        self._resting = False
        session.offer(piece, room=self.buffered_bytes < self._buffer_bytes, wait_ns=self._wait_ns)
        self._collect_counts(session)

    def _collect_counts(self, session: Session) -> None:
        for line in self.lines:
            self.wins[line.index] += session.wins[line.index]
            line.strays += session.strays[line.index]
        session.wins, session.strays = [0, 0], [0, 0]

    def _scan(self, batch: bytes, offset: int) -> tuple[int, int] | None:
        """Take, in compiled code, the datagrams that only go on from their lines' high marks, above every hole."""
        if len(self._sessions) != 1 or (session := self._sessions[0]).leaps:
            return None
        a, b = self.lines
        # A line is left to the slow path by a last time of 0.
        time_a = a.steady_ns if a.session is session and not (a.doubts or a.former) else 0
        time_b = b.steady_ns if b.session is session and not (b.doubts or b.former) else 0
        floor = session.floor if session.pending else 0
        end, entries, tail, top, now_ns, seen = native.compiled.scan_batch(
            batch, offset, session.number, floor, session.top, *session.high, time_a, time_b, SILENCE_NS
        )
        if end == offset:
            return None
        for line, (datagrams, wins, high, time_ns) in zip(self.lines, seen, strict=True):
            if datagrams:
                line.datagrams += datagrams
                line.heard_ns = line.steady_ns = time_ns
                session.high[line.index] = high
                self.wins[line.index] += wins
        session.heard_ns = max(session.heard_ns, now_ns)
        if entries:
            room = self._step_bytes + session.pending_bytes < self._buffer_bytes
            session.add(Run(session.top + 1, top, entries, tail), now_ns, room=room)
        return end, now_ns

    # Time.

    def tick(self, now_ns: int) -> None:
        """Give out what can go, start what is due, and set `deadline_ns`."""
        self.deadline_ns = NEVER
        recovery = self.recovery
        if recovery and (recovery.request or self._refreshing or self._step_bytes):
            self._watch_request(recovery, now_ns)
        while self._sessions:
            session = self._sessions[0]
            if recovery and recovery.superseded and not session.successor:
                self._await_lines(recovery, session, now_ns)
            else:
                self._advance(session, now_ns)
            if not (session.successor and self._all_have_left(session, session.successor, now_ns)):
                break
            self._close(session, now_ns, "the session ended first")
        if recovery and self._sessions:
            if not (recovery.request or recovery.superseded or self._sessions[0].successor):
                self._ask(recovery, self._sessions[0], now_ns)
            self._due(recovery.deadline_ns, now_ns)

    def _due(self, time_ns: int, now_ns: int) -> bool:
        """Whether the time has come. If not, the caller is woken for it."""
        if now_ns < time_ns < self.deadline_ns:
            self.deadline_ns = time_ns
        return now_ns >= time_ns

    def _watch_request(self, recovery: Recovery, now_ns: int) -> None:
        if not self.wants_server_data:
            recovery.excuse(now_ns)
            self._due(now_ns + SECOND // 20, now_ns)
        if now_ns >= recovery.deadline_ns:
            recovery.close("it stalled" if recovery.request and recovery.request.login else "no answer", now_ns)
        if self._refreshing and not recovery.refresh_kinds:
            self._refreshing, self._hold_for_failures = False, 0
            self._emit(Refreshed(now_ns))
        if self._hold_for_failures:
            recovery.progress_ns = now_ns
            barred = recovery.available_ns() > now_ns + SILENCE_NS
            if barred or recovery.refresh_failures >= self._hold_for_failures:
                self._hold_for_failures = 0

    def _advance(self, session: Session, now_ns: int) -> None:
        if not session.proven and not self._give_up_proof(session, now_ns):
            return
        for leap in session.leaps:  # Nothing follows an end of session, so silence has to agree with it.
            if leap.type == mach.END_OF_SESSION and self._due(session.heard_ns + SILENCE_NS, now_ns):
                session.believe_leaps()
                break
        while not self._hold_for_failures and (hole := self._release(session, now_ns)):
            if not (cause := self._cause_of_loss(session, hole, now_ns)):
                return
            self._lose(session, now_ns, cause)

    def _release(self, session: Session, now_ns: int) -> Hole | None:
        """Give out all that is before the first hole, and return that."""
        if not session.announced:
            session.announced = True
            self._emit(Started(session.number, session.start_ns))
        for run in session.pop_runs():
            if run.source != GAP_FILL:
                self._end_filled(run.first - 1, now_ns)
            elif self._filled is None:
                self._filled = run.first, self._hole_opened_ns or now_ns
            self._emit(run)
        hole = session.front_hole
        self._hole_opened_ns = hole.opened_ns if hole else 0
        if hole is None:
            self._end_filled(session.next - 1, now_ns)
            if session.end is not None and not session.ended:
                session.ended = True
                self._emit(Ended(now_ns))
        return hole

    def _end_filled(self, last: int, now_ns: int) -> None:
        if self._filled:
            (first, opened_ns), self._filled = self._filled, None
            self._emit(Filled(first, last, now_ns, now_ns - opened_ns))

    def _cause_of_loss(self, session: Session, hole: Hole, now_ns: int) -> str:
        recovery = self.recovery
        if not self._due(hole.opened_ns + self._wait_ns, now_ns):
            return ""
        if recovery is None:
            cause = "the buffer was full" if hole.overflowed else "neither line had it"
            return f"{cause}, and there is no retransmission server"
        if self._is_skipped_for_refresh(session):
            return "late_join is refresh"
        limit_ns = max(hole.opened_ns, recovery.progress_ns) + recovery.servers.recovery_timeout_ns
        hopeless = recovery.request is None and recovery.available_ns() > limit_ns + SILENCE_NS
        if not hopeless and not self._due(limit_ns, now_ns):
            return ""
        if recovery.request and not hole.tried:
            self._due(recovery.deadline_ns, now_ns)
            if recovery.request.started_ns > limit_ns or recovery.request.succeeded:
                return ""  # Every hole gets one whole attempt.
            recovery.close("it stalled", now_ns)
        return f"recovery made no progress ({recovery.error})" if hole.tried or hopeless else ""

    def _is_skipped_for_refresh(self, session: Session) -> bool:
        refreshes = self.recovery is not None and self.recovery.servers.refresh_on_late_join
        return refreshes and session.joined_late and not session.saw_start and session.next == 1

    def _lose(self, session: Session, now_ns: int, cause: str, *, closing: bool = False) -> None:
        first, for_refresh = session.next, self._is_skipped_for_refresh(session)
        self._end_filled(first - 1, now_ns)
        self._count(hole := session.pop_hole())
        while (after := session.front_hole) and (closing or for_refresh or self._cause_of_loss(session, after, now_ns)):
            hole = session.pop_hole()
        skipped = first == 1 and session.joined_late and not session.saw_start
        recovery = None if closing else self.recovery
        self._emit(
            Missing("HISTORY_SKIPPED" if skipped else "GAP_LOST", first, hole.last, now_ns, cause, bool(recovery))
        )
        if recovery:
            if recovery.request and not recovery.request.succeeded:
                recovery.request = None
            worth_waiting = recovery.reachable and not self._refreshing
            self._owe_refresh(recovery, len(recovery.servers.names) if for_refresh else int(worth_waiting))

    def _owe_refresh(self, recovery: Recovery, hold_for_failures: int) -> None:
        """Live messages wait for it where they can, since it brings their symbols and says if they are a test's."""
        recovery.owe_refresh()
        if hold_for_failures:
            recovery.hurry_refresh()
        self._refreshing, self._hold_for_failures = True, hold_for_failures

    def _count(self, hole: Hole) -> None:
        self.gaps_opened += not hole.counted
        hole.counted = True

    # Requests.

    def _ask(self, recovery: Recovery, session: Session, now_ns: int) -> None:
        if not session.proven:
            if not self._resting and self._due(recovery.available_ns(), now_ns):
                recovery.start_fill(session, None, now_ns)
        elif not self._hold_for_failures and (last := self._wanted_up_to(session, now_ns)):
            if self._due(recovery.available_ns(), now_ns):
                recovery.start_fill(session, last, now_ns)
        elif recovery.refresh_kinds and not session.ended:
            if self._due(recovery.available_ns(for_refresh=True), now_ns):
                recovery.start_refresh(session, now_ns)
        elif self._refreshing and session.ended:
            self._refreshing, self._hold_for_failures, self.deadline_ns = False, 0, now_ns

    def _wanted_up_to(self, session: Session, now_ns: int) -> int:
        """The end of the first hole, or of those near it; 0 if none is due."""
        if not (session.pending or session.leaps) or self._is_skipped_for_refresh(session):
            return 0
        live = [line.index for line in self.lines if line.is_live(now_ns)]
        passed = min((session.high[index] for index in live), default=NEVER)
        last = 0
        for hole in session.pending:
            if last and hole.first > last + _MERGE_DISTANCE:
                break
            if isinstance(hole, Hole):
                if passed < hole.last and not self._due(hole.opened_ns + self._wait_ns, now_ns):
                    break
                self._count(hole)
                last = hole.last
        if session.pending:
            return last
        for leap in session.leaps:  # The server can be the second witness. It is asked once.
            believable = not leap.asked and not leap.denials and leap.first <= session.top + NEAR
            if believable and (live == [leap.line] or self._due(leap.time_ns + self._wait_ns, now_ns)):
                assert self.recovery is not None
                leap.asked = self._due(self.recovery.available_ns(), now_ns)
                self.gaps_opened += leap.asked
                return leap.first - 1
        return 0

    # Sessions.

    def _give_up_proof(self, session: Session, now_ns: int) -> bool:
        """With no server, or none that answers, the date and number must do. Returns whether they did."""
        heard = any(line.session is session and line.steady_ns >= session.heard_ns for line in self.lines)
        recovery = self.recovery
        if recovery is None:
            session.proven = heard  # A piece of another day would not have reached the session.
            return heard
        if self._resting:
            session.proof_sought_ns = 0
            return False
        session.proof_sought_ns = session.proof_sought_ns or now_ns
        limit_ns = session.proof_sought_ns + recovery.servers.recovery_timeout_ns
        if recovery.available_ns() <= limit_ns + SILENCE_NS and not self._due(limit_ns, now_ns):
            return False
        recovery.request, self._resting, session.proof_sought_ns = None, not heard, 0
        if heard and self._date_of(session.heard_ns) == self._date_of(session.sure_ns):
            session.proven = True
        elif heard:
            self._replace(session, session.number, 0, now_ns)
        return session.proven

    def _await_lines(self, recovery: Recovery, session: Session, now_ns: int) -> None:
        """A server is in another session. If the lines are about to say so too, let them: they know where it began."""
        superseded = recovery.superseded
        assert superseded is not None
        patience_ns = SILENCE_NS if any(line.doubts for line in self.lines) else SECOND
        if self._due(superseded.time_ns + self._wait_ns + patience_ns, now_ns):
            self._replace(session, superseded.number, superseded.highest_sequence, now_ns)

    def _replace(self, old: Session, number: int, highest_sequence: int, now_ns: int) -> None:
        """The session changed unseen, so what the lines sent of late was the new one's. It is fetched again."""
        session = self._following.begin(number, now_ns)
        session.joined_late, old.proven = True, False
        for line in self.lines:
            line.doubts.clear()
            if number == old.number and line.session is old and now_ns - line.steady_ns <= SILENCE_NS:
                line.session, session.high[line.index] = session, old.high[line.index]
            else:
                line.session = None
        session.claim(max(highest_sequence, *session.high), now_ns)

    def _all_have_left(self, session: Session, successor: Session, now_ns: int) -> bool:
        staying = any(line.session is session and line.is_live(now_ns) for line in self.lines)
        crowded = len(self._sessions) > _MAX_OPEN_SESSIONS
        return not staying or crowded or self._due(successor.start_ns + self._wait_ns, now_ns)

    def _close(self, session: Session, now_ns: int, cause: str) -> None:
        """Only the current session can be retransmitted, so this one's holes are lost."""
        if not session.proven:
            session.drop_pending()  # It may be of a session between the two.
        session.believe_leaps()
        while self._release(session, now_ns):
            self._lose(session, now_ns, cause, closing=True)
        successor = session.successor
        if successor and not session.ended and (not session.proven or successor.joined_late):
            self._emit(Missing("GAP_LOST", session.next, None, now_ns, "the bridge was away at the session's end"))
        self._collect_counts(session)
        session.closed = True
        self._sessions.pop(0)
        self._refreshing = self._resting = False
        self._hold_for_failures = 0
        if self.recovery:
            self.recovery.forget_session()

    def _emit(self, step: Step) -> None:
        self._steps.append(step)
        self._step_bytes += _weight(step)


def _weight(step: Step) -> int:
    if isinstance(step, Run):
        return weight(step)
    return len(step.entries) if isinstance(step, RefreshAnswers) else 200
