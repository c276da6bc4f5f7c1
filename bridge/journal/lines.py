"""One channel's recorded lines, as batches of datagrams on steady time."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import filterfalse
from pathlib import Path
from typing import NamedTuple

from bridge.journal.pcapng import count_lines, to_batch
from bridge.journal.reader import ChunkReader
from bridge.journal.segments import LINES, Segment, segments_in
from bridge.wire import mach
from bridge.wire.batch import datagram_at, pack_datagram


class Batch(NamedTuple):
    data: bytes
    first_ns: int
    last_ns: int
    follows_break: bool

    def since(self, time_ns: int) -> "Batch":
        """From the first datagram that came at this time or later, if one did."""
        first = next((one for one in datagrams(self.data) if one.time_ns >= time_ns), None)
        return self._replace(data=self.data[first.offset :], first_ns=first.time_ns) if first else self


class Datagram(NamedTuple):
    time_ns: int
    line: int
    payload: bytes
    offset: int

    @property
    def position(self) -> tuple[int, int]:
        """Its first packet's session number and sequence."""
        if len(self.payload) < mach.HEADER.size:
            return 0, 0
        sequence, _, _, number = mach.HEADER.unpack_from(self.payload)
        return number, sequence


def datagrams(batch: bytes) -> Iterator[Datagram]:
    offset = 0
    while offset < len(batch):
        time_ns, line, payload, end = datagram_at(batch, offset)
        yield Datagram(time_ns, line, payload, offset)
        offset = end


class RecordedLines:
    """`offset_ns` is taken from the journal's wall times, so every time here is a steady one."""

    def __init__(self, directory: Path, destinations: bytes, offset_ns: int) -> None:
        self.directory, self.destinations, self.offset_ns = directory, destinations, offset_ns
        self.count = count_lines(destinations)
        self.chunks_read = 0  # By all its readers. While this grows, the disk answers.

    def segments_begun_by(self, time_ns: int) -> list[Segment]:
        """Up to the one that holds this time."""
        segments = segments_in(self.directory, LINES)
        while segments and segments[-1].first_ns > time_ns + self.offset_ns:
            segments.pop()
        return segments

    def reader_at(self, time_ns: int) -> "LineReader":
        segments = self.segments_begun_by(time_ns)
        return LineReader(self, segments[-1].serial if segments else 0, time_ns)


class LineReader:
    """It starts at the first segment from `serial` on, and steps over the batches that ended before `since_ns`."""

    def __init__(self, lines: RecordedLines, serial: int = 0, since_ns: int = 0) -> None:
        self.put_back: deque[Batch] = deque()  # These are read first.
        self.chunks = ChunkReader(lines.directory, LINES, serial, since_ns and since_ns + lines.offset_ns)
        self._lines, self._is_broken = lines, False
        self._is_unwanted: Callable[[Datagram], bool] = bool
        self._sifts_until_ns = 0

    def leave_out(self, is_unwanted: Callable[[Datagram], bool], until_ns: int) -> None:
        self._is_unwanted, self._sifts_until_ns = is_unwanted, until_ns

    def read(self) -> Batch | None:
        """None at the journal's present end."""
        while (batch := self._read_whole()) and batch.first_ns <= self._sifts_until_ns:
            if kept := list(filterfalse(self._is_unwanted, datagrams(batch.data))):
                data = b"".join(pack_datagram(*one[:3]) for one in kept)
                follows_break, self._is_broken = batch.follows_break or self._is_broken, False
                return Batch(data, kept[0].time_ns, batch.last_ns, follows_break)
            self._is_broken |= batch.follows_break
        return batch

    def _read_whole(self) -> Batch | None:
        if self.put_back:
            return self.put_back.popleft()
        lines = self._lines
        for chunk in self.chunks:
            lines.chunks_read += 1
            data, last_ns = to_batch(chunk.data, lines.destinations, lines.offset_ns), chunk.last_ns - lines.offset_ns
            follows_break, self._is_broken = self._is_broken or chunk.follows_break, not data
            if data:
                last_ns = max(one.time_ns for one in datagrams(data)) if chunk.is_cut else last_ns
                return Batch(data, datagram_at(data, 0)[0], last_ns, follows_break)
        return None

    def until(self, time_ns: int) -> Iterator[Batch]:
        """The batches that began by then."""
        for batch in iter(self.read, None):
            if batch.first_ns > time_ns:
                self.put_back.appendleft(batch)
                return
            yield batch
