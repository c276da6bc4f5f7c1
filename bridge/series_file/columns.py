"""The Series Update file's sixteen columns: what a header may call them, and how they are read and written."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from typing import Any

from bridge.feeds import FEEDS
from bridge.feeds.calendar import EASTERN
from bridge.feeds.table import Code, Flag, Text
from bridge.series_file import cells

Row = dict[str, Any]

_SERIES = FEEDS["options-ais"].message_of("series")
_TRUTH = {"TRUE": True, "FALSE": False, "YES": True, "NO": False, "Y": True, "N": False}


@dataclass(frozen=True)
class Column:
    """`heading` is a pattern for its name in a header, in lower case and with letters alone."""

    name: str
    heading: str

    def reader(self, numbers: cells.Numbers) -> Callable[[str], object]:
        special: dict[str, Callable[[str], object]] = {
            "update_time": cells.update_time,
            "product_id": numbers.product_id,
            "expiration_date": cells.day,
            "opening_market_code": cells.market_code,
            **dict.fromkeys(("opening_time", "closing_time"), cells.time_of_day),
        }
        if self.name in special:
            return special[self.name]
        match _SERIES.field(self.name).type:
            case Text(size):
                return cells.symbol(size)
            case Code(names):
                return cells.one_of({chr(byte): name for byte, name in names.items()}, {n: n for n in names.values()})
            case Flag(true, false):
                words = {"ACTIVE": True, "INACTIVE": False} if self.name == "active" else {}
                return cells.one_of({true: True, false: False}, _TRUTH | words)
        return numbers.price


COLUMNS = (
    Column("update_time", r".*(add|update).*time|time(stamp)?"),
    Column("product_id", r".*productid"),
    Column("underlying_symbol", r"underlying(symbol)?"),
    Column("security_symbol", r"(option)?(security|root)(symbol)?"),
    Column("expiration_date", r"expir.*"),
    Column("strike_price", r"strike.*"),
    Column("call_or_put", r"call(or)?put|put(or)?call|(option)?type"),
    Column("opening_time", r"open(ing)?(time)?"),
    Column("closing_time", r"clos(e|ing)(time)?"),
    Column("restricted", r"restricted.*"),
    Column("long_term", r"longterm.*"),
    Column("active", r"active.*"),
    Column("bbo_increment", r".*bbo.*"),
    Column("acceptance_increment", r".*acceptance.*"),
    Column("opening_market_code", r".*market(code)?"),
    Column("priority_quote_width", r".*width"),
)
NAMES = tuple(column.name for column in COLUMNS)

_LETTERS: dict[str, dict[object, str]] = {
    field.name: {True: kind.true, False: kind.false}
    if isinstance(kind, Flag)
    else {name: chr(byte) for byte, name in kind.names.items()}
    for field in _SERIES.fields
    if isinstance(kind := field.type, Flag | Code)
}


def column_named(heading: str) -> str | None:
    letters = re.sub("[^a-z]", "", heading.lower())
    return next((column.name for column in COLUMNS if re.fullmatch(column.heading, letters)), None)


def row_of(series: Row) -> Row:
    """A `series` record as a row. A record with no event time, as from a refresh, has no update time."""
    row: Row = {"update_time": None} | {name: series[name] for name in NAMES[1:]}
    if series["event_time_ns"] is not None:
        seconds, nanoseconds = divmod(series["event_time_ns"], 10**9)
        row["update_time"] = f"{datetime.fromtimestamp(seconds, EASTERN):%H:%M:%S}.{nanoseconds:09}"
    return row


def written(row: Row) -> list[str]:
    """The cells, in the forms of MIAX's document."""
    return [_written(name, row[name]) for name in NAMES]


def _written(name: str, value: object) -> str:
    if name in _LETTERS:
        return _LETTERS[name].get(value, str(value))
    if isinstance(value, date):
        return value.isoformat().replace("-", "")
    if isinstance(value, Decimal):
        text = f"{value:.4f}"
        return text.removesuffix("00") if text.endswith("00") else text
    return "" if value is None else str(value)
