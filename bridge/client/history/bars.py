"""Open, high, low, close and volume, from the trades that stand."""

import pyarrow
import pyarrow.compute as compute

from bridge.client import caller
from bridge.client.history.columns import row_numbers, with_timestamps
from bridge.client.history.scanning import warn_of_losses
from bridge.client.history.trades import TRADES, StandingTrades, channel_day
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.selection import Selection, schemas_in
from bridge.client.times import nanoseconds
from bridge.client.types import LossWarning
from bridge.feeds import FEEDS

_NAMES = ("symbol", "osi_symbol", "underlying_symbol")  # An instrument goes by the first that its trades have.
_FIGURES = ["open", "high", "low", "close", "volume", "trades"]


def bars_table(catalog: Catalog, selection: Selection, length_ns: int) -> pyarrow.Table:
    """In order of time, and then of symbol."""
    [feed] = selection.topics
    id_column = FEEDS[feed].message_of(TRADES).key or ""
    fields = [field["name"] for field in schemas_in(feed, TRADES)[0]["fields"]]
    symbol = next(name for name in _NAMES if name in fields)
    standing = StandingTrades(catalog, selection, [id_column, symbol, "event_time_ns", "price", "size"])

    def bars_and_untimed(trades: pyarrow.Table) -> tuple[pyarrow.Table, int]:
        midnight_ns, untimed = nanoseconds(str(channel_day(trades)[1])), trades["event_time_ns"].null_count
        timed = trades.filter(trades["event_time_ns"].is_valid()) if untimed else trades
        return _bars_of(timed, id_column, symbol, midnight_ns, length_ns), untimed

    days = list(map(bars_and_untimed, standing))  # A loop's variable would keep one day's trades through the next.
    parts = [_bars_of(standing.empty, id_column, symbol, 0, length_ns), *(bars for bars, _ in days)]
    warn_of_losses(f"the bars of {feed}", standing.losses)
    if untimed := sum(count for _, count in days):
        caller.warn(f"{untimed} of the trades have no event time, as after a loss, and are in no bar", LossWarning)
    order = [(name, "ascending") for name in ("start_time_ns", symbol, id_column)]
    return with_timestamps(pyarrow.concat_tables(parts).sort_by(order))


def _bars_of(trades: pyarrow.Table, id_column: str, symbol: str, midnight_ns: int, length_ns: int) -> pyarrow.Table:
    """A trade is a bar of one. They are joined by id first, which is fast, and by symbol across sessions."""
    times = trades["event_time_ns"]
    # The division rounds towards zero, so it counts from a start of an interval that is before every trade.
    origin_ns = min(compute.min(times).as_py() or 0, midnight_ns)
    origin_ns -= (origin_ns - midnight_ns) % length_ns
    intervals = compute.divide(compute.subtract(times, origin_ns), length_ns)
    singles = {name: trades[name] for name in ("session", id_column, symbol)} | {"interval": intervals}
    singles |= dict.fromkeys(_FIGURES[:4], trades["price"]) | {"volume": trades["size"]}
    joined = _joined(pyarrow.table(singles), ["session", id_column, "interval"], symbol)
    if len(joined["session"].unique()) > 1:
        joined = _joined(joined.sort_by("session"), [id_column, symbol, "interval"], "session")
    starts = compute.add(compute.multiply(joined["interval"], length_ns), origin_ns)
    table = joined.select([id_column, symbol, *_FIGURES]).add_column(2, "start_time_ns", starts)
    return table.cast(pyarrow.schema([field.with_nullable(field.name == symbol) for field in table.schema]))


def _joined(bars: pyarrow.Table, keys: list[str], carried: str) -> pyarrow.Table:
    """One bar for each value of the keys, from bars that are in order. The column `carried` is the last bar's."""
    count = ("trades", "sum") if "trades" in bars.column_names else ([], "count_all")
    figures = [("row", "min"), ("row", "max"), ("high", "max"), ("low", "min"), ("volume", "sum"), count]
    groups = bars.append_column("row", row_numbers(len(bars))).group_by(keys).aggregate(figures)
    first, last = groups["row_min"], groups["row_max"]
    columns = {key: groups[key] for key in keys} | {carried: bars[carried].take(last)}
    columns |= {"open": bars["open"].take(first), "high": groups["high_max"], "low": groups["low_min"]}
    columns |= {"close": bars["close"].take(last), "volume": groups["volume_sum"]}
    return pyarrow.table(columns | {"trades": groups["trades_sum" if count[0] else "count_all"]})
