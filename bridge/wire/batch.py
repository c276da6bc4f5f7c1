"""The two flat formats in which traffic moves through the bridge, so that no step needs an object a message.

A *batch* is one channel's datagrams in order of arrival. A *run* is messages, each with its sequence,
receive time and source.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

LINE_A, LINE_B, GAP_FILL, REFRESH = range(4)

DATAGRAM_HEADER = struct.Struct("<qHH")  # receive time, length, line
_ENTRY = struct.Struct("<QqHB")  # sequence, receive time, length, source
SMALLEST_ENTRY_BYTES = _ENTRY.size


def pack_datagram(time_ns: int, line: int, payload: bytes) -> bytes:
    """One datagram of a batch. Joined, these are the batch."""
    return DATAGRAM_HEADER.pack(time_ns, len(payload), line) + payload


def datagram_at(batch: bytes, offset: int) -> tuple[int, int, bytes, int]:
    """The receive time, line and payload at `offset`, and the next datagram's offset."""
    time_ns, length, line = DATAGRAM_HEADER.unpack_from(batch, offset)
    start = offset + DATAGRAM_HEADER.size
    return time_ns, line, batch[start : start + length], start + length


class Entry(NamedTuple):
    sequence: int
    time_ns: int
    source: int
    message: bytes


def pack_entry(sequence: int, time_ns: int, source: int, message: bytes) -> bytes:
    return _ENTRY.pack(sequence, time_ns, len(message), source) + message


def entry_at(data: bytes, offset: int) -> Entry:
    sequence, time_ns, length, source = _ENTRY.unpack_from(data, offset)
    start = offset + _ENTRY.size
    return Entry(sequence, time_ns, source, data[start : start + length])


def entries(data: bytes) -> Iterator[Entry]:
    offset = 0
    while offset < len(data):
        entry = entry_at(data, offset)
        offset += _ENTRY.size + len(entry.message)
        yield entry


@dataclass(slots=True)
class Run:
    """The messages `first` to `last`, with none missing. `tail` is the offset of the last one's entry."""

    first: int
    last: int
    data: bytes
    tail: int

    @classmethod
    def of(cls, first: int, packed: list[bytes]) -> "Run":
        data = b"".join(packed)
        return cls(first, first + len(packed) - 1, data, len(data) - len(packed[-1]))

    @property
    def source(self) -> int:
        """Of the first message. A run from a gap fill has no other."""
        return self.data[_ENTRY.size - 1]

    @property
    def first_entry(self) -> Entry:
        return entry_at(self.data, 0)

    @property
    def last_entry(self) -> Entry:
        return entry_at(self.data, self.tail)

    @property
    def ending(self) -> "Run":
        """The last message alone."""
        return Run(self.last, self.last, self.data[self.tail :], 0)

    def cut(self, first: int, last: int) -> "Run":
        """The part from `first` to `last`, which must overlap this run."""
        first, last = max(first, self.first), min(last, self.last)
        start = self._skip(0, first - self.first)
        tail = self.tail if last == self.last else self._skip(start, last - first)
        return Run(first, last, self.data[start : self._skip(tail, 1)], tail - start)

    def _skip(self, offset: int, count: int) -> int:
        for _ in range(count):
            offset += _ENTRY.size + _ENTRY.unpack_from(self.data, offset)[2]
        return offset
