"""Following the session on each line, and resuming from a checkpoint."""

from dataclasses import replace

import pytest

from bridge.sequencing.steps import MILLISECOND
from bridge.wire.batch import pack_datagram
from tests.sequencing.bench import DAY_MS, MORNING_NS, Bench, beat, checkpoint, data, end, running, start


@pytest.mark.parametrize("number", [1, 2])
def test_a_start_is_a_restart_once_its_line_goes_on_from_it(number):
    bench = running(lines="a")
    bench.a(start(number))
    assert bench.out() == []
    bench.a(data(1, session=number, tag="y"))
    assert bench.out(50) == [f"start {number}", "y1-1"]


def test_yesterdays_bytes_are_no_late_copies():
    """A simulated day with the same seed repeats some of the day before, to the nanosecond."""
    bench = running(lines="a")
    bench.wait(DAY_MS)
    bench.a(start(), data(1, tag="y"), data(2, 3), data(4, tag="y"))
    assert bench.out(5000) == ["start 1", "y1-1", "x2-3", "y4-4"]
    bench.a(data(5, 6), data(7, tag="y"))
    assert bench.out(50) == ["x5-6", "y7-7"]


@pytest.mark.parametrize("number", [1, 2])
def test_the_old_session_stays_open_for_the_lagging_line(number):
    bench = running()
    bench.a(start(number), data(1, 3, session=number, tag="y"))
    bench.wait(30)
    bench.b(data(11, 12), start(number), data(1, 4, session=number, tag="y"))
    assert bench.out() == ["x11-12", f"start {number}", "y1-4"]


@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.parametrize("lag_ms", [400, 2000, 5000])
def test_a_line_that_lags_by_more_than_the_wait_makes_no_second_restart(number, lag_ms):
    bench = running(top=20, lines="a")
    bench.b(start(), data(1, 10))
    bench.a(start(number), data(1, 3, session=number, tag="y"))
    for step in range(10):
        bench.wait(lag_ms / 10)
        bench.a(beat(3, number))
        bench.b(data(11 + step))
    bench.b(start(number), data(1, 3, session=number, tag="y"), data(4, session=number, tag="y"))
    assert bench.out() == [f"start {number}", "y1-4"]


@pytest.mark.parametrize("numbers", [(1, 2, 3, 4), (1, 1, 1, 1), (1, 2, 2, 3)])
@pytest.mark.parametrize("size", [1, 3])
def test_tiny_sessions_milliseconds_apart_with_a_lagging_line(numbers, size):
    bench, sessions = Bench(), list(zip(numbers, "pqrs", strict=True))
    for line in (bench.a, bench.b):
        for number, tag in sessions:
            line(start(number), *(data(one, session=number, tag=tag) for one in range(1, size + 1)))
            bench.wait(2)
    bench.wait(50)
    assert bench.out() == [step for number, tag in sessions for step in (f"start {number}", f"{tag}1-{size}")]


def test_a_line_that_missed_a_whole_session_fills_no_hole_of_it():
    bench = running()
    bench.a(start(), data(1, tag="y"), data(3, tag="y"), data(4, tag="y"), start(), data(1, 3, tag="z"))
    bench.b(start(), data(1, 3, tag="z"))
    bench.wait(50)
    assert bench.out() == ["start 1", "y1-1", "lost 2-2", "y3-4", "start 1", "z1-3"]


def test_the_networks_copies_of_a_start_and_what_followed_are_no_restart():
    bench = Bench()
    bench.a(start(), data(1), start(), data(1), data(2))
    assert bench.out(60) == ["start 1", "x1-2"]


def test_other_bytes_show_a_restart_whose_start_was_lost():
    bench = running(lines="a")
    bench.a(data(1, tag="y"), data(2, tag="y"))
    assert bench.out(60) == ["start 1", "y1-2"]


def test_a_fall_that_lasts_over_a_second_is_a_restart():
    bench = running(top=17_000, lines="a", buffer_bytes=1 << 22)
    bench.a(data(300, tag="y"))
    bench.wait(1000)
    bench.a(data(301, tag="y"))
    assert bench.out() == []
    bench.wait(1)
    bench.a(data(302, tag="y"))
    assert bench.out(50) == ["start 1", "lost 1-299", "y300-302"]


def test_a_restart_that_climbs_past_the_old_high_mark_within_the_second_is_not_spliced():
    bench = running(top=400, lines="a")
    bench.a(*(data(first, first + 9, tag="y") for first in range(301, 500, 10)))
    bench.wait(50)
    assert bench.out() == ["start 1", "lost 1-300", "y301-500"]


