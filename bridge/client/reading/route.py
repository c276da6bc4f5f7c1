"""Which part of a range is read from the archive, and which from Kafka.

The archive is read as far as it goes. It keeps the bookmarks at which its writer stood in Kafka, so Kafka is read from
exactly there. Where those do not apply, as after `decode`, the archive's last place is searched for in Kafka.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cache
from typing import TYPE_CHECKING

from bridge.client.archive.legs import Leg
from bridge.client.reading.bounds import (
    Places,
    Ticks,
    Window,
    date_in,
    is_time,
    place_at,
    second_of,
    ticks_at_start,
    window_of,
)
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import BY_PLACE, FROM_SNAPSHOT, MARK, Cursor, by_place
from bridge.client.reading.raw import NEVER, session_start
from bridge.client.reading.seeking import Plan
from bridge.client.reading.selection import Channel, Selection
from bridge.client.reading.unarchived import unarchived
from bridge.client.types import Offset
from bridge.errors import BridgeError, InputError
from bridge.feeds.calendar import eastern_date
from bridge.records.schemas import FEED_EVENTS, REFRESHES

if TYPE_CHECKING:
    from bridge.client.archive.index import FeedIndex


@dataclass
class Route:
    """A channel may have a leg in the archive, a part in Kafka's `plan`, or the one and then the other."""

    window: Window
    plan: Plan | None = None
    legs: dict[Channel, Leg] = field(default_factory=dict)
    starts: Places = field(default_factory=dict)  # Of the channels that are not resumed.
    limits: Places = field(default_factory=dict)  # The last place to read.
    start_ticks: dict[Channel, Ticks] = field(default_factory=dict)  # Around a start that is a time.
    end_ticks: dict[Channel, Ticks] = field(default_factory=dict)
    unarchived: list[tuple[Channel, int]] = field(default_factory=list)  # In the range, and passed over.
    feeds_not_in_kafka: list[str] = field(default_factory=list)  # Of those that the range may reach there.

    @property
    def cursors(self) -> dict[Channel, Cursor]:
        """Where the channels start."""
        return (self.plan.cursors if self.plan else {}) | {channel: leg.cursor for channel, leg in self.legs.items()}


def find_route(
    catalog: Catalog, selection: Selection, channels: list[Channel], resumed: Mapping[Channel, Cursor]
) -> Route:
    if isinstance(selection.start, Offset) or isinstance(selection.end, Offset):
        if not catalog.has_kafka:
            raise InputError("an offset belongs to Kafka: give a time or a position, to read an archive alone")
    elif catalog.archive:
        return _through_archive(catalog, selection, channels, resumed)
    plan = Plan(catalog, selection, channels, resumed)
    return Route(plan.window, plan, {}, plan.starts, plan.limits, plan.start_ticks, plan.end_ticks)


def _through_archive(
    catalog: Catalog, selection: Selection, channels: list[Channel], resumed: Mapping[Channel, Cursor]
) -> Route:
    assert catalog.archive
    indexes = {feed: catalog.archive.index(feed) for feed in selection.topics}
    in_kafka = catalog.feeds_in_kafka()
    if missing := [feed for feed, index in indexes.items() if not index.head.ends and feed not in in_kafka]:
        also = f", and Kafka has no topics for it under the prefix {catalog.prefix}" if catalog.has_kafka else ""
        raise BridgeError(f"the archive {catalog.archive} holds nothing of {missing[0]}{also}")
    online = [channel for channel in channels if channel.feed in in_kafka]
    route = Route(window_of(selection.start, selection.end, _last_trading_date(catalog, selection, indexes, online)))
    for channel in channels:
        _add_leg(route, catalog, selection, indexes[channel.feed], channel, resumed.get(channel))
    for feed in (feed for feed in indexes if feed in in_kafka and indexes[feed].head.topic_ids is None):
        for channel, place in unarchived(catalog, indexes[feed], [one for one in online if one.feed == feed]):
            if session_start(route.legs[channel].cursor[FEED_EVENTS].place) <= place < route.limits[channel]:
                route.unarchived.append((channel, place))
    onward = [c for c in channels if route.limits[c] > indexes[c.feed].head.end_place(c.number)]
    route.limits = {c: min(limit, indexes[c.feed].head.end_place(c.number)) for c, limit in route.limits.items()}
    if catalog.has_kafka:
        route.feeds_not_in_kafka = sorted({channel.feed for channel in onward} - set(in_kafka))
    if onward := [channel for channel in onward if channel.feed in in_kafka]:
        _add_plan(route, catalog, selection, indexes, {channel: resumed.get(channel) for channel in onward})
    return route


