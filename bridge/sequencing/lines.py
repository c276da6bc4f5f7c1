"""Which session each line is in. A number does not prove a session: the exchange can restart under the same one.

- A piece that goes on from its line's high mark belongs to the line's session. Any other is kept aside as a doubt.
- A doubt of another number, or another day, is a restart once a second piece agrees. For the same number, see `Doubt`.
- If instead the line goes on from its high mark, its doubts were strays or late copies.
- At a restart the line moves to the session that the other line has begun, or else to a new one. A line that is
  behind begins none while the other is heard: its packets may be of a session that is over.
- A line that was silent joins the current session.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from itertools import takewhile

from bridge.sequencing.doubt import REORDERING_NS, Doubt
from bridge.sequencing.line import Line
from bridge.sequencing.pending import HEAD, Pending
from bridge.sequencing.pieces import NEAR, Piece
from bridge.sequencing.session import Counts, Session
from bridge.sequencing.steps import SECOND, SILENCE_NS

LONG_SILENCE_NS = 600 * SECOND  # After this, the session on the lines may be another day's.
_MAX_KNOWN_SESSIONS = 64


@dataclass(frozen=True)
class Rules:
    date_of: Callable[[int], date]
    wait_ns: int
    buffer_bytes: int
    has_servers: bool  # A server can prove a session, so the date need not.


class Lines:
    """`sessions` are the open ones, oldest first."""

    def __init__(self, rules: Rules, counts: Counts, has_room: Callable[[], bool]) -> None:
        self.lines = (Line(0, counts), Line(1, counts))
        self.sessions: list[Session] = []
        self._known: deque[Session] = deque()  # With the last closed ones, which a lagging line may still be in.
        self._rules, self._counts, self._has_room = rules, counts, has_room

    def follow(self, piece: Piece) -> None:
        line = self.lines[piece.line]
        if self._known:
            self._place(line, piece)
        session = line.session
        if line.former and self._is_straggler(line, line.former, piece):
            if not self._is_of_twin_before(line, line.former, piece):
                self._give(line.former, piece)
        elif session and self._goes_on(line, session, piece):
            if self._rules.has_servers and piece.time_ns - session.heard_ns > LONG_SILENCE_NS:
                session.need_proof()
            session.saw_start |= piece.is_start
            if not session.high[line.index]:
                line.entered_ns = piece.time_ns
            if line.doubts and piece.first <= session.pending.top + NEAR:
                self._dismiss_doubts(line, session, piece.time_ns)
            self._give(session, piece)
            if session.closed or piece.first <= session.pending.top + NEAR:  # A stray says nothing of its line.
                line.steady_ns = piece.time_ns
        else:
            self._doubt(line, piece)

    def begin(self, number: int, time_ns: int, pending: Pending | None = None) -> Session:
        session = Session(number, time_ns, pending or Pending(), self._counts, self._rules.wait_ns)
        if self._known:
            self._known[-1].successor = session
        self.sessions.append(session)
        self._known.append(session)
        if len(self._known) > _MAX_KNOWN_SESSIONS:
            forgotten = self._known.popleft()
            for line in self.lines:
                line.session = None if line.session is forgotten else line.session
                line.former = None
        return session

    def replace(self, old: Session, number: int, now_ns: int) -> Session:
        """The session changed unseen, so what the lines sent of late was the new one's. It is fetched again."""
        session = self.begin(number, now_ns)
        session.joined_late, old.proven = True, False
        for line in self.lines:
            line.session = line.former = None
            if number == old.number and line.steady_ns > now_ns - SILENCE_NS and not line.doubts:
                line.session, session.high[line.index] = session, old.high[line.index]
            line.doubts.clear()
        return session

    def settle(self) -> None:
        """No more packets will come, so doubts that a little more time would have confirmed count as confirmed."""
        for line in self.lines:
            for number, doubt in reversed(line.doubts.items()):
                own, is_first, time_ns = line.session, not self._known, doubt.pieces[-1].time_ns
                if is_first or (own and own.number == number and doubt.would_last(own.high[line.index])):
                    self._restart(line, number, time_ns)
                    if is_first and (session := self._known[0]).joined_late and session.leaps:
                        session.claim(session.leaps[0].first - 1, time_ns)  # There is nothing for it to stray from.
                    break

    def _give(self, session: Session, piece: Piece) -> None:
        if not session.closed:
            session.offer(piece, room=self._has_room())

    # Lines that are new, behind or back from a silence.

    def _place(self, line: Line, piece: Piece) -> None:
        own, newest = line.session, self._known[-1]
        was_silent = piece.time_ns - line.steady_ns > SILENCE_NS
        if own is newest:
            if was_silent and piece.number == own.number and piece.number not in line.doubts:
                own.high[line.index] = own.mark_after_silence(piece.time_ns)
            return
        if own and own.successor and piece.time_ns - own.successor.start_ns > SILENCE_NS:
            is_lagging = not was_silent and (piece.number != own.number or piece.last <= own.pending.top)
            line.session = own = own if is_lagging else None
        later = self._later_sessions(own, piece.number, piece.time_ns)
        later = [session for session in later if piece.first <= session.pending.top + NEAR]
        matching = [session for session in later if session.pending.compare(piece.run)]
        if own is None and later:
            self._join(line, (matching or later)[0 if piece.is_start else -1], piece.time_ns)
        elif own and later and own.number != piece.number:
            may_be_current = was_silent and not piece.is_start and later[-1].pending.compare(piece.run) is None
            self._move([line], matching[0] if matching else later[-1 if may_be_current else 0], piece.time_ns)
        elif own and matching and not own.pending.compare(piece.run):
            if doubt := line.doubts.get(piece.number):
                doubt.is_overtaken = True
                if not doubt.is_suspect or matching[0].start_ns - doubt.pieces[-1].time_ns > SILENCE_NS:
                    del line.doubts[piece.number]
            self._move([line], matching[0], piece.time_ns)

    def _later_sessions(self, own: Session | None, number: int, now_ns: int) -> list[Session]:
        """Those of this number that a line may move to."""
        known = list(self._known)
        if own:
            known = known[known.index(own) + 1 :]
        else:
            known = [one for one in known if not one.successor or now_ns - one.successor.start_ns <= SILENCE_NS]
            known = [one for one in known if one.proven or not one.closed]
        return [session for session in known if session.number == number]

    def _join(self, line: Line, session: Session, now_ns: int) -> None:
        """It takes the other line's high mark, so that a restart shows as a fall, unless it may lag from the start."""
        line.session, line.former, line.entered_ns, line.steady_ns = session, None, now_ns, now_ns
        line.doubts.clear()
        is_young = now_ns - session.start_ns <= SILENCE_NS
        session.high[line.index] = 0 if is_young else session.mark_after_silence(now_ns)

    def _is_straggler(self, line: Line, former: Session, piece: Piece) -> bool:
        """Whether the piece is of the session that its line has just left."""
        if line.session is None or piece.time_ns - line.entered_ns > SECOND:
            line.former = None
            return False
        if piece.number != former.number or piece.is_start or former.pending.compare(piece.run) is False:
            return False
        if former.number != line.session.number:
            return piece.number not in line.doubts or piece.time_ns - former.start_ns <= REORDERING_NS
        return abs(piece.first - former.high[line.index]) <= HEAD < piece.first - line.session.pending.top

    def _is_of_twin_before(self, line: Line, former: Session, piece: Piece) -> bool:
        """After two restarts in a moment, a straggler may be of an earlier session with the same number."""
        if piece.time_ns - former.start_ns > SILENCE_NS or former.pending.compare(piece.run):
            return False
        for twin in takewhile(lambda session: session is not former, self._known):
            if twin.number == piece.number and twin.successor and piece.time_ns - twin.successor.start_ns <= SILENCE_NS:
                same = twin.pending.compare(piece.run)
                is_nearer = abs(piece.last - twin.high[line.index]) < piece.first - former.pending.top - 1
                if same or (same is None and is_nearer):
                    return True
        return False

    # Pieces that go on.

    def _goes_on(self, line: Line, session: Session, piece: Piece) -> bool:
        if piece.number != session.number:
            return False
        high = session.high[line.index]
        if piece.last < high + bool(piece.run) or self._is_another_day(session, piece):
            return False
        same = session.pending.compare(piece.run, with_anchor=piece.first <= high)
        doubt = line.doubts.get(piece.number)
        if doubt and piece.first != high + 1 and doubt.is_continued_by(piece):
            return bool(same) and piece.first > high
        return same is not False

    def _is_another_day(self, session: Session, piece: Piece) -> bool:
        if session.proven and piece.time_ns - session.heard_ns <= LONG_SILENCE_NS:
            return False
        if self._rules.has_servers and session.pending.anchor:
            return False
        return self._rules.date_of(piece.time_ns) > self._rules.date_of(session.heard_ns)

    def _dismiss_doubts(self, line: Line, session: Session, now_ns: int) -> None:
        for number, doubt in list(line.doubts.items()):
            if number == session.number and doubt.differing is None:
                del line.doubts[number]
                if doubt.start is not None:
                    self._counts.strays[line.index] += 1
                    for piece in doubt.pieces[doubt.start :]:
                        self._give_late_copy(session, piece)
            elif number == session.number or now_ns - doubt.pieces[-1].time_ns > REORDERING_NS:
                line.drop_doubt(number)

    def _give_late_copy(self, session: Session, piece: Piece) -> None:
        """Reordering can close a young hole. An old one would more likely be closed by another session's data."""
        hole = session.pending.hole_within(piece.first, piece.last) if piece.run else None
        is_young = hole and piece.time_ns - hole.opened_ns <= max(self._rules.wait_ns, REORDERING_NS)
        if is_young and session.high[piece.line] - piece.last <= NEAR:
            self._give(session, piece)

    # Pieces that do not.

    def _doubt(self, line: Line, piece: Piece) -> None:
        self._drop_old_doubts(piece.time_ns)
        doubt, session = line.doubt_for(piece, self._rules.buffer_bytes // 8), line.session
        if session and piece.number == session.number and not self._is_another_day(session, piece):
            confirmed = self._weigh(line, session, doubt, piece)
        else:
            doubt.add(piece)
            witnessed = any(other.doubts[piece.number].bears_out(piece) for other in self._doubters(line, piece.number))
            confirmed = witnessed and not self._may_be_earlier(line, doubt, piece)
        if confirmed:
            self._restart(line, piece.number, piece.time_ns)

    def _drop_old_doubts(self, now_ns: int) -> None:
        """A dead line never dismisses its own, and neither does any line between two sessions."""
        heard_ns = self._known[-1].heard_ns if self._known else 0
        for line in self.lines:
            for number, doubt in list(line.doubts.items()):
                last_ns = doubt.pieces[-1].time_ns
                if heard_ns - max(last_ns, line.heard_ns) > SILENCE_NS or now_ns - last_ns > LONG_SILENCE_NS:
                    line.drop_doubt(number)

    def _doubters(self, line: Line, number: int) -> list[Line]:
        """The line, and the other if its doubt of this number can only be about the same session."""
        other = self.lines[1 - line.index]
        is_foreign = other.session is None or other.session.number != number
        theirs, ours = other.doubts.get(number), line.doubts[number]
        is_near = theirs and abs(theirs.pieces[-1].first - ours.pieces[-1].first) <= NEAR
        return [line, other] if is_foreign and is_near else [line]

    def _may_be_earlier(self, line: Line, doubt: Doubt, piece: Piece) -> bool:
        """Just after a line enters a session, a lower number is more likely the one before, which we did not see."""
        if line.session is None or (doubt.start is not None and line.steady_ns):
            return False
        is_lower = 0 < (line.session.number - piece.number) % 256 < 128
        return is_lower and abs(piece.time_ns - max(line.entered_ns, line.session.start_ns)) <= SECOND

    def _weigh(self, line: Line, session: Session, doubt: Doubt, piece: Piece) -> bool:
        """Whether a piece with the session's own number confirms a restart."""
        is_young = piece.time_ns - line.entered_ns <= REORDERING_NS and session.proven
        is_overtaken = is_young and not session.saw_start and session.pending.next == 1
        may_lag = not line.steady_ns and abs(piece.time_ns - session.sure_ns) <= SECOND  # Behind the checkpoint.
        if piece.is_start and (is_overtaken or may_lag):
            session.saw_start |= is_overtaken
            if not doubt.pieces:
                del line.doubts[piece.number]
            return False
        piece.same = session.pending.compare(piece.run)
        if piece.same is None and not session.proven and piece.time_ns - session.sure_ns > SECOND:
            piece.same = False if not piece.is_start and piece.last < session.pending.next - 1 else None
        doubt.add(piece)
        if doubt.shows_restart(piece, session.high[line.index], may_be_copies=is_young and not session.ended):
            return True
        if not doubt.is_suspect:
            self._give_late_copy(session, piece)
        other = self.lines[1 - line.index]
        lately_ns = max(doubt.fell_ns, piece.time_ns - 2 * SECOND) + SECOND // 2
        return doubt.has_lasted(piece) and not (other.session is session and other.steady_ns > lately_ns)

    def _restart(self, line: Line, number: int, now_ns: int) -> None:
        old, newest = line.session, self._known[-1] if self._known else None
        runs = [piece.run for piece in line.pieces_of(number)[:8]]
        for session in self._later_sessions(old, number, now_ns):
            if not any(session.pending.compare(run) is False for run in runs):
                self._move([line], session, now_ns)
                return
        if newest and self._is_behind(line, newest, now_ns) and now_ns - newest.heard_ns <= SECOND:
            return
        movers = self._doubters(line, number)
        first = min((mover.pieces_of(number)[0] for mover in movers), key=lambda piece: piece.time_ns)
        session = self.begin(number, first.time_ns)
        was_away = newest is None or not newest.proven or first.time_ns - newest.heard_ns > SILENCE_NS
        self._move(movers, session, now_ns)
        session.joined_late = was_away and not session.saw_start and first.first > 1

    def _is_behind(self, line: Line, newest: Session, now_ns: int) -> bool:
        """Sessions share their first System Time, so a line that has just shown only that may be in an earlier one."""
        has_just_entered = line.former is not None and now_ns - line.entered_ns <= REORDERING_NS
        only_began = newest.high[line.index] <= 1 < newest.high[1 - line.index]
        return line.session is not newest or (has_just_entered and only_began)

    def _move(self, lines: list[Line], session: Session, now_ns: int) -> None:
        waiting = [piece for line in lines for piece in line.pieces_of(session.number)]
        for line in lines:
            line.doubts.pop(session.number, None)
            if line.session:
                line.doubts.pop(line.session.number, None)
            line.former, line.session = line.session, session
            line.entered_ns = line.steady_ns = now_ns
        for piece in sorted(waiting, key=lambda piece: piece.time_ns):
            session.saw_start |= piece.is_start
            self._give(session, piece)
