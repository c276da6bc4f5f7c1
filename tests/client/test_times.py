"""Times as people write them."""

from datetime import date, datetime, timedelta

import pandas
import pytest

from bridge.client.reading.bounds import check, window_of
from bridge.client.times import nanoseconds
from bridge.errors import InputError

WINTER, SUMMER = date(2027, 1, 14), date(2027, 6, 10)


def utc(text):
    return pandas.Timestamp(text, tz="UTC").value


@pytest.mark.parametrize(
    ("written", "day", "expected"),
    [
        ("9:30", WINTER, "2027-01-14 14:30"),
        ("09:30:00.000000001", WINTER, "2027-01-14 14:30:00.000000001"),
        ("2027-01-14 09:30:01.5", SUMMER, "2027-01-14 14:30:01.5"),
        ("2027-01-14T14:30Z", SUMMER, "2027-01-14 14:30"),
        ("2027-01-14", SUMMER, "2027-01-14 05:00"),
        ("2027-07-14T09:30", WINTER, "2027-07-14 13:30"),
        (datetime(2027, 1, 14, 9, 30), SUMMER, "2027-01-14 14:30"),
        (pandas.Timestamp("2027-01-14 14:30:00.000001007", tz="UTC"), SUMMER, "2027-01-14 14:30:00.000001007"),
        ("08:30-06:00", WINTER, "2027-01-14 14:30"),
        ("20:00 +0530", WINTER, "2027-01-14 14:30"),
        ("10:30 UTC-4", WINTER, "2027-01-14 14:30"),
        ("14:30 utc", SUMMER, "2027-06-10 14:30"),
        ("14:30 europe/london", SUMMER, "2027-06-10 13:30"),
        ("09:30 America/New_York", SUMMER, "2027-06-10 13:30"),
        ("09:30 ET", SUMMER, "2027-06-10 13:30"),
        ("09:30 est", WINTER, "2027-01-14 14:30"),
        ("09:30EDT", SUMMER, "2027-06-10 13:30"),
        ("8:30 am CT", SUMMER, "2027-06-10 13:30"),
        ("2027-11-07 01:30 EDT", WINTER, "2027-11-07 05:30"),
        ("2027-11-07 01:30 EST", SUMMER, "2027-11-07 06:30"),
        ("4:00\u202fPM", SUMMER, "2027-06-10 20:00"),
        ("4pm ET", SUMMER, "2027-06-10 20:00"),
        ("12:15 a.m.", SUMMER, "2027-06-10 04:15"),
        ("12:15 PM", SUMMER, "2027-06-10 16:15"),
        ("Thursday, June 10th 2027 at 9:30 AM", WINTER, "2027-06-10 13:30"),
        ("10 Oct 2027 9:30", WINTER, "2027-10-10 13:30"),
        ("6/17/2027 9:30", WINTER, "2027-06-17 13:30"),
        ("6/17/27 9:30 Eastern Daylight Time", WINTER, "2027-06-17 13:30"),
        ("20270610T133000.5Z", WINTER, "2027-06-10 13:30:00.5"),
        ("20270610T0930", WINTER, "2027-06-10 13:30"),
        ("20270610", WINTER, "2027-06-10 04:00"),
        ("05:00 Asia/Tokyo", SUMMER, "2027-06-10 20:00"),
        ("22:30 Asia/Tokyo", SUMMER, "2027-06-10 13:30"),
        ("00:30Z", WINTER, "2027-01-15 00:30"),
        ("23:00 Pacific/Honolulu", WINTER, "2027-01-14 09:00"),
    ],
)
def test_a_time_is_us_eastern_unless_it_has_a_zone_and_falls_within_the_trading_date(written, day, expected):
    check(written)
    assert nanoseconds(written, day) == utc(expected)


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        *((text, "is not a time") for text in ("", "noon", "9", "25:00", "13:00 PM", "June 2027", "9999-12-31")),
        ("2027-02-30", "not a day of the calendar"),
        ("6/10/2027 9:30", "2027-06-10 or 2027-10-06"),
        *((f"09:30 {zone}", "unknown zone") for zone in ("Mars/Base", "Europe", "IST", "+25:00", "a/../../b")),
        *((text, "looks like a range") for text in ("9:30-10:00", "3:30-4:00", "9:30-10", "2027-06-10 09:31-09:32")),
        ("09:30 EST", "keeps EDT: write ET"),
        ("2027-01-14 08:30 CDT", "keeps CST: write CT"),
    ],
)
def test_what_is_no_time_or_could_be_two_is_refused(written, cause):
    with pytest.raises(InputError, match=cause):
        nanoseconds(written, SUMMER)


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [
        ("22:30 JST", "05:00 JST", ("2027-06-10 13:30", "2027-06-10 20:00")),
        ("2027-03-03T05:00 Asia/Tokyo", "05:01 Asia/Tokyo", ("2027-03-02 20:00", "2027-03-02 20:01")),
        ("00:00Z", "21:00Z", ("2027-06-10 00:00", "2027-06-10 21:00")),
        ("2027-03-03T00:00Z", "21:00Z", ("2027-03-03 00:00", "2027-03-03 21:00")),
        ("09:30 EST", "14 Jan 2027 4 PM", ("2027-01-14 14:30", "2027-01-14 21:00")),
    ],
)
def test_the_two_ends_of_a_range_share_a_day(start, end, expected):
    assert window_of(start, end, SUMMER) == tuple(map(utc, expected))


@pytest.mark.parametrize("day", [SUMMER, WINTER])
def test_a_start_at_midnight_utc_takes_the_whole_day(day):
    assert window_of("00:00 UTC", None, day) == (utc(str(day)), None)
    assert window_of("09:00 JST", None, day) == (utc(str(day + timedelta(1))), None)
