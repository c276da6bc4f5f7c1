"""When a channel's holes are fetched for the journal alone, and how far that has come. There is no I/O here.

A server has only its current session, so a hole cannot wait for Kafka. While Kafka has a channel's checkpoints, its
owner fills the holes. When they stop, every instance *mends* its own journal: it runs a sequencer from the last
checkpoint, and keeps nothing of its output but the fills. It stops when the channel is level in Kafka again.
"""

from dataclasses import replace

from bridge.channel.life import BEHIND_AFTER_NS
from bridge.feeds.calendar import eastern_date
from bridge.journal.memory import Memory
from bridge.journal.segments import ChannelKey
from bridge.records.checkpoint import Checkpoint
from bridge.sequencing.steps import SECOND, Ended, Missing, Servers, Started, Step
from bridge.wire.batch import Run

STALE_AFTER_NS = 2 * SECOND  # An owner writes a checkpoint every second.


def published_until_ns(checkpoint: Checkpoint) -> int:
    """The wall time before which all that the owner heard is in Kafka."""
    heard_ns = checkpoint.heard_ns
    sure_ns = {"LIVE": heard_ns - BEHIND_AFTER_NS, "SILENT": heard_ns}.get(checkpoint.state, 0)
    return max(checkpoint.anchor_time_ns, checkpoint.session_time_ns, 0 if checkpoint.is_stopped else sure_ns)


def is_level(checkpoint: Checkpoint, published_ns: int) -> bool:
    """Whether the owner that wrote it had no more than a few seconds to catch up."""
    return checkpoint.state != "RECOVERING" or checkpoint.time_ns - published_ns < 2 * BEHIND_AFTER_NS


class Duty:
    """Whether one channel is to be mended."""

    def __init__(self, key: ChannelKey, memory: Memory, now_ns: int) -> None:
        self.is_on = False
        self._key, self._memory = key, memory
        self._stale_ns, self._is_level = now_ns + STALE_AFTER_NS, False

    @property
    def position(self) -> Checkpoint:
        """Where a mender starts."""
        return replace(self._memory.mended.get(self._key) or Checkpoint(self._key[1]))

    def note_position(self, position: Checkpoint) -> None:
        self._memory.mended[self._key] = replace(position)

    def note_checkpoint(self, checkpoint: Checkpoint, now_ns: int, *, is_new: bool) -> None:
        published = self._memory.published_until_ns
        published[self._key] = max(published_until_ns(checkpoint), published.get(self._key, 0))
        self._is_level = is_level(checkpoint, published[self._key])
        if is_new:
            self._stale_ns = now_ns + STALE_AFTER_NS
        if not self.is_on:
            self.note_position(checkpoint)

    def hold_off(self, until_ns: int) -> None:
        """The channel is about to start, or its mender has failed."""
        self._stale_ns, self.is_on = max(self._stale_ns, until_ns), False

    def check(self, now_ns: int) -> bool:
        """Returns `is_on`, brought up to date."""
        self.is_on = now_ns >= self._stale_ns or (self.is_on and not self._is_level)
        return self.is_on


def without_refreshes(servers: Servers) -> Servers:
    """Last values are of no use until they can be published, and by then a refresh is asked for again."""
    return replace(servers, refresh_kinds=())


def advance(position: Checkpoint, step: Step, offset_ns: int) -> None:
    """Move a mender's position past a step, as far as finding its place in the journal needs."""
    match step:
        case Run():
            last = step.last_entry
            position.move_to_message(last.sequence, last.time_ns + offset_ns, last.message)
        case Started():
            time_ns = step.time_ns + offset_ns
            position.start_session(eastern_date(time_ns), step.mach_session, step.mach_session, time_ns)
        case Ended():
            position.ended = True
        case Missing():
            position.move_past_missing(step.last)
