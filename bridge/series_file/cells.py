"""One cell of a Series Update file, as people and spreadsheets write it, to the `series` record's form.

Each reader raises `ValueError` with the end of a sentence that starts with the cell's text.
"""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from functools import lru_cache

_TIME = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?\s*(?:([AP])\.?M\.?)?", re.ASCII | re.IGNORECASE)
_MIDNIGHT = re.compile(r"[ T]0?0:00(:00(\.0+)?)?Z?$")
_YEAR_FIRST = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[.,]0+)?|(\d{4})[-/.](\d\d?)[-/.](\d\d?)", re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})", re.ASCII)
_NAMED_MONTH = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
_NUMBER = re.compile(
    r"(?P<whole>\d*|[1-9]\d{0,2}(?P<group>[.,' ])\d{3}(?:(?P=group)\d{3})*)(?:(?P<mark>[.,])(?P<part>\d*))?", re.ASCII
)
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_SCIENTIFIC = re.compile(r"\d([.,]\d{1,15})?[eE][-+]?\d\d?", re.ASCII)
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


@lru_cache(1024)
def day(text: str) -> date:
    text = _MIDNIGHT.sub("", text)
    if match := _YEAR_FIRST.fullmatch(text):
        return _date(*(int(part) for part in match.groups() if part))
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = int(match[1]), int(match[3]), int(match[4])
        if first != second and max(first, second) <= 12:
            raise ValueError("is ambiguous, since day and month could be either way round: write YYYYMMDD")
        return _date(year, min(first, second), max(first, second))
    for form in _NAMED_MONTH:
        with suppress(ValueError):
            return datetime.strptime(re.sub(r"[-/,. ]+", " ", text), form).date()
    raise ValueError("is not a date such as 20270115")


def _date(*parts: int) -> date:
    try:
        return date(*parts)
    except ValueError:
        raise ValueError("is not a day of the calendar") from None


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


class Numbers:
    """A file's numbers. Whether `1,250` is a thousand and more depends on the decimal mark of its other prices."""

    def __init__(self, separator: str) -> None:
        self._separator = separator
        self._marks: set[str] = set()

    def observe(self, text: str) -> None:
        """Learn from a price that can be read only one way."""
        text = _bare(text)
        if not _EITHER_WAY.fullmatch(text) and (match := _NUMBER.fullmatch(text)) and match["mark"]:
            self._marks.add(match["mark"])

    def price(self, text: str) -> Decimal:
        text = _bare(text)
        if match := _EITHER_WAY.fullmatch(text):
            mark = match[1]
            if (self._marks or {"," if self._separator == ";" else "."}) != {mark}:
                raise ValueError(f"is ambiguous: write {text.replace(mark, '')} or {text}0")
        return _price(text)

    def product_id(self, text: str) -> int:
        text = _bare(text)
        if (match := _EITHER_WAY.fullmatch(text)) and self._marks == {"." if match[1] == "," else ","}:
            text = text.replace(match[1], "")
        value = None if _EITHER_WAY.fullmatch(text) else _number(text)
        if value is None or value > _MAX_U32 or value % 1:
            raise ValueError(f"is not a whole number from 0 to {_MAX_U32}")
        return int(value)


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
