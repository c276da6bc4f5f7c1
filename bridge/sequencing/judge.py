"""Whom to believe: what becomes of the stretches that the lines hold.

1. Two sources with the same bytes are believed. Against two others, the pair that continues the session is kept.
2. A line alone is believed once the others have had their time to speak, unless it is opposed or set aside.
3. A line that stays opposed is set aside: soon if its bytes differ, and else when no lag can explain it.
4. A new session waits for a lagging line to finish the old one, which only that line can still bring.
5. Nothing joins an UNPROVEN session until a server has shown it. With none that answers, date and number must do.
"""

from bridge.sequencing.context import Context
from bridge.sequencing.digests import last_distinctive
from bridge.sequencing.line import Line
from bridge.sequencing.pieces import Piece
from bridge.sequencing.recovery import Recovery
from bridge.sequencing.releaser import Releaser
from bridge.sequencing.router import Router
from bridge.sequencing.session import Session, SessionState
from bridge.sequencing.steps import FIRST_HEARTBEAT_NS, LONGEST_LAG_NS, REORDERING_NS, SECOND, SILENCE_NS
from bridge.sequencing.stretch import NEAR, SMALL_HOLE, Fit, Stretch

_LONG_SILENCE_NS = 600 * SECOND  # After this, the session on the lines may be another day's.
_DIFFERING_NS = SECOND // 2  # Sources can differ for this long while the exchange restarts.


