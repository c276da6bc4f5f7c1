"""When silence is a fault. The feed's own word comes first; the calendar covers a feed that never woke up."""

from datetime import date, datetime, time, timedelta
from functools import cache

from bridge.feeds.calendar import EASTERN

_DUE_FROM, _DUE_UNTIL = time(9, 0), time(16, 0)
_CUT_OFF_NS = 3600 * 10**9  # Outside those hours, a session that stops without its end is a fault for this long.


def traffic_expected(now_ns: int, trading_date: str, in_hours: bool, heard_ns: int | None) -> bool:
    """`trading_date` and `in_hours` describe the channel's last session; `heard_ns` is its last packet, if any."""
    if in_hours and heard_ns is not None and now_ns - heard_ns < _CUT_OFF_NS:
        return True
    now = datetime.fromtimestamp(now_ns // 10**9, EASTERN)
    closed_today = not in_hours and trading_date == now.date().isoformat()
    return is_trading_day(now.date()) and _DUE_FROM <= now.time() < _DUE_UNTIL and not closed_today


def is_trading_day(day: date) -> bool:
    return day.weekday() < 5 and day not in _holidays(day.year)


@cache
def _holidays(year: int) -> set[date]:
    """The US exchanges' ten regular ones. New Year's Day on a Saturday is not observed the year before."""
    fixed = [date(year, month, day) for month, day in ((1, 1), (6, 19), (7, 4), (12, 25))]
    observed = {day + timedelta({5: -1, 6: 1}.get(day.weekday(), 0)) for day in fixed}
    mondays = {_on_or_after(date(year, month, day), 0) for month, day in ((1, 15), (2, 15), (5, 25), (9, 1))}
    return observed | mondays | {_on_or_after(date(year, 11, 22), 3), _easter(year) - timedelta(2)}


def _on_or_after(day: date, weekday: int) -> date:
    return day + timedelta((weekday - day.weekday()) % 7)


def _easter(year: int) -> date:
    """The Sunday after the Gregorian calendar's paschal full moon."""
    century, cycle = year // 100, year % 19
    moon = (19 * cycle + 15 + century - century // 4 - (8 * century + 13) // 25) % 30
    moon -= moon == 29 or (moon == 28 and cycle > 10)
    return _on_or_after(date(year, 3, 22) + timedelta(moon), 6)
