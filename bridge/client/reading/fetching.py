"""Reading a set of channels from their cursors: one consumer, a merge for each channel, and a bound on memory."""

import time
from collections.abc import Mapping
from contextlib import suppress

from confluent_kafka import Message, TopicPartition

from bridge.client.reading.cursors import Cursor
from bridge.client.reading.entries import AFTER_ALL, NEVER, PLACE, Entry, Run, place_of
from bridge.client.reading.health import Health
from bridge.client.reading.merging import Lane, Merge, Track
from bridge.client.reading.seeking import Seeker
from bridge.client.reading.selection import Channel
from bridge.client.reading.source import Source, is_end
from bridge.client.types import Notice
from bridge.errors import BridgeError
from bridge.kafka.reading import Partition
from bridge.records.checkpoint import Checkpoint
from bridge.records.schemas import CHECKPOINTS, FEED_EVENTS

BATCH = 5000
_HANDFUL = 500  # Messages that are freed this soon stay in the cache, and cause no full garbage collection.
SOFT_LIMIT = 200_000  # Entries held, beyond which the lanes that are ahead are set aside.
HARD_LIMIT = 3_000_000


class Fetcher:
    """With `limits` it finishes at them. Without, it goes on from the checkpoints that `seeker` saw."""

    def __init__(
        self,
        source: Source,
        cursors: Mapping[Channel, Cursor],
        seeker: Seeker,
        limits: Mapping[Channel, int] | None,
        *,
        committed: bool,
        interleave: bool,
    ) -> None:
        self._source, self._committed, self._interleave = source, committed, interleave
        self._following = limits is None
        self._health = Health()
        self._lanes: dict[Partition, Lane] = {}
        self._merges = {c: self._merge(c, cursor, limits[c] if limits else NEVER) for c, cursor in cursors.items()}
        self._event_topics = {source.topic(feed, FEED_EVENTS) for feed, _ in cursors}
        for channel, checkpoint in seeker.checkpoints.items():
            self._note_checkpoint(channel, checkpoint)
        self._take_end_offsets(list(self._merges.values()))
        self._stirred = set(self._merges.values())
        self._assigned: set[Lane] = set()
        self._set_aside: dict[Lane, int] = {}  # With what each held then.
        self._waited_s = 0.0  # Since the last message, and not counting the reader's own time.
        self._consumer = source.consumer(committed=committed)
        source.find_leaders(self._consumer, {topic for topic, _ in self._lanes})
        if self._following:
            source.find_leaders(self._consumer, {source.topic(feed, CHECKPOINTS) for feed, _ in cursors})
            watched = seeker.checkpoint_offsets.items()
            self._consumer.incremental_assign(
                [TopicPartition(*source.partition(c, CHECKPOINTS), o) for c, o in watched]
            )
        self._choose_lanes()

    def close(self) -> None:
        self._consumer.close()

    @property
    def is_finished(self) -> bool:
        return not self._following and all(merge.is_finished and not merge.timed for merge in self._merges.values())

    def cursors(self) -> dict[Channel, Cursor]:
        """Just after everything that `fetch` has returned."""
        return {channel: merge.cursor() for channel, merge in self._merges.items()}

    def fetch(self, timeout_s: float) -> tuple[list[Entry], list[Notice]]:
        """The entries whose turn has come, and changes in the channels' health."""
        arrived = self._consume(0 if self._stirred else timeout_s)
        entries = self._release()
        if arrived or entries:
            self._choose_lanes()
        if not self._following:
            self._require_progress()
            return entries, []
        if self._committed and (wanting := [merge for merge in self._merges.values() if merge.wants_end_offsets]):
            with suppress(BridgeError):  # A follower outlasts an outage, and is told of it by a notice.
                self._take_end_offsets(wanting)
                self._stirred.update(wanting)
        return entries, self._health.changes(c for c, merge in self._merges.items() if not merge.in_history)

    def _consume(self, timeout_s: float) -> bool:
        """Take in what has arrived. `consume` alone would wait out its timeout for a full batch."""
        began = time.monotonic()
        first = self._consumer.poll(timeout_s)
        if first is None:
            self._waited_s += time.monotonic() - began
            return False
        self._waited_s, messages = 0, [first]
        for _ in range(BATCH // _HANDFUL):
            self._take_in(messages)
            if not (messages := self._consumer.consume(_HANDFUL, 0)):
                break
        self._take_in(messages)
        return True

    def _take_in(self, messages: list[Message]) -> None:
        for run in self._source.split(messages):
            if isinstance(run, tuple):
                self._add(run)
            else:
                self._note(run)

    def _merge(self, channel: Channel, cursor: Cursor, limit: int) -> Merge:
        tracks = {}
        for name, (offset, place) in cursor.items():
            partition = self._source.partition(channel, name)
            lane = self._lanes.setdefault(partition, Lane(partition, offset))
            lane.offset = min(lane.offset, offset)
            tracks[name] = lane.tracks[channel[1]] = Track(lane, offset, place, limit)
        return Merge(channel, tracks, limit)

    def _take_end_offsets(self, merges: list[Merge]) -> None:
        ends = self._source.true_ends(track.lane.partition for merge in merges for track in merge.tracks.values())
        for merge in merges:
            merge.await_checkpoint(ends)

    def _add(self, run: Run) -> None:
        topic, partition, channel, entries = run
        lane = self._lanes[topic, partition]
        if (track := lane.tracks.get(channel)) and topic in self._event_topics:
            event = self._source.readings.decode(entries[0][4])
            track.add_event(entries[0], (event["kind"], event["first_sequence"], event["last_sequence"]))
        elif track:
            track.add(entries)
        self._advance(lane, entries[-1][1] + 1)

    def _note(self, message: Message) -> None:
        topic, partition = message.topic() or "", message.partition() or 0
        if message.error():
            if is_end(message) and (topic, partition) in self._lanes:
                self._advance(self._lanes[topic, partition], message.offset() or 0)
        elif (topic, partition) in self._lanes:  # A tombstone, which the bridge never writes to an event topic.
            self._advance(self._lanes[topic, partition], (message.offset() or 0) + 1)
        elif (value := message.value()) and message.key() == b"%d" % (partition + 1):
            checkpoint = Checkpoint.from_record(self._source.readings.decode(value))
            self._note_checkpoint((self._source.feed_of(topic), partition + 1), checkpoint)

    def _note_checkpoint(self, channel: Channel, checkpoint: Checkpoint) -> None:
        merge = self._merges[channel]
        merge.checkpoint = max(merge.checkpoint, place_of(checkpoint.position, AFTER_ALL))
        self._health.heard(channel, checkpoint)

    def _advance(self, lane: Lane, offset: int) -> None:
        lane.offset = max(lane.offset, offset)
        feed = self._source.feed_of(lane.partition[0])
        self._stirred.update(self._merges[feed, number] for number in lane.tracks)

    def _release(self) -> list[Entry]:
        stirred, self._stirred = self._stirred, set()
        entries: list[Entry] = []
        for merge in stirred:
            released = merge.release(ordered=self._committed or merge.in_history)
            if self._interleave:
                merge.queue_by_time(released)
            else:
                entries += released
        if not self._interleave:
            return entries
        until_ns = min((merge.time_ns for merge in self._merges.values() if merge.in_history), default=NEVER)
        timed = [pair for merge in self._merges.values() for pair in merge.take_until(until_ns)]
        return [entry for _, entry in sorted(timed, key=PLACE)]

    def _choose_lanes(self) -> None:
        """Unassigning, unlike pausing, leaves no doubt about the offset at which a lane goes on."""
        wanted = set(self._lanes.values()) if self._following else self._unfinished_lanes()
        held = {lane: count for lane in wanted if (count := lane.held)}
        self._set_aside = {lane: then for lane, then in self._set_aside.items() if held.get(lane, 0) * 4 > then}
        if (total := sum(held.values())) > HARD_LIMIT:
            raise BridgeError(f"{total} records wait for a slower topic: read fewer channels or topics at once")
        if total > SOFT_LIMIT:
            ahead = {lane: count for lane, count in held.items() if count * 2 * len(held) >= SOFT_LIMIT}
            self._set_aside = ahead | self._set_aside
        if self._set_aside:
            wanted -= self._set_aside.keys() - self._needed_lanes()
        if stopped := self._assigned - wanted:
            self._consumer.incremental_unassign([TopicPartition(*lane.partition) for lane in stopped])
        if started := wanted - self._assigned:
            self._consumer.incremental_assign([TopicPartition(*lane.partition, lane.offset) for lane in started])
        self._assigned = wanted

    def _unfinished_lanes(self) -> set[Lane]:
        merges = [merge for merge in self._merges.values() if not merge.is_finished]
        return {t.lane for merge in merges for t in merge.tracks.values() if merge.complete_to(t) < merge.limit}

    def _needed_lanes(self) -> list[Lane]:
        """Those without which nothing more can be released. A lane that channels share may be both ahead and needed."""
        merges = [merge for merge in self._merges.values() if not merge.is_finished]
        if self._interleave and (behind := [merge for merge in merges if merge.in_history]):
            return min(behind, key=lambda merge: merge.time_ns).slowest_lanes()
        return max(merges, key=lambda merge: sum(track.held for track in merge.tracks.values())).slowest_lanes()

    def _require_progress(self) -> None:
        if self._assigned and self._waited_s > self._source.stall_timeout_s:
            topic, partition = min(lane.partition for lane in self._assigned)
            raise BridgeError(
                f"cannot read {topic} partition {partition} to its end in {self._source.stall_timeout_s:.0f} s: the "
                "broker is down, or another producer holds a transaction open there"
            )
