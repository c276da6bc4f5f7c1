"""One cell of a Series Update file, as people and spreadsheets write it, to the `series` record's form.

Each reader raises `ValueError` with the end of a sentence that starts with the cell's text.
"""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date
from decimal import Decimal
from functools import lru_cache

from bridge.config.dates import Readings, readings_of

_TIME = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?\s*(?:([AP])\.?M\.?)?", re.ASCII | re.IGNORECASE)
_MIDNIGHT = re.compile(r"[ T](0?0:00(:00(\.0+)?)?Z?|12:00(:00)? ?AM)$", re.IGNORECASE)
_NUMBER = re.compile(
    r"(?P<whole>\d*|[1-9]\d{0,2}(?P<group>[.,' ])\d{3}(?:(?P=group)\d{3})*)(?:(?P<mark>[.,])(?P<part>\d*))?", re.ASCII
)
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_SCIENTIFIC = re.compile(r"\d([.,]\d{1,15})?[eE][-+]?\d\d?", re.ASCII)
_OTHER_MARK = {".": ",", ",": "."}
_MAX_U32 = 2**32 - 1


def update_time(text: str) -> str | None:
    if not text:
        return None
    clock, fraction = _time(text)
    return f"{clock}.{fraction}" if fraction else clock


@lru_cache(256)
def time_of_day(text: str) -> str:
    clock, fraction = _time(text)
    if fraction.strip("0"):
        raise ValueError("is not a whole second")
    return clock


def _time(text: str) -> tuple[str, str]:
    if match := _TIME.fullmatch(text):
        hour, minute, second, half = int(match[1]), int(match[2]), int(match[3] or 0), (match[5] or "").upper()
        if (1 <= hour <= 12 if half else hour < 24) and minute < 60 and second < 60:
            hour = hour % 12 + 12 * (half == "P") if half else hour
            return f"{hour:02}:{minute:02}:{second:02}", match[4] or ""
    raise ValueError("is not a time such as 09:30:00")


def symbol(size: int) -> Callable[[str], str]:
    def read(text: str) -> str:
        if not (0 < len(text) <= size and text.isascii() and text.isprintable()):
            raise ValueError(f"is not a symbol of 1 to {size} ASCII characters")
        return text.upper()

    return read


def market_code(text: str) -> str:
    """Any letter or digit is accepted, since MIAX adds markets without notice."""
    if len(text) != 1 or not (text.isascii() and text.isalnum()):
        raise ValueError("is not a market's letter")
    return text.upper()


def one_of(letters: Mapping[str, object], words: Mapping[str, object]) -> Callable[[str], object]:
    meanings = {**letters, **words}

    def read(text: str) -> object:
        try:
            return meanings[text.upper()]
        except KeyError:
            raise ValueError(f"is not one of {', '.join(letters)}") from None

    return read


class Dates:
    """A file's dates. Whether `2/5/2027` is in February depends on the others, which are all observed first."""

    def __init__(self) -> None:
        self._can_be_month_first = self._can_be_day_first = True

    def observe(self, text: str) -> None:
        with suppress(ValueError):
            readings = _readings(text)
            self._can_be_month_first &= readings.month_first is not None
            self._can_be_day_first &= readings.day_first is not None

    def day(self, text: str) -> date:
        readings = _readings(text)
        day = readings.only
        if day is None and self._can_be_month_first != self._can_be_day_first:
            day = readings.month_first if self._can_be_month_first else readings.day_first
        if day is None:
            shown = "no other date shows the order" if self._can_be_month_first else "other dates are in both orders"
            raise ValueError(f"is ambiguous, since day and month could be either way round and {shown}: write YYYYMMDD")
        return day


@lru_cache(1024)
def _readings(text: str) -> Readings:
    if (readings := readings_of(_MIDNIGHT.sub("", text))) is None:
        raise ValueError("is not a date such as 20270115")
    return readings


class Numbers:
    """A file's numbers. Whether `1,250` is above a thousand depends on the others, which are all observed first."""

    def __init__(self, separator: str) -> None:
        self._separator, self._usual_mark = separator, "," if separator == ";" else "."
        self._marks: set[str] = set()  # The decimal marks that some number shows.
        self._columns_that_drop_zeros: set[str] = set()  # Some price there is written with no decimals at all.

    def observe_price(self, column: str, text: str) -> None:
        if _bare(text).isdecimal():
            self._columns_that_drop_zeros.add(column)
        self._marks.update(_mark_shown_by(text))

    def observe_product_id(self, text: str) -> None:
        """Only its grouping tells: a tool that writes 101.0 for a whole number need not have written the prices."""
        if text.count(".") > 1 or text.count(",") > 1:
            self._marks.update(_mark_shown_by(text))

    def price(self, column: str, text: str) -> Decimal:
        text = _bare(text)
        if not (match := _EITHER_WAY.fullmatch(text)) or self._marks == {match[1]}:
            return _price(text)
        whole = text.replace(match[1], "")
        if len(self._marks) > 1:
            doubt = "other prices have both decimal marks"
        elif self._marks == {self._separator}:  # A slip of the hand must not make the others a thousand times larger.
            doubt = "another price has a decimal comma, though commas part the columns"
        elif self._marks:
            return _price(whole)
        # A column that has 5 for 5.000 would have had 1.25 for 1.250.
        elif match[1] != self._usual_mark or (text.endswith("0") and column in self._columns_that_drop_zeros):
            doubt = "no other price shows the decimal mark"
        else:
            return _price(text)
        raise ValueError(f"is ambiguous, and {doubt}: write {whole} or {text}0")

    def product_id(self, text: str) -> int:
        text = _bare(text)
        if (match := _EITHER_WAY.fullmatch(text)) and self._marks == {_OTHER_MARK[match[1]]}:
            text = text.replace(match[1], "")
        value = None if _EITHER_WAY.fullmatch(text) else _number(text)
        if value is None or value > _MAX_U32 or value % 1:
            raise ValueError(f"is not a whole number from 0 to {_MAX_U32}")
        return int(value)


@lru_cache(8192)
def _mark_shown_by(text: str) -> str:
    """Empty if the number can be read in two ways, or has no mark of any kind."""
    text = _bare(text)
    if _EITHER_WAY.fullmatch(text) or not (match := _NUMBER.fullmatch(text)):
        return ""
    return match["mark"] or _OTHER_MARK.get(match["group"], "")


def _bare(text: str) -> str:
    return text.removeprefix("$").removeprefix("+").lstrip()


@lru_cache(8192)
def _price(text: str) -> Decimal:
    value = Decimal(text.replace(",", ".")) if _SCIENTIFIC.fullmatch(text) else _number(text)
    if value is None:
        raise ValueError("is not a price such as 27.50")
    if value * 10_000 > _MAX_U32:
        raise ValueError(f"is above the feed's highest price, {Decimal(_MAX_U32).scaleb(-4)}")
    if (price := value.quantize(Decimal("0.0001"))) != value:
        raise ValueError("has more than 4 decimals")
    return price


def _number(text: str) -> Decimal | None:
    match = _NUMBER.fullmatch(text)
    if not match or not (match["whole"] or match["part"]) or (match["mark"] and match["mark"] == match["group"]):
        return None
    return Decimal(f"{match['whole'].replace(match['group'] or ' ', '')}.{match['part'] or 0}")
