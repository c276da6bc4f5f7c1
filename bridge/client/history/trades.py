"""The trades that stand: each as last corrected, at the time and place of its first message, unless it was cancelled.

A trade's id lasts a day, so the work is done a channel's trading date at a time.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from functools import partial

import pyarrow
import pyarrow.compute as compute

from bridge.client.archive import rows
from bridge.client.history.amending import Amending
from bridge.client.history.scanning import Scan
from bridge.client.last_values import with_amendments
from bridge.client.reading import advice
from bridge.client.reading.bounds import Window
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.raw import FEED_EVENT, MESSAGE, day_span, place_of, position_of
from bridge.client.reading.route import Route, find_route
from bridge.client.reading.selection import Channel, Selection
from bridge.client.types import Notice
from bridge.errors import InputError
from bridge.feeds import FEEDS
from bridge.feeds.calendar import eastern_date
from bridge.records.schemas import FEED_EVENTS

TRADES = "trades"
PLACE_COLUMNS = ["channel", "trading_date", "session", "sequence"]

ChannelDay = tuple[int, date]
_Day = defaultdict[str, list[pyarrow.Table]]  # By topic.


def feeds_with_trades() -> list[str]:
    return [name for name, feed in FEEDS.items() if any(message.topic.name == TRADES for message in feed.messages)]


def topics_of_trades(feed: str) -> list[str]:
    """The trades' own topic, and that of their cancels."""
    if feed not in feeds_with_trades():
        raise InputError(f"{feed!r} is no feed with trades; those that have them are {', '.join(feeds_with_trades())}")
    return [f"{feed}.{name}" for name in with_amendments(feed, [TRADES])]


class StandingTrades:
    """It yields a table for each date of each channel, in the channel's order. `columns` limits their columns."""

    def __init__(self, catalog: Catalog, selection: Selection, columns: list[str] | None = None) -> None:
        [(self.feed, names)] = selection.topics.items()
        self._amending = Amending.of(FEEDS[self.feed], TRADES)
        self._asked = route = find_route(catalog, selection, selection.channels(), {})
        advice.warn_of_range(route, selection, catalog.prefix)
        if selection.end != "now":  # A correction may come at any time until the day's end.
            selection = replace(selection, start="earliest", end="now", limits=_ends_of_days(route))
            route = find_route(catalog, selection, selection.channels(), route.cursors)
        rule = self._amending
        wanted = {name: [*PLACE_COLUMNS, *rule.cancel_columns] for name in names if rule and name != TRADES}
        if columns:
            wanted[TRADES] = list(dict.fromkeys([*PLACE_COLUMNS, *columns, *(rule.trade_columns if rule else ())]))
        # The feed events show a date's beginning before any of its trades is read, and so the end of the one before.
        wanted[FEED_EVENTS] = PLACE_COLUMNS[:3]
        selection = replace(selection, topics={self.feed: (*names, FEED_EVENTS)})
        self._scan = Scan(catalog, selection, replace(route, window=Window(None, None)), wanted)
        self.empty = self._scan.empty(TRADES)

    def __iter__(self) -> Iterator[pyarrow.Table]:
        held: defaultdict[ChannelDay, _Day] = defaultdict(lambda: defaultdict(list))
        for part in self._scan:
            for name, table in part:
                for session in rows.by_session(table):
                    held[channel_day(session)][name].append(session)
            last_days = dict(sorted(held))
            for key in [(number, day) for number, day in sorted(held) if day < last_days[number]]:
                yield from self._finished(key, held.pop(key))
                pyarrow.default_memory_pool().release_unused()
        for key in sorted(held):
            yield from self._finished(key, held.pop(key))
        self._scan.symbols.warn_of_unknown(self._asked)

    @property
    def losses(self) -> list[Notice]:
        """Those in the range, once it has been read."""
        limits = self._asked.limits
        return [
            loss
            for loss in self._scan.losses
            if loss.record and place_of(loss.record.position, FEED_EVENT) <= limits[Channel(self.feed, loss.channel)]
        ]

    def _finished(self, key: ChannelDay, tables: _Day) -> Iterator[pyarrow.Table]:
        if TRADES not in tables:
            return
        trades, limit = pyarrow.concat_tables(tables.pop(TRADES)), self._asked.limits[Channel(self.feed, key[0])]
        if self._amending:
            cancels = [table for name in tables.keys() - {FEED_EVENTS} for table in tables[name]]
            trades = self._amending.standing(trades, cancels)
        trades = trades[: bisect_right(range(len(trades)), limit, key=partial(place_in, trades))]
        if len(trades := rows.within(trades, "event_time_ns", *self._asked.window)):
            yield trades


def channel_day(table: pyarrow.Table) -> ChannelDay:
    """Of its first row."""
    return table["channel"][0].as_py(), table["trading_date"][0].as_py()


def place_in(table: pyarrow.Table, row: int) -> int:
    day, session, sequence = (table[name][row].as_py() for name in PLACE_COLUMNS[1:])
    return place_of((day, session, sequence), MESSAGE)


def in_time_order(tables: list[pyarrow.Table]) -> pyarrow.Table:
    """Each channel keeps its own order, so a trade counts as no earlier than those before it."""
    tables = sorted(tables, key=lambda table: channel_day(table)[::-1])
    times = [compute.cumulative_max(table["event_time_ns"].fill_null(_first_time_ns(table))) for table in tables]
    order = compute.sort_indices(pyarrow.chunked_array([chunk for column in times for chunk in column.chunks]))
    return pyarrow.concat_tables(tables).take(order)


def _first_time_ns(table: pyarrow.Table) -> int:
    time_ns: int = compute.min(table["event_time_ns"]).as_py() or table["receive_time_ns"][0].as_py()
    return time_ns


def _ends_of_days(route: Route) -> dict[Channel, int]:
    """An end in the night lies just before the next morning's first tick, and that day is not needed."""
    end_ns = route.window.end_ns
    last_day = date.max if end_ns is None else eastern_date(end_ns)
    days = {channel: min(position_of(limit).trading_date, last_day) for channel, limit in route.limits.items()}
    return {channel: max(limit, day_span(days[channel]).stop) for channel, limit in route.limits.items()}
