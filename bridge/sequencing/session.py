"""One session's messages that cannot go out yet, and the holes between them.

`pending` covers every sequence from `next` to `top`, in order, as runs and holes. The first copy of a message
wins. A piece beyond `top` is a *leap*. It is kept aside, and opens a hole only when a second piece agrees with
it, so that one stray packet cannot turn good data into a loss.
"""

from bisect import bisect_left
from dataclasses import dataclass
from operator import attrgetter

from bridge.sequencing.steps import NEAR, SECOND
from bridge.wire import mach
from bridge.wire.batch import Entry, Run, entries

HEAD = 256  # A session's first messages are remembered: a restart sends other bytes under their sequences.
_RUN_OVERHEAD_BYTES = 200
_MAX_LEAPS = 16
_MAX_PENDING = 1 << 16


@dataclass(slots=True)
class Piece:
    """A datagram's consecutive messages, or one other packet. That has no run, and `first` is past `last`."""

    line: int
    time_ns: int
    type: int
    number: int
    first: int
    last: int
    run: Run | None = None
    denials: int = 0  # Of a leap: how often its line has gone on below it.
    asked: bool = False  # Of a leap: a server was asked for what it skipped.

    def agrees_with(self, other: "Piece") -> bool:
        is_copy = self.run is not None and (self.line, self.first, self.last) == (other.line, other.first, other.last)
        return abs(self.first - other.first) <= NEAR and not is_copy


@dataclass(slots=True)
class Hole:
    first: int
    last: int
    opened_ns: int
    overflowed: bool = False  # Its messages came, and did not fit the buffer.
    counted: bool = False
    tried: bool = False  # A request for it has failed.


def weight(run: Run) -> int:
    return len(run.data) + _RUN_OVERHEAD_BYTES


