"""Whether to believe a stretch that may be the current session's: its line is new, back from a silence, or has jumped.

1. Nothing joins an UNPROVEN session until a server has shown it. With none that answers, date and number must do.
2. One stray must not turn good data into a loss, so a hole takes a second piece to bear it out, or a silence.
3. The same bytes on both lines are believed at once. A server's fill is compared as it comes, by `router`.
4. A line alone waits while the other speaks against it, and is set aside if that lasts.
5. Otherwise it is believed, once the other sources have had their time to speak.

In rule 2, a later packet or heartbeat within `NEAR` sequences bears out a hole of any size. A server that has the
messages bears out one of up to `NEAR`, and so does the same packet on the other line followed by 3 s of quiet. That
packet or that quiet alone is enough for one of up to `SMALL_HOLE`.

In rule 4, a line that has jumped is set aside if the other goes on below the jump for its known lag plus 3 s, or for 70
s at most. A line's *known lag* is the longest that its copies have been seen to be behind. Two lines that are both new,
or have both jumped, are both set aside if they differ or share no sequence in 70 s and no server answers.

In rule 5, that time is about a second. It is `recovery_timeout_ms` if a server answers without matching, while the line
opens a hole or the other line is live. The servers are then asked until a second source matches the session.
"""

from bridge.sequencing import votes
from bridge.sequencing.context import Context
from bridge.sequencing.line import Line
from bridge.sequencing.pieces import Piece
from bridge.sequencing.recovery import Recovery, have_had_time
from bridge.sequencing.router import Router
from bridge.sequencing.session import Session, SessionState
from bridge.sequencing.steps import DIFFERING_NS, LONG_SILENCE_NS, LONGEST_LAG_NS, REORDERING_NS, SILENCE_NS
from bridge.sequencing.stretch import NEAR, SMALL_HOLE, Kind, Stretch


