"""A stretch: pieces from one source that belong together, and are held until it is known whose they are.

It may be a jump over a loss, a restart, a lagging line's past, a stray, or another channel.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from enum import Enum, auto
from itertools import chain, takewhile
from operator import attrgetter
from weakref import WeakKeyDictionary

from bridge.sequencing.digests import Verdict, compare_messages, last_distinctive
from bridge.sequencing.outbox import weight
from bridge.sequencing.pieces import Piece
from bridge.sequencing.session import Session
from bridge.wire.batch import Entry, Run, entries

NEAR = 10_000  # Sequences that are further apart do not bear each other out.
SMALL_HOLE = 256  # The most that a loss on both lines is likely to take.
_NEWEST_KEPT = 64
_LAST = attrgetter("last")


class Kind(Enum):
    """Which session a stretch may be of. Only `judge` changes it."""

    PAST = auto()
    CURRENT = auto()
    NEW = auto()


class Stretch:
    def __init__(self, piece: Piece) -> None:
        self.number, self.kind = piece.number, Kind.CURRENT
        self.pieces = [piece]  # In order of sequence.
        self.size_bytes = weight(piece.run)
        self.since_ns = self.latest_ns = piece.time_ns
        self.sorted_ns = piece.time_ns  # When it became firm, or its kind last changed.
        self.is_break = False  # Its own line shows that it is not of the session that came before it there.
        self.ruled_out: set[Session] = set()
        self.verdicts: WeakKeyDictionary[Stretch, Verdict] = WeakKeyDictionary()  # On other sources' stretches.
        self.matched = 0  # The highest sequence at which one of those has the same bytes.

    @property
    def first(self) -> int:
        return self.pieces[0].first

    @property
    def last(self) -> int:
        return self.pieces[-1].last

    @property
    def has_start(self) -> bool:
        return self.pieces[0].is_start

    @property
    def has_end(self) -> bool:
        return self.pieces[-1].is_end

    @property
    def is_copy_of_start(self) -> bool:
        return self.has_start and not (self.is_firm or self.is_break)

    @property
    def is_distinctive(self) -> bool:
        return self.sample(self.last) is not None

    @property
    def distinctive_since_ns(self) -> int:
        """When its first distinctive message came, or 0."""
        return next((piece.time_ns for piece in self.pieces if piece.run and last_distinctive(piece.run)), 0)

    @property
    def is_firm(self) -> bool:
        """One piece alone may be a stray."""
        return len(self.pieces) > 1

    def add(self, piece: Piece, limit_bytes: int) -> None:
        """What does not fit is dropped from the middle: the oldest can go out, and the newest can be compared."""
        index, self.latest_ns = bisect_right(self.pieces, piece.last, key=_LAST), piece.time_ns
        if any(map(piece.repeats, self.pieces[max(0, index - 2) : index + 1])):
            return
        self.sorted_ns = self.sorted_ns if self.is_firm else piece.time_ns
        self.pieces.insert(index, piece)
        self.size_bytes += weight(piece.run)
        if self.size_bytes > limit_bytes and len(self.pieces) > 2 * _NEWEST_KEPT:
            self._remove(slice(-2 * _NEWEST_KEPT, -_NEWEST_KEPT))

    def rule_out(self, sessions: list[Session], piece: Piece) -> None:
        """Those whose number or bytes differ from one of its pieces."""
        self.ruled_out.update(one for one in sessions if one.compare(piece) is Verdict.DIFFERENT)

    def take(self, sequence: int) -> list[Piece]:
        """Remove the pieces up to `sequence`, and those that follow on from them with no jump."""
        count = 0
        for piece in self.pieces:
            if piece.first > sequence + bool(count or piece.run is None):
                break
            count, sequence = count + 1, max(sequence, piece.last)
        taken, self.is_break = self._remove(slice(count)), False
        self.since_ns = self.pieces[0].time_ns if self.pieces else self.since_ns
        return taken

    def restart_at(self, run: Run, *, keeps_later: bool) -> None:
        """Keep only the pieces that overlap the run, and perhaps those above it that arrived after them."""
        matching = list(self.overlapping(run))
        above = self.reaching(matching[-1].last + 1) if keeps_later else ()
        self.pieces = [*matching, *(piece for piece in above if piece.time_ns >= matching[-1].time_ns)]
        self.size_bytes = sum(weight(piece.run) for piece in self.pieces)

    def _remove(self, part: slice) -> list[Piece]:
        removed, self.pieces[part] = self.pieces[part], []
        self.size_bytes -= sum(weight(piece.run) for piece in removed)
        return removed

    def reaching(self, sequence: int) -> Iterator[Piece]:
        """The pieces from the first that reaches `sequence`."""
        start = bisect_left(self.pieces, sequence, key=_LAST)
        return map(self.pieces.__getitem__, range(start, len(self.pieces)))

    def overlapping(self, run: Run) -> Iterator[Piece]:
        return takewhile(lambda piece: piece.first <= run.last, self.reaching(run.first))

    def distance(self, piece: Piece) -> int:
        return max(0, piece.first - self.last - 1, self.first - piece.last - 1)

    def sample(self, highest: int) -> Entry | None:
        """Its last distinctive message that a server with messages up to `highest` would have."""
        runs = (piece.run for piece in reversed(self.pieces) if piece.run and piece.first <= highest)
        return next(filter(None, (last_distinctive(run.cut(run.first, highest)) for run in runs)), None)

    def compare(self, run: Run | None) -> Verdict:
        if run is None or run.first > self.last or run.last < self.first:
            return Verdict.UNKNOWN
        held = (entries(piece.run.cut(run.first, run.last).data) for piece in self.overlapping(run) if piece.run)
        return compare_messages(chain.from_iterable(held), run)

    def meet(self, other: "Stretch", piece: Piece) -> None:
        """Compare a piece that has just joined this stretch with another source's stretch."""
        if self.number == other.number and (verdict := other.compare(piece.run)):
            self.verdicts[other] = other.verdicts[self] = max(verdict, self.verdicts.get(other, verdict))
            if self.agrees_with(other):
                self.matched = other.matched = max(self.matched, other.matched, min(piece.last, other.last))

    def agrees_with(self, other: "Stretch") -> bool:
        return self.verdicts.get(other) is Verdict.SAME

    def differs_from(self, other: "Stretch") -> bool:
        return self.verdicts.get(other) is Verdict.DIFFERENT

    def confirming(self, top: int, merge_distance: int, due_ns: int) -> int:
        """How far a fill must reach to confirm the first jump above `top`, and the near ones that came by `due_ns`."""
        sequence, is_confirmed = top, False
        for piece in self.reaching(top + 1):
            if is_confirmed and (piece.first > sequence + merge_distance or piece.time_ns > due_ns):
                break
            if piece.first > top + 1 or not is_confirmed:
                sample = last_distinctive(piece.run.cut(piece.first, max(piece.first, top) + 1)) if piece.run else None
                sequence, is_confirmed = sample.sequence if sample else piece.last, sample is not None
            top = piece.last
        return sequence

    def may_be(self, other: "Stretch") -> bool:
        """Whether another source's stretch covers the same ground, with no sign of a difference."""
        overlaps = self.pieces[0].lowest <= other.last and other.pieces[0].lowest <= self.last
        return self.number == other.number and overlaps and not self.differs_from(other)

    def has_caught_up_with(self, other: "Stretch") -> bool:
        return self.agrees_with(other) or (self.may_be(other) and self.last >= other.last)
