"""A datagram's packets as pieces, and when one piece bears out another.

Two pieces agree if their sequences are near, and one is not a copy of the other: a network can double a stray.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from bridge.sequencing.steps import SECOND
from bridge.wire import mach
from bridge.wire.batch import Run, pack_entry

NEAR = 10_000


@dataclass(slots=True, eq=False)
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
    same: bool | None = None  # Of a doubt: whether it has its session's bytes, if that is known.

    @property
    def is_start(self) -> bool:
        return self.type == mach.START_OF_SESSION

    def is_copy_of(self, other: "Piece") -> bool:
        """Heartbeats repeat a sequence, but a second apart."""
        if (self.type, self.first, self.last) != (other.type, other.first, other.last):
            return False
        return self.type != mach.HEARTBEAT or abs(self.time_ns - other.time_ns) < SECOND // 2

    def agrees_with(self, other: "Piece") -> bool:
        return abs(self.first - other.first) <= NEAR and not self.is_copy_of(other)


def pieces(line: int, time_ns: int, packets: list[mach.Packet]) -> Iterator[Piece]:
    """Packets of session 0, and of unknown types, are left out."""
    index = 0
    while index < len(packets):
        kind, number, first, _ = packets[index]
        packed: list[bytes] = []
        while index < len(packets) and packets[index][:3] == (mach.MESSAGE, number, first + len(packed)):
            packed.append(pack_entry(first + len(packed), time_ns, line, packets[index].message))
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
