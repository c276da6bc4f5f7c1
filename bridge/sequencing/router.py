"""Where each piece from a line goes: into the session, or into a stretch that is held.

1. A piece with a session's bytes is in that session, however late. If that is the current one, its line is trusted.
2. Any other belongs to the nearest thing that it does not differ from: the session, or a stretch that its line holds.
3. The session takes it at once only from a trusted line, and only if it leaves no hole.
4. All that enters the session or a stretch is compared with what the other line holds.
5. When a line goes on where it was, what it has held since was strays.
"""

from collections.abc import Iterator
from enum import IntEnum, auto
from operator import attrgetter, itemgetter

from bridge.sequencing.context import Context
from bridge.sequencing.digests import Verdict, last_distinctive
from bridge.sequencing.line import Line, Trust
from bridge.sequencing.pieces import Piece
from bridge.sequencing.session import Session, SessionState
from bridge.sequencing.steps import LONGEST_LAG_NS, REORDERING_NS, SECOND, SILENCE_NS
from bridge.sequencing.stretch import NEAR, SMALL_HOLE, Fit, Stretch
from bridge.wire.batch import Run

_SAMPLE_NS = SECOND // 100  # A line that is set aside is compared only this often, so that it costs little.


class _Rank(IntEnum):
    """Of two homes that are as near, a piece goes to the earlier in this list."""

    RESTART = auto()
    SESSION = auto()
    JUMP = auto()
    NEW_JUMP = auto()
    CLOSED_SESSION = auto()


