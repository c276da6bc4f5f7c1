"""What servers sent for holes in both lines: its chunks in the journal, and finding the ones that a hole needs.

Two sessions can have one number, so a fill is used only if its bytes, or those of the message before it, are the
session's. A fill from a session's start has no such message, and is known by the time at which its session opened.
"""

import struct
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from bridge.journal.reader import ChunkReader
from bridge.journal.segments import FILLS, segments_in
from bridge.sequencing.digests import Verdict
from bridge.sequencing.session import Session
from bridge.sequencing.steps import LONGEST_LAG_NS, MILLISECOND, Fetched
from bridge.wire.batch import Run, entries, entry_at, pack_entry

# The session's number and opening; the run's first and last sequence, and its tail; and the size of the anchor's entry.
_HEAD = struct.Struct("<BqQQII")
_LOOK_AHEAD_BYTES = 8 << 20
_OVERHEAD_BYTES = 500
_BUCKET = 256  # Sequences.


def to_chunk(fetched: Fetched, offset_ns: int) -> tuple[bytes, int]:
    """The chunk, and its wall time. Its entries keep the writer's steady time, which a reader replaces with that."""
    run, anchor = fetched.run, pack_entry(*fetched.anchor) if fetched.anchor else b""
    opened_ns = fetched.session_opened_ns + offset_ns
    head = _HEAD.pack(fetched.mach_session, opened_ns, run.first, run.last, run.tail, len(anchor))
    return head + anchor + run.data, run.first_entry.time_ns + offset_ns


@dataclass(eq=False)
class _Fill:
    fetched: Fetched
    time_ns: int

    @classmethod
    def of(cls, chunk: bytes, time_ns: int, offset_ns: int) -> "_Fill":
        number, opened_ns, first, last, tail, anchor_bytes = _HEAD.unpack_from(chunk)
        anchor = entry_at(chunk, _HEAD.size) if anchor_bytes else None
        run = Run(first, last, chunk[_HEAD.size + anchor_bytes :], tail)
        return cls(Fetched(number, opened_ns - offset_ns, anchor, run), time_ns - offset_ns)

    @property
    def buckets(self) -> range:
        return range(self.fetched.run.first // _BUCKET, self.fetched.run.last // _BUCKET + 1)

    @property
    def size_bytes(self) -> int:
        return len(self.fetched.run.data) + _OVERHEAD_BYTES

    def is_of(self, session: Session) -> bool:
        fetched, compare = self.fetched, session.digests.compare
        verdict = max(compare(fetched.run.data), compare(pack_entry(*fetched.anchor) if fetched.anchor else b""))
        opened_alike = abs(fetched.session_opened_ns - session.opened_ns) < MILLISECOND
        is_matched = verdict == Verdict.SAME or (verdict == Verdict.UNKNOWN and opened_alike)
        return fetched.mach_session == session.number and is_matched

    def part(self, first: int, last: int) -> Run:
        run = self.fetched.run.cut(first, last)
        return replace(run, data=b"".join(pack_entry(one[0], self.time_ns, *one[2:]) for one in entries(run.data)))


class RecordedFills:
    """Holes must be asked about in their order. A fill came after its hole, so it reads ahead, within a limit."""

    def __init__(self, directory: Path, offset_ns: int, since_ns: int) -> None:
        since_ns += offset_ns - LONGEST_LAG_NS
        serial = max((one.serial for one in segments_in(directory, FILLS) if one.first_ns <= since_ns), default=0)
        self._chunks, self._offset_ns = ChunkReader(directory, FILLS, serial, since_ns), offset_ns
        self._held: deque[_Fill] = deque()  # In order of arrival.
        self._by_bucket: defaultdict[int, list[_Fill]] = defaultdict(list)
        self._size_bytes = 0

    def within(self, session: Session, first: int, last: int, time_ns: int) -> Iterator[Run]:
        """The session's messages from `first` to `last`, as far as they were recorded. The lines are at `time_ns`.

        The caller has the session remember each run before it takes the next, whose anchor is in that one.
        """
        while first <= last and (fill := self._next(session, first, last, time_ns)):
            yield (run := fill.part(first, last))
            first = run.last + 1

    def _next(self, session: Session, first: int, last: int, time_ns: int) -> _Fill | None:
        def fits(fill: _Fill) -> bool:
            return fill.fetched.run.first <= last and first <= fill.fetched.run.last and fill.is_of(session)

        def is_spent(fill: _Fill) -> bool:
            is_passed = fill.fetched.mach_session == session.number and fill.fetched.run.last < first
            return fill.time_ns < time_ns - LONGEST_LAG_NS or (is_passed and self._size_bytes >= _LOOK_AHEAD_BYTES)

        while True:
            near = self._by_bucket.get(first // _BUCKET, ())
            if fill := next((one for one in near if one.fetched.run.first <= first and fits(one)), None):
                return fill
            while self._held and is_spent(self._held[0]):
                self._forget_oldest()
            if self._size_bytes >= _LOOK_AHEAD_BYTES or not self._read():
                break
        buckets = [self._by_bucket.get(one, []) for one in range(first // _BUCKET, last // _BUCKET + 1)[:64]]
        later = self._held if last - first >= 63 * _BUCKET else (one for bucket in buckets for one in bucket)
        return min(filter(fits, later), key=lambda one: one.fetched.run.first, default=None)

    def _read(self) -> bool:
        if (chunk := next((one for one in self._chunks if not one.is_cut), None)) is None:
            return False
        self._held.append(fill := _Fill.of(chunk.data, chunk.first_ns, self._offset_ns))
        self._size_bytes += fill.size_bytes
        for bucket in fill.buckets:
            self._by_bucket[bucket].append(fill)
        return True

    def _forget_oldest(self) -> None:
        fill = self._held.popleft()
        self._size_bytes -= fill.size_bytes
        for bucket in fill.buckets:
            self._by_bucket[bucket].remove(fill)
            if not self._by_bucket[bucket]:
                del self._by_bucket[bucket]