class Judge:
    """Each method that starts with `_judge` returns whether it has changed anything."""

    def __init__(self, context: Context, router: Router, releaser: Releaser, recovery: Recovery | None) -> None:
        self._context, self._lines, self._alarm, self._due = context, context.lines, context.alarm, context.alarm.due
        self._router, self._releaser, self._recovery = router, releaser, recovery
        self._has_two_lines = context.listening.lines > 1

    def decide(self) -> None:
        session = self._context.session
        for line in self._lines:
            if session and line.held and session.heard_ns - line.latest_ns > SILENCE_NS:
                line.drop(line.held)  # The line has died, and the session has gone on without it.
        while self._judge_jumps(self._lines) or self._judge_restarts():
            pass

    # Stretches that may be the current session's.

    def _judge_jumps(self, lines: tuple[Line, ...]) -> bool:
        session = self._context.session
        jumps = sorted(((line, one) for line in lines for one in line.jumps), key=lambda pair: pair[1].first)
        return session is not None and any(self._judge_jump(session, line, stretch) for line, stretch in jumps)

    def _judge_jump(self, session: Session, line: Line, stretch: Stretch) -> bool:
        pending, other = session.pending, self._lines[1 - line.index]
        twin = stretch.twin if stretch.twin in other.held else None
        if self._has_fallen(session, stretch, other):
            stretch.note(Fit.FALLEN)
        if stretch.departs or not self._is_proven(session, stretch):
            return stretch.departs
        if (front := next(filter(session.lacks, stretch.reaching(pending.next)), None)) is None:
            return self._judge_old_news(session, line, stretch)
        if line.is_trusted_in(session):
            if front.last < line.mark or line.steady_ns > max(stretch.latest_ns, front.time_ns + REORDERING_NS):
                return False  # It is behind its line, or its line has gone on below it.
            if front.first <= line.mark + 1 or (front.run and front.last <= pending.top):  # The jump has been closed.
                return self._router.admit([stretch], front.last)
        if not self._is_borne_out(session, line, stretch, front):
            return False
        if twin and not twin.departs and Fit.POSSIBLE in (stretch.fit, twin.fit):
            return self._router.admit([stretch, twin], stretch.matched, is_matched=True)
        if self._is_opposed(session, line, stretch, front):
            if self._rival(line, stretch):
                return self._oppose(line, stretch, _DIFFERING_NS)
            is_denied = other.steady_ns > front.time_ns + SILENCE_NS and (
                other.mark >= pending.top or self._is_lacked(front)
            )
            return self._oppose(line, stretch, SILENCE_NS if is_denied else LONGEST_LAG_NS)
        return self._is_believed_alone(session, line, stretch, front) and self._router.admit([stretch], front.last)

    def _judge_old_news(self, session: Session, line: Line, stretch: Stretch) -> bool:
        """The stretch has nothing new. Its line is level with the session, or it lags, or it is another channel's."""
        is_first = not any(one.is_firm for one in line.held[: line.held.index(stretch)])
        if is_first and stretch.last == session.pending.top and not line.fault:
            return self._router.admit([stretch], stretch.last)
        return self._context.goes_on(self._lines[1 - line.index]) and self._oppose(line, stretch, LONGEST_LAG_NS)

    def _has_fallen(self, session: Session, stretch: Stretch, other: Line) -> bool:
        """Some source brought the session as far as it is. So if all are below that, they do not lag."""
        if stretch.fit is not Fit.BEHIND or not stretch.is_firm:
            return False
        if self._has_two_lines and not any(one.fit >= Fit.BEHIND and stretch.may_be(one) for one in other.held):
            return False
        if self._recovery is None or stretch.backed_ns > session.served_ns:
            return True
        return stretch.has_start and self._recovery.gives_up(0, stretch.since_ns)

    def _is_proven(self, session: Session, stretch: Stretch) -> bool:
        if session.state is not SessionState.UNPROVEN and stretch.since_ns - session.heard_ns <= _LONG_SILENCE_NS:
            return True
        if self._recovery:
            session.doubt()
            # If a server answers and has not matched, only a message can tell whose session it has.
            since_ns = stretch.since_ns
            if any(server.differs_since_ns or server.testimony for server in self._context.servers):
                since_ns = next((one.time_ns for one in stretch.pieces if one.run and last_distinctive(one.run)), 0)
            if not (since_ns and self._recovery.gives_up(0, since_ns)):
                return False
        if self._context.is_later_day(session, stretch.since_ns):
            stretch.note(Fit.DIFFERENT)
        return not stretch.departs

    def _is_borne_out(self, session: Session, line: Line, stretch: Stretch, front: Piece) -> bool:
        """One stray must not turn good data into a loss, so a hole takes a second piece, or a silence."""
        hole, other = front.first - 1 - session.pending.top, self._lines[1 - line.index]
        theirs = [one.pieces[-1] for one in other.jumps if 0 <= one.last - front.last <= NEAR]
        if hole <= (SMALL_HOLE if theirs else 0) or not all(map(front.is_copy_of, [stretch.pieces[-1], *theirs])):
            return True
        may_be_last = hole <= SMALL_HOLE or (theirs and hole <= NEAR and line.steady_ns <= stretch.latest_ns)
        return bool(may_be_last) and self._due(max(session.heard_ns, stretch.latest_ns) + SILENCE_NS)

    def _is_opposed(self, session: Session, line: Line, stretch: Stretch, front: Piece) -> bool:
        """Whether the other line speaks against a jump, or is on its way to speak to it."""
        other, top = self._lines[1 - line.index], session.pending.top
        is_trusted, is_other_trusted = line.is_trusted_in(session), other.is_trusted_in(session)
        if self._rival(line, stretch) and not other.fault:
            return is_other_trusted or not is_trusted
        if session.has_ended and other.session is session and other.steady_ns > front.time_ns and not other.held:
            return True
        if other.fault or self._due(other.latest_ns + SILENCE_NS) or any(map(stretch.may_be, other.jumps)):
            return False
        if any(one.backed_ns or one.number == stretch.number for one in other.restarts) and not line.restarts:
            return True  # The jump may be into that session, or the line another channel's.
        if other.reach < front.last and self._is_lacked(front):
            return True
        if other.reach < front.last and self._context.goes_on(other):
            is_leading = other.mark >= top and (other.steady_ns > front.time_ns or front.first > top + SMALL_HOLE)
            return is_leading or not is_trusted
        is_elsewhere = front.first > top + 1 and any(one.last > top for one in other.jumps)
        return is_elsewhere and not (is_trusted or is_other_trusted)

    def _is_lacked(self, piece: Piece) -> bool:
        """Whether the servers that have shown the session since the piece came were all short of it."""
        asked = [server for server in self._context.servers if server.matched_ns > piece.time_ns]
        return bool(asked) and all(server.highest < piece.last for server in asked)

    def _is_believed_alone(self, session: Session, line: Line, stretch: Stretch, front: Piece) -> bool:
        hole, is_trusted = session.pending.hole_within(front.first, front.last), line.is_trusted_in(session)
        if line.fault or (hole and self._recovery and not is_trusted):  # The hole's fill will be compared with it.
            return False
        if stretch.fit is Fit.BEHIND and not self._due(session.grew_ns + LONGEST_LAG_NS):
            return False
        if is_trusted and not (self._recovery or self._context.is_live(self._lines[1 - line.index])):
            return True  # No other source can speak.
        since_ns = min(front.time_ns, hole.opened_ns) if hole else front.time_ns
        if front.first > session.pending.top + 1 or (is_trusted and session.served_ns > since_ns):
            return self._has_waited(line, since_ns, asks_servers=True, is_patient=True)
        if not self._has_two_lines:
            return True
        is_patient = self._context.is_live(self._lines[1 - line.index])
        return self._has_waited(line, since_ns, asks_servers=not is_trusted, is_patient=is_patient)

    # Stretches that cannot be.

    def _judge_restarts(self) -> bool:
        firsts = [(line, restarts[0]) for line in self._lines if (restarts := line.restarts)]
        return any(self._judge_restart(*pair) for pair in sorted(firsts, key=lambda pair: pair[1].since_ns))

    def _judge_restart(self, line: Line, stretch: Stretch) -> bool:
        """`stretch` is the line's first restart. If a later one is confirmed, this one must be settled before it."""
        other = self._lines[1 - line.index]
        twin = stretch.twin if stretch.twin in other.held else None
        if twin and twin not in other.restarts[:1]:
            return False  # The other line has an earlier session, which goes first.
        partner = twin or next((one for one in other.restarts[:1] if stretch.may_be(one) and not one.twin), None)
        later = next((one for one in line.restarts[1:] if one.backed_ns or one.twin in other.held), None)
        have_met = later is not None and later.twin in other.held
        if not have_met and not self._believes_restart(line, stretch, partner, (later or stretch).backed_ns):
            return False
        if later and line.steady_ns > stretch.latest_ns and not stretch.sample(stretch.last):
            line.drop([stretch])  # It was the network's copies.
        elif (
            later and not (partner or stretch.backed_ns) and (line.fault or (have_met and not stretch.leads_to(later)))
        ):
            self._pass_over(line, stretch)
        else:
            self._begin(stretch, partner)
        return True

    def _believes_restart(self, line: Line, stretch: Stretch, partner: Stretch | None, backed_ns: int) -> bool:
        context, session, other = self._context, self._context.session, self._lines[1 - line.index]
        rival, served_ns = self._rival(line, stretch), session.served_ns if session else 0
        is_backed = backed_ns > served_ns and not (rival and stretch.denied_ns and stretch.backed_ns)
        has_twin = partner is not None and partner is stretch.twin
        # Two lines that were never in the session may both lag behind it, if more than a server vouches for it.
        may_both_lag = session and session.matched_ns and session not in (line.session, other.session)
        if has_twin and (is_backed or not may_both_lag):
            return True
        if line.steady_ns > stretch.latest_ns and not self._alarm.is_final:
            return False  # Its line has gone on in the session since.
        if not is_backed and (stretch.denied_ns or served_ns > stretch.since_ns):
            return self._oppose(line, stretch, _DIFFERING_NS, by="a retransmission server")
        # A start on a line that was in the session is a restart, unless no lag can explain the other line.
        is_suspect = not (session and line.session is session and stretch.has_start)
        if session and not partner and self._awaits(session, other, stretch, is_suspect):
            if is_backed and not (line.fault and session.matched_ns):
                return self._outvotes(session, line, stretch)
            differs = is_suspect and (rival or other.steady_ns > stretch.since_ns) and self._servers_are_mute(stretch)
            return self._oppose(line, stretch, _DIFFERING_NS if differs else LONGEST_LAG_NS)
        if is_backed:
            return True
        if not partner and other.held and not other.fault and (rival or not self._due(other.latest_ns + SILENCE_NS)):
            return self._oppose(line, stretch, _DIFFERING_NS if is_suspect and rival else LONGEST_LAG_NS)
        is_awaited = context.is_live(other) and not partner
        if (line.fault and not has_twin) or (
            is_suspect and is_awaited and not self._due(stretch.since_ns + FIRST_HEARTBEAT_NS)
        ):
            return False
        asks_servers = self._has_two_lines or not stretch.has_start or line.session is not session
        return self._has_waited(
            line, stretch.since_ns, asks_servers=asks_servers, is_patient=stretch.first > 1 or is_awaited
        )

    def _awaits(self, session: Session, other: Line, stretch: Stretch, is_suspect: bool) -> bool:
        """Whether the other line was in the session when the stretch began, and may still bring more of it."""
        if other.session is not session or other.steady_ns < stretch.since_ns - SILENCE_NS:
            return False
        if self._alarm.is_final:
            return is_suspect and other.steady_ns > stretch.since_ns + self._context.wait_ns and not other.restarts
        if not is_suspect and session.has_ended and not session.pending.items and stretch.number == session.number + 1:
            return False
        if not is_suspect and stretch.size_bytes > self._context.buffer_bytes // 4:
            session.doubt()  # The new session cannot wait any longer, so the rest of this one is declared lost.
            return False
        is_heard = not self._due(other.heard_ns + SILENCE_NS)
        return self._context.goes_on(other) or (is_heard and not self._due(stretch.since_ns + LONGEST_LAG_NS))

    def _servers_are_mute(self, stretch: Stretch) -> bool:
        servers = self._context.servers
        return all(server.failed_ns > stretch.since_ns and not server.differs_since_ns for server in servers)

    def _outvotes(self, session: Session, line: Line, stretch: Stretch) -> bool:
        """A line and a server have left the session. The other line is held, for as long as it may only be lagging."""
        other = self._lines[1 - line.index]
        other.suspend()
        has_not_jumped = line.session is session and stretch.first == line.mark + 1
        if session.matched_ns and not has_not_jumped and not self._due(stretch.since_ns + LONGEST_LAG_NS):
            return False
        other.set_aside(f"it does not carry what line {line.name} and a retransmission server do")
        session.doubt()
        return True

    def _pass_over(self, line: Line, stretch: Stretch) -> None:
        """Only one line had this session, and nothing vouches for it. It may have been another channel's."""
        was_in_session = line.steady_ns > stretch.since_ns - SILENCE_NS
        if not line.fault or (was_in_session and self._alarm.now_ns - stretch.since_ns < LONGEST_LAG_NS):
            self._finish_session()
            self._releaser.begin(stretch.number, stretch.since_ns, has_start=True)
            self._releaser.lose_the_rest("only one line had it, and it was over before another source could confirm it")
        line.drop(line.held[: line.held.index(stretch) + 1])

    def _finish_session(self) -> None:
        """No more will come to bear out the jumps of a line that has left, so they are judged as at a capture's end."""
        session, was_final, self._alarm.is_final = self._context.session, self._alarm.is_final, True
        left = tuple(line for line in self._lines if line.restarts and line.session is session)
        while session and session.state is not SessionState.UNPROVEN and self._judge_jumps(left):
            pass
        self._alarm.is_final = was_final
        jumps = (one for line in self._lines if line.restarts and not line.fault for one in line.jumps)
        if session and any(one.is_firm and one.last > session.pending.top for one in jumps):
            session.doubt()  # They cannot be believed, and may have been its tail.

    def _begin(self, stretch: Stretch, partner: Stretch | None) -> None:
        """What the lines hold from there on is routed again, now against the new session."""
        self._finish_session()
        opening = [stretch, partner] if partner else [stretch]
        has_start = any(one.has_start or one.first == 1 for one in opening)
        since_ns = min(one.since_ns for one in opening)
        self._releaser.begin(stretch.number, since_ns, has_start=has_start)
        rest = [one for line in self._lines for one in line.leave(opening) if one.latest_ns > since_ns - SILENCE_NS]
        believed = opening if partner is stretch.twin else [stretch]
        is_matched = len(believed) > 1 or stretch.backed_ns > 0
        self._router.admit(believed, max(stretch.matched, stretch.pieces[0].last), is_matched=is_matched)
        for piece in sorted((piece for one in rest for piece in one.pieces), key=lambda piece: piece.time_ns):
            self._router.route(piece)

    # What both kinds share.

    def _rival(self, line: Line, stretch: Stretch) -> Stretch | None:
        rival = stretch.rival
        return rival if rival and rival.is_firm and rival in self._lines[1 - line.index].held else None

    def _has_waited(self, line: Line, since_ns: int, *, asks_servers: bool, is_patient: bool) -> bool:
        """Whether the other line and the servers have had their time to speak."""
        is_unheard = self._has_two_lines and not self._lines[1 - line.index].heard_ns
        first_heartbeat_ns = self._context.listening.since_ns + FIRST_HEARTBEAT_NS if is_unheard else 0
        if not self._due(max(since_ns + self._context.wait_ns, first_heartbeat_ns)):
            return False
        return not (self._recovery and asks_servers) or self._recovery.has_had_time(since_ns, is_patient=is_patient)

    def _oppose(self, line: Line, stretch: Stretch, patience_ns: int, by: str = "") -> bool:
        """Set the line aside if it has been opposed for that long. Nothing is believed, so this returns False.

        With no session to keep to and no third source, the other line is set aside too.
        """
        other, session = self._lines[1 - line.index], self._context.session
        has_lasted = line.held[-1].latest_ns - stretch.since_ns > patience_ns
        if not line.fault and (has_lasted or (self._alarm.is_final and patience_ns < LONGEST_LAG_NS)):
            is_kept_to = by or self._context.goes_on(other) or (session and session.served_ns > stretch.since_ns)
            if other.held and not (is_kept_to or other.held[-1].backed_ns):
                other.set_aside(f"it does not carry what line {line.name} does")
            line.set_aside(f"it does not carry what {by or f'line {other.name}'} does")
        return False
