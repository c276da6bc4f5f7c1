"""Time zones as people write them."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from bridge.feeds.calendar import EASTERN

_OFFSET = re.compile(r"(?:UTC|GMT)? ?(?P<sign>[+-])(?P<hours>[01]?\d|2[0-3])(?::?(?P<minutes>[0-5]\d))?", re.ASCII)
_ALL_YEAR = {
    "America/New_York": ("ET", "EASTERN", "NY", "NYC"),
    "America/Chicago": ("CT", "CENTRAL"),
    "America/Denver": ("MT", "MOUNTAIN"),
    "America/Los_Angeles": ("PT", "PACIFIC"),
    "Asia/Tokyo": ("JST",),
    "Asia/Hong_Kong": ("HKT",),
    "Asia/Singapore": ("SGT",),
}
_OF_ONE_SEASON = {
    "America/New_York": ("EST", "EDT"),
    "America/Chicago": ("CST", "CDT"),
    "America/Denver": ("MST", "MDT"),
    "America/Los_Angeles": ("PST", "PDT"),
    "Europe/London": ("BST",),
    "Europe/Paris": ("CEST",),
}
_ABBREVIATIONS = {  # EASTERN STANDARD is EST, and so on.
    f"{region} {season}": f"{region[0]}{season[0]}T"
    for region in ("EASTERN", "CENTRAL", "MOUNTAIN", "PACIFIC")
    for season in ("STANDARD", "DAYLIGHT")
}


class Zone(NamedTuple):
    rules: tzinfo = EASTERN
    season: str | None = None  # Such as EST, which names a place's clocks for only a part of the year.

    def place(self, clock: datetime) -> datetime:
        """Raises `ValueError` in the wrong season: EST in July may mean New York's time, or an hour later."""
        moment = clock.replace(tzinfo=self.rules)
        for candidate in moment, moment.replace(fold=1):  # One hour of the autumn comes twice.
            if self.season in (None, candidate.tzname()):
                return candidate
        all_year = _ALL_YEAR.get(str(self.rules), (str(self.rules),))[0]
        raise ValueError(
            f"says {self.season}, but on {clock.date()} {self.rules} keeps {moment.tzname()}: "
            f"write {all_year} for the time there, or else an offset from UTC"
        )


def zone_named(text: str) -> Zone:
    """Raises `ValueError` with the end of a sentence that starts with the time."""
    name = re.sub(r"^US (?=EASTERN)| TIME$", "", text.upper())
    name = _ABBREVIATIONS.get(name, name)
    if name in ("Z", "UTC", "GMT"):
        return Zone(UTC)
    if match := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        return Zone(timezone(-offset if match["sign"] == "-" else offset))
    for place, names in (*_ALL_YEAR.items(), *_OF_ONE_SEASON.items()):
        if name in names:
            return Zone(ZoneInfo(place), name if name in _OF_ONE_SEASON.get(place, ()) else None)
    with suppress(ZoneInfoNotFoundError, OSError, ValueError):
        return Zone(ZoneInfo(text))
    for key in available_timezones():
        if key.upper() == name.replace(" ", "_"):
            return Zone(ZoneInfo(key))
    raise ValueError("has an unknown zone: write ET, UTC, -05:00 or a name such as Europe/London")
