"""Sessions under the same number: none takes another's packets, and none is invented or missed."""

from dataclasses import replace

import pytest

from tests.sequencing.bench import DAY_MS, Bench, beat, checkpoint, data, end, running, start


@pytest.mark.parametrize("top", [20, 900])
def test_copies_behind_a_copy_of_the_start_stay_out_of_the_next_session(top):
    bench = running(top=top, lines="a")
    bench.a(start(), data(top - 5), data(top - 4), data(1, tag="y"), data(2, tag="y"))
    bench.finish()
    assert bench.out() == ["start 1", "y1-2"]


@pytest.mark.parametrize("pause_ms", [60, DAY_MS])
def test_a_line_that_follows_the_other_into_a_session_leaves_its_copies_behind(pause_ms):
    bench = running(top=30)
    bench.b(start(), data(29), data(20, 23))
    bench.wait(pause_ms)
    bench.a(start(), data(1, 3, tag="y"))
    bench.b(data(1, 3, tag="y"))
    bench.finish()
    assert bench.out()[-2:] == ["start 1", "y1-3"]


def test_what_a_lagging_line_brought_after_a_resume_is_not_the_next_sessions():
    bench = Bench(resume=checkpoint(1, age_ms=100))
    bench.a(data(2, 9))
    bench.b(data(2, 5), data(6, 9))
    for pause_ms in (4000, 1001):
        bench.wait(pause_ms)
        bench.b(beat(3))
    bench.wait(50)
    assert bench.out() == ["x2-9", "lost 10-", "start 1", "skipped 1-3"]


def test_a_stray_does_not_turn_a_lagging_lines_start_into_a_restart():
    bench = Bench(resume=checkpoint(10, age_ms=100))
    bench.a(data(11))
    bench.b(data(3_000_000))
    bench.wait(300)
    bench.b(start(), data(1, 5), data(6, 12))
    bench.wait(50)
    assert bench.out() == ["x11-12"]


def test_a_fall_below_what_only_a_server_brought_is_a_restart():
    bench = Bench(1, replace(checkpoint(0), anchor=None))
    while bench.serve(15) != (1, 15):
        assert bench.elapsed_ms < 2000
    assert bench.out() == ["x1-15", "filled 1-15"]
    for pause_ms in (5000, 1001):
        bench.wait(pause_ms)
        bench.a(beat(3))
    assert [bench.serve(3, tag="y") for _ in range(2)] == [(1, 3), (1, 3)]
    assert bench.out() == ["lost 16-", "start 1", "y1-3", "filled 1-3"]


@pytest.mark.parametrize(("straggler", "first"), [(data(37, 38), []), (end(40), ["end"])], ids=["data", "end"])
def test_a_straggler_from_two_sessions_back_opens_no_hole(straggler, first):
    bench = running(top=40, lines="a")
    bench.a(start(), data(1, 3, tag="y"), start(2), data(1, session=2, tag="z"), straggler)
    bench.a(beat(1, 2))
    bench.wait(50)
    assert bench.out() == [*first, "start 1", "y1-3", "start 2", "z1-1"]


def test_a_silent_line_joins_the_later_of_two_sessions_with_a_new_number():
    bench = Bench(resume=checkpoint(10, age_ms=100))
    bench.b(data(11), start(2), data(1, 3, session=2, tag="y"))
    bench.wait(200)
    bench.b(start(2), data(1, 3, session=2, tag="z"))
    bench.a(data(6, session=2, tag="z"))
    bench.b(data(4, 5, session=2, tag="z"))
    bench.b(data(6, session=2, tag="z"))
    bench.wait(50)
    assert bench.out() == ["x11-11", "start 2", "y1-3", "start 2", "z1-6"]


def test_a_session_that_the_leading_line_missed_comes_before_its_successor():
    bench = running()
    bench.a(start(), data(1, 5, tag="z"))
    bench.wait(1000)
    bench.b(start(), data(1, tag="y"), data(2, 3, tag="y"), start(), data(1, 6, tag="z"))
    assert bench.out() == ["start 1", "y1-3", "start 1", "z1-6"]


def test_or_is_declared_lost_if_the_lagging_line_has_only_a_trace_of_it():
    bench = running()
    bench.a(start(), data(1, 5, tag="z"))
    bench.b(data(2, tag="y"), data(3, tag="y"))
    bench.wait(200)
    bench.b(start(), data(1, 6, tag="z"))
    assert bench.out() == ["start 1", "lost 1-", "start 1", "z1-6"]


@pytest.mark.parametrize(("tag", "expected"), [("x", ["x11-12"]), ("y", ["lost 11-", "start 1", "y1-12"])])
def test_just_after_a_checkpoint_only_its_message_tells_a_restart_from_a_lagging_line(tag, expected):
    bench = Bench(resume=checkpoint(10, age_ms=100), lines=1)
    bench.a(start(), data(1, 9, tag=tag), data(10, tag=tag), data(11, 12, tag=tag))
    bench.wait(50)
    assert bench.out() == expected
