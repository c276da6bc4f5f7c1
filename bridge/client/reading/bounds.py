"""What a start or an end means, in Kafka and in an archive alike. No I/O.

Every bound becomes a place on each channel, so that all of the channel's topics start and end together. A time does
so through `system-time`, whose records, the ticks, are never without an event time.
"""

from datetime import date, datetime
from typing import Any, NamedTuple

from bridge.client.reading.raw import (
    BEGINNING,
    MESSAGE,
    NEVER,
    SECOND_RECORD,
    day_span,
    place_of,
    position_of,
    session_start,
)
from bridge.client.reading.selection import Channel
from bridge.client.times import WrittenTime, nanoseconds
from bridge.client.types import LOSS_KINDS, Bound, Offset, Position
from bridge.errors import InputError
from bridge.feeds.calendar import eastern_date

Places = dict[Channel, int]


class Window(NamedTuple):
    """The start and the end in nanoseconds, each None unless it is a time."""

    start_ns: int | None
    end_ns: int | None


class Tick(NamedTuple):
    place: int
    time_ns: int


class Ticks(NamedTuple):
    """A channel's last tick before some time, and its first at or after it."""

    early: Tick | None = None
    late: Tick | None = None

    def start(self, start_ns: int) -> int:
        """Of the ticks that `ticks_at_start` gives. A start before a day's opening takes nothing of the day before."""
        early, late, day = self.early, self.late, eastern_date(start_ns)
        if early and late and eastern_date(early.time_ns) < day and _date_of(early) < _date_of(late):
            return max(early.place - 1, min(day_span(day).start, session_start(late.place)))
        return early.place - 1 if early else BEGINNING

    def end(self, end_ns: int) -> int:
        """An end after a day's close takes nothing of the day after."""
        if self.late is None:
            return NEVER
        day = max(eastern_date(end_ns - 1), _date_of(self.early) if self.early else date.min)
        return min(self.late.place - 1, day_span(day).stop)


def _date_of(tick: Tick) -> date:
    return position_of(tick.place).trading_date


def second_of(time_ns: int) -> int:
    return time_ns - time_ns % 10**9


def ticks_at_start(around_its_second: Ticks, start_ns: int) -> Ticks:
    """A start lies just before the first tick of its own second, or else before the last earlier one.

    A second has two ticks if a session starts in it.
    """
    late = around_its_second.late
    return Ticks(early=late) if late and late.time_ns <= start_ns else around_its_second


def bound_text(bound: Bound | None) -> str:
    """For a message, as the commands take it."""
    if isinstance(bound, Position):
        return "/".join(map(str, bound))
    return f"offset {bound.offset}" if isinstance(bound, Offset) else str(bound)


def is_time(bound: Bound | None) -> bool:
    return isinstance(bound, datetime) or (isinstance(bound, str) and bound not in ("earliest", "now"))


def check(bound: Bound | None) -> None:
    """Raises for what is no bound on any day."""
    if not isinstance(bound, str | datetime | Position | Offset | None):
        raise InputError(f'{bound!r} is no start or end: give "earliest", "now", a time, a Position or an Offset')
    if isinstance(bound, str | datetime) and _own_date(bound):
        nanoseconds(bound)


def date_in(start: Bound, end: Bound | None) -> date | None:
    """The trading date of the first bound that is a time with a date."""
    for bound in (start, end):
        if isinstance(bound, str | datetime) and _own_date(bound):
            return eastern_date(nanoseconds(bound))
    return None


def window_of(start: Bound, end: Bound | None, last_trading_date: date) -> Window:
    """A time with no date is within the other bound's trading date, or else within the last one."""
    check(start)
    check(end)
    day = date_in(start, end) or last_trading_date
    start_ns, end_ns = (
        nanoseconds(one, day) if isinstance(one, str | datetime) and is_time(one) else None for one in (start, end)
    )
    if isinstance(start, str) and is_time(start) and end_ns is None and WrittenTime.of(start).is_midnight_utc:
        start_ns = WrittenTime.of(start).on(day)  # That means the whole day, and not New York's evening.
    if start_ns is None or end_ns is None or start_ns <= end_ns:
        return Window(start_ns, end_ns)
    # A range in another zone may span New York's midnight. Then both ends are on one day of that zone's calendar.
    day = _own_date(start) or _own_date(end) or day
    on_one_day = [
        WrittenTime.of(one).on(day) if isinstance(one, str) else ns for one, ns in ((start, start_ns), (end, end_ns))
    ]
    if on_one_day[1] < on_one_day[0]:
        raise InputError(f"the end, {end}, is before the start, {start}")
    return Window(*on_one_day)


def place_at(bound: Bound | None) -> int:
    """Of a bound that is the same on every channel. NEVER stands for the end of the data."""
    if isinstance(bound, Position):  # It lies before the message, and before the feed events that lead up to it.
        return place_of(bound._replace(sequence=bound.sequence - 1), SECOND_RECORD)
    return BEGINNING if bound == "earliest" else NEVER


def is_lost_after(event: dict[str, Any], place: int) -> bool:
    """Whether a feed event declares a range that reaches past the place."""
    last = 2**63 if event["last_sequence"] is None else event["last_sequence"]
    return event["kind"] in LOSS_KINDS and place_of((event["trading_date"], event["session"], last), MESSAGE) > place


def _own_date(bound: Bound | None) -> date | None:
    """The date that is written in a time, in whatever zone that is."""
    if isinstance(bound, datetime):
        return bound.date()
    return WrittenTime.of(bound).day if isinstance(bound, str) and is_time(bound) else None
