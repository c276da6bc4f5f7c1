"""The archive's records and then Kafka's, as one source."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterable
from itertools import accumulate
from operator import itemgetter
from typing import TYPE_CHECKING

from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import Bookmark, Cursor
from bridge.client.reading.fetching import Fetcher
from bridge.client.reading.raw import NEVER, RawRecord
from bridge.client.reading.selection import Channel
from bridge.client.types import Notice

if TYPE_CHECKING:
    from bridge.client.archive.legs import Leg


class _Lane:
    """A leg's records that have been read, and wait for the other channels to reach their time."""

    def __init__(self, catalog: Catalog, leg: "Leg") -> None:
        self._catalog, self._chunks = catalog, leg.records()
        self.cursor = dict(leg.cursor)
        self._topics = leg.topics
        self.is_read = False
        self.time_ns = 0  # The highest event time that has been read.
        self.records: list[RawRecord] = []
        self.times: list[int] = []  # A record's time counts as no earlier than those before it.

    def read_on(self) -> None:
        chunk = next(self._chunks, None)
        self.is_read = chunk is None
        if chunk:
            _, *times = accumulate([raw.event_time_ns or 0 for raw in chunk], max, initial=self.time_ns)
            self.records += chunk
            self.times += times
            self.time_ns = times[-1]

    def take_until(self, time_ns: int) -> tuple[list[int], list[RawRecord]]:
        count = bisect_right(self.times, time_ns)
        times, records = self.times[:count], self.records[:count]
        del self.times[:count], self.records[:count]
        if records:
            self._move_past(records)
        return times, records

    def _move_past(self, records: list[RawRecord]) -> None:
        """Quiet topics move on too, to the sequence before, so that resuming does not search from long ago."""
        for topic, raw in {raw.topic: raw for raw in records}.items():
            self.cursor[self._catalog.short_names[topic][1]] = Bookmark.after(raw)
        passed = records[-1].place - 4
        self.cursor |= {name: Bookmark(0, passed) for name in self._topics if self.cursor[name].place < passed}


class Joined:
    """Each `fetch` gives records of the archive or of Kafka, never of both. `was_archive` says which."""

    def __init__(self, catalog: Catalog, legs: dict[Channel, "Leg"], kafka: Fetcher | None, interleave: bool) -> None:
        self._catalog, self._kafka, self._interleave = catalog, kafka, interleave
        self._lanes = {channel: _Lane(catalog, leg) for channel, leg in legs.items()}
        self._ended: dict[Channel, Cursor] = {}
        self._archived_until_ns = {channel: leg.last_time_ns for channel, leg in legs.items()}
        # The archive may be further on with one channel than with another. So, when interleaving, Kafka's first
        # records wait here, each with its time, until the archive's earlier ones have gone.
        self._held: deque[tuple[int, RawRecord]] = deque()
        self._kafka_time_ns = 0
        self.was_archive = True
        if kafka:
            kafka.start_times_at(self._archived_until_ns)

    def close(self) -> None:
        if self._kafka:
            self._kafka.close()

    @property
    def is_past_archive(self) -> bool:
        return not (self._lanes or self._held)

    @property
    def is_finished(self) -> bool:
        return self.is_past_archive and (self._kafka is None or self._kafka.is_finished)

    def cursors(self) -> dict[Channel, Cursor]:
        cursors = self._ended | (self._kafka.cursors() if self._kafka else {})
        for _, raw in reversed(self._held):
            cursors[self._catalog.channel_of(raw)][self._catalog.short_names[raw.topic][1]] = Bookmark.before(raw)
        return cursors | {channel: dict(lane.cursor) for channel, lane in self._lanes.items()}

    def fetch(self, timeout_s: float) -> tuple[list[RawRecord], list[Notice]]:
        self.was_archive = False
        if self._kafka and self.is_past_archive:
            return self._kafka.fetch(timeout_s)
        if self._kafka and self._interleave and self._kafka.in_history and not self._held:
            records, notices = self._kafka.fetch(timeout_s)
            self._hold(records)
            return [], notices
        next_ns = min((lane.times[0] if lane.times else lane.time_ns for lane in self._lanes.values()), default=NEVER)
        if self._held and self._held[0][0] < next_ns:
            count = bisect_right(self._held, next_ns - 1, key=itemgetter(0))
            return [self._held.popleft()[1] for _ in range(count)], []
        self.was_archive = True
        return self._archived_until(self._held[0][0] if self._held else NEVER), []

    def _hold(self, records: Iterable[RawRecord]) -> None:
        for raw in records:
            floor_ns = self._archived_until_ns.get(self._catalog.channel_of(raw), 0)
            self._kafka_time_ns = max(self._kafka_time_ns, raw.event_time_ns or 0, floor_ns)
            self._held.append((self._kafka_time_ns, raw))

    def _archived_until(self, time_ns: int) -> list[RawRecord]:
        """Reading the channel that is furthest behind keeps all of them on one day, and in the same few files."""
        if reading := [lane for lane in self._lanes.values() if not lane.is_read]:
            slowest = min(reading, key=lambda lane: lane.time_ns)
            if not slowest.records:
                slowest.read_on()
        if self._interleave:
            time_ns = min([time_ns, *(lane.time_ns for lane in reading if not lane.is_read)])
        taken = [lane.take_until(time_ns) for lane in self._lanes.values() if lane.records]
        for channel in [channel for channel, lane in self._lanes.items() if lane.is_read and not lane.records]:
            self._ended[channel] = self._lanes.pop(channel).cursor
        if not (self._interleave and taken[1:]):
            return [raw for _, records in taken for raw in records]
        timed = [pair for times, records in taken for pair in zip(times, records, strict=True)]
        return [raw for _, raw in sorted(timed, key=itemgetter(0))]
