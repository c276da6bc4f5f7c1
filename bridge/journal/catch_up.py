"""Taking a live sequencer from its checkpoint, through the journal, to its sockets. It never blocks.

    PLAYING -> DRAINING -> OVER

1. The journal is played only as fast as the steps are taken, so memory is bounded however long it is.
2. The sockets are read meanwhile, and their newest datagrams are held.
3. PLAYING ends when the journal reaches those. Both have the kernel's times, by which the two are joined.
4. If the journal stops short of them, or cannot be read, the channel goes on without the part between.
   The sequencer is told that nobody listened, as after any restart.
"""

from collections import deque
from collections.abc import Callable
from enum import Enum, auto

from bridge.channel.clock import Clock
from bridge.channel.driver import Job
from bridge.config import FeedSettings
from bridge.errors import BridgeError
from bridge.journal.lines import datagrams
from bridge.journal.playback import LineEnd, Playback, Seam
from bridge.sequencing.sequencer import Sequencer
from bridge.sequencing.steps import MILLISECOND, NEVER, SECOND, SILENCE_NS, Step
from bridge.wire.batch import datagram_at, pack_datagram

Read = Callable[[], list[Step] | Seam]

_POLL_NS = 20 * MILLISECOND
_FLUSHED_NS = 300 * MILLISECOND  # A recorder that is well has written all that came this long ago.
_DISK_TIMEOUT_NS = 5 * SECOND
_LEAST_HELD_BYTES = 8 << 20
_DRAINED_A_TURN_BYTES = 1 << 20


def is_overflowing(sequencer: Sequencer, batch: bytes, settings: FeedSettings) -> bool:
    """Whether the batch would be dropped because Kafka is behind. The channel should then start again, and catch up."""
    return not sequencer.wants_server_data and sequencer.buffered_bytes + 2 * len(batch) > settings.buffer_bytes


class _State(Enum):
    PLAYING = auto()
    DRAINING = auto()
    OVER = auto()


