"""The two things that the caller is handed: steps, and the time at which to call again.

Steps go out in the order in which they were put in. While too many wait for Kafka, the servers wait too. A capture's
clock that steps back does not lengthen the waits in progress, and its end ends every wait.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from bridge.sequencing.steps import NEVER, Filled, Refreshed, Step
from bridge.wire.batch import Run
from bridge.wire.sesm import RefreshAnswers

_OVERHEAD_BYTES = 200
_MAX_BACKLOG_BYTES = 4 << 20


def weight(item: object) -> int:
    """About how much memory a step takes."""
    if isinstance(item, Run):
        return len(item.data) + _OVERHEAD_BYTES
    return len(item.entries) + _OVERHEAD_BYTES if isinstance(item, RefreshAnswers) else _OVERHEAD_BYTES


class Outbox:
    def __init__(self, buffer_bytes: int) -> None:
        self.steps: deque[Step] = deque()
        self.size_bytes = 0
        self._backlog_bytes = min(buffer_bytes // 4, _MAX_BACKLOG_BYTES)

    @property
    def is_backed_up(self) -> bool:
        """Whether the servers must wait for Kafka."""
        return self.size_bytes >= self._backlog_bytes

    @property
    def has_recovered_steps(self) -> bool:
        """Whether the end of a fill, or any of a refresh, is still to be taken."""
        return not {Filled, Refreshed, RefreshAnswers}.isdisjoint(map(type, self.steps))

    def put(self, step: Step) -> None:
        self.steps.append(step)
        self.size_bytes += weight(step)

    def take(self) -> Step | None:
        if not self.steps:
            return None
        step = self.steps.popleft()
        self.size_bytes -= weight(step)
        return step


class Alarm:
    """Every wait is tested through `due`, so none can be left without a wake-up."""

    def __init__(self) -> None:
        self.now_ns = 0
        self.deadline_ns = NEVER
        self.is_final = False  # No more packets will come, so every wait is over.
        self.shift_ns = 0  # How far a capture's clock has stepped back. Times here have it added, so they only rise.

    @property
    def stamp_ns(self) -> int:
        return self.now_ns - self.shift_ns

    @contextmanager
    def ending_every_wait(self) -> Iterator[None]:
        was_final, self.is_final = self.is_final, True
        yield
        self.is_final = was_final

    def due(self, time_ns: int) -> bool:
        """Whether the time has come. If not, the caller is woken for it."""
        if self.now_ns < time_ns < self.deadline_ns:
            self.deadline_ns = time_ns
        return self.now_ns >= time_ns or self.is_final
