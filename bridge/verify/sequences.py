"""Sets of sequences whose size follows their holes, and arithmetic on ranges in rising order."""

import heapq
import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from operator import attrgetter

_SHIFT = 12
_BLOCK = 1 << _SHIFT
_START = attrgetter("start")


class SequenceSet:
    """A block that is partly filled has a bitmap. Once it is full it joins a range, so memory follows the holes."""

    def __init__(self) -> None:
        self._bitmaps: dict[int, bytearray] = {}
        self._counts: dict[int, int] = {}
        self._full: list[range] = []

    def add(self, sequence: int) -> bool:
        """Returns False if the sequence was there already. Sequences start at 1."""
        block, bit = (sequence - 1) >> _SHIFT, (sequence - 1) & (_BLOCK - 1)
        bitmap = self._bitmaps.get(block)
        if bitmap is None:
            index = bisect_right(self._full, sequence, key=_START)
            if index and sequence in self._full[index - 1]:
                return False
            bitmap = self._bitmaps[block] = bytearray(_BLOCK // 8)
            self._counts[block] = 0
        mask = 1 << (bit & 7)
        if bitmap[bit >> 3] & mask:
            return False
        bitmap[bit >> 3] |= mask
        count = self._counts[block] = self._counts[block] + 1
        if count == _BLOCK:
            self._retire(block)
        return True

    def _retire(self, block: int) -> None:
        del self._bitmaps[block], self._counts[block]
        filled = range(block * _BLOCK + 1, (block + 1) * _BLOCK + 1)
        index = bisect_right(self._full, filled.start, key=_START)
        near = slice(max(index - 1, 0), index + 1)
        self._full[near] = union(self._full[near], [filled])

    def ranges(self) -> Iterator[range]:
        return union(self._full, self._partial_ranges())

    def _partial_ranges(self) -> Iterator[range]:
        for block, bitmap in sorted(self._bitmaps.items()):
            first = block * _BLOCK + 1
            for ones in re.finditer("1+", f"{int.from_bytes(bitmap, 'little'):b}"[::-1]):
                yield range(first + ones.start(), first + ones.end())


def union(*sources: Iterable[range]) -> Iterator[range]:
    held = None
    for piece in filter(None, heapq.merge(*sources, key=_START)):
        if held and piece.start <= held.stop:
            held = range(held.start, max(held.stop, piece.stop))
        else:
            if held:
                yield held
            held = piece
    if held:
        yield held


def overlap(left: Iterable[range], right: Iterable[range]) -> Iterator[range]:
    others = iter(right)
    other = next(others, None)
    for piece in left:
        while other is not None:
            if shared := range(max(piece.start, other.start), min(piece.stop, other.stop)):
                yield shared
            if other.stop > piece.stop:
                break
            other = next(others, None)


def holes(pieces: Iterable[range], within: range) -> Iterator[range]:
    start = within.start
    for piece in overlap(pieces, [within]):
        if start < piece.start:
            yield range(start, piece.start)
        start = piece.stop
    if start < within.stop:
        yield range(start, within.stop)
