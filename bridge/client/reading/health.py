"""Telling a quiet market from a dead line or bridge, by the checkpoints."""

import time
from collections.abc import Iterable

from bridge.client.reading.selection import Channel
from bridge.client.types import Notice
from bridge.records.checkpoint import Checkpoint

BRIDGE_SILENT_S = 5.0  # A bridge writes a checkpoint every second at least.
_LONGEST_STEP_S = 0.5


class Health:
    """Counts at most half a second between two looks, so that a reader that was busy does not blame the bridge."""

    def __init__(self) -> None:
        self._clock_s, self._last_look = 0.0, time.monotonic()
        self._heard: dict[Channel, tuple[float, str]] = {}  # When the last checkpoint came, and its state.
        self._told: dict[Channel, str] = {}  # The kind of the last notice.

    def heard(self, channel: Channel, checkpoint: Checkpoint) -> None:
        self._heard[channel] = self._clock_s, checkpoint.state

    def changes(self, channels: Iterable[Channel]) -> list[Notice]:
        now = time.monotonic()
        self._clock_s += min(now - self._last_look, _LONGEST_STEP_S)
        self._last_look = now
        notices = []
        for channel in channels:
            if channel in self._heard:
                kind, detail = self._state(*self._heard[channel])
                if kind != self._told.get(channel, "FEED_LIVE"):
                    self._told[channel] = kind
                    notices.append(Notice(*channel, kind, time.time_ns(), detail))
        return notices

    def _state(self, heard_s: float, state: str) -> tuple[str, str]:
        if self._clock_s - heard_s > BRIDGE_SILENT_S:
            return "BRIDGE_SILENT", f"no checkpoint for {BRIDGE_SILENT_S:.0f} s: the bridge or Kafka is down"
        if state == "SILENT":
            return "FEED_SILENT", "the bridge hears neither line"
        return "FEED_LIVE", ""
