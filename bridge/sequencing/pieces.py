"""A datagram's packets as pieces.

A piece is a datagram's consecutive messages, or one start, end or heartbeat. Packets of session 0 and of unknown types
give none.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from bridge.sequencing.steps import SECOND
from bridge.wire import mach
from bridge.wire.batch import Run, datagram_at, pack_entry


@dataclass(slots=True, eq=False)
class Piece:
    """A datagram's consecutive messages, or one other packet. That has no run, and `first` is just past `last`."""

    line: int
    time_ns: int
    type: int
    number: int  # Of its session.
    first: int
    last: int
    run: Run | None = None

    @property
    def is_start(self) -> bool:
        return self.type == mach.START_OF_SESSION

    @property
    def is_end(self) -> bool:
        return self.type == mach.END_OF_SESSION

    @property
    def lowest(self) -> int:
        """The lowest sequence that it speaks of."""
        return min(self.first, self.last)

    def repeats(self, other: "Piece") -> bool:
        """A piece that was gathered has the messages of several."""
        is_within = self.run and other.run and other.first <= self.first <= self.last <= other.last
        return bool(is_within) or self.is_copy_of(other)

    def is_copy_of(self, other: "Piece") -> bool:
        """Heartbeats repeat a sequence, but a second apart."""
        if (self.type, self.first, self.last) != (other.type, other.first, other.last):
            return False
        return self.type != mach.HEARTBEAT or abs(self.time_ns - other.time_ns) < SECOND // 2


def heartbeat(line: int, time_ns: int, number: int, last: int) -> Piece:
    return Piece(line, time_ns, mach.HEARTBEAT, number, last + 1, last)


def pieces(line: int, time_ns: int, stamp_ns: int, packets: list[mach.Packet]) -> Iterator[Piece]:
    """`stamp_ns` is the messages' receive time. Packets of session 0, and of unknown types, are left out."""
    index = 0
    while index < len(packets):
        kind, number, first, _ = packets[index]
        packed: list[bytes] = []
        while index < len(packets) and packets[index][:3] == (mach.MESSAGE, number, first + len(packed)):
            packed.append(pack_entry(first + len(packed), stamp_ns, line, packets[index].message))
            index += 1
        index += not packed
        if number == 0:
            continue
        if packed and first:
            yield Piece(line, time_ns, kind, number, first, first + len(packed) - 1, Run.of(first, packed))
        elif kind in (mach.HEARTBEAT, mach.END_OF_SESSION):
            yield Piece(line, time_ns, kind, number, first + 1, first)
        elif kind == mach.START_OF_SESSION:
            yield Piece(line, time_ns, kind, number, 1, 0)


def gather(
    batch: bytes, offset: int, number: int, first: int, most: int, window_ns: int
) -> tuple[int, int, int, bytes, int, bytes]:
    """Join the datagrams with which the line at `offset` goes on in order from `first`, up to about `most` messages.

    Returns the offset after them; their count; their last sequence; their entries, and the last one's offset; and the
    other line's datagrams that came between them, as a batch. The compiled module has a twin of this function.
    """
    since_ns, line, _, _ = datagram_at(batch, offset)
    end, datagrams, kept, packed, others = offset, 0, 0, list[bytes](), list[bytes]()
    while offset < len(batch) and len(packed) < most:
        time_ns, index, payload, after = datagram_at(batch, offset)
        if not 0 <= time_ns - since_ns <= window_ns:
            break
        if index == line:
            packets, whole = mach.unpack(payload)
            expected = [(mach.MESSAGE, number, first + len(packed) + n) for n in range(len(packets))]
            if not (packets and whole) or [packet[:3] for packet in packets] != expected:
                break
            packed += (pack_entry(packet.sequence, time_ns, line, packet.message) for packet in packets)
            end, datagrams, kept = after, datagrams + 1, len(others)
        else:
            others.append(batch[offset:after])
        offset = after
    tail = sum(map(len, packed[:-1]))
    return end, datagrams, first + len(packed) - 1, b"".join(packed), tail, b"".join(others[:kept])
