"""The Series Update file's sixteen columns: what a header may call them, and how they are read and written."""

import re
from collections.abc import Callable
from datetime import date, datetime
from decimal import Decimal
from functools import partial
from typing import Any

from bridge.feeds import FEEDS
from bridge.feeds.calendar import EASTERN
from bridge.feeds.table import Code, Flag, Text
from bridge.series_file import cells

Row = dict[str, Any]

_SERIES = FEEDS["options-ais"].message_of("series")
_TRUTH = {"TRUE": True, "FALSE": False, "YES": True, "NO": False, "Y": True, "N": False}

# Each column, with a pattern for its name in a header, in lower case and with letters alone.
_HEADINGS = {
    "update_time": r".*(add|update).*time|time(stamp)?",
    "product_id": r".*productid",
    "underlying_symbol": r"underlying(symbol)?",
    "security_symbol": r"(option)?(security|root)(symbol)?",
    "expiration_date": r"expir.*",
    "strike_price": r"strike.*",
    "call_or_put": r"call(or)?put|put(or)?call|(option)?type",
    "opening_time": r"open(ing)?(time)?",
    "closing_time": r"clos(e|ing)(time)?",
    "restricted": r"restricted.*",
    "long_term": r"longterm.*",
    "active": r"active.*",
    "bbo_increment": r".*bbo.*",
    "acceptance_increment": r".*acceptance.*",
    "opening_market_code": r".*market(code)?",
    "priority_quote_width": r".*width",
}
NAMES = tuple(_HEADINGS)

# For each column that holds a code or a flag, what its letters mean.
_MEANINGS: dict[str, dict[str, object]] = {
    field.name: {kind.true: True, kind.false: False}
    if isinstance(kind, Flag)
    else {chr(byte): name for byte, name in kind.names.items()}
    for field in _SERIES.fields
    if isinstance(kind := field.type, Flag | Code)
}
_LETTERS = {name: {meaning: letter for letter, meaning in meanings.items()} for name, meanings in _MEANINGS.items()}


def column_named(heading: str) -> str | None:
    letters = re.sub("[^a-z]", "", heading.lower())
    return next((name for name, pattern in _HEADINGS.items() if re.fullmatch(pattern, letters)), None)


def reader_of(name: str, numbers: cells.Numbers, dates: cells.Dates) -> Callable[[str], object]:
    special: dict[str, Callable[[str], object]] = {
        "update_time": cells.update_time,
        "product_id": numbers.product_id,
        "expiration_date": dates.day,
        "opening_market_code": cells.market_code,
        **dict.fromkeys(("opening_time", "closing_time"), cells.time_of_day),
    }
    if name in special:
        return special[name]
    match _SERIES.field(name).type:
        case Text(size):
            return cells.symbol(size)
        case Code(names):
            return cells.one_of(_MEANINGS[name], {word: word for word in names.values()})
        case Flag():
            words = {"ACTIVE": True, "INACTIVE": False} if name == "active" else {}
            return cells.one_of(_MEANINGS[name], _TRUTH | words)
    return partial(numbers.price, name)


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