def test_a_line_that_replays_old_packets_while_the_other_goes_on_has_not_restarted():
    bench = running(top=900)
    for step in range(10):
        bench.a(data(901 + step))
        bench.b(data(300 + step))
        bench.wait(300)
    assert bench.out() == ["x901-910"]


@pytest.mark.parametrize("number", [1, 2])
def test_a_line_that_was_silent_joins_the_current_session(number):
    bench = running()
    bench.a(start(number), data(1, 30, session=number, tag="y"))
    bench.wait(5000)
    bench.b(data(31, session=number, tag="y"))
    assert bench.out(60) == [f"start {number}", "y1-31"]


@pytest.mark.parametrize("number", [1, 2])
def test_stragglers_of_the_old_session_start_nothing(number):
    bench = running(top=900, lines="a")
    bench.a(start(number), data(1, session=number, tag="y"), data(899), data(900), data(2, session=number, tag="y"))
    bench.wait(5000)
    assert bench.out() == [f"start {number}", "y1-2"]


def test_the_first_session_dates_from_its_start_packet_though_the_next_packet_is_late():
    sequencer = Bench(lines=1).sequencer
    for after_ms, datagram in ((0, start()), (770, beat(0)), (1770, beat(0))):
        sequencer.receive(pack_datagram(MORNING_NS + after_ms * MILLISECOND, 0, datagram))
    assert sequencer.take().time_ns == MORNING_NS


def test_an_empty_session():
    bench = running(lines="a")
    bench.a(end(10), start(2), end(0, 2), start(3), data(1, session=3))
    assert bench.out(60) == ["end", "start 2", "end", "start 3", "x1-1"]


def test_a_session_that_spans_midnight_is_one():
    bench = running(lines="a")
    for sequence in range(11, 311):
        bench.wait(300_000)
        bench.a(data(sequence))
    assert bench.out(60) == ["x11-310"]


def test_the_next_day_is_a_new_session_though_the_sequence_goes_on():
    bench = running(lines="a")
    bench.wait(DAY_MS)
    bench.a(data(11, tag="y"), data(12, tag="y"))
    bench.wait(50)
    assert bench.out() == ["lost 11-", "start 1", "skipped 1-10", "y11-12"]


def test_with_no_server_a_resume_trusts_date_and_number():
    bench = Bench(resume=checkpoint(10), lines=1)
    bench.a(data(13), data(14))
    bench.wait(50)
    assert bench.out() == ["lost 11-12", "x13-14"]


@pytest.mark.parametrize(
    ("age_ms", "number", "first"), [(DAY_MS, 1, 20), (5000, 2, 20), (5000, 1, 5)], ids=["date", "number", "fall"]
)
def test_with_no_server_a_resume_sees_a_new_session(age_ms, number, first):
    bench = Bench(resume=checkpoint(10, age_ms=age_ms), lines=1)
    bench.a(data(first, session=number, tag="y"), data(first + 1, 30, session=number, tag="y"))
    bench.wait(50)
    assert bench.out() == ["lost 11-", f"start {number}", f"skipped 1-{first - 1}", f"y{first}-30"]


def test_a_line_that_lags_behind_the_checkpoint_shows_no_restart():
    bench = Bench(resume=checkpoint(10, age_ms=100))
    bench.b(start(), data(1, 5), data(6, 11))
    assert bench.out() == ["x11-11"]


def test_a_resume_compares_the_last_message_before_anything_goes_out():
    bench = Bench(1, checkpoint(10))
    bench.a(data(11), data(12))
    assert bench.out() == []
    assert [bench.serve(14), bench.serve(14)] == [(10, 10), (10, 14)]
    assert bench.out() == ["x11-14", "filled 13-14"]


@pytest.mark.parametrize("number", [1, 2])
def test_two_servers_show_a_change_while_the_bridge_was_down_though_the_lines_are_silent(number):
    bench = Bench(2, checkpoint(10))
    while bench.serve(20, session=number, tag="y") != (1, 20):
        assert bench.elapsed_ms < 2000
    assert bench.out() == ["lost 11-", f"start {number}", "y1-20", "filled 1-20"]


def test_a_server_that_has_other_bytes_before_a_hole_and_the_lines_after_it_shows_a_new_session():
    bench = running(1)
    bench.wait(2000)
    bench.both(data(20, tag="y"), data(21, tag="y"))
    assert [bench.serve(21, tag="y") for _ in range(4)] == [(10, 19), (20, 20), (20, 20), (1, 19)]
    assert bench.out() == ["lost 11-", "start 1", "y1-19", "filled 1-19", "y20-21"]


