"""One channel's topics, merged back into the exchange's order. No I/O.

A record is released once no topic can still bring an earlier one. A topic shows that in one of three ways:
- it has brought a later record, since each partition is in order;
- it has brought the last record that the checkpoints' `additions` name. That takes no request, but it holds only if
  every checkpoint in a row has been seen, and has them;
- it has been read up to an end offset that was taken after a checkpoint was seen. Everything up to a checkpoint is
  acknowledged before the checkpoint is written, so a quiet topic holds nothing up.
"""

from bisect import bisect_right
from collections import deque
from dataclasses import dataclass, field

from bridge.client.reading.cursors import Bookmark, Cursor
from bridge.client.reading.raw import AFTER_ALL, BEGINNING, MESSAGE, NEVER, PLACE, RawRecord, place_of
from bridge.kafka.reading import Partition
from bridge.records.checkpoint import Checkpoint

_LONGEST_WAIT_NS = 2 * 10**9  # For a record that a checkpoint has told of. A topic that was made again lacks it.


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
    # What the topic must bring, for the checkpoint that the channel is waiting to reach.
    end_offset: int = 0  # The partition's end, taken after that checkpoint.
    end_place: int = BEGINNING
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
        self._awaited_checkpoint = BEGINNING  # The one that the queues' ends belong to.
        self._reached_checkpoint = BEGINNING  # The last one that every topic has been read up to.
        # The topics' last places, as the checkpoints since the awaited one have told them. None if any has not.
        self._told: dict[str, int] | None = None
        self._newest_time_ns, self._awaited_time_ns = 0, NEVER  # The checkpoints' own. NEVER if offsets are awaited.
        self.in_history = True  # Until it has read all that was in Kafka when it started.
        self.timed: deque[tuple[int, RawRecord]] = deque()  # Released records that wait for other channels.
        self.time_ns = 0  # The highest event time that has been put into `timed`.
        self._by_topic = {queue.state.partition[0]: queue for queue in queues.values()}

    @property
    def wants_end_offsets(self) -> bool:
        if self._reached_checkpoint < self._awaited_checkpoint:
            return self._newest_time_ns - self._awaited_time_ns > _LONGEST_WAIT_NS
        return self._told is None and self._awaited_checkpoint < self.newest_checkpoint

    @property
    def is_finished(self) -> bool:
        return self.limit != NEVER and not self.in_history

    def has_released(self, place: int) -> bool:
        """Whether every record up to a checkpoint's place has had its turn."""
        return self._reached_checkpoint >= place and not self.timed

    def note_checkpoint(self, checkpoint: Checkpoint) -> None:
        self.newest_checkpoint = max(self.newest_checkpoint, place_of(checkpoint.position, AFTER_ALL))
        (day, session, _), additions = checkpoint.position, checkpoint.additions
        if self._told is not None and additions and additions.after_time_ns == self._newest_time_ns:
            for name in additions.last_sequences.keys() & self.queues.keys():
                self._told[name] = place_of((day, session, additions.last_sequences[name]), MESSAGE)
        else:
            self._told = None
        self._newest_time_ns = checkpoint.time_ns

    def await_checkpoint(self, end_offsets: dict[Partition, int]) -> None:
        self._awaited_checkpoint, self._awaited_time_ns, self._told = self.newest_checkpoint, NEVER, {}
        for queue in self.queues.values():
            queue.end_offset, queue.end_place = end_offsets[queue.state.partition], BEGINNING

    def _await_what_was_told(self, told: dict[str, int]) -> None:
        self._awaited_checkpoint, self._awaited_time_ns, self._told = self.newest_checkpoint, self._newest_time_ns, {}
        for name, queue in self.queues.items():
            queue.end_offset, queue.end_place = 0, told.get(name, BEGINNING)

    def complete_to(self, queue: TopicQueue) -> int:
        """The place up to which a topic can bring nothing more."""
        is_at_end = queue.state.next_offset >= queue.end_offset and queue.last_place >= queue.end_place
        return max(queue.last_place, self._awaited_checkpoint if is_at_end else self._reached_checkpoint)

    def slowest_partitions(self) -> list[PartitionState]:
        least = min(map(self.complete_to, self.queues.values()))
        return [queue.state for queue in self.queues.values() if self.complete_to(queue) == least]

    def release(self, *, ordered: bool) -> list[RawRecord]:
        """The records whose turn has come or, if not `ordered` and past the history, all that have arrived."""
        complete = self._advance()
        if self._told is not None and self._reached_checkpoint == self._awaited_checkpoint < self.newest_checkpoint:
            self._await_what_was_told(self._told)
            complete = self._advance()
        place = min(complete, self.limit) if ordered or self.in_history else self.limit
        released: list[RawRecord] = []
        for queue in self.queues.values():
            if queue.waiting:
                released += queue.take_until(place)
        released.sort(key=PLACE)
        return released

    def _advance(self) -> int:
        """Returns the place up to which no topic can bring anything more."""
        complete = min(map(self.complete_to, self.queues.values()))
        if complete >= self._awaited_checkpoint:
            self._reached_checkpoint = self._awaited_checkpoint
        if complete >= min(self._awaited_checkpoint, self.limit):
            self.in_history = False
        return complete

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
