from datetime import date, datetime, timedelta

import pytest

from bridge.channel.hours import is_in_hours, is_trading_day, traffic_expected
from bridge.feeds.calendar import EASTERN
from bridge.records.checkpoint import Checkpoint


@pytest.mark.parametrize(
    ("year", "closed"),
    [
        (2022, "01-17 02-21 04-15 05-30 06-20 07-04 09-05 11-24 12-26"),
        (2025, "01-01 01-09 01-20 02-17 04-18 05-26 06-19 07-04 09-01 11-27 12-25"),
        (2026, "01-01 01-19 02-16 04-03 05-25 06-19 07-03 09-07 11-26 12-25"),
        (2027, "01-01 01-18 02-15 03-26 05-31 06-18 07-05 09-06 11-25 12-24"),
    ],
)
def test_holidays(year, closed):
    days = [date(year, 1, 1) + timedelta(offset) for offset in range(365)]
    assert [f"{day:%m-%d}" for day in days if day.weekday() < 5 and not is_trading_day(day)] == closed.split()


@pytest.mark.parametrize(
    ("now", "trading_date", "in_hours", "heard_s_ago", "expected"),
    [
        pytest.param("2026-03-04 11:00", "2026-03-04", True, 7200, True, id="dead since morning"),
        pytest.param("2026-03-04 09:05", "2026-03-03", False, 50_000, True, id="died overnight"),
        pytest.param("2026-07-08 09:05", "", False, None, True, id="never heard, in summer time"),
        pytest.param("2026-03-04 19:00", "2026-03-04", True, 30, True, id="cut off in late trading"),
        pytest.param("2026-03-04 23:00", "2026-03-04", False, 30, False, id="night"),
        pytest.param("2026-03-04 23:00", "2026-03-04", True, None, False, id="started after missing the close"),
        pytest.param("2026-03-07 11:00", "2026-03-06", True, 70_000, False, id="weekend after missing the close"),
        pytest.param("2026-11-26 11:00", "2026-11-25", False, 70_000, False, id="holiday"),
        pytest.param("2026-11-27 15:00", "2026-11-27", False, 3000, False, id="early close"),
    ],
)
def test_when_silence_is_a_fault(now, trading_date, in_hours, heard_s_ago, expected):
    now_ns = int(datetime.fromisoformat(now).replace(tzinfo=EASTERN).timestamp()) * 10**9
    heard_ns = heard_s_ago and now_ns - heard_s_ago * 10**9
    assert traffic_expected(now_ns, trading_date, in_hours, heard_ns) is expected


@pytest.mark.parametrize(
    ("checkpoint", "states", "expected"),
    [
        pytest.param(Checkpoint(1), [], False, id="no session yet"),
        pytest.param(Checkpoint(1, session=1), [], True, id="no system state yet"),
        pytest.param(Checkpoint(1, session=1), [b"\0START_OF_SYSTEM_HOURS"], True, id="open"),
        pytest.param(Checkpoint(1, session=1), [b"\0END_OF_SYSTEM_HOURS"], False, id="closed"),
        pytest.param(Checkpoint(1, session=1, ended=True), [b"\0START_OF_SYSTEM_HOURS"], False, id="ended"),
    ],
)
def test_when_a_channel_is_in_hours(checkpoint, states, expected):
    assert is_in_hours(checkpoint, states) is expected
