"""Times and intervals as people write them, to nanoseconds."""

import re
import unicodedata
from datetime import UTC, date, datetime, time, timedelta
from typing import NamedTuple

from bridge.client.zones import Zone, zone_named
from bridge.config.dates import readings_of
from bridge.errors import InputError
from bridge.feeds.calendar import EASTERN

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LONGEST_TIME = 100
# A clock has minutes, or AM or PM. dateutil would drop its nanoseconds, and take a bare 9 for a day.
_TIME = re.compile(
    r"""(?:(?P<day>[^:]+?)(?:T|,?\ (?:at\ )?))??
    (?P<hour>\d\d?)(?=:|\ ?[AP]\.?M)(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?)?
    (?:\ ?(?P<half>[AP])\.?M\.?(?![A-Z]))?
    (?:\ ?(?P<zone>[A-Z+-].*))?""",
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
_COMPACT_ISO = re.compile(r"^(\d{8}T\d\d)(\d\d)(\d\d)?", re.ASCII)
_OFFSET_WEST = re.compile(r"-(?P<hours>\d\d)(:?(00|30))?", re.ASCII)
_INTERVAL = re.compile(r"(?P<count>\d{0,9}) ?(?P<unit>[A-Za-z]+)", re.ASCII)
_UNITS_NS = {"ms": 10**6, "s": 10**9, "m": 60 * 10**9, "min": 60 * 10**9, "h": 3600 * 10**9}
_UNITS_NS |= dict.fromkeys(("d", "D"), 86_400 * 10**9)
_EXAMPLES = "09:31, 09:31:00.25, 4:00 PM ET, 2027-01-15T09:31 or 2027-01-15T14:31Z"


class WrittenTime(NamedTuple):
    text: str
    day: date | None
    clock: time
    fraction_ns: int
    zone: Zone

    @classmethod
    def of(cls, text: str) -> "WrittenTime":
        tidy = " ".join(unicodedata.normalize("NFKC", text).replace("\u2212", "-").split())
        tidy = _COMPACT_ISO.sub(lambda match: ":".join(filter(None, match.groups())), tidy)
        try:
            if len(tidy) > _LONGEST_TIME or not (match := _TIME.fullmatch(tidy)):
                return cls(text, _day(tidy), time(), 0, Zone())
            if _is_range(match):
                raise ValueError("looks like a range: give its start and its end apart, or an offset such as -05:00")
            day, zone = match["day"] and _day(match["day"]), zone_named(match["zone"] or "ET")
            return cls(text, day or None, _clock(match), int((match["fraction"] or "").ljust(9, "0")), zone)
        except ValueError as error:
            raise InputError(f"{text[:_LONGEST_TIME]!r} {error}") from None

    @property
    def is_midnight_utc(self) -> bool:
        return (self.clock, self.fraction_ns, self.zone.rules) == (time(), 0, UTC)

    def on(self, day: date) -> int:
        """`day` is the date on the writer's own calendar, for a time that has none."""
        try:
            moment = self.zone.place(datetime.combine(self.day or day, self.clock))
        except ValueError as error:
            raise InputError(f"{self.text!r} {error}") from None
        return nanoseconds(moment) + self.fraction_ns

    def within(self, trading_date: date) -> int:
        """A time with no date falls in New York's day, so 08:30 in Tokyo is on the next day of Tokyo's calendar."""
        days = (trading_date + timedelta(days) for days in (0, 1, -1))
        moments = (datetime.combine(day, self.clock, self.zone.rules) for day in days)
        return self.on(
            next((one.date() for one in moments if one.astimezone(EASTERN).date() == trading_date), trading_date)
        )


def nanoseconds(written: str | datetime, trading_date: date = date(1970, 1, 1)) -> int:
    """US Eastern unless a zone is given. A time that has no date falls within `trading_date`."""
    if isinstance(written, str):
        return WrittenTime.of(written).within(trading_date)
    if not 1900 <= written.year <= 2261:
        raise InputError(f"{written} is not a time from 1900 to 2261")
    extra_ns: int = getattr(written, "nanosecond", 0)  # A pandas timestamp has them.
    moment = datetime.combine(written.date(), written.time(), written.tzinfo or EASTERN)
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000 + extra_ns


def _day(text: str) -> date:
    if (readings := readings_of(text)) is None:
        raise ValueError(f"is not a time such as {_EXAMPLES}")
    if readings.only is None:
        raise ValueError(f"is ambiguous: write its date as {readings.month_first} or {readings.day_first}")
    return readings.only


def _is_range(match: re.Match[str]) -> bool:
    """What follows the dash in `9:30-10` or `09:31-09:32` would pass for an offset from UTC."""
    if not (match["zone"] or "").startswith("-"):
        return False
    offset = _OFFSET_WEST.fullmatch(match["zone"])
    return not offset or (not match["day"] and int(offset["hours"]) >= max(9, int(match["hour"])))


def _clock(match: re.Match[str]) -> time:
    hour, minute, second = (int(match[name] or 0) for name in ("hour", "minute", "second"))
    if not (1 <= hour <= 12 if match["half"] else hour < 24) or minute > 59 or second > 59:
        raise ValueError("is not a time: no clock shows it")
    return time(hour % 12 + 12 * (match["half"].upper() == "P") if match["half"] else hour, minute, second)


def interval_ns(interval: str | timedelta) -> int:
    """The length of a bar."""
    length_ns = 0
    if isinstance(interval, timedelta):
        length_ns = interval // timedelta(microseconds=1) * 1000
    elif isinstance(interval, str) and (match := _INTERVAL.fullmatch(interval.strip())):
        length_ns = int(match["count"] or 1) * _UNITS_NS.get(match["unit"], 0)
    if not 0 < length_ns <= _UNITS_NS["d"]:
        raise InputError(f"{interval!r} is not an interval of up to a day, such as 100ms, 30s, 5min, 1h or 1d")
    return length_ns


def eastern_text(time_ns: int) -> str:
    """For a message. It has no more digits than it needs."""
    fraction = f".{time_ns % 10**9:09}".rstrip("0").rstrip(".")
    return f"{datetime.fromtimestamp(time_ns // 10**9, EASTERN):%Y-%m-%d %H:%M:%S}{fraction} US Eastern"
