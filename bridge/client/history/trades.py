"""The trades that stand: each as last corrected, at the time and place of its first message, unless it was cancelled.

A trade's id lasts a day, so the work is done a channel's trading date at a time.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from functools import partial

import numpy
import pyarrow
import pyarrow.compute as compute

from bridge.client.archive import rows
from bridge.client.history.scanning import Scan
from bridge.client.last_values import with_amendments
from bridge.client.reading import advice
from bridge.client.reading.bounds import Window
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.raw import FEED_EVENT, MESSAGE, day_span, place_of, position_of
from bridge.client.reading.route import Route, find_route
from bridge.client.reading.selection import ID_FIELDS, SYMBOL_FIELDS, Channel, Selection
from bridge.client.types import Notice
from bridge.errors import InputError
from bridge.feeds import FEEDS
from bridge.feeds.calendar import eastern_date
from bridge.feeds.table import Amends
from bridge.records.own import COMMON_FIELDS
from bridge.records.schemas import FEED_EVENTS

TRADES = "trades"
PLACE_COLUMNS = ["channel", "trading_date", "session", "sequence"]
_UNCORRECTED = {*(field["name"] for field in COMMON_FIELDS), *SYMBOL_FIELDS, *ID_FIELDS}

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
        self._rule = FEEDS[self.feed].message_of(TRADES).amends
        self._asked = route = find_route(catalog, selection, selection.channels(), {})
        advice.warn_of_range(route, selection, catalog.prefix)
        if selection.end != "now":  # A correction may come at any time until the day's end.
            selection = replace(selection, start="earliest", end="now", limits=_ends_of_days(route))
            route = find_route(catalog, selection, selection.channels(), route.cursors)
        ids = [name for name in (self._rule.match, self._rule.new_if_zero) if name] if self._rule else []
        wanted = {name: [*PLACE_COLUMNS, *ids[:1]] for name in names if name != TRADES}
        wanted |= {TRADES: [*PLACE_COLUMNS, *ids, *columns]} if columns else {}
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
        if self._rule:
            trades = _amended(
                trades, [one for name in tables.keys() - {FEED_EVENTS} for one in tables[name]], self._rule
            )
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


def row_numbers(count: int) -> pyarrow.Array:
    return pyarrow.array(numpy.arange(count))


def _first_time_ns(table: pyarrow.Table) -> int:
    time_ns: int = compute.min(table["event_time_ns"]).as_py() or table["receive_time_ns"][0].as_py()
    return time_ns


def _ends_of_days(route: Route) -> dict[Channel, int]:
    """An end in the night lies just before the next morning's first tick, and that day is not needed."""
    end_ns = route.window.end_ns
    last_day = date.max if end_ns is None else eastern_date(end_ns)
    days = {channel: min(position_of(limit).trading_date, last_day) for channel, limit in route.limits.items()}
    return {channel: max(limit, day_span(days[channel]).stop) for channel, limit in route.limits.items()}


def _amended(trades: pyarrow.Table, cancels: list[pyarrow.Table], rule: Amends) -> pyarrow.Table:
    """A correction or cancel applies to the last new trade before it that has its id. Without one it is ignored."""
    is_new = compute.equal(trades[rule.new_if_zero], 0)
    ids = [trades[rule.match].filter(compute.invert(is_new)), *(table[rule.match] for table in cancels)]
    amended_ids = pyarrow.chunked_array([chunk for column in ids for chunk in column.chunks], ids[0].type)
    if not len(amended_ids):
        return trades
    # Few trades are ever amended, so only those are sorted.
    is_involved = compute.is_in(trades[rule.match], amended_ids.combine_chunks()).combine_chunks()
    involved = compute.indices_nonzero(is_involved).cast("int64")
    order = [rule.match, "session", "sequence"]
    messages = trades.select(order).filter(is_involved).append_column("row", involved)
    messages = messages.append_column("first_row", compute.if_else(is_new.filter(is_involved), involved, None))
    messages = pyarrow.concat_tables([messages, *(table.select(order) for table in cancels)], promote_options="default")
    last_rows = _last_rows(messages.sort_by([(name, "ascending") for name in order]), rule.match, involved)
    sources = compute.replace_with_mask(row_numbers(len(trades)), is_involved, last_rows)
    stands, sources = sources.is_valid(), sources.drop_null()
    columns = [
        column.filter(stands) if name in _UNCORRECTED else column.take(sources)
        for name, column in zip(trades.column_names, trades.columns, strict=True)
    ]
    return pyarrow.Table.from_arrays(columns, schema=trades.schema)


def _last_rows(messages: pyarrow.Table, id_column: str, first_rows: pyarrow.Array) -> pyarrow.Array:
    """For each of `first_rows`, the row of its trade's last version; null if it is no new trade, or was cancelled.

    `messages` are sorted by id and place. A cancel has no `row`, and only a new trade has a `first_row`.
    """
    ids = messages[id_column]
    started_id = compute.fill_null_forward(compute.if_else(messages["first_row"].is_valid(), ids, None))
    trades = pyarrow.table({"first_row": compute.fill_null_forward(messages["first_row"]), "row": messages["row"]})
    unless_cancelled = compute.ScalarAggregateOptions(skip_nulls=False)
    last = (
        trades.filter(compute.equal(started_id, ids))
        .group_by("first_row")
        .aggregate([("row", "max", unless_cancelled)])
    )
    return last["row_max"].combine_chunks().take(compute.index_in(first_rows, last["first_row"].combine_chunks()))
