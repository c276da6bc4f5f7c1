"""What goes out, in order: the session's messages, and a step for all that is missing between them.

- A hole is lost after the full wait if there is no server, and otherwise when recovery gives up. A refresh follows.
- When the next session begins, the holes are lost at once: only the current session can be retransmitted.
- If the session's end can have passed unheard, the rest of it is declared lost: when the next session begins, or
  when lines and servers have shown for ten seconds that it is over.

A session is plainly over when the lines send the heartbeats that come between sessions, a server says that it has no
session, or no traffic is due.
"""

from bridge.sequencing.context import Context
from bridge.sequencing.pending import Hole, Pending
from bridge.sequencing.recovery import Recovery
from bridge.sequencing.session import Session, SessionState
from bridge.sequencing.steps import LONGEST_LAG_NS, SECOND, SILENCE_NS, Ended, Filled, Missing, Started
from bridge.wire.batch import GAP_FILL

_OVER_AFTER_NS = 10 * SECOND
_MAX_CLOSED_SESSIONS = 8


class Releaser:
    def __init__(self, context: Context, recovery: Recovery | None) -> None:
        self._context, self._recovery, self._put, self._alarm = context, recovery, context.outbox.put, context.alarm
        self._filled: tuple[int, int] | None = None  # The start of the filled range going out, and of its wait.
        self._hole: Hole | None = None  # The one that the stream last stopped at.

    def move(self, session: Session) -> None:
        recovery = self._recovery
        if recovery and recovery.request and recovery.request.is_confirming:
            return
        while not (recovery and recovery.refresh and recovery.holds_live_messages) and (hole := self._release(session)):
            if not (cause := self._cause_of_loss(session, hole)):
                return
            self._lose(session, cause, recovery)
        if session.state is not SessionState.HEARD and not self._context.is_replaying and self._is_over(session):
            self.lose_the_rest()

    def begin(self, number: int, time_ns: int, *, has_start: bool) -> Session:
        """Close the session, and start the next."""
        context, old, shift_ns = self._context, self._context.session, self._alarm.shift_ns
        session = Session(number, time_ns, Pending(), compiled=context.compiled)
        session.began_ns = self._alarm.now_ns
        was_away = old is None or old.state is not SessionState.HEARD or time_ns - old.heard_ns > SILENCE_NS
        session.is_joined_late = was_away and not has_start
        if old:
            old.pending.extend(max((server.highest for server in context.servers), default=0), time_ns)
            self.close(old, "the session ended first")
            if session.is_joined_late or old.state is not SessionState.HEARD:
                self.lose_the_rest()
        if self._recovery:
            self._recovery.forget_session()
        self._put(Started(number, time_ns - shift_ns, context.away_until_ns if context.listening.since_ns else 0))
        context.session, context.gaps_counted_up_to = session, 0
        return session

    def close(self, session: Session, cause: str) -> None:
        while self._release(session):
            self._lose(session, cause, None, closing=True)
        session.closed_ns = self._alarm.now_ns
        recent = [one for one in self._context.closed if session.closed_ns - one.closed_ns <= LONGEST_LAG_NS]
        self._context.closed = [*recent, session][-_MAX_CLOSED_SESSIONS:]

    def _release(self, session: Session) -> Hole | None:
        """Give out all that is before the first hole, and return that."""
        pending = session.pending
        for run in pending.pop_runs():
            if run.source == GAP_FILL and not self._filled:
                self._filled = run.first, self._hole.opened_ns if self._hole else self._alarm.now_ns
            elif self._filled and run.source != GAP_FILL:
                self._end_filled(run.first - 1)
            self._put(run)
        self._hole = hole = pending.front_hole if pending.items else None
        if hole is None:
            if self._filled:
                self._end_filled(pending.top)
            if session.end == pending.top and not session.has_ended:
                session.announced_end = session.end
                self._put(Ended(session.end_ns or self._alarm.stamp_ns))
        return hole

    def _end_filled(self, last: int) -> None:
        if self._filled:
            (first, opened_ns), self._filled, now_ns = self._filled, None, self._alarm.now_ns
            self._put(Filled(first, last, now_ns, max(0, now_ns - opened_ns)))

    def _cause_of_loss(self, session: Session, hole: Hole) -> str:
        """Empty while it may yet be filled."""
        recovery = self._recovery
        if not self._alarm.due(hole.opened_ns + self._context.wait_ns):
            return ""
        if recovery is None:
            cause = "the buffer was full" if hole.overflowed else "neither line had it"
            return f"{cause}, and there is no retransmission server"
        if recovery.skips_history(session):
            is_too_late = self._alarm.due(session.began_ns + self._context.wait_ns)  # For a line to bring the start.
            return "late_join is refresh" if is_too_late else ""
        if self._context.is_replaying and self._context.futility:
            return self._context.futility
        if not recovery.gives_up(hole.first, hole.opened_ns, hole.excused_ns):
            return ""
        # A server that failed only for want of a message to compare may yet be believed.
        is_unjudged = any(not one.fault and self._context.awaits_other_server(one) for one in self._context.servers)
        if is_unjudged or not recovery.have_all_failed(hole.first, session.witnessed_ns):
            return ""
        return f"recovery made no progress ({recovery.error})"

    def _lose(self, session: Session, cause: str, recovery: Recovery | None, *, closing: bool = False) -> None:
        """The first hole, and those next to it that are lost too. With `recovery`, a refresh follows."""
        pending, first, is_history = session.pending, session.pending.next, session.lacks_history
        at_join = bool(recovery and recovery.skips_history(session))
        self._end_filled(first - 1)
        pending.pop_hole()
        while (hole := pending.front_hole) and (closing or at_join or self._cause_of_loss(session, hole)):
            pending.pop_hole()
        now_ns, last = self._alarm.stamp_ns, pending.next - 1
        self._context.count_gap(first, last)
        self._put(Missing("HISTORY_SKIPPED" if is_history else "GAP_LOST", first, last, now_ns, cause, bool(recovery)))
        if recovery:
            recovery.owe_refresh(at_join=at_join)

    def _is_over(self, session: Session) -> bool:
        """Silence alone does not show it while traffic is due, since this machine may be cut off."""
        context, recovery = self._context, self._recovery
        lines = [line for line in context.lines if not line.fault]
        since_ns = max(session.heard_ns, context.listening.since_ns, *(line.latest_ns for line in lines))
        if session.has_ended or session.pending.items or not self._alarm.due(since_ns + _OVER_AFTER_NS):
            return False
        if recovery and not recovery.have_all_failed(0, since_ns):
            return False
        is_shown = any(map(context.is_live, lines)) or (recovery is not None and recovery.no_session_ns > since_ns)
        return is_shown or not context.is_traffic_due()

    def lose_the_rest(self, cause: str = "") -> None:
        if (session := self._context.session) and not session.has_ended:
            session.announced_end, cause = session.pending.top, cause or session.why_end_is_unknown
            self._put(Missing("GAP_LOST", session.pending.next, None, self._alarm.stamp_ns, cause))