class CatchUp:
    """The sockets have been open `since_ns`. `start` runs a read elsewhere, and has `advance` called when it ends."""

    def __init__(
        self,
        sequencer: Sequencer,
        playback: Playback,
        start: Callable[[Read], Job[list[Step] | Seam]],
        clock: Clock,
        since_ns: int,
        buffer_bytes: int,
    ) -> None:
        self.due_ns = 0
        self.shortfall = ""  # Why the journal did not lead up to the sockets, if that is a fault.
        self._sequencer, self._playback, self._start, self._clock = sequencer, playback, start, clock
        self._buffer_bytes, self._state = buffer_bytes, _State.PLAYING
        self._held: deque[bytes] = deque()  # The sockets' batches.
        self._tail: deque[bytes] = deque()  # The journal's last batches, which are drained before those.
        self._absent_until_ns = 0  # If nobody listened between the two.
        self._held_bytes, self._held_since_ns = 0, since_ns
        self._job: Job[list[Step] | Seam] | None = None
        self._chunks_read, self._progress_ns, self._job_ns, self._read_due_ns = 0, clock.now_ns, 0, 0
        sequencer.replay.begin()

    @property
    def is_over(self) -> bool:
        return self._state is _State.OVER

    @property
    def has_old_datagrams(self) -> bool:
        """If so, no hole's wait may be judged by the clock, and no server may be heard yet."""
        return self._state is _State.DRAINING

    def advance(self, batch: bytes) -> None:
        """`batch` is what the sockets have brought since the last call."""
        if abs(self._clock.offset_ns - self._playback.lines.offset_ns) >= SECOND:
            raise BridgeError("the clock was set while the channel caught up from the journal")
        self._hold(batch)
        self.due_ns = NEVER
        if self._state is _State.PLAYING:
            self._play()
        if self._state is _State.DRAINING:
            self._drain()

    def _hold(self, batch: bytes) -> None:
        if batch:
            self._held.append(batch)
            self._held_bytes += len(batch)
        limit_bytes = max(self._buffer_bytes // 4, _LEAST_HELD_BYTES)
        if self._state is _State.DRAINING and self._held_bytes > 3 * limit_bytes:
            raise BridgeError("Kafka takes the messages more slowly than they come, so they wait in the journal")
        while self._state is _State.PLAYING and self._held_bytes > limit_bytes:
            self._held_bytes -= len(self._held.popleft())
            self._held_since_ns = datagram_at(self._held[0], 0)[0]

    def _play(self) -> None:
        sequencer, now_ns = self._sequencer, self._clock.now_ns
        has_room = sequencer.wants_server_data and sequencer.buffered_bytes < self._buffer_bytes // 2
        if sequencer.replay.is_contradicted:
            self.shortfall = "a server has shown that what follows a hole in it is of another session or channel"
            self._end(Seam())
        elif self._job is None and now_ns >= self._read_due_ns:
            self._read()
        elif self._job and not self._job.done():
            self._watch_disk()
        elif self._job and has_room:
            played, self._job = self._result_of(self._job), None
            if played is None:
                self._end(Seam())
            elif isinstance(played, Seam):
                self._reach(played)
            else:
                self._read()
                for step in played:
                    sequencer.replay.take(step, now_ns)
                sequencer.tick(now_ns)
        if self._state is _State.PLAYING:
            self.due_ns = now_ns + _POLL_NS

    def _result_of(self, job: Job[list[Step] | Seam]) -> list[Step] | Seam | None:
        """None if the read failed. Starting the channel again would only meet the same files."""
        try:
            return job.result()
        except Exception as error:
            self.shortfall = f"it cannot be read ({type(error).__name__}: {error})"
            return None

    def _read(self) -> None:
        self._job, self._job_ns = self._start(self._playback.read), self._clock.now_ns
        self._progress_ns = self._job_ns

    def _watch_disk(self) -> None:
        if self._playback.lines.chunks_read != self._chunks_read:
            self._chunks_read, self._progress_ns = self._playback.lines.chunks_read, self._clock.now_ns
        elif self._clock.now_ns - self._progress_ns > _DISK_TIMEOUT_NS:
            self.shortfall = f"its disk has not answered for {_DISK_TIMEOUT_NS // SECOND} s"
            self._end(Seam())

    def _reach(self, seam: Seam) -> None:
        """A journal that was written a moment ago is worth waiting for: the next heartbeat will be in both."""
        patience_ns = SILENCE_NS if seam.until_ns > self._held_since_ns - SILENCE_NS else _FLUSHED_NS
        if seam.until_ns > self._clock.now_ns + SECOND:  # The clock has been set back since.
            self._end(Seam())
        elif seam.until_ns >= self._held_since_ns or self._job_ns > self._held_since_ns + patience_ns:
            self._end(seam)
        else:
            self._read_due_ns = self._clock.now_ns + _POLL_NS

    def _end(self, seam: Seam) -> None:
        replay, since_ns = self._sequencer.replay, seam.tail[0].first_ns if seam.tail else self._held_since_ns
        replay.end(since_ns)
        (replay.note_presence if seam.follows_on else replay.note_absence)(since_ns)
        self._tail.extend(batch.data for batch in seam.tail)
        if seam.tail and seam.until_ns < self._held_since_ns:
            self._absent_until_ns = self._held_since_ns
        self._drop_recorded(seam.line_ends())
        self._held_bytes = sum(map(len, (*self._tail, *self._held)))
        self._state, self._job = _State.DRAINING, None

    def _drop_recorded(self, ends: list[LineEnd]) -> None:
        """Of what is held, the datagrams that the journal had too."""
        held, kept, until_ns = self._held, list[bytes](), [end.time_ns for end in ends]
        while len(held) > 1 and datagram_at(held[1], 0)[0] < min(until_ns):
            held.popleft()
        while held and datagram_at(held[0], 0)[0] <= max(until_ns):
            kept += (pack_datagram(*one[:3]) for one in datagrams(held.popleft()) if ends[one.line].is_before(one))
        held.extendleft([b"".join(kept)] if kept else [])

    def _drain(self) -> None:
        sequencer, now_ns, taken_bytes = self._sequencer, self._clock.now_ns, 0
        while (self._tail or self._held) and sequencer.wants_server_data and taken_bytes < _DRAINED_A_TURN_BYTES:
            batch = (self._tail or self._held).popleft()
            self._held_bytes, taken_bytes = self._held_bytes - len(batch), taken_bytes + len(batch)
            sequencer.receive(batch, now_ns)
            if self._absent_until_ns and not self._tail:
                sequencer.note_break(self._absent_until_ns, self._absent_until_ns)
                self._absent_until_ns = 0
        if not (self._tail or self._held):
            self._state = _State.OVER
            sequencer.deadline_ns = 0
        self.due_ns = 0 if sequencer.wants_server_data else now_ns + _POLL_NS
