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
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import Bookmark, Cursor
from bridge.client.reading.probing import Search, Target
from bridge.client.reading.raw import (
    AFTER_ALL,
    BEGINNING,
    NEVER,
    SECOND_RECORD,
    RawRecord,
    before,
    place_of,
    position_of,
)
from bridge.client.reading.selection import Channel, Selection
from bridge.client.times import nanoseconds
from bridge.client.types import LOSS_KINDS, Bound, Offset, Position
from bridge.errors import InputError, RetentionError
from bridge.feeds.calendar import eastern_date
from bridge.feeds.common import SYSTEM_TIME
from bridge.kafka.reading import LogReader, Partition
from bridge.records.checkpoint import Checkpoint
from bridge.records.schemas import CHECKPOINTS, FEED_EVENTS

_T = TypeVar("_T")
Places = dict[Channel, int]


class Seeker:
    """Looks at the channels once: first their committed offsets, then their checkpoints, which so cover them all."""

    def __init__(self, catalog: Catalog, selection: Selection, channels: Iterable[Channel]) -> None:
        self._catalog, self._selection, self._channels = catalog, selection, list(channels)
        self._closing = ExitStack()
        self._retention_ms = cache(catalog.retention_ms)
        self._spans = catalog.committed_spans(
            catalog.partition(channel, name)
            for channel in self._channels
            for name in (*selection.topics_read(channel[0]), CHECKPOINTS)
        )
        self.checkpoints = catalog.checkpoints(self._channels)
        partitions = [catalog.partition(channel, CHECKPOINTS) for channel in self._channels]
        self.checkpoint_offsets = {partition: self._spans[partition].stop for partition in partitions}

    def __enter__(self) -> "Seeker":
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing.close()

    @cached_property
    def _log(self) -> LogReader:
        """Its fetches are small, since a probe needs only the first few records."""
        return self._closing.enter_context(self._catalog.log_reader(skip_deleted=False, partition_fetch_bytes=1 << 16))

    def _run(self, searches: dict[Target, Search[_T]]) -> dict[Target, _T]:
        return probing.run_searches(self._catalog, self._log, searches) if searches else {}

    def window(self, start: Bound, end: Bound | None) -> tuple[int | None, int | None]:
        """The start and the end in nanoseconds, each None unless it is a time.

        A time with no date is on the other bound's date, or else on the last trading date.
        """
        days = [one.trading_date for one in self.checkpoints.values() if one.origin_time_ns or one.sequence]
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
        return {name: Bookmark(offset(self._spans[self._catalog.partition(channel, name)]), place) for name in names}

    def _places(self, bound: Bound, time_ns: int | None, channels: list[Channel], *, is_start: bool) -> Places:
        """Where a bound lies on each channel. NEVER stands for the channel's last checkpoint."""
        if isinstance(bound, Offset):
            return self._places_at_offset(bound, channels)
        if time_ns is not None:
            return self._places_at_time(time_ns, channels, is_start)
        place = before(bound) if isinstance(bound, Position) else NEVER if bound == "now" else BEGINNING
        return dict.fromkeys(channels, place)

    def _target(self, channel: Channel, name: str) -> Target:
        return self._catalog.partition(channel, name), channel[1]

    def _places_at_time(self, time_ns: int, channels: list[Channel], is_start: bool) -> Places:
        """A start lies just before the System Time of its second, and an end before the first one at or after it."""
        targets = {self._target(c, SYSTEM_TIME.name): c for c in channels if c in self.checkpoints}
        spans = self._catalog.committed_spans(partition for partition, _ in targets)

        def is_early(tick: RawRecord) -> bool:
            return (tick.event_time_ns or 0) < time_ns + is_start

        places = dict.fromkeys(channels, BEGINNING if is_start else NEVER)
        found = self._run({target: probing.neighbours(spans[target[0]], is_early) for target in targets})
        for target, (early, late) in found.items():
            if tick := early if is_start else late:
                places[targets[target]] = tick.place - 1
        return places

    def _places_at_offset(self, bound: Offset, channels: list[Channel]) -> Places:
        asked = Selection.of([bound.topic]) if bound.topic else self._selection
        named = [(feed, name) for feed, names in asked.topics.items() for name in names]
        if len(named) > 1 or list(self._selection.topics) != [named[0][0]]:
            raise InputError("an offset belongs to one topic: read just one, or name one of the same feed with it")
        targets = {self._target(channel, named[0][1]): channel for channel in channels if channel in self.checkpoints}
        spans = self._catalog.committed_spans(partition for partition, _ in targets)
        if not 0 <= bound.offset <= (most := max((span.stop for span in spans.values()), default=bound.offset)):
            raise InputError(f"offset {bound.offset} is not in {'.'.join(named[0])}, which ends at {most}")
        for (topic, partition), span in spans.items():
            if bound.offset < span.start:
                raise RetentionError(f"{topic} partition {partition} now starts at offset {span.start}")
        found = self._run({t: probing.first_record(range(bound.offset, spans[t[0]].stop)) for t in targets})
        return dict.fromkeys(channels, NEVER) | {targets[t]: raw.place - 1 for t, raw in found.items() if raw}

    def _seek(self, places: Places, start_ns: int | None) -> dict[Channel, Cursor]:
        places = self._widened_to_losses(places)
        names = {self._target(c, name): (c, name) for c in places for name in self._selection.topics_read(c[0])}
        searches = {target: self._search(target[0], places[c]) for target, (c, _) in names.items()}
        cursors: dict[Channel, Cursor] = {channel: {} for channel in places}
        for target, (offset, is_whole) in self._run(searches).items():
            channel, name = names[target]
            if not is_whole and channel in self.checkpoints:
                self._require_kept(target[0], self.checkpoints[channel], places[channel], start_ns)
            cursors[channel][name] = Bookmark(offset, places[channel])
        return cursors

    def _search(self, partition: Partition, place: int) -> Search[tuple[int, bool]]:
        """The offset to read from, and whether it is certain that nothing after `place` has been deleted."""
        span = self._spans[partition]
        offset = yield from probing.bisect(span, partial(_is_not_after, place))
        if offset > span.start or not span.start:
            return offset, True
        first = yield from probing.first_record(span)
        return offset, first is not None and first.place <= place + AFTER_ALL

    def _widened_to_losses(self, places: Places) -> Places:
        """A start inside a lost range moves back to that range's feed event, so that the reader hears of it."""
        targets = {self._target(channel, FEED_EVENTS): channel for channel in places}
        searches = {
            target: probing.neighbours(self._spans[target[0]], partial(_is_not_after, places[channel]))
            for target, channel in targets.items()
        }
        widened = dict(places)
        for target, (raw, _) in self._run(searches).items():
            event = self._catalog.decoder.decode(raw.value) if raw else {}
            if raw and event["kind"] in LOSS_KINDS:
                last = 2**63 if event["last_sequence"] is None else event["last_sequence"]
                if place_of((event["trading_date"], event["session"], last), 0) > places[targets[target]]:
                    widened[targets[target]] = raw.place - 1
        return widened

    def _require_kept(self, partition: Partition, checkpoint: Checkpoint, place: int, start_ns: int | None) -> None:
        """Raise unless the records that retention deleted must all have come before the start.

        Nothing says what they were. But if only age deletes records, and the start is younger than that age, they
        came before it. A prefix younger than that age cannot have lost any to age, so something else deleted them.
        """
        if start_ns is None:
            start_ns = nanoseconds(str(position_of(place + AFTER_ALL).trading_date))
        kept_ms = self._retention_ms(partition[0])
        if kept_ms is None or not checkpoint.origin_time_ns < time.time_ns() - kept_ms * 10**6 < start_ns:
            raise RetentionError(
                f"{partition[0]} partition {partition[1]} has lost its oldest records to retention, and those that are "
                "left begin after the start: start later, or from the earliest record"
            )


def _is_not_after(place: int, raw: RawRecord) -> bool:
    return raw.place <= place


def _time_ns(bound: Bound | None, day: date) -> int | None:
    if isinstance(bound, datetime) or (isinstance(bound, str) and bound not in ("earliest", "now")):
        return nanoseconds(bound, day)
    if not isinstance(bound, str | Position | Offset | None):
        raise InputError(f'{bound!r} is no start or end: give "earliest", "now", a time, a Position or an Offset')
    return None
