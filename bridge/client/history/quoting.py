"""The table of trades, and the quote that was in force just before each by the order of its channel."""

from dataclasses import replace

import pyarrow
import pyarrow.compute as compute

from bridge.client.archive import rows
from bridge.client.history.columns import Columns, row_numbers, with_timestamps
from bridge.client.history.scanning import Scan, warn_of_losses
from bridge.client.history.trades import (
    PLACE_COLUMNS,
    TRADES,
    ChannelDay,
    StandingTrades,
    channel_day,
    in_time_order,
    place_in,
)
from bridge.client.reading import advice
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import by_place
from bridge.client.reading.raw import session_start
from bridge.client.reading.route import find_route
from bridge.client.reading.selection import Channel, Selection, schemas_in
from bridge.client.types import Notice
from bridge.errors import RetentionError
from bridge.feeds import FEEDS

QUOTES = "quotes"
_SIDES = {"bid_price": "bid_size", "bid_size": "bid_size", "offer_price": "offer_size", "offer_size": "offer_size"}
_MOST_HELD = 1_000_000  # With so many quotes held, those that no trade has met are dropped.


def trades_table(catalog: Catalog, selection: Selection, *, with_quotes: bool) -> pyarrow.Table:
    standing = StandingTrades(catalog, selection)
    tables, empty = list(standing), standing.empty
    losses = standing.losses
    if with_quotes:
        quoting = _Quoting(catalog, selection)
        tables, empty = quoting.add_to(tables), quoting.joined(empty)
        losses += [loss for loss in quoting.losses if loss not in losses]
    warn_of_losses(f"the trades of {standing.feed}", losses)
    return with_timestamps(in_time_order(tables) if tables else empty)


class _Quoting:
    def __init__(self, catalog: Catalog, selection: Selection) -> None:
        [self._feed] = selection.topics
        self._catalog = catalog
        self._selection = replace(
            selection, topics={self._feed: (QUOTES,)}, start="earliest", end="now", refreshed=True
        )
        self._id = FEEDS[self._feed].message_of(TRADES).key or ""
        self._columns = [*PLACE_COLUMNS, self._id, "event_time_ns", "source", *_SIDES]
        self._no_quotes = Columns(catalog.decoder, schemas_in(self._feed, QUOTES)[0]).table([]).select(self._columns)
        self.losses: list[Notice] = []

    def add_to(self, tables: list[pyarrow.Table]) -> list[pyarrow.Table]:
        """Each table has one date of one channel, and a channel's dates are in order."""
        trades = {channel_day(table): table for table in tables}
        quotes = {key: [self._no_quotes] for key in trades}
        if trades:
            self._collect(trades, quotes)
        return [self.joined(table, pyarrow.concat_tables(quotes[key])) for key, table in trades.items()]

    def joined(self, trades: pyarrow.Table, quotes: pyarrow.Table | None = None) -> pyarrow.Table:
        quotes = self._no_quotes if quotes is None else quotes
        met = quotes.take(self._in_force(trades, quotes))
        for name, size in _SIDES.items():
            trades = trades.append_column(name, compute.if_else(compute.greater(met[size], 0), met[name], None))
        return trades.append_column("quote_time_ns", met["event_time_ns"])

    def _collect(self, trades: dict[ChannelDay, pyarrow.Table], quotes: dict[ChannelDay, list[pyarrow.Table]]) -> None:
        scan, held = self._scan(trades), 0
        for part in scan:
            for session in (session for _, table in part for session in rows.by_session(table)):
                if (key := channel_day(session)) in trades:
                    quotes[key].append(session)
                    held += len(session)
            if held > _MOST_HELD:
                for key in [key for key, tables in quotes.items() if tables[1:]]:
                    table = pyarrow.concat_tables(quotes[key])
                    quotes[key] = [table.take(self._in_force(trades[key], table).unique().drop_null())]
                held = 0
        self.losses = scan.losses

    def _scan(self, trades: dict[ChannelDay, pyarrow.Table]) -> Scan:
        """A quote may be hours old, so each channel is read from the start of its first trade's session."""
        starts: dict[Channel, int] = {}
        limits: dict[Channel, int] = {}
        for (number, _), table in trades.items():
            starts.setdefault(Channel(self._feed, number), session_start(place_in(table, 0)))
            limits[Channel(self._feed, number)] = place_in(table, -1)
        catalog, selection = self._catalog, replace(self._selection, limits=limits)
        cursors = {channel: by_place(selection.topics_read(self._feed), start) for channel, start in starts.items()}
        try:
            route = find_route(catalog, selection, list(starts), cursors)
        except RetentionError:
            route = find_route(catalog, selection, list(starts), {})
            advice.warn_of_range(route, selection, catalog.prefix)
        return Scan(catalog, selection, route, {QUOTES: self._columns})

    def _in_force(self, trades: pyarrow.Table, quotes: pyarrow.Table) -> pyarrow.ChunkedArray:
        """For each trade, the row of the last quote before it that has its session and id, or null."""
        keys = ["session", self._id, "sequence"]
        numbered = quotes.select(keys).append_column("quote", row_numbers(len(quotes)))
        # A refresh's answer may mend a quote of its own sequence. The sort is stable, so the answers go last.
        numbered = numbered.take(compute.sort_indices(compute.equal(quotes["source"], "REFRESH")))
        both = pyarrow.concat_tables([numbered, trades.select(keys)], promote_options="default")
        order = compute.sort_indices(both, [(key, "ascending") for key in keys])
        is_trade = compute.greater_equal(order, len(quotes))
        before = compute.fill_null_forward(both["quote"].take(order)).filter(is_trade)
        before = before.take(compute.sort_indices(order.filter(is_trade)))
        is_its_own = compute.and_(*(compute.equal(quotes[key].take(before), trades[key]) for key in keys[:2]))
        return compute.if_else(is_its_own, before, None)
