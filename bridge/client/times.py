"""Times and intervals as people write them, to nanoseconds."""

import re
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from bridge.errors import InputError
from bridge.feeds.calendar import EASTERN

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TIME = re.compile(
    r"(?P<day>\d{4}-\d\d-\d\d)?"
    r"(?:(?(day)[T ])(?P<hour>\d\d?):(?P<rest>\d\d(?::\d\d(?:\.(?P<fraction>\d{1,9}))?)?)"
    r" ?(?P<zone>[+-]\d\d(?::?\d\d)?|[A-Za-z][A-Za-z_/]*)?)?",
    re.ASCII,
)
_INTERVAL = re.compile(r"(?P<count>\d{0,9}) ?(?P<unit>[A-Za-z]+)", re.ASCII)
_UNITS_NS = {"ms": 10**6, "s": 10**9, "m": 60 * 10**9, "min": 60 * 10**9, "h": 3600 * 10**9}
_UNITS_NS |= dict.fromkeys(("d", "D"), 86_400 * 10**9)
_EXAMPLES = "09:31, 09:31:00.25, 2027-01-15T09:31 or 2027-01-15T14:31Z"


def nanoseconds(time: str | datetime, day: date = date(1970, 1, 1)) -> int:
    """US Eastern unless a zone is given. `day` is the date of a time that has none."""
    if isinstance(time, datetime):
        if not 1900 <= time.year <= 2261:
            raise InputError(f"{time} is not a time from 1900 to 2261")
        extra_ns: int = getattr(time, "nanosecond", 0)  # A pandas timestamp has them.
        moment = datetime.combine(time.date(), time.time(), time.tzinfo or EASTERN)
        return (moment - _EPOCH) // timedelta(microseconds=1) * 1000 + extra_ns
    match = _TIME.fullmatch(time.strip())
    if not match or not match[0]:
        raise InputError(f"{time!r} is not a time such as {_EXAMPLES}")
    clock = f"{match['hour'] or '0':0>2}:{(match['rest'] or '00').partition('.')[0]}"
    zone = match["zone"] or ""
    named = zone[:1].isalpha() and zone != "Z"
    try:
        moment = datetime.fromisoformat(f"{match['day'] or day}T{clock}{'' if named else zone}")
        moment = moment.replace(tzinfo=ZoneInfo(zone)) if named else moment
    except (ZoneInfoNotFoundError, OSError):
        raise InputError(f"{time!r} has an unknown zone: write Z, -05:00 or a name such as Europe/London") from None
    except ValueError as error:
        raise InputError(f"{time!r} is not a time: {error}") from None
    return nanoseconds(moment) + int((match["fraction"] or "").ljust(9, "0"))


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