class Router:
    def __init__(self, context: Context) -> None:
        self._context, self._lines = context, context.lines
        self._reordering_ns = max(context.wait_ns, REORDERING_NS)

    def route(self, piece: Piece) -> None:
        line, session = self._lines[piece.line], self._context.session
        if piece.time_ns - line.latest_ns > SILENCE_NS:
            line.suspend()
            line.drop([one for one in line.held if piece.time_ns - one.latest_ns > LONGEST_LAG_NS])
            line.drop([one for one in line.jumps if one.last < line.mark])
        verdict = session.compare(piece) if session else Verdict.DIFFERENT
        home = self._home(line, piece, verdict)
        if session and home is session and verdict is Verdict.SAME:
            self._match(line, session, piece)
        elif session and home is session and self._is_usable(line, session, piece):
            self._go_on(line, session, piece)
        elif isinstance(home, Session) and home is not session:
            if line.session is not session or session is None:  # Otherwise it is only a straggler.
                line.held.clear()
                line.go_on(home, piece.last, piece.time_ns)
        else:
            self._hold(line, home if isinstance(home, Stretch) else None, piece, verdict)

    def admit(self, stretches: list[Stretch], sequence: int, *, is_matched: bool = False) -> bool:
        """The session takes the stretches as far as `sequence` vouches for them. Returns whether it took anything."""
        session = self._context.session
        assert session is not None
        taken = sorted((piece for one in stretches for piece in one.take(sequence)), key=attrgetter("time_ns"))
        for line in self._lines:
            before = line.held[: next((index for index, one in enumerate(line.held) if one in stretches), 0)]
            line.drop([one for one in before if one.departs or line.session is not session])  # It is here, not there.
            line.held = [stretch for stretch in line.held if stretch.pieces]
        for piece in taken:
            self._give(self._lines[piece.line], session, piece)
            if piece.run and last_distinctive(piece.run):
                self._lines[piece.line].confirm()
        if is_matched:
            session.matched_ns = self._context.alarm.now_ns
        return bool(taken)

    def compare_held(self, run: Run, source: Line | None = None) -> None:
        """`run` is the session's. A stretch with the same bytes had them first, so it is admitted first."""
        session = self._context.session
        for line, stretch in self._context.stretches():
            if line is source or not session or stretch.number != session.number or stretch not in line.held:
                continue
            if (verdict := stretch.compare(run)) is Verdict.DIFFERENT:
                stretch.note(Fit.DIFFERENT)
            elif verdict is Verdict.SAME:
                self._admit_matched(line, stretch, run)

    def _admit_matched(self, line: Line, stretch: Stretch, run: Run) -> None:
        if line.fault or stretch.fit is Fit.DIFFERENT:  # The line has come back. All else that it holds is not ours.
            stretch.pieces = list(stretch.overlapping(run))
            line.held = [stretch]
        if stretch.pieces and stretch.last < line.mark:  # The line is repeating itself.
            line.mark = stretch.last
        self.admit([stretch], run.last, is_matched=True)

    def _home(self, line: Line, piece: Piece, verdict: Verdict) -> Session | Stretch | None:
        session, newest = self._context.session, line.held[-1] if line.held else None
        is_restarting = newest and newest.has_start and newest.fit is Fit.DIFFERENT and line.session is session
        if newest and is_restarting and newest.is_continued_by(piece) and not line.fault:
            return newest  # A restart may repeat some of the old session's bytes.
        is_next = line.is_trusted_in(session) and piece.first == line.mark + 1 and not newest
        if verdict is Verdict.SAME or (is_next and verdict is Verdict.UNKNOWN):
            return session
        if same := [closed for closed in self._context.closed if closed.compare(piece) is Verdict.SAME]:
            return same[0]
        return min(self._homes(line, piece, verdict), key=itemgetter(0, 1), default=(0, 0, None))[2]

    def _homes(self, line: Line, piece: Piece, verdict: Verdict) -> Iterator[tuple[int, _Rank, Session | Stretch]]:
        """Each home that the piece may have, with how many sequences away it is."""
        session, left_behind, starts = self._context.session, 0, 0
        for stretch in reversed([one for one in line.held if one.number == piece.number]):
            is_young = piece.time_ns - stretch.since_ns <= REORDERING_NS
            if _may_join(piece, stretch, verdict) and (same := stretch.compare(piece.run)) is not Verdict.DIFFERENT:
                distance = -1 if same is Verdict.SAME else left_behind + starts + stretch.distance(piece)
                yield distance, _Rank.RESTART if stretch.departs else _Rank.JUMP, stretch
            starts += stretch.has_start  # What follows a start is nearer than what came before it.
            if stretch.is_restart and stretch.latest_ns >= line.steady_ns:  # The line has left all that came before.
                if not is_young:
                    return
                left_behind += SMALL_HOLE if stretch.fit is Fit.DIFFERENT else 0  # Only a straggler is still of that.
        if session and verdict is Verdict.UNKNOWN and not piece.is_start:
            mark = line.mark if line.session is session else session.pending.top
            rank = _Rank.SESSION if self._is_usable(line, session, piece) else _Rank.NEW_JUMP
            yield left_behind + abs(piece.first - 1 - mark), rank, session
        for closed in () if piece.is_start else self._context.closed:
            is_own = line.session is closed
            may_lag = is_own or (line.session is not session and session and session.number != closed.number)
            is_recent = piece.time_ns - closed.closed_ns <= (LONGEST_LAG_NS if may_lag else REORDERING_NS)
            if is_recent and closed.compare(piece) is Verdict.UNKNOWN:
                mark = line.mark if is_own else closed.pending.top
                yield left_behind + abs(piece.first - 1 - mark), _Rank.CLOSED_SESSION, closed

    def _is_usable(self, line: Line, session: Session, piece: Piece) -> bool:
        top = session.pending.top
        if not line.is_trusted_in(session):  # It can only say that it is level.
            is_proven = session.state is not SessionState.UNPROVEN
            return is_proven and not (line.fault or line.held) and piece.run is None and piece.last == top
        if piece.last >= line.mark + bool(piece.run):
            return piece.first <= top + 1
        return piece.time_ns - line.steady_ns <= self._reordering_ns and line.mark - piece.last <= SMALL_HOLE

    def _match(self, line: Line, session: Session, piece: Piece) -> None:
        """What led up to the piece was the session's too."""
        assert piece.run is not None
        is_new = not line.is_trusted_in(session)
        for stretch in reversed([one for one in line.held if one.number == piece.number and one.first <= piece.first]):
            leads_up = stretch.distance(piece) <= NEAR if is_new else stretch.is_continued_by(piece)
            if leads_up and stretch.fit < Fit.DIFFERENT:
                self._admit_matched(line, stretch, piece.run)
                break
        if line.session is not session or line.fault:
            line.drop(line.held)
        if piece.last > line.mark or line.session is not session:  # A line's copy of its own piece is no match.
            session.matched_ns = piece.time_ns
        line.confirm()
        self._go_on(line, session, piece)

    def _go_on(self, line: Line, session: Session, piece: Piece) -> None:
        if line.held and piece.last >= line.mark:
            line.drop([one for one in line.held if piece.time_ns - one.latest_ns > self._reordering_ns])
        self._give(line, session, piece)

    def _give(self, line: Line, session: Session, piece: Piece) -> None:
        context = self._context
        if piece.run and piece.last >= session.pending.next:
            self.compare_held(piece.run, line)
        line.go_on(session, piece.last, piece.time_ns)
        session.hear(piece.time_ns)
        session.is_joined_late &= not piece.is_start
        context.wins[line.index] += session.add_piece(piece, room=context.has_room())
        if piece.time_ns >= context.away_until_ns:
            context.away_until_ns = 0

    def _hold(self, line: Line, stretch: Stretch | None, piece: Piece, verdict: Verdict) -> None:
        other = self._lines[1 - line.index]
        if stretch is None:
            line.hold(stretch := Stretch(piece))
        stretch.add(piece, 0 if line.fault else self._context.buffer_bytes // 2)
        place = line.held.index(stretch)
        earlier = [one for one in line.held[:place] if one.is_restart]
        fit, session = self._fit(line, stretch, piece, verdict), self._context.session
        may_be_back = session is not None and fit is Fit.POSSIBLE and piece.first > session.pending.top
        stretch.note(_fit_after(earlier[-1], piece) if earlier and not may_be_back else fit)
        if stretch.is_restart:
            line.drop([one for one in line.held[place + 1 :] if piece.time_ns - one.latest_ns > self._reordering_ns])
        is_next = line.trust is Trust.TRUSTED and piece.run and piece.first == line.mark + 1
        if is_next and verdict is Verdict.DIFFERENT and not stretch.is_restart and self._context.servers:
            other.suspend()  # Both lines went on with no jump, and differ. A server must say which is right.
        if line.fault and piece.run and last_distinctive(piece.run):
            line.ignored_until_ns = piece.time_ns + _SAMPLE_NS
        for theirs in other.held:
            _compare(stretch, theirs, piece, is_disputed=bool(line.fault or other.fault))

    def _fit(self, line: Line, stretch: Stretch, piece: Piece, verdict: Verdict) -> Fit:
        session = self._context.session
        if session is None or verdict is Verdict.DIFFERENT:
            return Fit.DIFFERENT
        if line.session is session and piece.last < line.mark:
            since_ns, patience_ns = (line.entered_ns, REORDERING_NS) if piece.is_start else (stretch.since_ns, SECOND)
            return Fit.FALLEN if piece.time_ns - since_ns > patience_ns else Fit.POSSIBLE
        age_ns = piece.time_ns - session.grew_ns
        if piece.last >= session.pending.top or age_ns <= SECOND:
            return Fit.POSSIBLE
        return Fit.FALLEN if age_ns > LONGEST_LAG_NS else Fit.BEHIND


def _may_join(piece: Piece, stretch: Stretch, verdict: Verdict) -> bool:
    """A start joins only the packets that overtook it, and a restart takes no jump of the old session with it."""
    if piece.is_start and (stretch.has_start or piece.time_ns - stretch.since_ns > REORDERING_NS):
        return False
    is_below_a_jump = stretch.fit is Fit.POSSIBLE and piece.last + 1 < stretch.first
    return stretch.distance(piece) <= NEAR and not (
        is_below_a_jump and (piece.is_start or verdict is Verdict.DIFFERENT)
    )


def _fit_after(restart: Stretch, piece: Piece) -> Fit:
    if piece.number != restart.number or restart.compare(piece.run) is Verdict.DIFFERENT:
        return Fit.DIFFERENT
    return Fit.FALLEN if piece.is_start and piece.time_ns - restart.since_ns > REORDERING_NS else Fit.POSSIBLE


def _compare(ours: Stretch, theirs: Stretch, piece: Piece, *, is_disputed: bool) -> None:
    """`piece` has just joined `ours`. Twins share their evidence, unless a line is set aside and may be coming back."""
    verdict = theirs.compare(piece.run) if ours.number == theirs.number else Verdict.UNKNOWN
    if verdict is Verdict.DIFFERENT:
        ours.rival, theirs.rival, ours.twin, theirs.twin = theirs, ours, None, None
    elif verdict is Verdict.SAME and ours.rival is not theirs:
        ours.twin, theirs.twin = theirs, ours
        ours.matched = theirs.matched = max(ours.matched, theirs.matched, min(piece.last, theirs.last))
    if ours.twin is theirs and (ours.departs or theirs.departs) and not is_disputed:
        ours.fit = theirs.fit = max(ours.fit, theirs.fit)
        ours.is_firm = theirs.is_firm = ours.is_firm or theirs.is_firm
