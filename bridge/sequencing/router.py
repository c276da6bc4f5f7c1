"""Putting each piece from a line where `placement` says: into a session, or into a stretch that is held.

1. A line whose piece has the current session's bytes is trusted.
2. All that enters the session or a stretch is compared with what the other sources hold.
3. When a line goes on where it was, what it has held since was strays.
4. Once a line starts a session on a later day, nothing is a copy of the days before, even if it has their bytes.
"""

from operator import attrgetter

from bridge.sequencing.context import Context
from bridge.sequencing.digests import Verdict, last_distinctive
from bridge.sequencing.line import Line
from bridge.sequencing.pieces import Piece
from bridge.sequencing.placement import home_of, shows_break
from bridge.sequencing.session import Session
from bridge.sequencing.steps import LONGEST_LAG_NS, SILENCE_NS
from bridge.sequencing.stretch import NEAR, Kind, Stretch
from bridge.wire import mach
from bridge.wire.batch import Run


class Router:
    def __init__(self, context: Context) -> None:
        self._context, self._lines = context, context.lines

    def route(self, piece: Piece) -> None:
        line, session = self._lines[piece.line], self._context.session
        if piece.time_ns - line.latest_ns > SILENCE_NS:
            line.suspend()
            line.drop(one for one in line.held if self._is_stale(one, piece))
            line.drop(one for one in line.jumps if line.session is session and one.last < line.mark)
        if piece.is_start and session and self._context.is_later_day(session, piece.time_ns):
            for earlier in self._context.sessions:
                earlier.forget_bytes()
        verdict = session.compare(piece) if session else Verdict.DIFFERENT
        home = home_of(self._context, line, piece, verdict)
        if line.held and home is not (newest := line.held[-1]) and newest.is_copy_of_start and piece.last > line.mark:
            line.drop([newest])
        if home is None or isinstance(home, Stretch):
            self._hold(line, home, piece)
        elif home is session:
            if line.held and line.session is not session:
                self._leave_earlier_session(line, piece)
            if piece.run and verdict is Verdict.SAME:
                self._match(line, home, piece.run, piece.time_ns)
            self._drop_strays(line, home, piece)
            self._give(line, home, piece)
        elif line.session is not session:  # Otherwise it is only a straggler.
            self._drop_strays(line, home, piece)
            line.go_on(home, piece.last, piece.time_ns)

    def admit(self, stretches: list[Stretch], sequence: int, *, earns_trust: bool = True) -> bool:
        """The session takes the stretches as far as `sequence` vouches for them. Returns whether it took anything."""
        session = self._context.session
        assert session is not None
        for line, stretch in list(self._context.stretches()):
            if stretch in stretches:  # The line is here, so what it held of other sessions was not this channel's.
                line.drop(one for one in line.held_before(stretch) if one.is_break or one.kind is not Kind.CURRENT)
        taken = sorted((piece for one in stretches for piece in one.take(sequence)), key=attrgetter("time_ns"))
        for line in self._lines:
            line.held = [stretch for stretch in line.held if stretch.pieces]
        for piece in taken:
            self._give(self._lines[piece.line], session, piece)
            if earns_trust and piece.run and last_distinctive(piece.run):
                self._lines[piece.line].confirm()
        return bool(taken)

    def compare_held(self, run: Run, source: Line | None = None) -> None:
        """`run` is the session's. A stretch with the same bytes had them first, so it is admitted first."""
        session = self._context.session
        for line, stretch in self._context.stretches():
            if not session or stretch.number != session.number or stretch not in line.held:
                continue
            # One that has differed must pass a sample first, so that another channel's line costs little.
            if session in stretch.ruled_out and stretch.compare(run.ending) is not Verdict.SAME:
                continue
            if (verdict := stretch.compare(run)) is Verdict.DIFFERENT:
                stretch.ruled_out.add(session)
            elif verdict is Verdict.SAME and line is not source:
                if line.fault or session in stretch.ruled_out:  # The line has come back. What came before is not ours.
                    stretch.restart_at(run, keeps_later=session not in stretch.ruled_out)
                    line.drop(line.held_before(stretch))
                line.mark = min(line.mark, stretch.last)  # It may be repeating itself.
                session.matched_ns = self._context.alarm.now_ns
                self.admit([stretch], run.last)

    def take_back(self) -> None:
        """What waits behind the session's first hole is of another session. The lines hold it again."""
        session, now_ns = self._context.session, self._context.alarm.now_ns
        assert session is not None
        runs = session.forget_waiting()
        for line in self._lines:
            if line.session is session and line.mark > session.pending.top:
                line.mark, later, line.held = session.pending.top, line.held, []
                line.suspend()
                for run in runs:
                    piece = Piece(line.index, now_ns, mach.MESSAGE, session.number, run.first, run.last, run)
                    self._hold(line, line.held[0] if line.held else None, piece)
                line.held += later

    def _is_stale(self, stretch: Stretch, piece: Piece) -> bool:
        """After a long silence, a stretch is kept only if its line goes on from it exactly, on the same day."""
        if piece.time_ns - stretch.latest_ns <= LONGEST_LAG_NS:
            return False
        goes_on = piece.run is not None and (piece.number, piece.first) == (stretch.number, stretch.last + 1)
        return not (goes_on and self._context.date_of(piece.time_ns) == self._context.date_of(stretch.latest_ns))

    # Into a session.

    def _leave_earlier_session(self, line: Line, piece: Piece) -> None:
        """The piece is the line's first in the current session. A fall takes no jump of the earlier one with it."""
        jumps = (one for one in line.held if line.may_have_jumped(one, line.session))
        line.drop(one for one in jumps if piece.last <= line.mark < one.first)
        for stretch in line.held:
            stretch.is_break = False  # It left the earlier session, not this one.

    def _match(self, line: Line, session: Session, run: Run, time_ns: int) -> None:
        """The line has brought bytes that the session has, so what led up to them was the session's too."""
        if line.fault:
            line.drop(line.held)
        if run.last > line.mark or line.session is not session:  # A line's copy of its own piece is no match.
            session.matched_ns, line.lag_ns = time_ns, max(line.lag_ns, time_ns - session.grew_ns)
            for stretch in reversed(line.held):
                if stretch.first <= run.first <= stretch.last + NEAR and line.may_have_jumped(stretch, session):
                    self.admit([stretch], run.last)
                    break
        line.confirm()

    def _drop_strays(self, line: Line, session: Session, piece: Piece) -> None:
        if line.held and (piece.last >= line.mark or line.session is not session):
            line.drop(one for one in line.held if piece.time_ns - one.latest_ns > self._context.reordering_ns)

    def _give(self, line: Line, session: Session, piece: Piece) -> None:
        context = self._context
        if piece.run and piece.last >= session.pending.next:
            self.compare_held(piece.run, line)
        line.go_on(session, piece.last, piece.time_ns)
        context.wins[line.index] += session.add_piece(piece, room=context.has_room())
        if session.witness and not session.witnessed_ns:
            session.witnessed_ns = context.alarm.now_ns
        if piece.time_ns >= context.away_until_ns:
            context.away_until_ns = 0

    # Into a stretch.

    def _hold(self, line: Line, stretch: Stretch | None, piece: Piece) -> None:
        context = self._context
        if stretch is None:
            line.hold(stretch := Stretch(piece))
        stretch.add(piece, context.buffer_bytes // 2)
        stretch.rule_out(context.sessions, piece)
        stretch.is_break = stretch.is_break or shows_break(line, stretch, piece)
        if stretch.is_firm and stretch is not line.held[-1]:
            line.drop(one for one in line.held_after(stretch) if piece.time_ns - one.latest_ns > context.reordering_ns)
        is_next = line.is_trusted_in(context.session) and piece.run and piece.first == line.mark + 1
        if is_next and context.servers and context.session in stretch.ruled_out and not stretch.is_firm:
            context.other(line).suspend()  # Both went on with no jump, and differ. A server must say who is right.
        context.compare_with_others(line, stretch, piece)
