"""The two kinds of time that a channel is told. The driver says how each is read, so a simulation can supply both."""

from collections.abc import Callable

from bridge.sequencing.steps import MILLISECOND

# The sequencer takes a time of 0 to mean "never", so steady time must be far from 0 even just after a boot.
_STEADY_BASE_NS = 10**18
_LEAST_STEP_NS = MILLISECOND


class Clock:
    """Every wait runs on `now_ns`, which is *steady* time: it never jumps, and means nothing outside this process.

    Wall time is only for stamps and dates. It is steady time plus `offset_ns`, which changes when the clock is set.
    """

    def __init__(self, monotonic_ns: Callable[[], int], wall_ns: Callable[[], int]) -> None:
        self._read_monotonic, self._read_wall = monotonic_ns, wall_ns
        self.now_ns = monotonic_ns() + _STEADY_BASE_NS
        self.offset_ns = wall_ns() - self.now_ns
        self.read()

    @property
    def wall_ns(self) -> int:
        return self.now_ns + self.offset_ns

    def read(self) -> int:
        """Bring `now_ns` up to date, and return it."""
        self.now_ns = self._read_monotonic() + _STEADY_BASE_NS
        offset_ns = self._read_wall() - self.now_ns
        # A thread that was interrupted between the two readings sees a step where there was none.
        if abs(offset_ns - self.offset_ns) > _LEAST_STEP_NS > self._read_monotonic() + _STEADY_BASE_NS - self.now_ns:
            self.offset_ns = offset_ns
        return self.now_ns
