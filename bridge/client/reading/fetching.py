"""Reading a set of channels from their cursors: one reader, a merge for each channel, and a bound on memory."""

from contextlib import suppress
from operator import itemgetter

from confluent_kafka import Message

from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import Cursor
from bridge.client.reading.health import Health
from bridge.client.reading.merging import ChannelMerge, PartitionState, TopicQueue
from bridge.client.reading.raw import NEVER, ChannelSlice, RawRecord
from bridge.client.reading.seeking import Plan
from bridge.client.reading.selection import Channel, Selection
from bridge.client.types import Notice
from bridge.errors import BridgeError
from bridge.kafka.reading import Partition, partition_of
from bridge.kafka.restore import additions_in
from bridge.records.checkpoint import Checkpoint

BATCH = 5000
# A batch is taken in by parts. Messages that are freed so soon stay in the CPU's cache, and set off no full collection.
_PART = 500
SOFT_LIMIT = 200_000  # With more records held than this, the partitions that are ahead are set aside.
HARD_LIMIT = 3_000_000


class Fetcher:
    """It finishes at the plan's limits. With no end, it follows the checkpoints from where the plan saw them."""

    def __init__(self, catalog: Catalog, selection: Selection, plan: Plan) -> None:
        self._catalog, self._committed, self._interleave = catalog, selection.committed, selection.interleave
        self._following = selection.end is None
        self._health = Health()
        self.refreshing: set[Channel] = set()  # A checkpoint that owes a refresh adds its channel.
        self._states: dict[Partition, PartitionState] = {}
        self._merges = {c: self._merge(c, cursor, plan.limits[c]) for c, cursor in plan.cursors.items()}
        self._changed: set[ChannelMerge] = set()  # The merges that may have more to release.
        for channel, checkpoint in plan.checkpoints.items():
            self._note_checkpoint(channel, checkpoint)
        self._take_end_offsets(list(self._merges.values()))
        self._assigned: set[PartitionState] = set()
        self._set_aside: dict[PartitionState, int] = {}  # Each with the number of records that it held then.
        self._log = catalog.log_reader(committed=self._committed, skip_deleted=False)
        if self._following:
            self._log.assign(plan.checkpoint_offsets)
        self._choose_partitions()

    def close(self) -> None:
        self._log.close()

    @property
    def is_finished(self) -> bool:
        return not self._following and all(merge.is_finished and not merge.timed for merge in self._merges.values())

    @property
    def in_history(self) -> bool:
        """Whether `fetch` has still to return some of what was in Kafka at the start."""
        return any(merge.in_history or merge.timed for merge in self._merges.values())

    def start_times_at(self, times_ns: dict[Channel, int]) -> None:
        """When interleaving, a channel's records count as no earlier than its time here."""
        for channel in times_ns.keys() & self._merges.keys():
            self._merges[channel].time_ns = times_ns[channel]

    def cursors(self) -> dict[Channel, Cursor]:
        """The cursors that stand just after everything that `fetch` has returned."""
        return {channel: merge.cursor() for channel, merge in self._merges.items()}

    def newest_checkpoint(self, channel: Channel) -> int:
        return self._merges[channel].newest_checkpoint

    def has_returned(self, channel: Channel, place: int) -> bool:
        """Whether `fetch` has returned all up to a checkpoint's place. Uncommitted records are never behind it."""
        merge = self._merges[channel]
        return merge.has_released(place) if self._committed else not merge.in_history

    def fetch(self, timeout_s: float) -> tuple[list[RawRecord], list[Notice]]:
        """The records whose turn has come, and changes in the channels' health."""
        parts = 0
        while parts < BATCH // _PART and self._take_in(0 if parts or self._changed else timeout_s):
            parts += 1
        records = self._release()
        if parts or records:
            self._choose_partitions()
        if not self._following:
            self._log.require_progress()
            return records, []
        if self._committed and (wanting := [merge for merge in self._merges.values() if merge.wants_end_offsets]):
            with suppress(BridgeError):  # A stream with no end outlasts an outage, and tells of it by a notice.
                self._take_end_offsets(wanting)
        return records, self._health.changes(c for c, merge in self._merges.items() if not merge.in_history)

    def _merge(self, channel: Channel, cursor: Cursor, limit: int) -> ChannelMerge:
        queues = {}
        for name, (offset, place) in cursor.items():
            partition = self._catalog.partition(channel, name)
            state = self._states.setdefault(partition, PartitionState(partition, offset))
            state.next_offset = min(state.next_offset, offset)
            queues[name] = state.queues[channel.number] = TopicQueue(state, offset, place, limit)
        return ChannelMerge(queues, limit)

    def _take_end_offsets(self, merges: list[ChannelMerge]) -> None:
        partitions = (queue.state.partition for merge in merges for queue in merge.queues.values())
        ends = self._catalog.end_offsets(partitions, committed=False)
        for merge in merges:
            merge.await_checkpoint(ends)
        self._changed.update(merges)

    def _take_in(self, timeout_s: float) -> bool:
        """Returns whether anything had arrived."""
        messages, ends = self._log.poll(timeout_s, _PART)
        for part in self._catalog.slices(messages):
            if isinstance(part, ChannelSlice):
                self._add(part)
            else:
                self._note_other(part)
        for partition in ends.keys() & self._states.keys():
            self._advance(partition, ends[partition])
        return bool(messages or ends)

    def _add(self, part: ChannelSlice) -> None:
        queue, first = self._states[part.partition].queues.get(part.channel), part.records[0]
        if queue and first.topic in self._catalog.feed_event_topics:  # Each feed event is a slice of its own.
            event = self._catalog.decoder.decode(first.value)
            queue.add_event(first, (event["kind"], event["first_sequence"], event["last_sequence"]))
        elif queue:
            queue.add(part.records)
        self._advance(part.partition, part.records[-1].offset + 1)

    def _note_other(self, message: Message) -> None:
        """The message is a checkpoint, or a tombstone that someone else has written to an event topic."""
        topic, number = partition = partition_of(message)
        if partition in self._states:
            self._advance(partition, (message.offset() or 0) + 1)
        elif (value := message.value()) and message.key() == b"%d" % (number + 1):
            feed, _ = self._catalog.short_names[topic]
            checkpoint = Checkpoint.from_record(self._catalog.decoder.decode(value))
            checkpoint.additions = additions_in(message)
            self._note_checkpoint(Channel(feed, number + 1), checkpoint)

    def _note_checkpoint(self, channel: Channel, checkpoint: Checkpoint) -> None:
        self._merges[channel].note_checkpoint(checkpoint)
        self._changed.add(self._merges[channel])
        self._health.heard(channel, checkpoint)
        if checkpoint.refresh_due:
            self.refreshing.add(channel)

    def _advance(self, partition: Partition, offset: int) -> None:
        state, (feed, _) = self._states[partition], self._catalog.short_names[partition[0]]
        state.next_offset = max(state.next_offset, offset)
        self._changed.update(self._merges[Channel(feed, number)] for number in state.queues)

    def _release(self) -> list[RawRecord]:
        changed, self._changed = self._changed, set()
        records: list[RawRecord] = []
        for merge in changed:
            released = merge.release(ordered=self._committed)
            if self._interleave:
                merge.queue_by_time(released)
            else:
                records += released
        if not self._interleave:
            return records
        # A channel that is still in its history may yet bring a record of any time after the last that it brought.
        until_ns = min((merge.time_ns for merge in self._merges.values() if merge.in_history), default=NEVER)
        timed = [pair for merge in self._merges.values() for pair in merge.take_until(until_ns)]
        return [raw for _, raw in sorted(timed, key=itemgetter(0))]

    def _choose_partitions(self) -> None:
        """Stop reading the partitions that are finished or far ahead, and go back to those that are needed again.

        They are unassigned and not paused, because that leaves no doubt about the offset at which they go on.
        """
        wanted = set(self._states.values()) if self._following else self._unfinished_partitions()
        held = {state: count for state in wanted if (count := state.held)}
        # A partition stays aside until three quarters of what it held have been released.
        self._set_aside = {state: then for state, then in self._set_aside.items() if held.get(state, 0) * 4 > then}
        if (total := sum(held.values())) > HARD_LIMIT:
            raise BridgeError(f"{total} records wait for a slower topic: read fewer channels or topics at once")
        if total > SOFT_LIMIT:
            ahead = {state: count for state, count in held.items() if count * 2 * len(held) >= SOFT_LIMIT}
            self._set_aside = ahead | self._set_aside
        if self._set_aside:
            wanted -= self._set_aside.keys() - self._needed_partitions()
        self._log.unassign(state.partition for state in self._assigned - wanted)
        self._log.assign({state.partition: state.next_offset for state in wanted - self._assigned})
        self._assigned = wanted

    def _unfinished_partitions(self) -> set[PartitionState]:
        merges = [merge for merge in self._merges.values() if not merge.is_finished]
        return {q.state for merge in merges for q in merge.queues.values() if merge.complete_to(q) < merge.limit}

    def _needed_partitions(self) -> list[PartitionState]:
        """Those without which nothing more can be released. One that channels share may be both ahead and needed."""
        merges = [merge for merge in self._merges.values() if not merge.is_finished]
        if self._interleave and (behind := [merge for merge in merges if merge.in_history]):
            return min(behind, key=lambda merge: merge.time_ns).slowest_partitions()
        return max(merges, key=lambda merge: sum(queue.held for queue in merge.queues.values())).slowest_partitions()
