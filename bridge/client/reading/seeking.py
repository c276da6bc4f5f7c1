"""Turning a start and an end into places, and places into offsets.

Every bound becomes a place on each channel, so that all of the channel's topics start and end together. A time does
so through `system-time`, whose records are never without an event time.
"""

import time
from collections import defaultdict
from collections.abc import Mapping
from datetime import date, datetime
from functools import cache, partial

from bridge.client.reading import probing
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import Bookmark, Cursor
from bridge.client.reading.raw import AFTER_ALL, BEGINNING, NEVER, SECOND_RECORD, RawRecord, place_of, position_of
from bridge.client.reading.selection import Channel, Selection, numbers_by_feed
from bridge.client.times import nanoseconds
from bridge.client.types import LOSS_KINDS, Bound, Offset, Position
from bridge.errors import InputError, RetentionError
from bridge.feeds.calendar import eastern_date
from bridge.feeds.common import SYSTEM_TIME
from bridge.kafka.layout import MovedError
from bridge.kafka.restore import last_checkpoints
from bridge.records.checkpoint import Checkpoint
from bridge.records.schemas import CHECKPOINTS, FEED_EVENTS

Places = dict[Channel, int]

_PROBE_BYTES = 1 << 16  # A probe needs only the first few records.


class Plan:
    """Where a stream starts and ends on each of `channels`. Those that are `resumed` keep their cursors.

    It looks at the channels once: first their committed offsets, then their checkpoints, which so cover them all.
    """

    def __init__(
        self, catalog: Catalog, selection: Selection, channels: list[Channel], resumed: Mapping[Channel, Cursor]
    ) -> None:
        self._catalog, self._selection = catalog, selection
        self._retention_ms = cache(catalog.retention_ms)
        self._spans = catalog.spans(
            (channel, name) for channel in channels for name in (*selection.topics_read(channel.feed), CHECKPOINTS)
        )
        self.checkpoint_offsets = {
            catalog.partition(c, CHECKPOINTS): self._spans[c, CHECKPOINTS].stop for c in channels
        }
        self.checkpoints: dict[Channel, Checkpoint] = {}
        with catalog.log_reader(skip_deleted=False, partition_fetch_bytes=_PROBE_BYTES) as self._log:
            for feed, numbers in numbers_by_feed(channels).items():
                last = last_checkpoints(self._log, catalog.cluster.decoder, catalog.cluster.names(feed), numbers)
                self.checkpoints |= {Channel(feed, number): checkpoint for number, checkpoint in last.items()}
            self._require_same_partitions()
            self.start_ns, self.end_ns = self._window(selection.start, selection.end)
            fresh = self._start_cursors([channel for channel in channels if channel not in resumed])
            self.cursors = {c: fresh[c] if c in fresh else self._narrowed(c, resumed[c]) for c in channels}
            self.limits = self._limits(channels)

    def _require_same_partitions(self) -> None:
        """After topics have been given more partitions, a channel's records may not be where a reader would look."""
        cluster = self._catalog.cluster
        for channel, checkpoint in self.checkpoints.items():
            topic, partition = self._catalog.partition(channel, FEED_EVENTS)
            if checkpoint.session and checkpoint.partition is not None and checkpoint.partition != partition:
                raise MovedError(
                    cluster.names(channel.feed), channel.number, checkpoint.partition, cluster.require_topic(topic)
                )

    def _window(self, start: Bound, end: Bound | None) -> tuple[int | None, int | None]:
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

    def _narrowed(self, channel: Channel, cursor: Cursor) -> Cursor:
        """A resumed stream may read fewer topics than before, but no others."""
        names = self._selection.topics_read(channel.feed)
        if missing := [name for name in names if name not in cursor]:
            raise InputError(f"the stream that is resumed did not read {channel.feed}.{missing[0]}")
        return {name: cursor[name] for name in names}

    def _start_cursors(self, channels: list[Channel]) -> dict[Channel, Cursor]:
        start = self._selection.start
        places = self._places(start, self.start_ns, channels, is_start=True)
        past = {c: place for c, place in places.items() if start != "earliest" and place < self._now(c, AFTER_ALL)}
        cursors = self._seek(past)
        for channel in places.keys() - past.keys():  # These start at one end of their partitions, with no search.
            place = self._now(channel, SECOND_RECORD) if places[channel] == NEVER else places[channel]
            for name in self._selection.topics_read(channel.feed):
                span = self._spans[channel, name]
                cursors[channel][name] = Bookmark(span.start if start == "earliest" else span.stop, place)
        return cursors

    def _limits(self, channels: list[Channel]) -> Places:
        """The last place to read on each channel."""
        if self._selection.end is None:
            return dict.fromkeys(channels, NEVER)
        places = self._places(self._selection.end, self.end_ns, channels, is_start=False)
        return {channel: min(place, self._now(channel, AFTER_ALL)) for channel, place in places.items()}

    def _now(self, channel: Channel, rank: int) -> int:
        return place_of(self.checkpoints[channel].position, rank) if channel in self.checkpoints else BEGINNING

    def _places(self, bound: Bound, time_ns: int | None, channels: list[Channel], *, is_start: bool) -> Places:
        """Where a bound lies on each channel. NEVER stands for the channel's last checkpoint."""
        if isinstance(bound, Offset):
            return self._places_at_offset(bound, channels)
        if time_ns is not None:
            return self._places_at_time(time_ns, channels, is_start)
        if isinstance(bound, Position):  # It lies before the message, and before the feed events that lead up to it.
            return dict.fromkeys(channels, place_of(bound._replace(sequence=bound.sequence - 1), SECOND_RECORD))
        return dict.fromkeys(channels, NEVER if bound == "now" else BEGINNING)

    def _places_at_time(self, time_ns: int, channels: list[Channel], is_start: bool) -> Places:
        """A start lies just before the System Time of its second, and an end before the first one at or after it."""

        def is_early(tick: RawRecord) -> bool:
            return (tick.event_time_ns or 0) < time_ns + is_start

        spans = self._catalog.spans((c, SYSTEM_TIME.name) for c in channels if c in self.checkpoints)
        searches = {target: probing.neighbours(span, is_early) for target, span in spans.items()}
        places = dict.fromkeys(channels, BEGINNING if is_start else NEVER)
        for (channel, _), (early, late) in probing.run_searches(self._catalog, self._log, searches).items():
            if tick := early if is_start else late:
                places[channel] = tick.place - 1
        return places

    def _places_at_offset(self, bound: Offset, channels: list[Channel]) -> Places:
        asked = Selection.of([bound.topic]) if bound.topic else self._selection
        (feed, name), *others = [(feed, name) for feed, names in asked.topics.items() for name in names]
        if others or list(self._selection.topics) != [feed]:
            raise InputError("an offset belongs to one topic: read just one, or name one of the same feed with it")
        spans = self._catalog.spans((c, name) for c in channels if c in self.checkpoints)
        if not 0 <= bound.offset <= (most := max((span.stop for span in spans.values()), default=bound.offset)):
            raise InputError(f"offset {bound.offset} is not in {feed}.{name}, which ends at {most}")
        for target, span in spans.items():
            if bound.offset < span.start:
                topic, partition = self._catalog.partition(*target)
                raise RetentionError(f"{topic} partition {partition} now starts at offset {span.start}")
        searches = {target: probing.first_record(range(bound.offset, span.stop)) for target, span in spans.items()}
        found = probing.run_searches(self._catalog, self._log, searches)
        return dict.fromkeys(channels, NEVER) | {channel: raw.place - 1 for (channel, _), raw in found.items() if raw}

    def _seek(self, places: Places) -> defaultdict[Channel, Cursor]:
        widened = self._widened_to_losses(places)
        searches = {
            (channel, name): self._search(channel, name, widened[channel] if name == FEED_EVENTS else place)
            for channel, place in places.items()
            for name in self._selection.topics_read(channel.feed)
        }
        cursors: defaultdict[Channel, Cursor] = defaultdict(dict)
        for (channel, name), bookmark in probing.run_searches(self._catalog, self._log, searches).items():
            cursors[channel][name] = bookmark
        return cursors

    def _search(self, channel: Channel, name: str, place: int) -> probing.Search[Bookmark]:
        span = self._spans[channel, name]
        offset = yield from probing.bisect(span, partial(_is_not_after, place))
        if 0 < span.start == offset and channel in self.checkpoints:  # What was deleted may have been after `place`.
            first = yield from probing.first_record(span)
            if (first is None or first.place > place + AFTER_ALL) and not self.is_kept(channel, name, place):
                topic, partition = self._catalog.partition(channel, name)
                raise RetentionError(
                    f"{topic} partition {partition} has lost its oldest records to retention, and those that are "
                    "left begin after the start: start later, or from the earliest record"
                )
        return Bookmark(offset, place)

    def _widened_to_losses(self, places: Places) -> Places:
        """Where the feed events start. Inside a lost range, that is at its event, so that the reader hears of it."""
        searches = {
            (channel, FEED_EVENTS): probing.neighbours(self._spans[channel, FEED_EVENTS], partial(_is_not_after, place))
            for channel, place in places.items()
        }
        widened = dict(places)
        for (channel, _), (raw, _) in probing.run_searches(self._catalog, self._log, searches).items():
            event = self._catalog.decoder.decode(raw.value) if raw else {}
            if raw and event["kind"] in LOSS_KINDS:
                last = 2**63 if event["last_sequence"] is None else event["last_sequence"]
                if place_of((event["trading_date"], event["session"], last), 0) > places[channel]:
                    widened[channel] = raw.place - 1
        return widened

    def is_kept(self, channel: Channel, name: str, place: int) -> bool:
        """Whether the records that retention deleted must all have come before the start.

        Nothing says what they were. But if only age deletes records, and the start is younger than that age, they
        came before it. A prefix younger than that age cannot have lost any to age, so something else deleted them.
        """
        start_ns = self.start_ns or nanoseconds(str(position_of(place + AFTER_ALL).trading_date))
        kept_ms = self._retention_ms(self._catalog.topic(channel.feed, name))
        if kept_ms is None or channel not in self.checkpoints:
            return False
        return self.checkpoints[channel].origin_time_ns < time.time_ns() - kept_ms * 10**6 < start_ns


def _is_not_after(place: int, raw: RawRecord) -> bool:
    return raw.place <= place


def _time_ns(bound: Bound | None, day: date) -> int | None:
    if isinstance(bound, datetime) or (isinstance(bound, str) and bound not in ("earliest", "now")):
        return nanoseconds(bound, day)
    if not isinstance(bound, str | Position | Offset | None):
        raise InputError(f'{bound!r} is no start or end: give "earliest", "now", a time, a Position or an Offset')
    return None
