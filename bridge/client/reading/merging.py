"""One channel's topics, merged back into the exchange's order. No I/O.

A record is released once no topic can still bring an earlier one. A topic shows that in one of two ways:
- it has brought a later record, since each partition is in order;
- it has been read up to an end offset that was taken after a checkpoint was seen. Everything up to a checkpoint is
  acknowledged before the checkpoint is written, so a quiet topic holds nothing up.
"""

from bisect import bisect_right
from collections import deque
from dataclasses import dataclass, field

from bridge.client.reading.cursors import Cursor, Mark
from bridge.client.reading.entries import BEGINNING, NEVER, PLACE, Entry
from bridge.client.reading.selection import Channel
from bridge.kafka.reading import Partition


@dataclass(eq=False)
class Lane:
    """A partition that is being read. `offset` is the next to come."""

    partition: Partition
    offset: int
    tracks: dict[int, "Track"] = field(default_factory=dict)  # By channel number.

    @property
    def held(self) -> int:
        return sum(track.held for track in self.tracks.values())


@dataclass(eq=False)
class Track:
    """One channel's records in a lane."""

    lane: Lane
    start_offset: int
    last_place: int
    limit: int
    entries: list[Entry] = field(default_factory=list)
    queued: deque[Entry] = field(default_factory=deque)  # Released, but waiting for other channels.
    end_offset: int = 0  # Taken after the checkpoint that the channel is waiting to reach.
    events_at_last_place: set[object] = field(default_factory=set)

    @property
    def held(self) -> int:
        return len(self.entries) + len(self.queued)

    def mark(self) -> Mark:
        if waiting := self.queued or self.entries:
            return Mark(waiting[0][1], waiting[0][0] - 1)
        if self.last_place > self.limit:  # It started past the limit, and has passed over whatever came.
            return Mark(self.start_offset, self.last_place)
        return Mark(max(self.lane.offset, self.start_offset), self.last_place)

    def add(self, entries: list[Entry]) -> None:
        """Add entries whose places rise, without those that have been seen."""
        if entries[0][0] <= self.last_place:
            entries = entries[bisect_right(entries, self.last_place, key=PLACE) :]
        if entries and self.last_place <= self.limit:
            self._hold(entries)

    def add_event(self, entry: Entry, identity: object) -> None:
        """Feed events may share a place, so `identity` tells a repeat."""
        if entry[1] < self.start_offset or entry[0] < self.last_place or self.last_place > self.limit:
            return
        if entry[0] > self.last_place:
            self.events_at_last_place.clear()
        if identity not in self.events_at_last_place:
            self.events_at_last_place.add(identity)
            self._hold([entry])

    def _hold(self, entries: list[Entry]) -> None:
        self.entries += entries
        self.last_place = entries[-1][0]

    def take(self, place: int) -> list[Entry]:
        count = bisect_right(self.entries, place, key=PLACE)
        taken = self.entries[:count]
        del self.entries[:count]
        return taken


class Merge:
    """`tracks` are by the topic's short name. Nothing after `limit` is released."""

    def __init__(self, channel: Channel, tracks: dict[str, Track], limit: int) -> None:
        self.channel, self.tracks, self.limit = channel, tracks, limit
        self.checkpoint = BEGINNING  # The newest seen.
        self.awaited = BEGINNING  # The checkpoint that the tracks' end offsets belong to.
        self.reached = BEGINNING  # The last checkpoint that every track has been read up to.
        self.in_history = True  # Until the first one is.
        self.timed: deque[tuple[int, Entry]] = deque()  # Released, and waiting for other channels.
        self.time_ns = 0  # The highest event time in `timed` so far.
        self._by_topic = {track.lane.partition[0]: track for track in tracks.values()}

    @property
    def wants_end_offsets(self) -> bool:
        return self.reached == self.awaited < self.checkpoint

    @property
    def is_finished(self) -> bool:
        return self.limit != NEVER and not self.in_history

    def await_checkpoint(self, end_offsets: dict[Partition, int]) -> None:
        self.awaited = self.checkpoint
        for track in self.tracks.values():
            track.end_offset = end_offsets[track.lane.partition]

    def complete_to(self, track: Track) -> int:
        return max(track.last_place, self.awaited if track.lane.offset >= track.end_offset else self.reached)

    def slowest_lanes(self) -> list[Lane]:
        least = min(map(self.complete_to, self.tracks.values()))
        return [track.lane for track in self.tracks.values() if self.complete_to(track) == least]

    def release(self, *, ordered: bool = True) -> list[Entry]:
        """The entries whose turn has come or, if not `ordered`, all that have arrived."""
        complete = min(map(self.complete_to, self.tracks.values()))
        if complete >= self.awaited:
            self.reached = self.awaited
        if complete >= min(self.awaited, self.limit):
            self.in_history = False
        place = min(complete, self.limit) if ordered else self.limit
        released: list[Entry] = []
        for track in self.tracks.values():
            if track.entries:
                released += track.take(place)
        released.sort(key=PLACE)
        return released

    def queue_by_time(self, entries: list[Entry]) -> None:
        for entry in entries:
            self.time_ns = max(self.time_ns, entry[2] or 0)
            self.timed.append((self.time_ns, entry))
            self._by_topic[entry[5]].queued.append(entry)

    def take_until(self, time_ns: int) -> list[tuple[int, Entry]]:
        taken = []
        while self.timed and self.timed[0][0] <= time_ns:
            taken.append(self.timed.popleft())
            self._by_topic[taken[-1][1][5]].queued.popleft()
        return taken

    def cursor(self) -> Cursor:
        return {name: track.mark() for name, track in self.tracks.items()}
