"""A journal from a checkpoint on, as ordered steps. Every call here may block on the disk.

A sequencer with no servers puts the lines in order, by the journal's own times. The recorded fills then go into its
holes. What it has yet to decide at the journal's end is handed on as datagrams, in a `Seam`.

So are the first few seconds after a break, if no more follow. Only a server can say for certain which session they are
of, and the live sequencer can ask one.

The past has the limits of a channel with no server, except that a line which lags is always waited for. If a break
comes before a line has matched the session, what it had beyond a hole is left out, as it may be another channel's.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from bridge import native
from bridge.channel.pipeline import resumption_of
from bridge.config import ChannelSettings, FeedSettings
from bridge.feeds.calendar import eastern_date
from bridge.journal.fills import RecordedFills
from bridge.journal.lines import Batch, Datagram, RecordedLines, datagrams
from bridge.journal.pcapng import destinations_of
from bridge.journal.place import find_place
from bridge.records.checkpoint import Checkpoint
from bridge.sequencing.outbox import weight
from bridge.sequencing.pending import Pending
from bridge.sequencing.sequencer import Sequencer
from bridge.sequencing.session import Session
from bridge.sequencing.steps import LONGEST_LAG_NS, MILLISECOND, NEVER, SECOND, Listening, Missing, Started, Step
from bridge.wire.batch import Run

_ENOUGH_BYTES = 1 << 20  # Of steps, for one read.
_YOUNG_NS = 5 * SECOND
_LONGEST_TAIL_NS = LONGEST_LAG_NS + 5 * SECOND
_LEAST_BUFFER_BYTES = 32 << 20


class LineEnd(NamedTuple):
    """How far a line is recorded. A coarse clock gives many datagrams one time, so their bytes tell them apart."""

    time_ns: int
    payloads: set[bytes]  # Those recorded with that time.

    def is_before(self, datagram: Datagram) -> bool:
        is_tied = datagram.time_ns == self.time_ns
        return datagram.payload not in self.payloads if is_tied else datagram.time_ns > self.time_ns


@dataclass(frozen=True)
class Seam:
    """The journal's present end."""

    tail: tuple[Batch, ...] = ()  # Its last datagrams, with no break between them.
    follows_on: bool = False  # If not, something may be missing between the steps and the tail.

    @property
    def until_ns(self) -> int:
        return self.tail[-1].last_ns if self.tail else 0

    def line_ends(self) -> list[LineEnd]:
        """The recorder reads one socket after the other, so the two can differ."""
        last = self.tail[-2:]
        ends = [LineEnd(last[0].first_ns if last else 0, set()) for _ in range(2)]
        for datagram in chain.from_iterable(datagrams(batch.data) for batch in last):
            if datagram.time_ns != ends[datagram.line].time_ns:
                ends[datagram.line] = LineEnd(datagram.time_ns, set())
            ends[datagram.line].payloads.add(datagram.payload)
        return ends


class _Batches(deque[Batch]):
    size_bytes = 0

    def add(self, batch: Batch) -> None:
        self.append(batch)
        self.size_bytes += len(batch.data)

    def take(self) -> Batch:
        self.size_bytes -= len(self[0].data)
        return self.popleft()


