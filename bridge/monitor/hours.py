"""When silence is a fault. The feed's own word comes first; the calendar covers a feed that never woke up."""

from datetime import date, datetime, time
from functools import cache

import holidays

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
    """MIAX closes when the New York Stock Exchange does."""
    return set(holidays.financial_holidays("NYSE", years=year))
