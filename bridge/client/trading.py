"""Whether an option can trade, from the three last values that bear on it."""

from datetime import datetime
from typing import Any

from bridge.client.types import Tradability
from bridge.feeds.calendar import EASTERN
from bridge.feeds.common import END_OF_TEST, START_OF_HOURS

Value = dict[str, Any]


def can_trade(series: Value, underlying: Value | None, system: Value | None, time_ns: int) -> Tradability:
    now = datetime.fromtimestamp(time_ns // 10**9, EASTERN)
    if obstacle := _in_system(system) or _in_series(series, now) or _in_underlying(underlying, time_ns):
        return Tradability(False, obstacle)
    return Tradability(True, "only to close a position" if series["restricted"] else "open")


def _in_system(system: Value | None) -> str | None:
    """The end of a test replaces the start of system hours as the last value, so it too means that trading is on."""
    if system is None:
        return "system hours have not started"
    return None if system["status"] in (START_OF_HOURS, END_OF_TEST) else f"the system state is {system['status']}"


def _in_series(series: Value, now: datetime) -> str | None:
    if series["trading_date"] != now.date():
        return f"the last values are those of {series['trading_date']}"
    if not series["active"]:
        return "the series is inactive"
    if series["expiration_date"] < now.date():
        return "the series has expired"
    opening, closing = series["opening_time"], series["closing_time"]
    if opening and closing and not opening <= f"{now:%H:%M:%S}" < closing:
        return f"the series trades from {opening} to {closing} US Eastern"
    return None


def _in_underlying(underlying: Value | None, time_ns: int) -> str | None:
    """No message says that an opening is over, so its expected start has to stand for it."""
    if underlying is None:
        return "the underlying has not opened"
    if underlying["status"] not in ("WILL_OPEN", "WILL_RESUME"):
        return f"the underlying's status is {underlying['status']}"
    if (underlying["expected_event_time_ns"] or 0) > time_ns:
        return f"the underlying's status is {underlying['status']}, and its time has not come"
    return None
