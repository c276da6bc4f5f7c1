"""The sessions that may have come and gone while nobody listened."""

from collections.abc import Iterator
from datetime import date, datetime, time, timedelta

from bridge.channel.hours import is_trading_day
from bridge.feeds.calendar import EASTERN, eastern_date
from bridge.records.checkpoint import Checkpoint

_NOON = time(12, tzinfo=EASTERN)


def missed_sessions(last: Checkpoint, number: int, start_ns: int, away_until_ns: int) -> Iterator[tuple[date, int]]:
    """The date and number of each, between the checkpoint's session and the one that starts at `start_ns`.

    Every day's first session is number 1. A day counts as missed if the time away reached past its noon.
    """
    if not last.session:
        return
    today = eastern_date(start_ns)
    last_day = max(last.trading_date, eastern_date(last.anchor_time_ns))  # A session can run past midnight.
    for day in (last_day + timedelta(days) for days in range(1, (today - last_day).days)):
        if is_trading_day(day) and datetime.combine(day, _NOON).timestamp() * 10**9 < away_until_ns:
            yield day, 1
    if eastern_date(away_until_ns) >= today:
        first = 1 if today > last_day else last.mach_session + 1
        yield from ((today, skipped) for skipped in range(first, number))
