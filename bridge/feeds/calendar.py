"""The exchanges' time zone."""

from datetime import date, datetime
from zoneinfo import ZoneInfo

EASTERN = ZoneInfo("America/New_York")


def eastern_date(time_ns: int) -> date:
    return datetime.fromtimestamp(time_ns // 10**9, EASTERN).date()
