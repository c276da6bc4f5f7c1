"""Turning a start and an end into places, and places into offsets.

Every bound becomes a place on each channel, so that all of the channel's topics start and end together. A time does
so through `system-time`, whose records are never without an event time.
"""

import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from datetime import date, datetime
from functools import cache, cached_property, partial
from typing import TypeVar

from bridge.client.reading import probing
from bridge.client.reading.cursors import Cursor, Mark
from bridge.client.reading.entries import (
    AFTER_ALL,
    BEGINNING,
    NEVER,
    SECOND_RECORD,
    Entry,
    before,
    place_of,
    position_of,
)
from bridge.client.reading.probing import Prober, Search, Target
from bridge.client.reading.selection import Channel, Selection
from bridge.client.reading.source import Source
from bridge.client.times import nanoseconds
from bridge.client.types import Bound, Offset, Position, RetentionError
from bridge.errors import InputError
from bridge.feeds.calendar import eastern_date
from bridge.feeds.common import SYSTEM_TIME
from bridge.kafka.reading import Partition
from bridge.records.checkpoint import Checkpoint
from bridge.records.schemas import CHECKPOINTS, FEED_EVENTS

_T = TypeVar("_T")
Places = dict[Channel, int]


class Seeker:
    """One look at the channels: their committed offsets, and then the checkpoints that cover them."""

    def __init__(self, source: Source, selection: Selection, channels: Iterable[Channel]) -> None:
        self._source, self._selection, self._channels = source, selection, list(channels)
        self._closing = ExitStack()
        self._retention_ms = cache(source.retention_ms)
        self._spans = self._committed_spans(
            source.partition(channel, name)
            for channel in self._channels
            for name in (*selection.topics_read(channel[0]), CHECKPOINTS)
        )
        self.checkpoints = source.checkpoints(self._channels)
        self.checkpoint_offsets = {c: self._spans[source.partition(c, CHECKPOINTS)].stop for c in self._channels}

    def __enter__(self) -> "Seeker":
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing.close()

    @cached_property
    def _prober(self) -> Prober:
        prober = Prober(self._source)
        self._closing.callback(prober.close)
        return prober

    def _run(self, searches: dict[Target, Search[_T]]) -> dict[Target, _T]:
        return self._prober.run(searches) if searches else {}

    def window(self, start: Bound, end: Bound | None) -> tuple[int | None, int | None]:
        """The bounds that are times. One with no date is on the other's date, or on the last trading date."""
        days = [at.trading_date for at in self.checkpoints.values() if at.origin_time_ns or at.sequence]
        day: date = max(days, default=eastern_date(time.time_ns()))
        for bound in (end, start):
            if isinstance(bound, datetime) or (isinstance(bound, str) and bound.strip()[4:5] == "-"):
                day = eastern_date(nanoseconds(bound))
        start_ns, end_ns = (_time_ns(bound, day) for bound in (start, end))
        if start_ns is not None and end_ns is not None and end_ns < start_ns:
            raise InputError(f"the end, {end}, is before the start, {start}")
        return start_ns, end_ns

    def cursors(self, start: Bound, start_ns: int | None, channels: Iterable[Channel]) -> dict[Channel, Cursor]:
        channels = list(channels)
        if start == "earliest":
            return {channel: self._cursor(channel, lambda span: span.start, BEGINNING) for channel in channels}
        places = self._places(start, start_ns, channels, is_start=True)
        past = {channel: place for channel, place in places.items() if place < self._now(channel, AFTER_ALL)}
        ahead = {c: self._now(c) if place == NEVER else place for c, place in places.items() if c not in past}
        cursors = {channel: self._cursor(channel, lambda span: span.stop, place) for channel, place in ahead.items()}
        return cursors | self._seek(past, start_ns)

    def limits(self, end: Bound, end_ns: int | None) -> Places:
        """The last place to read on each channel."""
        places = self._places(end, end_ns, self._channels, is_start=False)
        return {c: min(place, self._now(c, AFTER_ALL)) for c, place in places.items()}

    def _now(self, channel: Channel, rank: int = SECOND_RECORD) -> int:
        return place_of(self.checkpoints[channel].position, rank) if channel in self.checkpoints else BEGINNING

    def _cursor(self, channel: Channel, offset: Callable[[range], int], place: int) -> Cursor:
        names = self._selection.topics_read(channel[0])
        return {name: Mark(offset(self._spans[self._source.partition(channel, name)]), place) for name in names}

    def _committed_spans(self, partitions: Iterable[Partition]) -> dict[Partition, range]:
        starts = self._source.starts(partitions)
        ends = self._source.committed_ends(starts)
        return {partition: range(starts[partition], ends[partition]) for partition in starts}

    def _places(self, bound: Bound, time_ns: int | None, channels: list[Channel], *, is_start: bool) -> Places:
        """NEVER stands for now."""
        if isinstance(bound, Offset):
            return self._places_at_offset(bound, channels)
        if time_ns is not None:
            return self._places_at_time(time_ns, channels, is_start)
        place = before(bound) if isinstance(bound, Position) else NEVER if bound == "now" else BEGINNING
        return dict.fromkeys(channels, place)

    def _target(self, channel: Channel, name: str) -> Target:
        return self._source.partition(channel, name), channel[1]

    def _places_at_time(self, time_ns: int, channels: list[Channel], is_start: bool) -> Places:
        """Just before the second that holds a start, or the first second that is not before an end."""
        targets = {self._target(c, SYSTEM_TIME.name): c for c in channels if c in self.checkpoints}
        spans = self._committed_spans(partition for partition, _ in targets)

        def is_early(tick: Entry) -> bool:
            return (tick[2] or 0) < time_ns + is_start

        places = dict.fromkeys(channels, BEGINNING if is_start else NEVER)
        found = self._run({target: probing.neighbours(spans[target[0]], is_early) for target in targets})
        for target, (early, late) in found.items():
            if tick := early if is_start else late:
                places[targets[target]] = tick[0] - 1
        return places

    def _places_at_offset(self, bound: Offset, channels: list[Channel]) -> Places:
        asked = Selection.of([bound.topic]) if bound.topic else self._selection
        named = [(feed, name) for feed, names in asked.topics.items() for name in names]
        if len(named) > 1 or list(self._selection.topics) != [named[0][0]]:
            raise InputError("an offset belongs to one topic: read just one, or name one of the same feed with it")
        targets = {self._target(channel, named[0][1]): channel for channel in channels if channel in self.checkpoints}
        spans = self._committed_spans(partition for partition, _ in targets)
        if not 0 <= bound.offset <= (most := max((span.stop for span in spans.values()), default=bound.offset)):
            raise InputError(f"offset {bound.offset} is not in {'.'.join(named[0])}, which ends at {most}")
        for (topic, partition), span in spans.items():
            if bound.offset < span.start:
                raise RetentionError(f"{topic} partition {partition} now starts at offset {span.start}")
        found = self._run({t: probing.first_entry(range(bound.offset, spans[t[0]].stop)) for t in targets})
        return dict.fromkeys(channels, NEVER) | {targets[t]: entry[0] - 1 for t, entry in found.items() if entry}

    def _seek(self, places: Places, start_ns: int | None) -> dict[Channel, Cursor]:
        places = self._widened_to_losses(places)
        names = {self._target(c, name): (c, name) for c in places for name in self._selection.topics_read(c[0])}
        searches = {target: self._search(target[0], places[c]) for target, (c, _) in names.items()}
        cursors: dict[Channel, Cursor] = {channel: {} for channel in places}
        for target, (offset, is_whole) in self._run(searches).items():
            channel, name = names[target]
            if not is_whole and channel in self.checkpoints:
                self._require_kept(target[0], self.checkpoints[channel], places[channel], start_ns)
            cursors[channel][name] = Mark(offset, places[channel])
        return cursors

    def _search(self, partition: Partition, place: int) -> Search[tuple[int, bool]]:
        """The offset to read from, and whether it is certain that nothing after `place` has been deleted."""
        span = self._spans[partition]
        offset = yield from probing.bisect(span, lambda entry: entry[0] <= place)
        if offset > span.start or not span.start:
            return offset, True
        first = yield from probing.first_entry(span)
        return offset, first is not None and first[0] <= place + 3

    def _widened_to_losses(self, places: Places) -> Places:
        """A start inside a lost range moves back to that range's feed event, so that the reader hears of it."""
        targets = {self._target(channel, FEED_EVENTS): channel for channel in places}
        searches = {
            target: probing.neighbours(self._spans[target[0]], partial(_is_not_after, places[channel]))
            for target, channel in targets.items()
        }
        widened = dict(places)
        for target, (entry, _) in self._run(searches).items():
            event = self._source.readings.decode(entry[4]) if entry else {}
            if entry and event["kind"] in ("GAP_LOST", "HISTORY_SKIPPED"):
                last = 2**63 if event["last_sequence"] is None else event["last_sequence"]
                if place_of((event["trading_date"], event["session"], last), 0) > places[targets[target]]:
                    widened[targets[target]] = entry[0] - 1
        return widened

    def _require_kept(self, partition: Partition, checkpoint: Checkpoint, place: int, start_ns: int | None) -> None:
        """Nothing says what the deleted records were. They cannot matter if age alone deleted them, long before."""
        if start_ns is None:
            start_ns = nanoseconds(str(position_of(place + 3).trading_date))
        kept_ms = self._retention_ms(partition[0])
        if kept_ms is None or not checkpoint.origin_time_ns < time.time_ns() - kept_ms * 10**6 < start_ns:
            raise RetentionError(
                f"{partition[0]} partition {partition[1]} has lost its oldest records to retention, and those that are "
                "left begin after the start: start later, or from the earliest record"
            )


def _is_not_after(place: int, entry: Entry) -> bool:
    return entry[0] <= place


def _time_ns(bound: Bound | None, day: date) -> int | None:
    if isinstance(bound, datetime) or (isinstance(bound, str) and bound not in ("earliest", "now")):
        return nanoseconds(bound, day)
    if not isinstance(bound, str | Position | Offset | None):
        raise InputError(f'{bound!r} is no start or end: give "earliest", "now", a time, a Position or an Offset')
    return None
