"""Two lines to one stream, with no server: holes, strays and the clock."""

import pytest

from bridge.sequencing.steps import NEVER, SECOND
from tests.sequencing.bench import Bench, beat, data, end, running, start

WILD = 10**12


@pytest.mark.parametrize("top", [10, 300])
def test_lines_that_pack_differently_give_each_message_once_and_the_first_copy_wins(top):
    bench = running(top=top)
    bench.a(data(top + 1, top + 3))
    bench.b(data(top + 1), data(top + 2, top + 5))
    bench.a(data(top + 4, top + 6), data(top + 4, top + 6))
    assert bench.out() == [f"x{top + 1}-{top + 6}"]
    assert bench.sequencer.wins == [top + 4, 2]
    assert bench.sequencer.deadline_ns == NEVER


def test_a_hole_waits_for_the_other_line():
    bench = running()
    bench.a(data(13), data(14))
    bench.wait(49)
    bench.b(data(11, 14))
    assert bench.out() == ["x11-14"]


@pytest.mark.parametrize(
    ("shown_by", "after"), [(data(14), ["x13-14"]), (beat(13), ["x13-13"]), (end(13), ["x13-13", "end"])]
)
def test_a_hole_is_lost_after_the_full_wait_on_a_quiet_channel(shown_by, after):
    bench = running()
    bench.both(data(13), shown_by)
    bench.wait(49)
    assert bench.out() == []
    bench.wait(1)
    assert bench.out() == ["lost 11-12", *after]


def test_two_heartbeats_on_one_line_show_a_lost_tail():
    bench = running(lines="a")
    bench.a(beat(12))
    bench.wait(1000)
    assert bench.out() == []
    bench.a(beat(12))
    assert bench.out() == ["lost 11-12"]


def test_silence_bears_out_an_end_of_session_after_a_hole():
    bench = running(lines="a")
    bench.a(end(12))
    bench.wait(3000)
    assert bench.out() == ["lost 11-12", "end"]


def test_reordering_on_one_line_loses_nothing():
    bench = running(lines="a")
    bench.a(data(14), data(13), data(11), data(15), data(12))
    assert bench.out() == ["x11-15"]


def test_an_overtaken_start_is_no_restart():
    bench = Bench()
    bench.a(data(3), data(2), start(), data(1), data(4))
    assert bench.out(60) == ["start 1", "x1-4"]


def test_the_end_of_a_capture_ends_every_wait():
    bench = running()
    bench.a(data(13))
    bench.finish()
    assert bench.out() == ["lost 11-12", "x13-13"]


def test_a_late_join_skips_history():
    bench = Bench()
    bench.a(data(500), data(501))
    bench.b(data(499, 501))
    bench.wait(50)
    assert bench.out() == ["start 1", "skipped 1-498", "x499-501"]


def test_a_lagging_line_may_bring_the_start_of_a_session_joined_late():
    bench = Bench()
    bench.a(data(5), data(6))
    bench.wait(400)
    bench.b(start(), data(1, 4), data(5, 7))
    assert bench.out() == ["start 1", "skipped 1-4", "x5-7"]


STRAYS = {
    "wild message": data(WILD),
    "wild heartbeat": beat(WILD),
    "wild end": end(WILD),
    "message far ahead": data(1000, tag="z"),
    "heartbeat far ahead": beat(1000),
    "other session": data(3, session=77),
    "other session's start": start(77),
    "start": start(),
    "other bytes": data(4, tag="z"),
    "session 0": data(11, session=0, tag="z"),
    "damaged": data(11, tag="z")[:-1],
}


@pytest.mark.parametrize("stray", STRAYS)
@pytest.mark.parametrize("lines", ["a", "aa", "ab"])
def test_a_stray_changes_nothing_even_if_doubled_or_on_both_lines(stray, lines):
    bench = running()
    for line in lines:
        getattr(bench, line)(STRAYS[stray])
    for sequence in range(11, 16):
        bench.wait(900)
        bench.both(data(sequence))
    bench.finish()
    assert bench.out() == ["x11-15"]


@pytest.mark.parametrize("stray", STRAYS)
def test_a_stray_as_the_very_last_packet(stray):
    bench = running()
    bench.a(STRAYS[stray])
    bench.wait(60_000)
    bench.finish()
    assert bench.out() == []


@pytest.mark.parametrize("stray", STRAYS)
def test_a_stray_as_the_very_first_packet(stray):
    bench = Bench()
    bench.a(STRAYS[stray])
    bench.wait(500)
    bench.both(start(), data(1, 2), data(3), data(4, 12))
    bench.finish()
    assert bench.out() == ["start 1", "x1-12"]


def test_a_stray_just_ahead_is_dropped_when_its_line_goes_on_below_it():
    bench = running(lines="a")
    bench.a(data(14, tag="z"))
    for sequence in range(11, 16):
        bench.wait(100)
        bench.a(data(sequence))
    assert bench.out() == ["x11-15"]
    assert bench.sequencer.lines[0].strays == 1


def test_a_stray_end_does_not_stop_the_session():
    bench = running()
    bench.a(end(10), data(11), end(11))
    assert bench.out() == ["end", "x11-11", "end"]


def test_a_large_loss_before_a_senders_last_packet():
    bench = running()
    bench.both(data(2000))
    bench.wait(3000)
    assert bench.out() == ["lost 11-1999", "x2000-2000"]


@pytest.mark.parametrize("top", [10, 300])
def test_a_clock_that_steps_back_makes_no_wait_longer(top):
    bench = running(top=top)
    bench.both(data(top + 2), data(top + 3))
    bench.now_ns -= 3600 * SECOND
    bench.both(data(top + 4))
    bench.wait(50)
    assert bench.out() == [f"lost {top + 1}-{top + 1}", f"x{top + 2}-{top + 4}"]


def test_a_clock_that_steps_forward_loses_nothing():
    bench = running()
    bench.now_ns += 3600 * SECOND
    bench.both(data(11), data(12))
    assert bench.out() == ["x11-12"]


def test_a_lagging_line_that_was_silent_takes_over_from_the_other():
    bench = running()
    bench.wait(4000)
    bench.a(data(11), data(12))
    bench.b(data(11))
    bench.a(data(13), data(15), data(16))
    bench.b(data(12), data(13))
    bench.b(data(14, 17))
    assert bench.out() == ["x11-17"]


def test_a_doubled_start_before_an_overtaken_first_message_is_no_restart():
    bench = Bench()
    bench.a(start(), data(2), data(3), start(), data(1), data(2), data(3), data(4))
    assert bench.out(60) == ["start 1", "x1-4"]


@pytest.mark.parametrize("first", [200, 300, 2_000_000])
@pytest.mark.parametrize("lines", ["a", "both"])
def test_a_capture_of_one_datagram_gives_its_messages(first, lines):
    bench = Bench()
    getattr(bench, lines)(data(first, first + 4))
    bench.finish()
    assert bench.out() == ["start 1", f"skipped 1-{first - 1}", f"x{first}-{first + 4}"]