class Playback:
    """`offset_ns` is wall time less steady time."""

    def __init__(
        self, directory: Path, feed: FeedSettings, channel: ChannelSettings, checkpoint: Checkpoint, offset_ns: int
    ) -> None:
        self.lines = RecordedLines(directory, destinations_of(channel), offset_ns)
        self._feed, self._channel, self._checkpoint = feed, channel, replace(checkpoint)
        self._buffer_bytes = max(feed.buffer_bytes, _LEAST_BUFFER_BYTES)
        self._session: Session | None = None  # It remembers what has been given out, to know its fills by.
        self._next = checkpoint.sequence + 1
        self._young, self._recent = _Batches(), _Batches()  # Not yet played; and played, but perhaps not decided.
        self._given_ns = 0  # The time of the last step from a line.
        self._items = self._play()

    def read(self) -> list[Step] | Seam:
        """The next steps; or the seam, if there are none yet. A later call goes on with what was recorded since."""
        steps: list[Step] = []
        size_bytes = 0
        while size_bytes < _ENOUGH_BYTES:
            if isinstance(item := next(self._items), Seam):
                return steps or item
            steps.append(item)
            size_bytes += weight(item)
        return steps

    def to_the_end(self) -> Iterator[Step]:
        """In place of `read`: every step of what is recorded now, with nothing left undecided."""
        while not isinstance(item := next(self._items), Seam):
            yield item
        if item.tail:
            yield from self._play_young()
            self._sequencer.finish()
            yield from self._steps()

    @property
    def damaged_places(self) -> int:
        return self._reader.chunks.damaged

    def _play(self) -> Iterator[Step | Seam]:
        reader, is_proven = find_place(self.lines, self._checkpoint)
        self._reader = reader
        while (batch := reader.read()) is None:
            yield Seam()
        self._begin(batch.first_ns, is_proven=is_proven)
        while True:
            yield from self._take(batch)
            while (batch := reader.read()) is None:
                yield self._seam()

    def _begin(self, since_ns: int, *, is_proven: bool) -> None:
        offset_ns = self.lines.offset_ns
        resumption = resumption_of(self._checkpoint, offset_ns, since_ns)
        self._sequencer = Sequencer(
            lambda time_ns: eastern_date(time_ns + offset_ns),
            self._feed.gap_wait_ms * MILLISECOND,
            self._buffer_bytes,
            resumption=resumption,
            listening=Listening(since_ns, self._channel.lines, is_traffic_due=lambda heard_ns: True, is_past=True),
        )
        if is_proven:
            self._sequencer.replay.note_presence(since_ns)
        if resumption:
            pending = Pending(resumption.sequence, resumption.anchor)
            self._session = Session(resumption.mach_session, resumption.heard_time_ns, pending, compiled=native.ENABLED)
        self._fills, self._time_ns = RecordedFills(self.lines.directory, offset_ns, since_ns), since_ns

    def _take(self, batch: Batch) -> Iterator[Step]:
        if batch.follows_break:
            yield from self._play_young()
            self._sequencer.note_break(max(batch.first_ns, self._time_ns), batch.first_ns)
            yield from self._steps()
            self._recent = _Batches()
        if not (batch.follows_break or self._young):
            yield from self._play_batch(batch)
            return
        self._young.add(batch)
        if batch.last_ns - self._young[0].first_ns > _YOUNG_NS or self._young.size_bytes > self._buffer_bytes // 4:
            yield from self._play_young()

    def _play_young(self) -> Iterator[Step]:
        while self._young:
            yield from self._play_batch(self._young.take())

    def _play_batch(self, batch: Batch) -> Iterator[Step]:
        recent = self._recent
        if batch.first_ns < self._time_ns - SECOND:  # The clock was set back, so times cannot say what is needed.
            recent = self._recent = _Batches()
        recent.add(batch)
        self._time_ns = batch.last_ns
        self._sequencer.receive(batch.data)
        yield from self._steps()
        needed_ns = max(self._needed_since_ns(), batch.last_ns - _LONGEST_TAIL_NS)
        while len(recent) > 1 and (recent[0].last_ns < needed_ns or recent.size_bytes > self._buffer_bytes // 4):
            recent.take()

    def _needed_since_ns(self) -> int:
        """The tail starts with the last step's datagram, by whose bytes the live sequencer knows its lines."""
        return min(self._given_ns, self._sequencer.replay.waiting_since_ns)

    def _seam(self) -> Seam:
        if self._young:
            return Seam(tuple(self._young))
        first, *others = self._recent
        tail = first.since(self._needed_since_ns()), *others
        return Seam(tail, follows_on=self._sequencer.replay.heard_until_ns >= tail[0].first_ns)

    def _steps(self) -> Iterator[Step]:
        steps = deque(iter(self._sequencer.take, None))
        while steps:
            step, session = steps.popleft(), self._session
            if session and isinstance(step, Missing) and steps and isinstance(steps[0], Run):
                session.digests.remember(steps[0].data)  # A fill may reach into it.
            if session and isinstance(step, Missing | Started):
                yield from self._fill(session, step)
            if isinstance(step, Started):
                self._session = Session(step.mach_session, step.time_ns, Pending(), compiled=native.ENABLED)
                self._next, self._given_ns = 1, step.time_ns
            elif isinstance(step, Run) and session:
                session.digests.remember(step.data)
                self._next, self._given_ns = max(self._next, step.last + 1), step.last_entry.time_ns
            if isinstance(step, Missing) and step.last:
                yield from self._hole_up_to(step, step.last)
            elif isinstance(step, Missing):
                yield replace(step, first=max(step.first, self._next))  # The fills may have gone further.
            else:
                yield step

    def _fill(self, session: Session, step: Missing | Started) -> Iterator[Step]:
        """At a session's close, servers may have sent messages beyond all that the lines showed."""
        last = step.last if isinstance(step, Missing) and step.last else NEVER
        for run in self._fills.within(session, self._next, last, self._given_ns or self._time_ns):
            yield from self._hole_up_to(step, run.first - 1)
            session.digests.remember(run.data)
            self._next = run.last + 1
            yield run

    def _hole_up_to(self, cause: Missing | Started, last: int) -> Iterator[Missing]:
        """The live sequencer asks its servers for it, and says itself why it is lost if it is."""
        if self._next <= last:
            yield Missing(cause.kind if isinstance(cause, Missing) else "GAP_LOST", self._next, last, cause.time_ns, "")
            self._next = last + 1