def _last_trading_date(
    catalog: Catalog, selection: Selection, indexes: Mapping[str, "FeedIndex"], online: list[Channel]
) -> date:
    if selection.snapshot_date:
        return selection.snapshot_date
    days = [day for index in indexes.values() for day in index.head.days]
    bounds = selection.start, selection.end
    if online and any(map(is_time, bounds)) and date_in(*bounds) is None:
        days += Plan(catalog, replace(selection, start="now", end=None), online, {}).trading_dates
    return max(days, default=eastern_date(time.time_ns()))


def _add_leg(
    route: Route, catalog: Catalog, selection: Selection, index: "FeedIndex", channel: Channel, cursor: Cursor | None
) -> None:
    """The channel's limit is left beyond the archive's end if the range goes on from there."""
    start_ns, end_ns = route.window
    limit = place_at(selection.end)
    if end_ns is not None:
        route.end_ticks[channel] = index.ticks_around(channel.number, end_ns)
        limit = route.end_ticks[channel].end(end_ns)
    route.limits[channel] = limit = min(limit, selection.limits.get(channel, NEVER))
    if cursor is not None:
        route.legs[channel] = Leg(catalog, index, selection, channel, cursor, limit)
        return
    start = place_at(selection.start)
    if start_ns is not None:
        route.start_ticks[channel] = ticks_at_start(index.ticks_around(channel.number, second_of(start_ns)), start_ns)
        start = route.start_ticks[channel].start(start_ns)
    route.starts[channel] = index.head.end_place(channel.number) if start == NEVER else start
    route.legs[channel] = Leg(catalog, index, selection, channel, route.starts[channel], limit)


def _add_plan(
    route: Route,
    catalog: Catalog,
    selection: Selection,
    indexes: Mapping[str, "FeedIndex"],
    onward: Mapping[Channel, Cursor | None],
) -> None:
    """`onward` has the channels whose range goes on in Kafka, each with its cursor if it is resumed."""
    topic_ids = cache(catalog.topic_ids)
    resumed, floors = {}, {}
    for channel, cursor in onward.items():
        head = indexes[channel.feed].head
        floor = None
        if channel.number in head.cursors and head.is_from(topic_ids(channel.feed)):
            floor = head.cursors[channel.number]
        elif channel.number in head.ends:
            floor = by_place(selection.topics_read(channel.feed), head.end_place(channel.number))
        if cursor is not None:
            resumed[channel] = _later(
                cursor, floor, selection.topics_read(channel.feed), head.end_place(channel.number)
            )
        if floor:
            floors[channel] = floor
    route.plan = plan = Plan(catalog, selection, list(onward), resumed, floors, route.window)
    for channel in onward:
        route.limits[channel] = max(route.limits[channel], plan.limits[channel])
        if channel in plan.starts and channel not in plan.at_floor:
            route.starts[channel] = plan.starts[channel]
            del route.legs[channel]
        elif not route.legs[channel].days:
            del route.legs[channel]
    for archived, found in ((route.start_ticks, plan.start_ticks), (route.end_ticks, plan.end_ticks)):
        for channel, (early, late) in found.items():
            archived[channel] = Ticks(early or archived[channel].early, archived[channel].late or late)


def _later(cursor: Cursor, floor: Cursor | None, names: list[str], archive_end: int) -> Cursor:
    """Where a resumed channel goes on in Kafka, once it has had all that the archive holds."""
    if floor is None:
        return cursor
    marks = {FROM_SNAPSHOT: MARK} if FROM_SNAPSHOT in cursor else {}
    if BY_PLACE in cursor or BY_PLACE in floor:  # The one's offsets say nothing about the other's.
        if all(cursor[name].place <= archive_end for name in names):
            return floor | marks
        return cursor | {name: cursor[name]._replace(place=max(cursor[name].place, archive_end)) for name in names}
    later = {name: max(cursor[name], floor[name], key=lambda one: (one.place, one.offset)) for name in names}
    has_later_answers = cursor.get(REFRESHES, MARK).offset > floor.get(REFRESHES, MARK).offset
    return (cursor if has_later_answers or later[FEED_EVENTS] != floor[FEED_EVENTS] else floor) | later | marks
