"""A line's pieces that do not fit its session, and whether they show a restart under the same number.

They do when there is:

- a start of session, and the line goes on from it;
- a piece with other bytes than the session's, and a second piece that is neither a known copy nor a likely one;
- a fall below the line's high mark that lasts over a second.

Just after a session's first message, a start and the same bytes again may be the network's copies. That is a
restart only once it goes on for three pieces, or comes to a heartbeat or an end.
"""

from bridge.sequencing.outbox import weight
from bridge.sequencing.pending import HEAD
from bridge.sequencing.pieces import NEAR, Piece
from bridge.sequencing.steps import SECOND, SILENCE_NS

REORDERING_NS = SECOND // 10  # How late a network may deliver a datagram, or its copy.
_WITNESSES = 8  # How far back to look for one.


def _is_witness(piece: Piece, differing: Piece, high: int) -> bool:
    """One whose bytes are not remembered, and that lies nearer the high mark, is likely the network's copy."""
    is_likely_copy = piece.same is None and 0 <= high - piece.last < piece.first - differing.last
    return piece.agrees_with(differing) and not is_likely_copy


class Doubt:
    def __init__(self, limit_bytes: int) -> None:
        self.pieces: list[Piece] = []
        self.start: int | None = None  # The place of the last start of session among them.
        self.differing: int | None = None  # The place of the first with other bytes.
        self.is_overtaken = False  # Its line has since brought the bytes of a later session.
        self._fall = 0  # The place of the lowest.
        self._room_bytes = limit_bytes

    def add(self, piece: Piece) -> None:
        if self._room_bytes <= 0 and len(self.pieces) > 2 * _WITNESSES:
            del self.pieces[-_WITNESSES]  # It is fetched again. The newest are needed as witnesses.
        self._room_bytes -= weight(piece.run)
        place = len(self.pieces)
        self.pieces.append(piece)
        if piece.is_start and (self.start is None or not self._only_repeats_start(piece)):
            self.start = place
        if piece.same is False and self.differing is None:
            self.differing = place
        if piece.first < self.pieces[self._fall].first:
            self._fall = place

    @property
    def is_suspect(self) -> bool:
        return self.start is not None or self.differing is not None

    def is_continued_by(self, piece: Piece) -> bool:
        return self.is_suspect and piece.first == self.pieces[-1].last + 1

    def were_copies(self, steady_ns: int, piece: Piece) -> bool:
        """Whether all came just after the line last went on, or as it lagged, and this piece does not follow."""
        last = self.pieces[-1]
        is_prompt = last.time_ns - steady_ns <= REORDERING_NS < piece.time_ns - last.time_ns
        follows = piece.first == last.last + 1 and not last.same
        if self.start is not None and self.differing is None and last.same:  # The start was a copy too.
            return piece.time_ns - last.time_ns > SILENCE_NS
        has_caught_up = last.same and piece.last < last.last and piece.time_ns - last.time_ns > REORDERING_NS
        return bool(is_prompt or has_caught_up) and not follows and not self.is_suspect

    def bears_out(self, piece: Piece) -> bool:
        return any(piece.agrees_with(other) for other in self.pieces[-_WITNESSES:])

    def shows_restart(self, piece: Piece, high: int, *, may_be_copies: bool) -> bool:
        """`piece` is the one just added, and `high` its line's high mark."""
        if self.differing is not None:
            differing = self.pieces[self.differing]
            others = [other for other in (*self.pieces[-_WITNESSES:], piece) if not other.same]
            return any(other.is_start or _is_witness(other, differing, high) for other in others)
        if self.start is None:
            return False
        replay = self._going_on_from_start()
        is_long = len(replay) >= 3 and all(piece.same for piece in replay)
        return bool(replay) and (not may_be_copies or is_long or replay[-1].run is None)

    def has_lasted(self, piece: Piece) -> bool:
        return not piece.is_start and piece.time_ns - self.fell_ns > SECOND

    @property
    def fell_ns(self) -> int:
        return self.pieces[self._fall].time_ns

    def would_last(self, high: int) -> bool:
        """At a capture's end: whether a little more time would have shown a restart."""
        lowest, last = self.pieces[self._fall], self.pieces[-1]
        fell_far = lowest.first <= HEAD < high - last.last and last.same is None
        return fell_far and last.agrees_with(lowest)

    def of_new_session(self, *, same_number: bool) -> list[Piece]:
        """Without the strays, and the old session's late copies, that came before the restart."""
        if not same_number:
            return [
                piece for piece in self.pieces if abs(piece.first - self.pieces[-1].first) <= NEAR or piece.is_start
            ]
        place = min((place for place in (self.start, self.differing) if place is not None), default=self._fall)
        while self.start is None and place and self.pieces[place - 1].last + 1 == self.pieces[place].first:
            place -= 1
        return self._without_copies(place) if self.differing is not None or self.is_overtaken else self.pieces[place:]

    def _without_copies(self, place: int) -> list[Piece]:
        """The new session has other bytes, so a start among the doubts may be a copy too, with more behind it."""
        shown = len(self.pieces) if self.differing is None else self.differing
        near = HEAD if self.differing is None else max(HEAD, self.pieces[shown].first)
        kept: list[Piece] = []
        for index, piece in enumerate(self.pieces[place:], place):
            may_be_copy = piece.same or (index < shown and piece.first > near)
            if not kept or not may_be_copy or piece.first in (1, kept[-1].last + 1):
                kept.append(piece)
        return kept

    def _only_repeats_start(self, piece: Piece) -> bool:
        assert self.start is not None
        return piece.time_ns - self.pieces[self.start].time_ns < REORDERING_NS

    def _going_on_from_start(self) -> list[Piece]:
        assert self.start is not None
        replay: list[Piece] = []
        for piece in self.pieces[self.start + 1 : self.start + 1 + _WITNESSES]:
            if not piece.is_start and piece.first == (replay[-1].last + 1 if replay else 1):
                replay.append(piece)
        return replay
