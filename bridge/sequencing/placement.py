"""Which session or stretch a line's piece belongs to. Nothing here changes anything.

1. A piece with the bytes of a session or a stretch belongs to that, however late it is.
2. Any other belongs to the nearest one that it does not differ from, counted in sequences.
3. What its line has left behind counts as further away, and after a tenth of a second is out of reach.
4. The current session takes a piece only if it is *in step*: its line is trusted, and it brings no news after a jump.
"""

from collections.abc import Iterator
from enum import IntEnum, auto
from typing import NamedTuple

from bridge.sequencing.context import Context
from bridge.sequencing.digests import Verdict
from bridge.sequencing.line import Line
from bridge.sequencing.pieces import Piece
from bridge.sequencing.session import Session, SessionState
from bridge.sequencing.steps import REORDERING_NS, SECOND
from bridge.sequencing.stretch import NEAR, SMALL_HOLE, Stretch

Home = Session | Stretch | None  # None stands for a new stretch.

_STRAY_NS = SECOND // 100  # A lone piece that its line has gone on from is a stray after this long.


class _Rank(IntEnum):
    """Of two homes that are as near, the earlier here wins."""

    RESTART = auto()
    LAGGING = auto()
    IN_STEP = auto()
    JUMP = auto()
    OUT_OF_STEP = auto()
    STRAGGLING = auto()


class _Choice(NamedTuple):
    distance: int
    rank: _Rank
    home: Home


def home_of(context: Context, line: Line, piece: Piece, verdict: Verdict) -> Home:
    """`verdict` is the current session's on the piece."""
    session, newest = context.session, line.held[-1] if line.held else None
    is_trusted = line.is_trusted_in(session)
    is_restarting = is_trusted and newest and newest.has_start and session in newest.ruled_out
    if newest and is_restarting and (piece.number, piece.first) == (newest.number, newest.last + 1):
        return newest  # A restart may repeat some of the old session's bytes.
    is_next = is_trusted and piece.first == line.mark + 1 and not (newest or piece.is_start)
    if verdict is Verdict.SAME or (is_next and verdict is Verdict.UNKNOWN):
        return session
    if same := [closed for closed in context.closed if closed.compare(piece) is Verdict.SAME]:
        return same[-1]
    nearest = min(_choices(context, line, piece, verdict), key=lambda one: (one.distance, one.rank), default=None)
    return nearest.home if nearest else None


def shows_break(line: Line, stretch: Stretch, piece: Piece) -> bool:
    """By another number or other bytes, a start that is too late to be a copy, or a fall that lasts a second."""
    earlier = line.held_before(stretch)
    if before := next((one for one in reversed(earlier) if one.is_firm), None):
        is_jump = line.may_have_jumped(before, line.session) and not before.has_start
        differs = before.number != piece.number or before.compare(piece.run) is Verdict.DIFFERENT
        differs = differs or (is_jump and line.session in stretch.ruled_out and piece.last < before.first)
        mark, since_ns = before.last, line.entered_ns if is_jump else before.since_ns
    elif line.session:
        differs, mark, since_ns = line.session in stretch.ruled_out, line.mark, line.entered_ns
    else:
        differs, mark, since_ns = False, 0, piece.time_ns
    if piece.is_start:
        follows_an_end = bool(earlier) and earlier[-1].has_end and earlier[-1].number == piece.number
        return differs or follows_an_end or piece.time_ns - since_ns > REORDERING_NS
    return differs or (piece.last < mark and piece.time_ns - stretch.since_ns > SECOND)


