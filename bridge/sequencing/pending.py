"""One session's messages that cannot go out yet, and the holes between them.

`items` covers every sequence from `next` to `top`, in order, as runs and holes. The first copy of a message wins.
What does not fit the buffer becomes a hole, and is fetched again.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import attrgetter

from bridge.sequencing.digests import last_distinctive
from bridge.sequencing.outbox import weight
from bridge.wire.batch import Entry, Run, pack_entry

_MAX_ITEMS = 1 << 16
_LAST = attrgetter("last")


@dataclass(slots=True)
class Hole:
    first: int
    last: int
    opened_ns: int
    overflowed: bool = False  # Its messages came, and did not fit the buffer.
    excused_ns: int = 0  # How much of the time since it opened does not count against recovery.


class Pending:
    def __init__(self, sequence: int = 0, anchor: Entry | None = None) -> None:
        self.next, self.top = sequence + 1, sequence
        self.items: list[Run | Hole] = []
        self.size_bytes = 0
        self.floor = 0  # No hole has reached above this.
        self._last_out = deque([Run.of(anchor.sequence, [pack_entry(*anchor)])] if anchor else [], maxlen=2)

    @property
    def anchor(self) -> Entry | None:
        """The last message given out, or the one before it if that says more of its session."""
        if not self._last_out:
            return None
        return next(filter(None, map(last_distinctive, reversed(self._last_out))), self._last_out[-1].last_entry)

    @property
    def sample(self) -> Entry | None:
        """A distinctive message that is still to go out."""
        return next(filter(None, (last_distinctive(item) for item in self.items if isinstance(item, Run))), None)

    @property
    def front_hole(self) -> Hole | None:
        return self.items[0] if self.items and isinstance(self.items[0], Hole) else None

    def holes(self) -> Iterator[Hole]:
        return (item for item in self.items if isinstance(item, Hole))

    def hole_within(self, first: int, last: int) -> Hole | None:
        for index in range(bisect_left(self.items, first, key=_LAST), len(self.items)):
            if (item := self.items[index]).first > last:
                break
            if isinstance(item, Hole):
                return item
        return None

    def extend(self, sequence: int, time_ns: int, *, overflowed: bool = False) -> None:
        """Every message up to `sequence` exists."""
        if sequence <= self.top:
            return
        last = self.items[-1] if self.items else None
        if isinstance(last, Hole) and (overflowed or last.overflowed or len(self.items) > _MAX_ITEMS):
            last.last = sequence
            last.overflowed |= overflowed
        else:
            self.items.append(Hole(self.top + 1, sequence, time_ns, overflowed))
        self.top = self.floor = sequence

    def add(self, run: Run, time_ns: int, *, room: bool) -> int:
        """Keep what is new in a run that starts no later than just past `top`. Returns how many messages that is."""
        added = self._fill_holes(run) if room and run.first <= self.floor and run.last >= self.next else 0
        if run.last > self.top and not room:
            self.extend(run.last, time_ns, overflowed=True)
        elif run.last > self.top:
            added += run.last - self.top
            self.items.append(self._kept(run, self.top + 1, run.last))
            self.top = run.last
        return added

    def pop_runs(self) -> list[Run]:
        """The runs before the first hole."""
        runs: list[Run] = []
        for item in self.items:
            if isinstance(item, Hole):
                break
            runs.append(item)
            self.size_bytes -= weight(item)
        if runs:
            del self.items[: len(runs)]
            self.next = runs[-1].last + 1
            self._last_out += runs
        return runs

    def pop_hole(self) -> Hole:
        hole = self.items.pop(0)
        assert isinstance(hole, Hole)
        self.next = hole.last + 1
        return hole

    def clear(self) -> list[Run]:
        runs = [item for item in self.items if isinstance(item, Run)]
        self.items, self.size_bytes, self.top = [], 0, self.next - 1
        return runs

    def _fill_holes(self, run: Run) -> int:
        added = 0
        index = bisect_left(self.items, run.first, key=_LAST)
        while index < len(self.items) and (hole := self.items[index]).first <= run.last:
            parts: list[Run | Hole] = [hole]
            if isinstance(hole, Hole):
                kept = self._kept(run, hole.first, hole.last)
                added += kept.last - kept.first + 1
                before = replace(hole, last=kept.first - 1)
                hole.first = kept.last + 1
                parts = [part for part in (before, kept, hole) if part.first <= part.last]
                self.items[index : index + 1] = parts
            index += len(parts)
        return added

    def _kept(self, run: Run, first: int, last: int) -> Run:
        if run.first < first or run.last > last:
            run = run.cut(first, last)
        self.size_bytes += weight(run)
        return run
