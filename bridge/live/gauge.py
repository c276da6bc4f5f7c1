"""Measuring how hard a worker works, for `bridge.channel.load`."""

import os
import time
from collections.abc import Iterable
from contextlib import suppress

from bridge.channel.load import WINDOW_NS, WorkerLoad
from bridge.live.channel import LiveChannel


class LoadGauge:
    """It must be made and used on the worker's loop."""

    def __init__(self, load: WorkerLoad, now_ns: int) -> None:
        self.received_bytes = 0  # In this window.
        self._load, self._statistics = load, -1
        with suppress(OSError):  # Some kernels keep none. Then only the CPU that is used counts.
            self._statistics = os.open("/proc/thread-self/schedstat", os.O_RDONLY)
        self._began_ns, self._busy_ns = now_ns, self._read_busy_ns()

    def is_due(self, now_ns: int) -> bool:
        return now_ns >= self._began_ns + WINDOW_NS

    def end_window(self, now_ns: int, channels: Iterable[LiveChannel]) -> None:
        busy_ns, active = self._read_busy_ns(), [one for one in channels if one.life.policy.has_traffic(now_ns)]
        self._load.note_window(
            now_ns - self._began_ns,
            busy_ns=busy_ns - self._busy_ns,
            received_bytes=self.received_bytes,
            active_channels=len(active),
            busy_urgent_channels=sum(one.is_urgent and one.life.is_busy for one in active),
        )
        self._began_ns, self._busy_ns, self.received_bytes = now_ns, busy_ns, 0

    def _read_busy_ns(self) -> int:
        """The CPU time of all the process's threads, and the time for which the loop has waited for a core."""
        waited_ns = int(os.pread(self._statistics, 100, 0).split()[1]) if self._statistics >= 0 else 0
        return time.process_time_ns() + waited_ns
