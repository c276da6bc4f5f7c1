"""The clock of a replay."""

import time
from datetime import timedelta

from bridge.client.times import nanoseconds
from bridge.feeds.calendar import eastern_date


class Pace:
    """Records are as far apart as their event times, divided by `speed`. A day's first record is never waited for."""

    def __init__(self, speed: float) -> None:
        self._speed = speed
        self._origin_ns, self._origin_s = 0, 0.0  # The event time of that first record, and when it fell due.
        self._midnight_ns = 0

    def early_s(self, event_time_ns: int) -> float:
        """How long the next record, which has this time, must still wait."""
        if event_time_ns >= self._midnight_ns:
            self._origin_ns, self._origin_s = event_time_ns, time.monotonic()
            self._midnight_ns = nanoseconds(str(eastern_date(event_time_ns) + timedelta(days=1)))
        return (event_time_ns - self.time_ns()) / 1e9 / self._speed

    def time_ns(self) -> int:
        """The event time that the replay has reached, or 0 before its first record."""
        return self._origin_ns and self._origin_ns + int((time.monotonic() - self._origin_s) * self._speed * 1e9)
