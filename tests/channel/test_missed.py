"""Which sessions may have passed while nobody listened."""

from datetime import date, datetime

import pytest

from bridge.channel.missed import missed_sessions
from bridge.feeds.calendar import EASTERN
from bridge.records.checkpoint import Checkpoint


def time_ns(text: str) -> int:
    return int(datetime.fromisoformat(f"2027-01-{text}").replace(tzinfo=EASTERN).timestamp()) * 10**9


@pytest.mark.parametrize(
    ("last_day", "number", "start", "away_until", "missed"),
    [
        pytest.param(12, 2, "12 11:00", "12 11:00", [], id="the next session"),
        pytest.param(12, 4, "12 11:00", "12 11:00", [(12, 2), (12, 3)], id="two sessions"),
        pytest.param(12, 1, "13 06:00", "13 06:00", [], id="a night"),
        pytest.param(12, 2, "13 11:00", "13 11:00", [(13, 1)], id="the next day's first session"),
        pytest.param(12, 1, "15 06:00", "15 06:00", [(13, 1), (14, 1)], id="two days"),
        pytest.param(12, 1, "14 06:00", "13 03:00", [], id="a day through which the bridge listened"),
        pytest.param(12, 1, "14 06:00", "13 23:00", [(13, 1)], id="back in the evening"),
        pytest.param(15, 1, "19 06:00", "19 06:00", [], id="a weekend and Martin Luther King Day"),
    ],
)
def test_missed_sessions(last_day, number, start, away_until, missed):
    last = Checkpoint(1, date(2027, 1, last_day), 1, mach_session=1)
    found = missed_sessions(last, number, time_ns(start), time_ns(away_until))
    assert [(day.day, session) for day, session in found] == missed


def test_a_first_start_misses_nothing():
    assert list(missed_sessions(Checkpoint(1), 3, time_ns("12 11:00"), time_ns("12 11:00"))) == []
