"""Turning a start and an end into places in Kafka, and places into offsets."""

import time
from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from functools import cache, partial

from bridge.client.reading import probing
from bridge.client.reading.bounds import (
    Places,
    Tick,
    Ticks,
    Window,
    is_lost_after,
    place_at,
    second_of,
    ticks_at_start,
    window_of,
)
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import BY_PLACE, MARK, Bookmark, Cursor
from bridge.client.reading.raw import (
    AFTER_ALL,
    BEGINNING,
    FEED_EVENT,
    NEVER,
    SECOND_RECORD,
    RawRecord,
    day_span,
    place_of,
    position_of,
)
from bridge.client.reading.selection import Channel, ChannelTopic, Selection, numbers_by_feed
from bridge.client.times import nanoseconds
from bridge.client.types import Bound, Offset
from bridge.errors import InputError, RetentionError
from bridge.feeds.calendar import eastern_date
from bridge.feeds.common import SYSTEM_TIME
from bridge.kafka.layout import MovedError
from bridge.kafka.restore import last_checkpoints
from bridge.records.checkpoint import Checkpoint
from bridge.records.schemas import CHECKPOINTS, FEED_EVENTS

_PROBE_BYTES = 1 << 16  # A probe needs only the first few records.


class Plan:
    """Where a stream starts and ends on each of `channels`. Those that are `resumed` keep their cursors.

    A channel whose start is not after its cursor in `floors`, where an archive ends, starts at that cursor.
    It looks at the channels once: first their committed offsets, then their checkpoints, which so cover them all.
    """

    def __init__(
        self,
        catalog: Catalog,
        selection: Selection,
        channels: list[Channel],
        resumed: Mapping[Channel, Cursor],
        floors: Mapping[Channel, Cursor] | None = None,
        window: Window | None = None,
    ) -> None:
        self._catalog, self._selection, self._floors = catalog, selection, floors or {}
        self._retention_ms = cache(catalog.retention_ms)
        self.spans = catalog.spans(
            (channel, name) for channel in channels for name in (*selection.topics_read(channel.feed), CHECKPOINTS)
        )
        self.checkpoint_offsets = {catalog.partition(c, CHECKPOINTS): self.spans[c, CHECKPOINTS].stop for c in channels}
        self.checkpoints: dict[Channel, Checkpoint] = {}
        with catalog.log_reader(skip_deleted=False, partition_fetch_bytes=_PROBE_BYTES) as self._log:
            for feed, numbers in numbers_by_feed(channels).items():
                last = last_checkpoints(self._log, catalog.cluster.decoder, catalog.cluster.names(feed), numbers)
                self.checkpoints |= {Channel(feed, number): checkpoint for number, checkpoint in last.items()}
            self._require_same_partitions()
            last_date = selection.snapshot_date or max(self.trading_dates, default=eastern_date(time.time_ns()))
            self.window = start_ns, end_ns = window or window_of(selection.start, selection.end, last_date)
            fresh = [channel for channel in channels if channel not in resumed]
            around = {} if start_ns is None else self._ticks_around(second_of(start_ns), fresh)
            self.start_ticks = {channel: ticks_at_start(ticks, start_ns or 0) for channel, ticks in around.items()}
            self.end_ticks = {} if end_ns is None else self._ticks_around(end_ns, channels)
            self.starts = self._places(selection.start, fresh) | {
                c: one.start(start_ns or 0) for c, one in self.start_ticks.items()
            }
            self.at_floor = self._raised_floors()
            self.resumed = {**resumed, **self.at_floor}
            self.cursors = self._start_cursors(channels)
            self.starts = {c: self._now(c, AFTER_ALL) if at == NEVER else at for c, at in self.starts.items()}
            self.limits = self._limits(channels)

    @property
    def trading_dates(self) -> list[date]:
        """Each channel's last."""
        return [one.trading_date for one in self.checkpoints.values() if one.origin_time_ns or one.sequence]

    @property
    def cut_topics(self) -> list[ChannelTopic]:
        """Those whose oldest records have been deleted."""
        cut = (target for target, span in self.spans.items() if span.start and target[1] != CHECKPOINTS)
        return [(channel, name) for channel, name in cut if channel in self.checkpoints]

    def first_places(self, targets: Iterable[ChannelTopic]) -> dict[ChannelTopic, int]:
        """Of the oldest record in each topic that has any."""
        if not (searches := {target: probing.first_record(self.spans[target]) for target in targets}):
            return {}
        with self._catalog.log_reader(partition_fetch_bytes=_PROBE_BYTES) as log:
            found = probing.run_searches(self._catalog, log, searches)
        return {target: raw.place for target, raw in found.items() if raw}

    def deleted_before(self, targets: list[ChannelTopic]) -> dict[ChannelTopic, int]:
        """For each of some `cut_topics`, a place that is after every record that has been deleted."""
        firsts, places = self.first_places(targets), {}
        for channel, name in targets:
            places[channel, name] = firsts.get((channel, name), self._now(channel, AFTER_ALL) + 1)
            if (oldest_ns := self._kept_since_ns(channel, name)) is not None:
                next_day = day_span(eastern_date(oldest_ns) + timedelta(days=1))
                places[channel, name] = min(places[channel, name], next_day.start)
        return places

    def _require_same_partitions(self) -> None:
        """After topics have been given more partitions, a channel's records may not be where a reader would look."""
        cluster = self._catalog.cluster
        for channel, checkpoint in self.checkpoints.items():
            topic, partition = self._catalog.partition(channel, FEED_EVENTS)
            if checkpoint.session and checkpoint.partition is not None and checkpoint.partition != partition:
                raise MovedError(
                    cluster.names(channel.feed), channel.number, checkpoint.partition, cluster.require_topic(topic)
                )

    def _raised_floors(self) -> dict[Channel, Cursor]:
        """The cursors of the channels that start at their floor. They pass over whatever is before the start."""
        raised = {}
        for channel in self._floors.keys() & self.starts.keys():
            floor, start, names = self._floors[channel], self.starts[channel], self._selection.topics_read(channel.feed)
            if start <= max(floor[name].place for name in names):
                raised[channel] = floor | {n: floor[n]._replace(place=max(floor[n].place, start)) for n in names}
        return raised

    def _start_cursors(self, channels: list[Channel]) -> dict[Channel, Cursor]:
        cursors: dict[Channel, Cursor] = {channel: {} for channel in channels}
        sought: dict[ChannelTopic, int] = {}
        for channel, name in ((c, name) for c in channels for name in self._selection.topics_read(c.feed)):
            span, resumed, place = self.spans[channel, name], self.resumed.get(channel), self.starts.get(channel, 0)
            if resumed and BY_PLACE in resumed and channel not in self.checkpoints:  # There is nothing to search.
                cursors[channel][name] = Bookmark(span.stop, resumed[name].place)
            elif resumed and BY_PLACE in resumed:
                place = resumed[name].place  # If it is a feed event's, no offset says which of them was the last.
                sought[channel, name] = place | AFTER_ALL if place & AFTER_ALL == FEED_EVENT else place
            elif resumed:
                cursors[channel][name] = resumed[name]
            elif self._selection.start == "earliest":
                cursors[channel][name] = Bookmark(span.start, place)
            elif place >= self._now(channel, AFTER_ALL):
                cursors[channel][name] = Bookmark(
                    span.stop, self._now(channel, SECOND_RECORD) if place == NEVER else place
                )
            else:
                sought[channel, name] = place
        sought |= self._widened_to_losses({target: at for target, at in sought.items() if target[1] == FEED_EVENTS})
        searches = {target: self._search(*target, place) for target, place in sought.items()}
        for (channel, name), bookmark in probing.run_searches(self._catalog, self._log, searches).items():
            cursors[channel][name] = bookmark
        return cursors

    def _limits(self, channels: list[Channel]) -> Places:
        """The last place to read on each channel."""
        if self._selection.end is None:
            return dict.fromkeys(channels, NEVER)
        places = self._places(self._selection.end, channels) | {
            c: ticks.end(self.window.end_ns or 0) for c, ticks in self.end_ticks.items()
        }
        return {c: min(at, self._selection.limits.get(c, NEVER), self._now(c, AFTER_ALL)) for c, at in places.items()}

    def _now(self, channel: Channel, rank: int) -> int:
        return place_of(self.checkpoints[channel].position, rank) if channel in self.checkpoints else BEGINNING

    def _places(self, bound: Bound, channels: list[Channel]) -> Places:
        """Where a bound that is no time lies on each channel. NEVER stands for the channel's last checkpoint."""
        if isinstance(bound, Offset):
            return self._places_at_offset(bound, channels)
        return dict.fromkeys(channels, place_at(bound))

    def _ticks_around(self, time_ns: int, channels: list[Channel]) -> dict[Channel, Ticks]:
        def is_early(tick: RawRecord) -> bool:
            return (tick.event_time_ns or 0) < time_ns

        spans = self._catalog.spans((c, SYSTEM_TIME.name) for c in channels if c in self.checkpoints)
        searches = {target: probing.neighbours(span, is_early) for target, span in spans.items()}
        ticks = dict.fromkeys(channels, Ticks())
        for (channel, _), pair in probing.run_searches(self._catalog, self._log, searches).items():
            ticks[channel] = Ticks(*(Tick(raw.place, raw.event_time_ns or 0) if raw else None for raw in pair))
        return ticks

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

    def _search(self, channel: Channel, name: str, place: int) -> probing.Search[Bookmark]:
        span = self.spans[channel, name]
        offset = yield from probing.bisect(span, partial(_is_not_after, place))
        # What was deleted may have been after `place`, unless the archive has it all and ends before that.
        archived = self._floors.get(channel, {}).get(name, MARK).offset
        if archived < span.start == offset and channel in self.checkpoints:
            first = yield from probing.first_record(span)
            if (first is None or first.place > place + AFTER_ALL) and not self.is_kept(channel, name, place):
                topic, partition = self._catalog.partition(channel, name)
                raise RetentionError(
                    f"{topic} partition {partition} has lost its oldest records to retention, and those that are "
                    "left begin after the start: start later, or from the earliest record"
                )
        return Bookmark(offset, place)

    def _widened_to_losses(self, places: dict[ChannelTopic, int]) -> dict[ChannelTopic, int]:
        """Where the feed events start. Inside a lost range, that is at its event, so that the reader hears of it."""
        searches = {one: probing.neighbours(self.spans[one], partial(_is_not_after, at)) for one, at in places.items()}
        widened = dict(places)
        for target, (raw, _) in probing.run_searches(self._catalog, self._log, searches).items():
            if raw and is_lost_after(self._catalog.decoder.decode(raw.value), places[target]):
                widened[target] = raw.place - 1
        return widened

    def is_kept(self, channel: Channel, name: str, place: int) -> bool:
        """Whether the records that retention deleted must all have come before the start.

        Nothing says what they were. But if only age deletes records, and the start is younger than that age, they
        came before it.
        """
        start_ns = self.window.start_ns or nanoseconds(str(position_of(place + AFTER_ALL).trading_date))
        oldest_ns = self._kept_since_ns(channel, name)
        return oldest_ns is not None and oldest_ns < start_ns

    def _kept_since_ns(self, channel: Channel, name: str) -> int | None:
        """The time since which the topic has every record, if only age deletes them.

        A prefix younger than that age cannot have lost any to age, so something else deleted them.
        """
        kept_ms = self._retention_ms(self._catalog.topic(channel.feed, name))
        if kept_ms is None or channel not in self.checkpoints:
            return None
        oldest_ns = time.time_ns() - kept_ms * 10**6
        return oldest_ns if self.checkpoints[channel].origin_time_ns < oldest_ns else None


def _is_not_after(place: int, raw: RawRecord) -> bool:
    return raw.place <= place
