"""What goes out, in order: the oldest open session's messages, and a step for all that is missing between them.

- A hole is lost after the full wait if there is no server, and otherwise when recovery gives up. A refresh follows.
- Nothing of a session goes out while it lacks proof. With no server, or none that answers, date and number must do.
- A session stays open until every live line has left it, or for the wait. Its holes are then lost: only the current
  session can be retransmitted.
"""

from bridge.sequencing.lines import Lines, Rules
from bridge.sequencing.pending import Hole
from bridge.sequencing.recovery import Parts, Recovery, Superseded
from bridge.sequencing.session import Session
from bridge.sequencing.steps import SECOND, SILENCE_NS, Ended, Filled, Missing, Started
from bridge.wire import mach
from bridge.wire.batch import GAP_FILL

_MAX_OPEN_SESSIONS = 32


class Releaser:
    def __init__(self, following: Lines, recovery: Recovery | None, rules: Rules, parts: Parts) -> None:
        self._following, self._sessions, self._lines = following, following.sessions, following.lines
        self._recovery, self._rules = recovery, rules
        self._put, self._alarm, self._counts = parts.outbox.put, parts.alarm, parts.counts
        self._filled: tuple[int, int] | None = None  # The start of the filled range going out, and of its wait.
        self._hole: Hole | None = None  # The one that the stream last stopped at.

    def move(self) -> None:
        while True:
            session, recovery = self._sessions[0], self._recovery
            if recovery and recovery.superseded and not session.successor:
                if self._lines_deny(session, recovery.superseded):
                    recovery.overrule(recovery.superseded)
                    continue
                self._await_lines(session, recovery.superseded)
            elif session.proven or self._do_without_proof(session):
                self._advance(session)
            if not (session.successor and self._all_have_left(session, session.successor)):
                return
            self.close("the session ended first")

    def close(self, cause: str) -> None:
        """Close the oldest session."""
        session = self._sessions.pop(0)
        if not session.proven:
            session.pending.clear()  # It may be of a session between the two.
            session.leaps, session.end = [], None
        session.believe_leaps()
        while self._release(session):
            self._lose(session, cause, closing=True)
        successor = session.successor
        if successor and not session.ended and (not session.proven or successor.joined_late):
            cause = "the bridge was away at the session's end"
            self._put(Missing("GAP_LOST", session.pending.next, None, self._alarm.now_ns, cause))
        session.closed = True
        if self._recovery:
            self._recovery.forget_session()

    def _advance(self, session: Session) -> None:
        if session.leaps:  # Nothing follows an end, or a sender's last packet, so silence has to bear it out.
            may_be_last = any(one.type == mach.END_OF_SESSION or session.is_on_both_lines(one) for one in session.leaps)
            if may_be_last and self._alarm.due(session.heard_ns + SILENCE_NS):
                session.believe_leaps()
        recovery = self._recovery
        while not (recovery and recovery.refresh and recovery.holds_live_messages) and (hole := self._release(session)):
            if not (cause := self._cause_of_loss(session, hole)):
                return
            self._lose(session, cause, closing=False)

    def _release(self, session: Session) -> Hole | None:
        """Give out all that is before the first hole, and return that."""
        pending = session.pending
        if not session.announced:
            session.announced = True
            self._put(Started(session.number, session.start_ns))
        for run in pending.pop_runs():
            if run.source == GAP_FILL and not self._filled:
                self._filled = run.first, self._hole.opened_ns if self._hole else self._alarm.now_ns
                self._counts.gaps_opened += not self._hole  # It was behind a leap.
            elif self._filled and run.source != GAP_FILL:
                self._end_filled(run.first - 1)
            self._put(run)
        self._hole = hole = pending.front_hole if pending.items else None
        if hole is None:
            if self._filled:
                self._end_filled(pending.top)
            if session.end is not None:
                self._note_end(session, session.end)
        elif self._filled:
            hole.counted = True  # It is the rest of the one being filled.
        return hole

    def _note_end(self, session: Session, end: int) -> None:
        if session.pending.top > end:  # It was a stray.
            session.end, session.ended = None, False
        elif end != session.announced_end:
            session.ended, session.announced_end = True, end
            self._put(Ended(self._alarm.now_ns))

    def _end_filled(self, last: int) -> None:
        if self._filled:
            (first, opened_ns), self._filled, now_ns = self._filled, None, self._alarm.now_ns
            self._put(Filled(first, last, now_ns, max(0, now_ns - opened_ns)))

    def _cause_of_loss(self, session: Session, hole: Hole) -> str:
        """Empty while it may yet be filled."""
        recovery = self._recovery
        if not self._alarm.due(hole.opened_ns + self._rules.wait_ns):
            return ""
        if recovery is None:
            cause = "the buffer was full" if hole.overflowed else "neither line had it"
            return f"{cause}, and there is no retransmission server"
        if recovery.skips_history(session):
            return "late_join is refresh"
        return f"recovery made no progress ({recovery.error})" if recovery.gives_up(hole) else ""

    def _lose(self, session: Session, cause: str, *, closing: bool) -> None:
        """The first hole, and those next to it that are lost too."""
        pending, recovery = session.pending, None if closing else self._recovery
        first, is_history = pending.next, session.lacks_history
        at_join = bool(recovery and recovery.skips_history(session))
        self._end_filled(first - 1)
        self._counts.count_gap(pending.pop_hole())
        while (hole := pending.front_hole) and (closing or at_join or self._cause_of_loss(session, hole)):
            pending.pop_hole()
        now_ns, last = self._alarm.now_ns, pending.next - 1
        self._put(Missing("HISTORY_SKIPPED" if is_history else "GAP_LOST", first, last, now_ns, cause, bool(recovery)))
        if recovery:
            recovery.owe_refresh(at_join=at_join)

    def _do_without_proof(self, session: Session) -> bool:
        """Returns whether the session is taken to be the one on the lines."""
        recovery, date_of = self._recovery, self._rules.date_of
        if recovery and not (session.proof and recovery.gives_up(session.proof)):
            return False
        session.proof = None  # If the lines are silent too, ask again when they speak.
        if recovery:
            recovery.request = None
        if not session.heard_since:
            return False
        if date_of(session.heard_ns) <= date_of(session.sure_ns):
            session.proven = True
        elif not session.successor:
            self._replace(session, session.number, 0)
        return session.proven

    def _lines_deny(self, session: Session, superseded: Superseded) -> bool:
        """Under the same number, a line that goes on could be in either session."""
        goes_on = any(line.session is session and line.steady_ns > superseded.time_ns for line in self._lines)
        return goes_on and superseded.number != session.number

    def _await_lines(self, session: Session, superseded: Superseded) -> None:
        """A server is in another session. If the lines are about to say so too, let them: they know where it began."""
        patience_ns = SILENCE_NS if any(line.doubts for line in self._lines) else SECOND
        if self._alarm.due(superseded.time_ns + self._rules.wait_ns + patience_ns):
            self._replace(session, superseded.number, superseded.highest_sequence)

    def _replace(self, old: Session, number: int, highest_sequence: int) -> None:
        session = self._following.replace(old, number, self._alarm.now_ns)
        session.claim(max(highest_sequence, *session.high), self._alarm.now_ns)

    def _all_have_left(self, session: Session, successor: Session) -> bool:
        alarm = self._alarm
        staying = [line for line in self._lines if line.is_live(alarm.now_ns) and self._is_in_or_before(line.session)]
        if not staying or len(self._sessions) > _MAX_OPEN_SESSIONS:
            return True
        silent_ns = max(line.heard_ns for line in staying) + SILENCE_NS + 1
        return alarm.due(min(successor.start_ns + self._rules.wait_ns, silent_ns))

    def _is_in_or_before(self, session: Session | None) -> bool:
        return session is not None and (session.closed or session is self._sessions[0])
