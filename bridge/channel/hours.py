"""When a channel is in hours, and when its silence is a fault.

What the feed itself has said comes first. The calendar covers a feed that has said nothing today.
"""

from collections.abc import Iterable
from datetime import date, datetime, time
from functools import cache

from bridge.feeds.calendar import EASTERN
from bridge.records.checkpoint import Checkpoint

_DUE_FROM, _DUE_UNTIL = time(9, 0), time(16, 0)
_CUT_OFF_NS = 3600 * 10**9  # Outside those hours, a session that stops without its end is a fault for this long.


def is_in_hours(checkpoint: Checkpoint, system_states: Iterable[bytes]) -> bool:
    """True if the session has begun, and has sent neither its end nor END_OF_SYSTEM_HOURS.

    `system_states` holds the channel's last system state, if it has one, as published. Avro stores the status as
    plain text, so it is found without decoding.
    """
    closed = any(b"END_OF_SYSTEM_HOURS" in state for state in system_states)
    return checkpoint.session > 0 and not checkpoint.ended and not closed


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
    import holidays  # It is slow to import, and most commands never need it.

    return set(holidays.financial_holidays("NYSE", years=year))
