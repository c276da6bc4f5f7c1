"""Dates as people and spreadsheets write them."""

import re
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple

from dateutil import parser

_YEAR_FIRST = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[.,]0+)?|(\d{4})[-/.](\d\d?)[-/.](\d\d?)", re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})", re.ASCII)
_SHORT_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?|[A-Za-z]{3})\2(\d\d)", re.ASCII)
# dateutil guesses at whatever it is given, so it gets only words, a day and a year of four digits.
_IN_WORDS = re.compile(r"(?=.*\b[12]\d{3}\b)[A-Za-z\d,./ -]{8,40}", re.ASCII)
_UNLIKE_DEFAULTS = datetime(2000, 1, 1), datetime(2004, 3, 3)


class Readings(NamedTuple):
    """What a text means in each order, or None if it is no date in that order. They differ only for the like of 2/5."""

    month_first: date | None
    day_first: date | None

    @property
    def only(self) -> date | None:
        """None if it can be read in two ways."""
        days = {self.month_first, self.day_first} - {None}
        return days.pop() if len(days) == 1 else None


@lru_cache(1024)
def readings_of(text: str) -> Readings | None:
    """None if the text does not look like a date. Raises `ValueError` if it does, but no calendar has it."""
    text = _with_century(text)
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = int(match[1]), int(match[3]), int(match[4])
        readings = Readings(_date(year, first, second), _date(year, second, first))
    elif match := _YEAR_FIRST.fullmatch(text):
        day = _date(*(int(part) for part in match.groups() if part))
        readings = Readings(day, day)
    else:
        day = _in_words(text)
        return Readings(day, day) if day else None
    if not any(readings):
        raise ValueError("is not a day of the calendar")
    return readings


def _with_century(text: str) -> str:
    """Spreadsheets write `1/15/27`, `15.01.27` and `15-Jan-27`. But `27/01/15` may start with its year."""
    if not (match := _SHORT_YEAR_LAST.fullmatch(text)):
        return text
    if int(match[1]) > 12 and match[2] != "." and match[3].isdecimal():
        raise ValueError("may start with its year or with its day: write the year in full")
    return f"{text[:-2]}20{match[4]}"


def _date(*parts: int) -> date | None:
    with suppress(ValueError):
        return date(*parts)
    return None


def _in_words(text: str) -> date | None:
    """Such as `15-Jan-2027` or `Friday, January 15th 2027`. A part that is left out shows as a default's."""
    if _IN_WORDS.fullmatch(text) and len(re.findall(r"\d+", text)) == 2:
        with suppress(ValueError, OverflowError):
            one, other = (parser.parse(text, default=default, ignoretz=True) for default in _UNLIKE_DEFAULTS)
            return one.date() if one == other else None
    return None
