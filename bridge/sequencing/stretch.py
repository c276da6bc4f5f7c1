"""A stretch: pieces from one line that belong together, and are held until it is known whose they are.

It may be a jump over a loss, a restart, a lagging line's past, a stray, or another channel. `judge` decides, by
what the other sources say of the same sequences:

- The other line's stretch is its *twin* if it has the same bytes, and its *rival* if it has other bytes.
- A server *backs* it if it has the same bytes, and *denies* it if it has other bytes.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from enum import IntEnum
from itertools import chain, takewhile
from operator import attrgetter

from bridge.sequencing.digests import Verdict, compare_messages, last_distinctive
from bridge.sequencing.outbox import weight
from bridge.sequencing.pieces import Piece
from bridge.sequencing.steps import REORDERING_NS
from bridge.wire.batch import Entry, Run, entries

NEAR = 10_000  # Sequences that are further apart do not bear each other out.
SMALL_HOLE = 256  # The most that a loss on both lines is likely to take.
_NEWEST_KEPT = 64
_LAST = attrgetter("last")


class Fit(IntEnum):
    """How a stretch fits the session before it. The evidence only grows, so a fit only rises."""

    POSSIBLE = 0
    BEHIND = 1  # It is below what another source had brought, so its line lags or has restarted.
    FALLEN = 2  # It is below what its own line had brought, or longer ago than any lag.
    DIFFERENT = 3  # By its bytes, its number or its date.


class Stretch:
    def __init__(self, piece: Piece) -> None:
        self.number, self.fit = piece.number, Fit.POSSIBLE
        self.pieces: list[Piece] = []  # In order of sequence.
        self.size_bytes = 0
        self.since_ns = self.latest_ns = piece.time_ns
        self.has_start = False
        self.is_firm = False  # It is no stray: it has had two pieces, or a server has its bytes.
        self.twin: Stretch | None = None  # The other line's stretch that has the same bytes,
        self.matched = 0  # and the highest sequence at which it does.
        self.rival: Stretch | None = None  # The other line's stretch that has other bytes.
        self.backed_ns = self.denied_ns = 0  # When a server last had the same bytes, and other bytes.

    @property
    def first(self) -> int:
        return self.pieces[0].first

    @property
    def last(self) -> int:
        return self.pieces[-1].last

    @property
    def departs(self) -> bool:
        return self.fit >= Fit.FALLEN

    @property
    def is_restart(self) -> bool:
        return self.is_firm and self.fit >= Fit.FALLEN

    def note(self, fit: Fit) -> None:
        self.fit = max(self.fit, fit)

    def add(self, piece: Piece, limit_bytes: int) -> None:
        """What does not fit is dropped from the middle: the oldest can go out, and the newest can be compared."""
        index = bisect_right(self.pieces, piece.last, key=_LAST)
        self.latest_ns, self.has_start = piece.time_ns, self.has_start or piece.is_start
        if any(piece.is_copy_of(other) for other in self.pieces[max(0, index - 2) : index]):
            return
        self.pieces.insert(index, piece)
        self.size_bytes += weight(piece.run)
        self.is_firm |= len(self.pieces) > 1
        if self.size_bytes > limit_bytes and len(self.pieces) > 2 * _NEWEST_KEPT:
            by_age = sorted(self.pieces[-2 * _NEWEST_KEPT :], key=attrgetter("time_ns"))
            self.pieces[-2 * _NEWEST_KEPT :] = sorted(by_age[_NEWEST_KEPT:], key=_LAST)
            self.size_bytes -= sum(weight(dropped.run) for dropped in by_age[:_NEWEST_KEPT])

    def take(self, sequence: int) -> list[Piece]:
        """Remove the pieces up to `sequence`, and those that follow on from them with no jump."""
        taken: list[Piece] = []
        rest: list[Piece] = []
        for piece in self.pieces:
            if taken and piece.first > sequence and piece.time_ns < taken[-1].time_ns - REORDERING_NS:
                continue  # It came long before a lower piece, so it was a stray, or another channel's.
            if rest or piece.first > sequence + bool(taken or piece.run is None):
                rest.append(piece)
            else:
                taken.append(piece)
                sequence = max(sequence, piece.last)
        self.pieces = rest
        self.size_bytes = sum(weight(piece.run) for piece in self.pieces)
        self.twin, self.has_start, self.is_firm = None, False, len(self.pieces) > 1
        self.since_ns = self.pieces[0].time_ns if self.pieces else self.since_ns
        return taken

    def reaching(self, sequence: int) -> Iterator[Piece]:
        """The pieces from the first that reaches `sequence`."""
        start = bisect_left(self.pieces, sequence, key=_LAST)
        return map(self.pieces.__getitem__, range(start, len(self.pieces)))

    def overlapping(self, run: Run) -> Iterator[Piece]:
        return takewhile(lambda piece: piece.first <= run.last, self.reaching(run.first))

    def is_continued_by(self, piece: Piece) -> bool:
        return (piece.number, piece.first) == (self.number, self.last + 1)

    def distance(self, piece: Piece) -> int:
        return max(0, piece.first - self.last - 1, self.first - piece.last - 1)

    def compare(self, run: Run | None) -> Verdict:
        if run is None or run.first > self.last:
            return Verdict.UNKNOWN
        held = (entries(piece.run.data) for piece in self.overlapping(run) if piece.run)
        return compare_messages(chain.from_iterable(held), run)

    def sample(self, highest: int) -> Entry | None:
        """Its last distinctive message that a server with messages up to `highest` would have."""
        runs = (piece.run for piece in reversed(self.pieces) if piece.run and piece.first <= highest)
        return next(filter(None, (last_distinctive(run.cut(run.first, highest)) for run in runs)), None)

    def hear_server(self, run: Run, now_ns: int) -> bool:
        """Returns whether the server has the same bytes."""
        if (verdict := self.compare(run)) is Verdict.DIFFERENT:
            self.denied_ns = now_ns
        elif verdict is Verdict.SAME:
            self.backed_ns, self.is_firm, self.matched = now_ns, True, max(self.matched, min(run.last, self.last))
        return verdict is Verdict.SAME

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

    def leads_to(self, later: "Stretch") -> bool:
        """Whether a later stretch of its line vouches for it: it is the same session's, or both have their starts."""
        is_same = later.number == self.number and later.first > self.last and not later.has_start
        return is_same or (self.has_start and later.has_start)

    def may_be(self, other: "Stretch") -> bool:
        """Whether the other line's stretch covers the same ground, with no sign of a difference."""
        overlaps = self.pieces[0].lowest <= other.last and other.pieces[0].lowest <= self.last
        return self.twin is other or (self.number == other.number and overlaps and self.rival is not other)
