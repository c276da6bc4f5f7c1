"""Which of the reports on a feed's board are of living peers, and which slot is this instance's.

No clocks are compared. A peer is alive while its report keeps changing. One that has just been seen for the first time,
or for the first time since Kafka was away, is only *presumed* to be.
"""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from bridge.fitness.report import Report
from bridge.records.checkpoint import Checkpoint
from bridge.sequencing.steps import SECOND, SILENCE_NS

ALIVE_NS = 5 * SECOND
_RECONNECTING_NS = 10 * SECOND  # A peer may be this much later than we are to find Kafka again.
_ABANDONED_NS = 60 * SECOND


@dataclass(frozen=True)
class Peer:
    report: Report
    is_presumed: bool = False


@dataclass
class _Slot:
    report: Report
    alive_until_ns: int
    is_presumed: bool


class Peers:
    def __init__(self, instance: str, slots: int) -> None:
        self.own_slot: int | None = None  # None while every slot is a living peer's.
        self._instance, self._slots = instance, dict[int, _Slot]()
        first = zlib.crc32(instance.encode())
        self._preference = [(first + step) % slots for step in range(slots)]
        self._has_read = self._was_away = False

    def note_failure(self) -> None:
        """The board could not be read."""
        self._was_away = self._has_read

    def read(self, board: Mapping[int, Report], now_ns: int) -> list[Peer]:
        """`board` has the report in each slot that has one."""
        before, self._slots = self._slots, {}
        for number, report in board.items():
            slot = before.get(number)
            if self._was_away and (slot is None or slot.report == report or slot.report.instance == report.instance):
                self._slots[number] = _Slot(report, now_ns + _RECONNECTING_NS, is_presumed=True)
            elif slot is None or slot.report != report:
                self._slots[number] = _Slot(report, now_ns + ALIVE_NS, is_presumed=not self._has_read)
            else:
                self._slots[number] = slot
        self._has_read, self._was_away = True, False
        others = {number: slot for number, slot in self._slots.items() if slot.report.instance != self._instance}
        living = {number: slot for number, slot in others.items() if now_ns < slot.alive_until_ns}
        if self.own_slot is None or self.own_slot in living:
            free = (number for number in self._preference if number not in living)
            self.own_slot = min(free, key=lambda number: number in others, default=None)
        return newest_of_each(Peer(slot.report, slot.is_presumed) for slot in living.values())

    def abandoned(self, now_ns: int) -> list[int]:
        """The slots to clear, so that a later instance does not wait to see whether their writers are alive."""
        dead = (number for number, slot in self._slots.items() if now_ns > slot.alive_until_ns + _ABANDONED_NS)
        return [number for number in dead if number != self.own_slot]


def newest_of_each(peers: Iterable[Peer]) -> list[Peer]:
    """An instance that has moved to another slot has left an older report behind."""
    return list({peer.report.instance: peer for peer in sorted(peers, key=lambda one: one.report.time_ns)}.values())


def older_releases(checkpoints: Iterable[Checkpoint]) -> list[Report]:
    """They make no report, and count as fit. Their recent checkpoints show that they are alive, and what they hear."""
    heard: dict[str, list[int]] = {}
    for one in (one for one in checkpoints if one.is_of_older_release and one.owner):
        channels = heard.setdefault(one.owner, [])
        channels += [one.channel] * (one.time_ns - one.heard_ns < SILENCE_NS)
    fit = Report(version="older", is_settled=True, is_member=True)
    return [fit.model_copy(update={"instance": owner, "heard": tuple(channels)}) for owner, channels in heard.items()]