class Session:
    def __init__(self, number: int, time_ns: int, sequence: int = 0) -> None:
        self.number = number
        self.start_ns = self.heard_ns = time_ns
        self.next, self.top = sequence + 1, sequence
        self.pending: list[Run | Hole] = []
        self.pending_bytes = 0
        self.floor = 0  # No hole has reached above this.
        self.leaps: list[Piece] = []
        self.high = [sequence, sequence]  # The highest sequence believed of each line.
        self.wins = [0, 0]
        self.strays = [0, 0]
        self.head: dict[int, bytes] = {}
        self.anchor: Entry | None = None  # The last message given out.
        self.end: int | None = None
        self.successor: Session | None = None
        self.saw_start = False
        self.joined_late = False  # It began while we were not listening.
        self.announced = self.ended = self.closed = False
        self.proven = True  # False after a resume or a long silence, until it is shown to be the one on the lines.
        self.sure_ns = self.proof_sought_ns = 0

    def need_proof(self) -> None:
        if self.proven:
            self.proven, self.sure_ns, self.proof_sought_ns = False, self.heard_ns, 0

    def offer(self, piece: Piece, *, room: bool, wait_ns: int) -> None:
        """Take a piece that a line sent in this session."""
        self.heard_ns = max(self.heard_ns, piece.time_ns)
        if piece.first <= self.top + 1:
            if self.leaps and piece.last >= self.high[piece.line]:
                self._deny_leaps(piece, wait_ns)
            self._accept(piece, room)
            self._accept_leaps(0, room)
            return
        agreeing = [leap.first for leap in self.leaps if leap.agrees_with(piece)]
        self.leaps.append(piece)
        if agreeing:
            self._accept_leaps(min(max(agreeing), piece.first), room)
        elif len(self.leaps) > _MAX_LEAPS:
            self.strays[self.leaps.pop(0).line] += 1

    def offer_fill(self, run: Run) -> None:
        if run.first <= self.top + 1:
            self.add(run, 0, room=True)
            self._accept_leaps(0, room=True)

    def believe_leaps(self) -> None:
        """No second packet will come. Believe those that are near, and that their line did not contradict."""
        for leap in self.leaps:
            if leap.denials or leap.first > self.top + NEAR:
                self.strays[leap.line] += 1
        self.leaps = [leap for leap in self.leaps if not leap.denials and leap.first <= self.top + NEAR]
        self._accept_leaps(self.top + NEAR, room=True)

    def claim(self, sequence: int, time_ns: int, *, overflowed: bool = False) -> None:
        """Every message up to `sequence` exists."""
        if sequence <= self.top:
            return
        last = self.pending[-1] if self.pending else None
        if isinstance(last, Hole) and (overflowed or last.overflowed or len(self.pending) > _MAX_PENDING):
            last.last = sequence
            last.overflowed |= overflowed
        else:
            self.pending.append(Hole(self.top + 1, sequence, time_ns, overflowed))
        self.top = self.floor = sequence

    def add(self, run: Run, time_ns: int, *, room: bool) -> int:
        """Keep what is new in a run that starts no later than just past `top`. Returns how many messages that is."""
        added = self._fill_holes(run, room) if run.first <= self.floor and run.last >= self.next else 0
        if run.last > self.top and not room:
            self.claim(run.last, time_ns, overflowed=True)
        elif run.last > self.top:
            added += run.last - self.top
            self.pending.append(self._kept(run, self.top + 1, run.last))
            self.top = run.last
        return added

    def compare(self, run: Run) -> bool | None:
        """Whether the run has this session's bytes; None if none of its sequences is remembered."""
        if run.first > HEAD:
            return None
        pairs = [
            (self.head[entry.sequence], entry.message) for entry in entries(run.data) if entry.sequence in self.head
        ]
        return all(ours == theirs for ours, theirs in pairs) if pairs else None

    def hole_at(self, sequence: int) -> Hole | None:
        """The first hole at or past `sequence`."""
        index = bisect_left(self.pending, sequence, key=attrgetter("last"))
        return next((item for item in self.pending[index : index + 64] if isinstance(item, Hole)), None)

    @property
    def front_hole(self) -> Hole | None:
        return self.pending[0] if self.pending and isinstance(self.pending[0], Hole) else None

    def pop_runs(self) -> list[Run]:
        """The runs before the first hole."""
        runs: list[Run] = []
        for item in self.pending:
            if isinstance(item, Hole):
                break
            runs.append(item)
            self.pending_bytes -= weight(item)
        if runs:
            del self.pending[: len(runs)]
            self.next, self.anchor = runs[-1].last + 1, runs[-1].last_entry
        return runs

    def pop_hole(self) -> Hole:
        hole = self.pending.pop(0)
        assert isinstance(hole, Hole)
        self.next = hole.last + 1
        return hole

    def drop_pending(self) -> None:
        self.pending, self.leaps, self.pending_bytes, self.top = [], [], 0, self.next - 1

    def _accept(self, piece: Piece, room: bool) -> None:
        self.high[piece.line] = max(self.high[piece.line], piece.last)
        self.claim(piece.first - 1, piece.time_ns)
        if piece.run:
            self.wins[piece.line] += self.add(piece.run, piece.time_ns, room=room)
        elif piece.type == mach.END_OF_SESSION and piece.last == self.top:
            self.end = piece.last

    def _accept_leaps(self, up_to: int, room: bool) -> None:
        """Those that start by `up_to`, and then those that follow on, the earliest copy first."""
        while self.leaps:
            reached = [leap for leap in self.leaps if leap.first <= self.top + 1]
            leap = reached[0] if reached else min(self.leaps, key=attrgetter("first"))
            if leap.first > max(up_to, self.top + 1):
                return
            self.leaps.remove(leap)
            if not reached:  # The hole opened with the first piece that showed it.
                later = [other.time_ns for other in self.leaps if other.first - leap.first <= NEAR]
                self.claim(leap.first - 1, min([leap.time_ns, *later]))
                self.leaps = sorted([leap, *self.leaps], key=attrgetter("time_ns"))
            else:
                self._accept(leap, room)

    def _deny_leaps(self, piece: Piece, wait_ns: int) -> None:
        for leap in [leap for leap in self.leaps if piece.last + 1 < leap.first]:
            leap.denials += leap.line == piece.line
            age_ns = piece.time_ns - leap.time_ns
            if leap.denials >= (2 if age_ns > wait_ns else 8) or age_ns > wait_ns + SECOND:
                self.leaps.remove(leap)
                self.strays[leap.line] += 1

    def _fill_holes(self, run: Run, room: bool) -> int:
        added = 0
        index = bisect_left(self.pending, run.first, key=attrgetter("last"))
        while index < len(self.pending) and (hole := self.pending[index]).first <= run.last:
            parts: list[Run | Hole] = [hole]
            if isinstance(hole, Hole) and room:
                kept = self._kept(run, hole.first, hole.last)
                added += kept.last - kept.first + 1
                before = Hole(hole.first, kept.first - 1, hole.opened_ns, hole.overflowed, hole.counted, hole.tried)
                hole.first = kept.last + 1
                parts = [part for part in (before, kept, hole) if part.first <= part.last]
                self.pending[index : index + 1] = parts
            index += len(parts)
        return added

    def _kept(self, run: Run, first: int, last: int) -> Run:
        if run.first < first or run.last > last:
            run = run.cut(first, last)
        if run.first <= HEAD:
            self.head.update((entry.sequence, entry.message) for entry in entries(run.cut(1, HEAD).data))
        self.pending_bytes += weight(run)
        return run
