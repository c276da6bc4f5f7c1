"""Which session each line is in. A number does not prove a session: the exchange can restart under the same one.

A piece that goes on from its line's high mark belongs to the line's session. Any other (a start of session,
another number, a sequence that falls back) is a *doubt*, and is kept aside until one of these shows a restart:

- another number, or another day: a second piece that agrees;
- a start of session: the line going on from it;
- a fall: two pieces whose bytes differ from the session's, or a second spent below the high mark.

The line then moves to the session that the other line has begun already, or else to a new one. If instead it
goes on from its high mark, the doubts were strays or late copies.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date

from bridge.sequencing.session import HEAD, Piece, Session, weight
from bridge.sequencing.steps import NEAR, SECOND, SILENCE_NS
from bridge.wire import mach
from bridge.wire.batch import Run, pack_entry

LONG_SILENCE_NS = 600 * SECOND  # After this, the session on the lines may be another day's.
_MAX_DOUBTED_NUMBERS = 4


def pieces(line: int, time_ns: int, packets: list[mach.Packet]) -> Iterator[Piece]:
    index = 0
    while index < len(packets):
        kind, number, first, _ = packets[index]
        packed: list[bytes] = []
        while index < len(packets) and packets[index][:3] == (mach.MESSAGE, number, first + len(packed)):
            packed.append(pack_entry(first + len(packed), time_ns, line, packets[index].message))
            index += 1
        index += not packed
        if number == 0:
            continue
        if packed and first:
            yield Piece(line, time_ns, kind, number, first, first + len(packed) - 1, Run.of(first, packed))
        elif kind in (mach.HEARTBEAT, mach.END_OF_SESSION):
            yield Piece(line, time_ns, kind, number, first + 1, first)
        elif kind == mach.START_OF_SESSION:
            yield Piece(line, time_ns, kind, number, 1, 0)


@dataclass
class Doubt:
    """A line's pieces, of one session number, that do not fit its session."""

    pieces: list[Piece] = field(default_factory=list)
    size_bytes: int = 0
    start: int | None = None  # The place of the last start of session among them.
    differing: int = 0


@dataclass
class Line:
    index: int
    session: Session | None = None
    former: Session | None = None
    moved_ns: int = 0
    saw_start: bool = False
    doubts: dict[int, Doubt] = field(default_factory=dict)
    heard_ns: int = 0  # Its last packet of any kind.
    steady_ns: int = 0  # Its last piece that went on from its high mark.
    datagrams: int = 0
    damaged: int = 0
    strays: int = 0

    def is_live(self, now_ns: int) -> bool:
        return bool(self.heard_ns) and now_ns - self.heard_ns <= SILENCE_NS


