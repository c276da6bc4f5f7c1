"""Telling by their bytes whether two sources carry the same session.

Messages carry nanoseconds, so no two channels or sessions have the same one at the same sequence. System Time is the
exception: it is the same on every channel, so it can show a difference, but never a match.
"""

from array import array
from collections.abc import Iterable
from enum import IntEnum

from bridge.wire.batch import Entry, Run, entries

_SYSTEM_TIME = b"1"  # Its type byte, on every feed.
_SLOTS = 1 << 14
_SAMPLE_EVERY = 256


class Verdict(IntEnum):
    """The verdict on several messages is the highest of theirs."""

    UNKNOWN = 0
    SAME = 1
    DIFFERENT = 2


def is_distinctive(message: bytes) -> bool:
    return not message.startswith(_SYSTEM_TIME)


def last_distinctive(run: Run) -> Entry | None:
    if is_distinctive((last := run.last_entry).message):
        return last
    return next((entry for entry in reversed(list(entries(run.data))) if is_distinctive(entry.message)), None)


def compare_messages(known: Iterable[Entry], run: Run) -> Verdict:
    ours = {entry.sequence: entry.message for entry in known if run.first <= entry.sequence <= run.last}
    theirs = [entry for entry in entries(run.data) if entry.sequence in ours] if ours else []
    return max((_verdict(one.message, one.message == ours[one.sequence]) for one in theirs), default=Verdict.UNKNOWN)


def _verdict(message: bytes, is_equal: bool) -> Verdict:
    if not is_equal:
        return Verdict.DIFFERENT
    return Verdict.SAME if is_distinctive(message) else Verdict.UNKNOWN


class Digests:
    """A session's memory: its last 16,384 messages, its first 256, and every 256th of its last four million.

    Both methods take a run's data. The compiled module has a twin of this class.
    """

    def __init__(self) -> None:
        self._sequences, self._digests = (array("q", bytes(8 * (2 * _SLOTS + _SAMPLE_EVERY))) for _ in range(2))

    def remember(self, data: bytes) -> None:
        for sequence, _, _, message in entries(data):
            if self._sequences[slot := _slot_of(sequence)] < sequence:
                self._sequences[slot], self._digests[slot] = sequence, hash(message)

    def compare(self, data: bytes) -> int:
        verdict = Verdict.UNKNOWN
        for sequence, _, _, message in entries(data):
            if self._sequences[slot := _slot_of(sequence)] == sequence:
                verdict = max(verdict, _verdict(message, self._digests[slot] == hash(message)))
        return verdict


def _slot_of(sequence: int) -> int:
    if sequence < _SAMPLE_EVERY:
        return 2 * _SLOTS + sequence
    return sequence % _SLOTS if sequence % _SAMPLE_EVERY else _SLOTS + sequence // _SAMPLE_EVERY % _SLOTS
