"""One channel's topics, merged back into the exchange's order. No I/O.

A record is released once no topic can still bring an earlier one. A topic shows that in one of two ways:
- it has brought a later record, since each partition is in order;
- it has been read up to an end offset that was taken after a checkpoint was seen. Everything up to a checkpoint is
  acknowledged before the checkpoint is written, so a quiet topic holds nothing up.
"""

from bisect import bisect_right
from collections import deque
from dataclasses import dataclass, field

from bridge.client.reading.cursors import Bookmark, Cursor
from bridge.client.reading.raw import BEGINNING, NEVER, PLACE, RawRecord
from bridge.kafka.reading import Partition


@dataclass(eq=False)
class PartitionState:
    """A partition that is being read. Several channels may share it, and each has a queue of its own."""

    partition: Partition
    next_offset: int
    queues: dict[int, "TopicQueue"] = field(default_factory=dict)  # By channel number.

    @property
    def held(self) -> int:
        return sum(queue.held for queue in self.queues.values())


@dataclass(eq=False)
class TopicQueue:
    """One channel's records of one topic, which have been read and wait for their turn."""

    state: PartitionState
    start_offset: int
    last_place: int  # Of the newest record taken in. Whatever is not after it is a repeat.
    limit: int
    waiting: list[RawRecord] = field(default_factory=list)  # These wait for the channel's other topics.
    released: deque[RawRecord] = field(default_factory=deque)  # These wait for other channels, when interleaving.
    end_offset: int = 0  # The partition's end, taken after the checkpoint that the channel is waiting to reach.
    events_at_last_place: set[object] = field(default_factory=set)

    @property
    def held(self) -> int:
        return len(self.waiting) + len(self.released)

    def bookmark(self) -> Bookmark:
        if held := self.released or self.waiting:
            return Bookmark.before(held[0])
        if self.last_place > self.limit:  # It started past the limit, so it has dropped whatever was read.
            return Bookmark(self.start_offset, self.last_place)
        return Bookmark(max(self.state.next_offset, self.start_offset), self.last_place)

    def add(self, records: list[RawRecord]) -> None:
        """Add records whose places rise, leaving out those that have been seen."""
        if records[0].place <= self.last_place:
            records = records[bisect_right(records, self.last_place, key=PLACE) :]
        if records and self.last_place <= self.limit:
            self._hold(records)

    def add_event(self, raw: RawRecord, identity: object) -> None:
        """Several feed events may share a place, so a repeat is known by its `identity` instead."""
        if raw.offset < self.start_offset or raw.place < self.last_place or self.last_place > self.limit:
            return
        if raw.place > self.last_place:
            self.events_at_last_place.clear()
        if identity not in self.events_at_last_place:
            self.events_at_last_place.add(identity)
            self._hold([raw])

    def _hold(self, records: list[RawRecord]) -> None:
        self.waiting += records
        self.last_place = records[-1].place

    def take_until(self, place: int) -> list[RawRecord]:
        count = bisect_right(self.waiting, place, key=PLACE)
        taken = self.waiting[:count]
        del self.waiting[:count]
        return taken


class ChannelMerge:
    """`queues` are by the topic's short name. Nothing after the place `limit` is released."""

    def __init__(self, queues: dict[str, TopicQueue], limit: int) -> None:
        self.queues, self.limit = queues, limit
        self.newest_checkpoint = BEGINNING  # This and the next two are places.
        self._awaited_checkpoint = BEGINNING  # The one that the queues' end offsets were taken for.
        self._reached_checkpoint = BEGINNING  # The last one that every topic has been read up to.
        self.in_history = True  # Until it has read all that was in Kafka when it started.
        self.timed: deque[tuple[int, RawRecord]] = deque()  # Released records that wait for other channels.
        self.time_ns = 0  # The highest event time that has been put into `timed`.
        self._by_topic = {queue.state.partition[0]: queue for queue in queues.values()}

    @property
    def wants_end_offsets(self) -> bool:
        return self._reached_checkpoint == self._awaited_checkpoint < self.newest_checkpoint

    @property
    def is_finished(self) -> bool:
        return self.limit != NEVER and not self.in_history

    def has_released(self, place: int) -> bool:
        """Whether every record up to a checkpoint's place has had its turn."""
        return self._reached_checkpoint >= place and not self.timed

    def await_checkpoint(self, end_offsets: dict[Partition, int]) -> None:
        self._awaited_checkpoint = self.newest_checkpoint
        for queue in self.queues.values():
            queue.end_offset = end_offsets[queue.state.partition]

    def complete_to(self, queue: TopicQueue) -> int:
        """The place up to which a topic can bring nothing more."""
        is_at_end = queue.state.next_offset >= queue.end_offset
        return max(queue.last_place, self._awaited_checkpoint if is_at_end else self._reached_checkpoint)

    def slowest_partitions(self) -> list[PartitionState]:
        least = min(map(self.complete_to, self.queues.values()))
        return [queue.state for queue in self.queues.values() if self.complete_to(queue) == least]

    def release(self, *, ordered: bool) -> list[RawRecord]:
        """The records whose turn has come or, if not `ordered`, all that have arrived."""
        complete = min(map(self.complete_to, self.queues.values()))
        if complete >= self._awaited_checkpoint:
            self._reached_checkpoint = self._awaited_checkpoint
        if complete >= min(self._awaited_checkpoint, self.limit):
            self.in_history = False
        place = min(complete, self.limit) if ordered else self.limit
        released: list[RawRecord] = []
        for queue in self.queues.values():
            if queue.waiting:
                released += queue.take_until(place)
        released.sort(key=PLACE)
        return released

    def queue_by_time(self, records: list[RawRecord]) -> None:
        """A record's time counts as no earlier than those before it, so that sorting keeps the channel's order."""
        for raw in records:
            self.time_ns = max(self.time_ns, raw.event_time_ns or 0)
            self.timed.append((self.time_ns, raw))
            self._by_topic[raw.topic].released.append(raw)

    def take_until(self, time_ns: int) -> list[tuple[int, RawRecord]]:
        taken = []
        while self.timed and self.timed[0][0] <= time_ns:
            taken.append(self.timed.popleft())
            self._by_topic[taken[-1][1].topic].released.popleft()
        return taken

    def cursor(self) -> Cursor:
        return {name: queue.bookmark() for name, queue in self.queues.items()}