class Lines:
    """`sessions` are the open ones, oldest first. `offer` hands a piece to one of them."""

    def __init__(
        self,
        offer: Callable[[Session, Piece], None],
        date_of: Callable[[int], date],
        *,
        can_compare: bool,
        limit_bytes: int,
    ) -> None:
        self.lines = (Line(0), Line(1))
        self.sessions: list[Session] = []
        self._offer, self._date_of = offer, date_of
        self._can_compare = can_compare  # A server can prove a session, so the date need not.
        self._limit_bytes = limit_bytes

    def follow(self, piece: Piece) -> None:
        line = self.lines[piece.line]
        if self.sessions and line.session is not self.sessions[-1]:
            self._catch_up(line, piece)
        session = line.session
        if line.former and self._is_straggler(line, line.former, piece):
            self._give(line.former, piece)
        elif session and self._goes_on(session, piece):
            line.steady_ns = piece.time_ns
            if piece.type == mach.START_OF_SESSION:
                line.saw_start = session.saw_start = True
            if line.doubts and piece.first <= session.top + NEAR:
                self._dismiss_doubts(line, session)
            self._give(session, piece)
        else:
            self._doubt(line, piece)

    def begin(self, number: int, time_ns: int) -> Session:
        session = Session(number, time_ns)
        if self.sessions:
            self.sessions[-1].successor = session
        self.sessions.append(session)
        return session

    def settle(self) -> None:
        """No more packets will come, so doubts that a little more time would have confirmed count as confirmed."""
        for line in self.lines:
            for number, doubt in list(line.doubts.items()):
                first, last, session = doubt.pieces[0], doubt.pieces[-1], line.session
                if session is None:
                    confirmed = not self.sessions
                else:
                    fell_far = first.first <= HEAD and last.last + HEAD < session.high[line.index]
                    continued = doubt.start is not None and last.run is not None and last.first == 1
                    confirmed = len(doubt.pieces) > 1 and (continued or (fell_far and not session.head))
                if confirmed:
                    self._restart(line, number, last.time_ns)
                    break

    def _give(self, session: Session, piece: Piece) -> None:
        if not session.closed:
            self._offer(session, piece)

    def _goes_on(self, session: Session, piece: Piece) -> bool:
        if piece.number != session.number:
            return False
        if self._can_compare and piece.time_ns - session.heard_ns > LONG_SILENCE_NS:
            session.need_proof()
        if self._is_another_day(session, piece):
            return False
        high = session.high[piece.line]
        if piece.run and piece.first <= high:  # Partly a copy, if the line repacks what it sent; or a restart.
            return piece.last > high and session.compare(piece.run) is not False and not self._started(piece)
        return piece.last >= high

    def _started(self, piece: Piece) -> bool:
        doubt = self.lines[piece.line].doubts.get(piece.number)
        return doubt is not None and doubt.start is not None

    def _is_another_day(self, session: Session, piece: Piece) -> bool:
        if session.proven and piece.time_ns - session.heard_ns <= LONG_SILENCE_NS:
            return False
        if self._can_compare and session.anchor:
            return False
        return self._date_of(piece.time_ns) != self._date_of(session.heard_ns)

    def _is_straggler(self, line: Line, former: Session, piece: Piece) -> bool:
        """Whether the piece is of the session that its line has just left."""
        assert line.session is not None
        if piece.time_ns - line.moved_ns > SECOND:
            line.former = None
            return False
        if piece.number != former.number or piece.type == mach.START_OF_SESSION or self._started(piece):
            return False
        if former.number != line.session.number:
            return True
        distance = abs(piece.first - former.high[line.index])
        return distance <= 64 and piece.first > line.session.top + 2 * distance + 64

    def _catch_up(self, line: Line, piece: Piece) -> None:
        """Move a line that is behind, or new, to the open session that its piece belongs to."""
        own, newest = line.session, self.sessions[-1]
        fitting = [session for session in self.sessions if session.number == piece.number and session is not own]
        if not fitting:
            if own is None:
                self._join(line, newest, piece)
            return
        if own is None or piece.time_ns - line.steady_ns > SILENCE_NS:
            nearest = min(fitting, key=lambda session: abs(session.top - piece.last))
            self._join(line, fitting[0] if piece.type == mach.START_OF_SESSION else nearest, piece)
        elif own.number != piece.number:
            self._move(line, fitting[0], piece.time_ns)
        elif piece.run and newest.compare(piece.run) and not own.compare(piece.run):
            self._move(line, newest, piece.time_ns)
        elif own.closed and piece.time_ns - newest.start_ns > SILENCE_NS:
            self._join(line, fitting[-1], piece)

    def _join(self, line: Line, session: Session, piece: Piece) -> None:
        """A line that was silent has no high mark. It takes the session's if its piece might be a restart."""
        line.session, line.former, line.saw_start = session, None, False
        line.doubts.clear()
        if piece.type == mach.START_OF_SESSION:
            is_its_start = piece.time_ns - session.start_ns <= SILENCE_NS and (session.saw_start or session.top <= HEAD)
            suspect = not (is_its_start and session.proven)
        else:
            suspect = piece.time_ns - session.heard_ns > SILENCE_NS or not session.proven
        session.high[line.index] = session.top if suspect else 0

    def _doubt(self, line: Line, piece: Piece) -> None:
        session = line.session
        if piece.number not in line.doubts and len(line.doubts) == _MAX_DOUBTED_NUMBERS:
            line.strays += len(line.doubts.pop(next(iter(line.doubts))).pieces)
        doubt = line.doubts.setdefault(piece.number, Doubt())
        if doubt.size_bytes < self._limit_bytes:  # What does not fit is fetched again.
            doubt.size_bytes += weight(piece.run) if piece.run else 200
            doubt.pieces.append(piece)
            if piece.type == mach.START_OF_SESSION:
                doubt.start = len(doubt.pieces) - 1
        if session is None or piece.number != session.number or self._is_another_day(session, piece):
            confirmed = self._has_witness(line, piece)
        else:
            confirmed = self._has_restarted(line, session, doubt, piece)
        if confirmed:
            self._restart(line, piece.number, piece.time_ns)

    def _has_witness(self, line: Line, piece: Piece) -> bool:
        doubts = [other.doubts.get(piece.number) for other in self.lines if other.session is line.session]
        earlier = [other for doubt in doubts if doubt for other in doubt.pieces[-8:] if other is not piece]
        return any(piece.agrees_with(other) and piece.time_ns - other.time_ns <= LONG_SILENCE_NS for other in earlier)

    def _has_restarted(self, line: Line, session: Session, doubt: Doubt, piece: Piece) -> bool:
        """Weigh a piece that has the session's number, and is below its line's high mark."""
        high, young = session.high[line.index], piece.time_ns - session.start_ns <= SECOND
        same = session.compare(piece.run) if piece.run else None
        doubt.differing += same is False
        if piece.type == mach.START_OF_SESSION:
            if young and not line.saw_start and high <= HEAD and not doubt.differing and session.next == 1:
                line.saw_start = session.saw_start = True  # The session's own start, overtaken.
                doubt.start = None
            return bool(doubt.differing) and doubt.start is not None
        if doubt.start is not None:
            after = [other.first for other in doubt.pieces[doubt.start + 1 : doubt.start + 4]]
            may_be_copy = young and same and len(set(after)) < 2  # The network doubled the start and what followed.
            if doubt.differing or (after[:1] == [1] and not may_be_copy):
                return True
            if same is None and piece.last + HEAD < high and piece.first <= HEAD:
                return True
        elif doubt.differing >= 2:
            return True
        elif not doubt.differing:
            self._give_late_copy(session, piece)
        since_ns = doubt.pieces[0].time_ns
        other = self.lines[1 - line.index]
        other_goes_on = (
            other.session is session and other.steady_ns > max(since_ns, piece.time_ns - 2 * SECOND) + SECOND // 2
        )
        return piece.time_ns - since_ns > SECOND and not other_goes_on

    def _give_late_copy(self, session: Session, piece: Piece) -> None:
        """Reordering can close a young hole. An old one would more likely be closed by another session's data."""
        hole = session.hole_at(piece.first) if piece.run else None
        if hole and piece.time_ns - hole.opened_ns <= SECOND and session.high[piece.line] - piece.last <= NEAR:
            self._give(session, piece)

    def _dismiss_doubts(self, line: Line, session: Session) -> None:
        for number, doubt in line.doubts.items():
            if number != session.number or doubt.differing:
                line.strays += len(doubt.pieces)
            elif doubt.start is not None:
                line.strays += 1
                for piece in doubt.pieces[doubt.start :]:
                    self._give_late_copy(session, piece)
        line.doubts.clear()

    def _restart(self, line: Line, number: int, now_ns: int) -> None:
        old = line.session
        target = old.successor if old else None
        while target and target.number != number:
            target = target.successor
        movers = [line]
        if target is None:
            if old is None or old.number != number:  # The other line's doubts are of the same session.
                movers = [other for other in self.lines if other.session is old and number in other.doubts]
            movers.sort(key=lambda mover: mover.doubts[number].pieces[0].time_ns)
            doubts = [mover.doubts[number] for mover in movers]
            first = self._of_new_session(doubts[0], old)[0]
            target = self.begin(number, first.time_ns)
            target.saw_start = any(doubt.start is not None for doubt in doubts)
            was_away = old is None or not old.proven or first.time_ns - old.heard_ns > SILENCE_NS
            target.joined_late = was_away and not target.saw_start and first.first > 1
        self._move_together(movers, target, now_ns)

    def _of_new_session(self, doubt: Doubt, old: Session | None) -> list[Piece]:
        """Without the late copies of the old session's packets that came before the restart."""
        if old is None or old.number != doubt.pieces[0].number:
            return doubt.pieces
        for index, piece in enumerate(doubt.pieces):
            if index == doubt.start or (piece.run and old.compare(piece.run) is False):
                return doubt.pieces[index:]
        falls = [i for i in range(1, len(doubt.pieces)) if doubt.pieces[i].last + HEAD < doubt.pieces[i - 1].last]
        return doubt.pieces[falls[-1] if falls else 0 :]

    def _move(self, line: Line, session: Session, now_ns: int) -> None:
        self._move_together([line], session, now_ns)

    def _move_together(self, lines: list[Line], session: Session, now_ns: int) -> None:
        waiting: list[Piece] = []
        for line in lines:
            doubt = line.doubts.pop(session.number, None)
            waiting += self._of_new_session(doubt, line.session) if doubt else []
            line.strays += sum(len(other.pieces) for other in line.doubts.values())
            line.doubts.clear()
            line.former, line.session = line.session, session
            line.moved_ns = line.steady_ns = now_ns
            line.saw_start = doubt is not None and doubt.start is not None
            session.saw_start |= line.saw_start
        for piece in sorted(waiting, key=lambda piece: piece.time_ns):
            self._give(session, piece)