def test_a_server_that_is_behind_proves_nothing_until_the_lines_agree():
    bench = Bench(1, checkpoint(10))
    for _ in range(5):
        assert bench.serve(3, tag="y") == (1, 3)
    assert bench.out() == []
    bench.both(data(4, tag="y"), data(5, tag="y"))
    assert [bench.serve(5, tag="y") for _ in range(3)] == [(5, 5), (4, 4), (1, 3)]
    assert bench.out() == ["lost 11-", "start 1", "y1-3", "filled 1-3", "y4-5"]


@pytest.mark.parametrize("refresh_due", [False, True])
def test_a_resume_whose_servers_never_answer_goes_on_by_date_and_number(refresh_due):
    bench = Bench(2, checkpoint(10, refresh_due=refresh_due), is_due=True)
    bench.a(data(11), data(12))
    bench.refuse_connections(29_999)
    assert bench.out() == []
    bench.refuse_connections(1 + 2000 * refresh_due)
    assert bench.out() == ["x11-12"]


def test_after_a_sessions_end_no_server_is_asked():
    bench = Bench(1, checkpoint(10, ended=True))
    assert bench.refuse_connections(DAY_MS) == []
    assert not bench.sequencer.is_recovering
    bench.both(start(), data(1, tag="y"), data(2, tag="y"))
    assert bench.out(1100) == ["start 1", "y1-2"]


def test_the_old_sessions_late_copies_are_no_part_of_the_new_one():
    bench = running(lines="a")
    bench.a(data(8, 9))
    for _ in range(2):
        bench.wait(1100)
        bench.a(beat(3))
    bench.wait(50)
    assert bench.out() == ["start 1", "lost 1-3"]


def test_a_stretch_that_outgrows_its_buffer_is_still_confirmed():
    bench = Bench(buffer_bytes=1 << 16)
    bench.a(start(2), data(1, session=2))
    bench.wait(200)
    for first in range(1, 12_001, 100):
        bench.a(data(first, first + 99, tag="y"))
    bench.wait(1001)
    bench.a(data(12_001, tag="y"))
    bench.wait(50)
    out = bench.out()
    assert out[:3] == ["start 2", "x1-1", "start 1"]
    assert out[-1].endswith("-12001")


def test_copies_of_yesterdays_start_and_first_message_are_no_part_of_today():
    bench = Bench()
    bench.a(start(), data(1), data(2, 5), start(), data(1))
    bench.wait(DAY_MS)
    bench.a(data(1, 2, tag="y"), data(3, tag="y"))
    assert bench.out(60) == ["start 1", "x1-5", "start 1", "y1-3"]


@pytest.mark.parametrize(("age_ms", "change"), [(5000, []), (DAY_MS, ["lost 1-", "start 1"])], ids=["today", "old"])
def test_a_checkpoint_with_no_message_to_compare_is_proven_by_date_as_well_as_number(age_ms, change):
    bench = Bench(1, replace(checkpoint(0, age_ms=age_ms), anchor=None))
    while bench.serve(30) != (1, 30):
        assert bench.elapsed_ms < 2000
    assert bench.out() == [*change, "x1-30", "filled 1-30"]


def test_a_server_in_another_session_has_failed_if_the_lines_then_go_on_in_ours():
    bench = Bench(2, checkpoint(10))
    bench.serve(40, session=9, tag="z")
    bench.both(beat(10), data(11))
    assert bench.sequencer.recovery.error == "primary: it is in session 9"
    assert (bench.serve(11), bench.out()) == ((10, 10), ["x11-11"])


@pytest.mark.parametrize("order", [1, -1], ids=["copy first", "stray first"])
def test_a_stray_next_to_a_copy_is_no_restart(order):
    bench = running(top=500)
    bench.a(data(501), data(502))
    bench.b(data(501), *[data(501), data(5, tag="z")][::order], data(502))
    bench.wait(60)
    bench.both(data(503))
    assert bench.out() == ["x501-503"]


def test_but_other_bytes_and_a_piece_near_them_are():
    bench = running(top=900, lines="a")
    bench.a(data(250, 256, tag="y"), data(260, tag="y"))
    assert bench.out(60)[0] == "start 1"


def test_the_end_that_follows_a_stray_end_is_given_out_too():
    bench = running(lines="a")
    bench.a(end(10))
    bench.a(data(13), end(13))
    bench.wait(50)
    assert bench.out() == ["end", "lost 11-12", "x13-13", "end"]