def _choices(context: Context, line: Line, piece: Piece, verdict: Verdict) -> Iterator[_Choice]:
    """The newest first."""
    session, left_behind = context.session, 0
    for stretch in reversed(line.held):
        has_same_number, is_jump = stretch.number == piece.number, line.may_have_jumped(stretch, session)
        is_restart = stretch.is_break or not is_jump or (stretch.has_start and line.restarts)
        rank = _Rank.RESTART if is_restart else _Rank.JUMP
        if (same := stretch.compare(piece.run) if has_same_number else Verdict.DIFFERENT) is Verdict.SAME:
            yield _Choice(-1, _Rank.JUMP, stretch)
        elif same is Verdict.UNKNOWN and _may_join(context, line, stretch, piece, verdict):
            yield _Choice(left_behind + stretch.distance(piece), rank, stretch)
        has_left = stretch.is_break or (session and not is_jump) or (stretch.has_start and stretch.is_distinctive)
        is_borne_out = stretch.is_firm or (stretch.has_start and stretch.is_break and line.is_at_end)
        if has_left and is_borne_out and stretch.latest_ns >= line.steady_ns:
            if has_same_number and piece.time_ns - stretch.since_ns > REORDERING_NS:
                return
            left_behind = SMALL_HOLE
    for distance, rank, home in () if piece.is_start else _sessions(context, line, piece, verdict):
        yield _Choice(left_behind + distance, rank, home)


def _sessions(context: Context, line: Line, piece: Piece, verdict: Verdict) -> Iterator[_Choice]:
    session, before = context.session, piece.first - 1
    if session and verdict is Verdict.UNKNOWN:
        top = session.pending.top
        distance = min(abs(before - top), abs(before - (line.mark if line.session is session else top)))
        if _is_in_step(context, line, session, piece):
            yield _Choice(distance, _Rank.IN_STEP, session)
        else:
            yield _Choice(distance, _Rank.OUT_OF_STEP, None)
    has_just_entered = line.session is session and piece.time_ns - line.entered_ns <= REORDERING_NS
    for closed in (one for one in context.closed if one.compare(piece) is Verdict.UNKNOWN):
        top = closed.pending.top
        if line.session is closed and line.mark <= piece.last <= top:
            yield _Choice(abs(before - line.mark), _Rank.LAGGING, closed)
        elif has_just_entered and closed is context.closed[-1] and top // 2 <= before <= top:
            yield _Choice(top - before, _Rank.STRAGGLING, closed)


def _may_join(context: Context, line: Line, stretch: Stretch, piece: Piece, verdict: Verdict) -> bool:
    is_passed = not stretch.is_firm and line.steady_ns > stretch.latest_ns
    is_late = piece.time_ns - stretch.latest_ns > (_STRAY_NS if is_passed else context.reordering_ns)
    if stretch.distance(piece) > NEAR or (is_late and piece.last < stretch.last):
        return False
    if stretch.has_start and not stretch.is_firm and is_late:  # It may have been a copy, or a stray.
        is_no_copy = stretch.is_break or (line.session is None and stretch is line.held[0])
        return is_no_copy and line.latest_ns == stretch.latest_ns and not piece.is_start
    may_be_overtaken = piece.time_ns - stretch.since_ns <= context.reordering_ns
    if piece.is_start and (stretch.has_start or stretch.has_end or not may_be_overtaken):
        return False
    if piece.run and piece.last < stretch.first and not may_be_overtaken:
        return False
    # A restart takes no jump of the old session with it.
    is_jump = any(line.may_have_jumped(stretch, one) for one in (line.session, context.session))
    is_fall = piece.is_start or verdict is Verdict.DIFFERENT or piece.last <= line.mark < stretch.first
    return not (is_jump and is_fall and piece.last + 1 < stretch.first)


def _is_in_step(context: Context, line: Line, session: Session, piece: Piece) -> bool:
    if not line.is_trusted_in(session):  # It can only say that it is level.
        is_level = piece.run is None and piece.last == session.pending.top
        return is_level and session.state is not SessionState.UNPROVEN and not (line.fault or line.held)
    if piece.last >= line.mark + bool(piece.run):
        return piece.first <= line.mark + 1 or piece.last <= session.pending.top
    return piece.time_ns - line.steady_ns <= context.reordering_ns and line.mark - piece.last <= SMALL_HOLE
