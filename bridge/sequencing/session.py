"""One session, and which of its pieces are believed.

A piece beyond the session's top is a *leap*. It is kept aside, so that one stray cannot turn good data into a loss:

- It opens a hole when a second piece agrees with it. Its copy on the other line will do if the hole is small.
- It is taken when the messages before it come.
- It was a stray if its own line goes on below it, many times or after the wait.
"""

from dataclasses import dataclass, field
from operator import attrgetter

from bridge.sequencing.pending import Hole, Pending
from bridge.sequencing.pieces import NEAR, Piece
from bridge.sequencing.steps import SECOND
from bridge.wire import mach
from bridge.wire.batch import Run

_SMALL_HOLE = 256
_MAX_LEAPS = 16
_MAX_DENIALS = 16


@dataclass
class Counts:
    """A channel's, through all its sessions. The lists are by line."""

    wins: list[int] = field(default_factory=lambda: [0, 0])
    strays: list[int] = field(default_factory=lambda: [0, 0])
    gaps_opened: int = 0

    def count_gap(self, hole: Hole) -> None:
        self.gaps_opened += not hole.counted
        hole.counted = True


class Session:
    def __init__(self, number: int, time_ns: int, pending: Pending, counts: Counts, wait_ns: int) -> None:
        self.number, self.pending = number, pending
        self.start_ns = self.heard_ns = time_ns
        self.high = [pending.top, pending.top]  # The highest sequence believed of each line.
        self.leaps: list[Piece] = []
        self.end: int | None = None
        self.announced_end: int | None = None  # If `end` has moved on from it, it was a stray.
        self.successor: Session | None = None
        self.saw_start = False
        self.joined_late = False  # It began while we were not listening.
        self.announced = self.ended = self.closed = False
        self.proven = True  # False after a resume or a long silence, until it is shown to be the one on the lines.
        self.sure_ns = 0  # When it was last heard before that.
        self.heard_since = False
        self.proof: Hole | None = None  # The search for that proof, timed as a hole is. None while nobody answers.
        self._served = self._served_ns = 0  # The highest sequence that a server has shown, and when.
        self._counts, self._wait_ns = counts, wait_ns

    @property
    def lacks_history(self) -> bool:
        return self.joined_late and not self.saw_start and self.pending.next == 1

    def mark_after_silence(self, now_ns: int) -> int:
        """The high mark for a line that comes back. A server's counts too, once no line can lag behind it."""
        return max(*self.high, self._served if now_ns - self._served_ns > SECOND else 0)

    def need_proof(self) -> None:
        if self.proven:
            self.proven, self.sure_ns, self.proof, self.heard_since = False, self.heard_ns, None, False

    def seek_proof(self, now_ns: int) -> None:
        self.proof = self.proof or Hole(0, 0, now_ns)

    def step_back(self, by_ns: int) -> None:
        self.start_ns -= by_ns
        self.heard_ns -= by_ns
        self.sure_ns -= by_ns
        self._served_ns -= by_ns
        for leap in self.leaps:
            leap.time_ns -= by_ns
        for hole in (*self.pending.holes(), *([self.proof] if self.proof else [])):
            hole.opened_ns -= by_ns

    def offer(self, piece: Piece, *, room: bool) -> None:
        """Take a piece that a line sent in this session."""
        self.heard_ns = max(self.heard_ns, piece.time_ns)
        if not self.proven:
            self.heard_since = True
            self.seek_proof(piece.time_ns)
        if piece.first <= self.pending.top + 1:
            if self.leaps and piece.last >= self.high[piece.line]:
                self._deny_leaps(piece)
            self._accept(piece, room)
            self._accept_leaps(0, room)
            return
        is_small = piece.first <= self.pending.top + _SMALL_HOLE
        agreeing = [
            leap.first
            for leap in self.leaps
            if leap.agrees_with(piece) or (is_small and leap.line != piece.line and leap.is_copy_of(piece))
        ]
        self.leaps.append(piece)
        if agreeing:
            self._accept_leaps(min(max(agreeing), piece.first), room)
        elif len(self.leaps) > _MAX_LEAPS:
            self._drop_leap(self.leaps[0])

    def offer_fill(self, run: Run, time_ns: int, *, room: bool) -> None:
        self.claim(run.first - 1, time_ns)
        self.pending.add(run, time_ns, room=room)
        self._accept_leaps(0, room)

    def claim(self, sequence: int, time_ns: int) -> None:
        """A server has every message up to `sequence`, so it bears out the leaps that reach no further."""
        if sequence > self._served:
            self._served, self._served_ns = sequence, time_ns
        self._accept_leaps(sequence + 1, room=True)
        self.pending.claim(sequence, time_ns)

    def is_on_both_lines(self, leap: Piece) -> bool:
        return any(other.line != leap.line and other.is_copy_of(leap) for other in self.leaps)

    def believe_leaps(self) -> None:
        """No second piece will come. Believe those that a loss can explain, and that their line did not deny."""
        for leap in [leap for leap in self.leaps if leap.denials or not self._is_within_reach(leap)]:
            self._drop_leap(leap)
        self._accept_leaps(self.pending.top + NEAR, room=True)

    def _is_within_reach(self, leap: Piece) -> bool:
        return leap.first <= self.pending.top + (NEAR if self.is_on_both_lines(leap) else _SMALL_HOLE)

    def _accept(self, piece: Piece, room: bool) -> None:
        self.high[piece.line] = max(self.high[piece.line], piece.last)
        if piece.run:
            self._counts.wins[piece.line] += self.pending.add(piece.run, piece.time_ns, room=room)
        elif piece.type == mach.END_OF_SESSION and piece.last == self.pending.top:
            self.end = piece.last

    def _accept_leaps(self, up_to: int, room: bool) -> None:
        """Those that start by `up_to`, and then those that follow on, the earliest copy first."""
        while self.leaps:
            if reached := next((leap for leap in self.leaps if leap.first <= self.pending.top + 1), None):
                self.leaps.remove(reached)
                self._accept(reached, room)
            elif (lowest := min(self.leaps, key=attrgetter("first"))).first <= up_to:
                shown_ns = min(leap.time_ns for leap in self.leaps if leap is lowest or leap.first <= up_to)
                self.pending.claim(lowest.first - 1, shown_ns)
            else:
                return

    def _deny_leaps(self, piece: Piece) -> None:
        for leap in [leap for leap in self.leaps if piece.last + 1 < leap.first]:
            leap.denials += leap.line == piece.line
            patience_ns = self._wait_ns if leap.denials else self._wait_ns + SECOND  # The other line may lag.
            if leap.denials >= _MAX_DENIALS or piece.time_ns - leap.time_ns > patience_ns:
                self._drop_leap(leap)

    def _drop_leap(self, leap: Piece) -> None:
        self.leaps.remove(leap)
        self._counts.strays[leap.line] += 1