class JumpJudge:
    def __init__(self, context: Context, router: Router, recovery: Recovery | None) -> None:
        self._context, self._router, self._recovery, self._due = context, router, recovery, context.alarm.due

    def judge(self, *lines: Line) -> bool:
        """Returns whether anything has changed."""
        jumps = [(line, one) for line in lines or self._context.lines for one in line.jumps]
        session = self._context.session
        return session is not None and any(self._judge(session, *one) for one in sorted(jumps, key=_by_sequence))

    def finish(self, session: Session, opening: list[Stretch]) -> None:
        """The next session begins. A line that has come to it will bring no more to bear its jumps out.

        `opening` is what the lines hold of that session. A line that has it is this channel's, even if it is set aside.
        """
        lines = [line for line in self._context.lines if not line.fault or set(line.held) & set(opening)]
        left = [line for line in lines if line.restarts and line.session is session]
        with self._context.alarm.ending_every_wait():
            while left and session.state is not SessionState.UNPROVEN and self.judge(*left):
                pass
        if any(one.is_firm and one.last > session.pending.top for line in lines for one in line.jumps):
            session.doubt("a line had later messages, and no other source confirmed them")

    def _judge(self, session: Session, line: Line, stretch: Stretch) -> bool:
        if stretch.since_ns - session.heard_ns > LONG_SILENCE_NS:
            session.doubt()
        is_unproven = session.state is SessionState.UNPROVEN
        is_waiting = is_unproven and self._waits_for_proof(stretch)
        is_stale = is_unproven and not is_waiting and self._context.is_later_day(session, stretch.since_ns)
        if session not in stretch.ruled_out and (is_stale or self._has_fallen(session, line, stretch)):
            stretch.ruled_out.add(session)
            return True
        if is_waiting or session in stretch.ruled_out:
            return False
        if (front := next(filter(session.lacks, stretch.reaching(session.pending.next)), None)) is None:
            return self._judge_old_news(session, line, stretch)
        return self._judge_news(session, line, stretch, front)

    def _judge_news(self, session: Session, line: Line, stretch: Stretch, front: Piece) -> bool:
        """`front` is the stretch's first piece that the session lacks."""
        context, pending, other = self._context, session.pending, self._context.other(line)
        if line.is_trusted_in(session):
            overtaken_ns = 0 if front.first > line.mark + SMALL_HOLE else front.time_ns + REORDERING_NS
            if front.last < line.mark or line.steady_ns > max(stretch.latest_ns, overtaken_ns):
                return False  # It is behind its line, or its line has gone on below it.
            if front.first <= line.mark + 1 or (front.run and front.last <= pending.top):  # The jump has been closed.
                return self._router.admit([stretch], front.last)
        if not self._is_borne_out(session, line, stretch, front):
            return False
        if stretch.matched >= stretch.first and (twins := list(filter(stretch.agrees_with, other.jumps))):
            session.matched_ns = context.alarm.now_ns
            return self._router.admit([stretch, *twins], stretch.matched)
        if patience_ns := self._opposition(session, line, stretch, front):
            votes.distrust(context, line, stretch, other, patience_ns)
            return False
        return self._is_believed_alone(session, line, stretch, front) and self._router.admit([stretch], front.last)

    def _judge_old_news(self, session: Session, line: Line, stretch: Stretch) -> bool:
        """The stretch has nothing new. Its line is level with the session, or it lags, or it is another channel's."""
        is_first = not any(one.is_firm for one in line.held_before(stretch))
        if is_first and stretch.last == session.pending.top and not line.fault:
            return self._router.admit([stretch], stretch.last, earns_trust=False)
        if self._context.goes_on(other := self._context.other(line)):
            votes.distrust(self._context, line, stretch, other, LONGEST_LAG_NS)
        return False

    def _waits_for_proof(self, stretch: Stretch) -> bool:
        """If a server answers and has not matched, only a message can tell whose session it has."""
        has_answer = any(server.held for server in self._context.servers)
        since_ns = stretch.distinctive_since_ns if has_answer else stretch.since_ns
        return self._recovery is not None and not (since_ns and self._recovery.gives_up(0, since_ns))

    def _has_fallen(self, session: Session, line: Line, stretch: Stretch) -> bool:
        """Some source brought the session as far as it is. So if all are behind that, they do not lag."""
        context = self._context
        if not (stretch.is_firm and context.is_behind(line, stretch)):
            return False
        if stretch.latest_ns - session.grew_ns > LONGEST_LAG_NS:
            return True
        other = context.other(line)
        theirs = [one for one in other.held if one in other.restarts or context.is_behind(other, one)]
        if context.listening.lines > 1 and not any(map(stretch.may_be, theirs)):
            return False
        lengths = [one.last for server in context.servers for one in server.held if one.since_ns > stretch.since_ns]
        if self._recovery is None or context.is_served(stretch) or stretch.last in lengths:
            return True
        return stretch.has_start and self._recovery.gives_up(0, stretch.since_ns)

    def _is_borne_out(self, session: Session, line: Line, stretch: Stretch, front: Piece) -> bool:
        hole, other = front.first - 1 - session.pending.top, self._context.other(line)
        theirs = [one.pieces[-1] for one in other.jumps if 0 <= one.last - front.last <= NEAR]
        if hole <= (SMALL_HOLE if theirs else 0) or not all(map(front.is_copy_of, [stretch.pieces[-1], *theirs])):
            return True
        may_be_last = hole <= SMALL_HOLE or (theirs and hole <= NEAR and line.steady_ns <= stretch.latest_ns)
        return bool(may_be_last) and self._due(max(session.heard_ns, stretch.latest_ns) + SILENCE_NS)

    def _opposition(self, session: Session, line: Line, stretch: Stretch, front: Piece) -> int:
        """If the other line speaks against the jump, or is on its way to speak to it: how long that may last."""
        other, top = self._context.other(line), session.pending.top
        is_trusted, is_other_trusted = line.is_trusted_in(session), other.is_trusted_in(session)
        theirs = other.jumps if line.restarts else other.held  # Both lines may have gone on to the next session.
        if not other.fault and any(one.is_firm and stretch.differs_from(one) for one in theirs):
            return DIFFERING_NS if is_other_trusted or not is_trusted else 0
        if other.fault or self._due(other.latest_ns + SILENCE_NS) or any(map(stretch.may_be, other.jumps)):
            return 0
        if other.reach < front.last and self._context.goes_on(other):
            if other.mark >= top and other.steady_ns > front.time_ns + other.lag_ns + SILENCE_NS:
                return SILENCE_NS
            is_leading = other.reach >= top and (other.steady_ns > front.time_ns or front.first > top + SMALL_HOLE)
            can_wait = self._recovery or self._context.listening.is_past
            return LONGEST_LAG_NS if is_leading or can_wait or not is_trusted else 0
        may_be_restart = not line.restarts and any(one.number == stretch.number for one in other.restarts)
        is_elsewhere = front.first > top + 1 and any(one.last > top for one in other.jumps)
        return LONGEST_LAG_NS if may_be_restart or (is_elsewhere and not (is_trusted or is_other_trusted)) else 0

    def _is_believed_alone(self, session: Session, line: Line, stretch: Stretch, front: Piece) -> bool:
        context = self._context
        hole, is_trusted = session.pending.hole_within(front.first, front.last), line.is_trusted_in(session)
        if line.fault or (hole and self._recovery and not is_trusted):  # The hole's fill will be compared with it.
            return False
        if context.is_behind(line, stretch) and not self._due(session.grew_ns + LONGEST_LAG_NS):
            return False
        is_other_live, opens_a_hole = context.is_live(context.other(line)), front.first > session.pending.top + 1
        new_lengths = [one.last for server in context.servers for one in server.held if one.kind is Kind.NEW]
        if stretch.last in new_lengths and not (is_trusted or stretch.is_distinctive):
            return False  # Its heartbeats may be those of the server's new session.
        may_be_outvoted = not (is_trusted and self._due(context.other(line).heard_ns + LONGEST_LAG_NS))
        if may_be_outvoted and votes.is_denied(context, line, stretch, front):
            return False
        is_sole_source = is_trusted and not (self._recovery or is_other_live)
        if is_sole_source or (context.listening.lines == 1 and not opens_a_hole):
            return True
        since_ns = min(front.time_ns, hole.opened_ns) if hole else front.time_ns
        recovery = self._recovery if opens_a_hole or not is_trusted or session.served_ns > since_ns else None
        return have_had_time(context, recovery, line, since_ns, is_patient=opens_a_hole or is_other_live or is_trusted)


def _by_sequence(jump: tuple[Line, Stretch]) -> int:
    return jump[1].first
