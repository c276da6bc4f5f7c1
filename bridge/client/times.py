"""Times as people write them, to nanoseconds since the epoch."""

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
