"""Whom to believe: lines that lag, lines and servers of another channel, dead lines, and a login that is in use."""

import pytest

from bridge import native
from bridge.feeds import FEEDS
from bridge.feeds.calendar import eastern_date
from bridge.sequencing.digests import Digests, Verdict, is_distinctive
from bridge.sequencing.pieces import pieces
from bridge.sequencing.sequencer import Sequencer
from bridge.sequencing.steps import MILLISECOND, NEVER, SECOND, Missing
from bridge.sequencing.stretch import Stretch
from bridge.wire import mach
from bridge.wire.batch import Run, pack_datagram, pack_entry
from tests.sequencing.bench import Bench, beat, body, checkpoint, data, end, running, start


def both_go_on(bench: Bench, a_from: int, b_from: int, count: int = 10, b_tag: str = "z") -> None:
    """A message on each line every 100 ms, with line B's first."""
    for step in range(count):
        bench.b(data(b_from + step, tag=b_tag))
        bench.a(data(a_from + step))
        bench.wait(100)


@pytest.mark.parametrize("lag_s", [4, 60])
@pytest.mark.parametrize("a_second", [1, 400])
def test_a_line_that_lags_from_the_start_is_in_the_same_session(lag_s, a_second):
    bench = Bench(buffer_bytes=1 << 24)
    for second in range(lag_s + 3):
        for line, at in ((bench.a, second), (bench.b, second - lag_s)):
            if at >= 0:
                line(*[start()] * (at == 0), data(at * a_second + 1, (at + 1) * a_second))
        bench.wait(1000)
    assert (bench.out(), bench.sequencer.set_aside) == (["start 1", f"x1-{(lag_s + 3) * a_second}"], {})


def test_a_new_session_waits_for_the_lagging_line_to_finish_the_old_one():
    bench = running()
    bench.a(start(2), data(1, 3, session=2, tag="y"))
    for sequence in range(11, 21):
        bench.wait(1000)
        bench.a(beat(3, 2))
        bench.b(data(sequence))
    bench.b(end(20), start(2), data(1, session=2, tag="y"))
    assert (bench.out(), bench.sequencer.set_aside) == (["x11-20", "end", "start 2", "y1-3"], {})


@pytest.mark.parametrize("foreign_at", [3, 14, 500], ids=["behind", "just ahead", "far ahead"])
def test_a_line_that_changes_channel_is_set_aside_until_it_matches_again(foreign_at):
    bench = running()
    for step in range(600):
        bench.b(data(foreign_at + step, tag="z"))
        bench.a(data(11 + step))
        bench.wait(10)
    assert (bench.out(), list(bench.sequencer.set_aside)) == (["x11-610"], ["B"])
    both_go_on(bench, 611, 611, count=2, b_tag="x")
    bench.b(data(613))
    assert (bench.out(), bench.sequencer.set_aside) == (["x611-613"], {})


def test_a_line_that_is_just_ahead_is_not_believed_as_the_other_catches_up_to_its_heartbeat():
    bench = running()
    bench.b(beat(12), data(13, tag="z"))
    bench.wait(10)
    bench.a(data(11))
    bench.wait(100)
    bench.a(data(12))
    bench.wait(100)
    bench.a(data(13))
    assert bench.out() == ["x11-13"]


def test_a_line_that_was_far_ahead_stays_aside_when_the_session_ends():
    bench = running()
    both_go_on(bench, 11, 17_000, count=40)
    bench.a(end(50))
    for step in range(10):
        bench.b(data(18_000 + step, tag="z"))
        bench.wait(1000)
    assert (bench.out(), list(bench.sequencer.set_aside)) == (["x11-50", "end"], ["B"])


def test_a_line_and_a_server_outvote_a_line_that_changed_channel_at_just_the_next_sequence():
    bench = running(1)
    bench.b(data(11, tag="z"))
    bench.a(data(11), data(12))
    while bench.serve(12) != (1, 10):
        assert bench.elapsed_ms < 2000
    bench.b(data(12, 14, tag="z"))
    assert (bench.out(), list(bench.sequencer.set_aside)) == (
        ["z11-11", "lost 12-", "start 1", "x1-10", "filled 1-10", "x11-12"],
        ["B"],
    )


def test_two_lines_overrule_a_session_that_rests_on_one_server():
    bench = Bench(1, is_due=True)
    while bench.serve(5, tag="z") != (1, 5):
        assert bench.elapsed_ms < 5000
    bench.both(start(), data(1, 2))
    assert bench.out()[-3:] == ["lost 6-", "start 1", "x1-2"]


def test_a_clean_change_to_the_next_session_does_not_wait_for_a_lagging_line():
    bench = running()
    bench.a(end(10), start(2), data(1, 3, session=2, tag="y"))
    assert bench.out(50) == ["end", "start 2", "y1-3"]


def test_but_one_after_a_silence_does_since_a_session_may_have_passed_in_it():
    bench = running()
    bench.a(end(10))
    for _ in range(4):
        bench.wait(1000)
        bench.b(beat(10))
    bench.a(start(2), data(1, 3, session=2, tag="z"))
    assert bench.out(500) == ["end"]
    bench.b(end(10), start(), data(1, 2, tag="y"), start(2), data(1, 3, session=2, tag="z"))
    assert bench.out() == ["start 1", "y1-2", "start 2", "z1-3"]


def test_a_line_that_jumps_to_just_where_the_other_has_come_is_not_believed_at_once():
    bench = running()
    bench.a(data(11, 20))
    bench.b(data(21, 22, tag="z"))
    bench.a(data(21, 22))
    assert bench.out() == ["x11-22"]


def test_what_a_server_was_seen_to_have_is_declared_if_the_session_ends_before_it_comes():
    bench = running(1)
    bench.both(data(13), data(14))
    assert bench.serve(30) == (10, 12)
    bench.both(start(2), data(1, 2, session=2, tag="y"))
    assert bench.out()[-3:] == ["lost 15-30", "start 2", "y1-2"]


@pytest.mark.parametrize("compiled", [True, False])
def test_a_held_line_goes_on_in_large_pieces_and_loses_nothing(compiled):
    bench = Bench()
    bench.sequencer = Sequencer(eastern_date, 50 * MILLISECOND, 1 << 20, compiled=compiled)
    bench.both(start(), data(1, 10))
    sent = [(line, data(step + (612, 11)[line])) for step in range(388) for line in (0, 1)]
    bench.sequencer.receive(b"".join(pack_datagram(bench.now_ns, *one) for one in sent))
    assert len(bench.sequencer.lines[0].held[0].pieces) < 10
    assert [line.datagrams for line in bench.sequencer.lines] == [390, 390]
    bench.b(*map(data, range(399, 613)))
    assert bench.out() == ["start 1", "x1-999"]


def test_with_two_lines_that_differ_from_the_start_and_no_server_nothing_goes_out():
    bench = Bench()
    bench.both(start())
    both_go_on(bench, 1, 1)
    assert (bench.out(), set(bench.sequencer.set_aside), bench.sequencer.is_stopped) == ([], {"A", "B"}, True)


@pytest.mark.parametrize(("a_from", "b_from"), [(1, 1), (500, 500), (500, 900), (500, 100)])
def test_a_server_tells_which_of_two_new_lines_is_the_channels(a_from, b_from):
    bench = Bench(1)
    for step in range(20):
        bench.b(data(b_from + step, tag="z"))
        bench.a(data(a_from + step))
        bench.wait(100, for_request=True)
        if bench.request:
            bench.serve(a_from + step)
        bench.wait(50, for_request=True)
    messages = [step for step in bench.out() if step[0] in "xz"]
    assert {step[0] for step in messages} == {"x"}
    assert (messages[0][:3], messages[-1][-len(str(a_from + 19)) :]) == ("x1-", str(a_from + 19))
    assert not bench.sequencer.is_stopped


@pytest.mark.parametrize("highest", [5, 16, 900])
def test_another_channels_server_is_set_aside_and_the_hole_waits_for_the_other(highest):
    bench = running(2)
    bench.both(data(15), data(16))
    while bench.elapsed_ms < 10_000:
        bench.both(beat(16))
        bench.wait(500, for_request=True)
        if bench.request:
            bench.serve(highest, tag="z") if bench.request.server.index else bench.hang_up()
    assert (bench.out(), list(bench.sequencer.set_aside)) == ([], ["backup"])
    while bench.sequencer.open_gaps:
        bench.wait(5000, for_request=True)
        bench.serve(highest, tag="z") if bench.request.server.index else bench.serve(16)
    assert bench.out() == ["x11-14", "filled 11-14", "x15-16"]


def test_with_both_lines_dead_the_server_is_asked_at_a_polite_pace():
    bench = running(1, is_due=True)
    asked = [bench.serve(highest) for highest in (10, 10, 14, 14, 14)]
    assert asked == [(10, 10), (10, 10), (10, 10), (10, 14), (14, 14)]
    assert (bench.elapsed_ms // 1000, bench.out()) == (9, ["x11-14", "filled 11-14"])


def test_and_no_faster_when_each_connection_finds_more_messages():
    bench = running(1, is_due=True)
    for highest in range(20, 40):
        bench.serve(highest)
    assert bench.elapsed_ms > 18_000


def test_an_end_that_passed_while_the_lines_were_dead_is_declared():
    bench = running(1, is_due=True)
    bench.serve(10)
    while bench.elapsed_ms < 20_000:
        bench.log_in(0, status="S")
    assert bench.out() == ["lost 11-"]
    bench.both(start(2), data(1, 2, session=2, tag="y"))
    assert bench.out() == ["start 2", "y1-2"]


def test_no_server_is_asked_while_no_traffic_is_due():
    assert running(1).refuse_connections(600_000) == []


@pytest.mark.parametrize("servers", [0, 1])
def test_after_a_resume_lines_between_sessions_show_that_the_session_is_over(servers):
    bench = Bench(servers, checkpoint(10), is_due=True)
    for _ in range(15):
        bench.both(beat(0, session=0))
        bench.refuse_connections(1000)
    assert (bench.out(), bench.sequencer.is_recovering) == (["lost 11-"], False)


def test_but_silence_and_servers_that_cannot_be_reached_do_not():
    bench = Bench(2, checkpoint(10), is_due=True)
    bench.refuse_connections(600_000)
    assert bench.out() == []


def test_waiting_for_a_turn_at_the_login_is_no_failure():
    bench = Bench(1, recovery_timeout_ns=2 * SECOND)
    bench.both(data(500), data(501))
    while bench.elapsed_ms < 50_000:
        bench.log_in(0, status="L")
    assert [bench.serve(501), bench.serve(501)] == [(500, 500), (1, 499)]
    assert bench.out() == ["start 1", "x1-499", "filled 1-499", "x500-501"]
    assert bench.sequencer.recovery.requests_failed == 0


def test_but_a_login_that_is_never_free_is_given_up():
    bench = running(1, recovery_timeout_ns=2 * SECOND)
    bench.both(data(15), data(16))
    while bench.sequencer.open_gaps:
        bench.log_in(0, status="L")
        assert bench.elapsed_ms < 70_000
    assert bench.out()[0] == "lost 11-14"


def test_system_time_is_the_one_message_that_never_matches_on_any_feed():
    for feed in FEEDS.values():
        assert [one.name for one in feed.messages if not is_distinctive(bytes([one.type]))] == ["system_time"]


@pytest.mark.parametrize("kind", [Digests, native.compiled.Digests])
def test_what_a_session_remembers(kind):
    digests = kind()
    digests.remember(b"".join(pack_entry(n, 0, 0, b"1" if n == 7 else b"x%d" % n) for n in range(1, 40_001)))
    digests.remember(pack_entry(300, 0, 0, b"x300"))  # A fill of old history does not push out what is newer.

    def verdicts(sequence: int) -> list[int]:
        return [digests.compare(pack_entry(sequence, 0, 0, message)) for message in (b"x%d" % sequence, b"y")]

    for remembered in (1, 255, 256, 512, 23_700, 300 + 2 * 16_384, 40_000):
        assert verdicts(remembered) == [Verdict.SAME, Verdict.DIFFERENT]
    assert verdicts(300) == verdicts(40_001) == [Verdict.UNKNOWN] * 2
    assert (digests.compare(pack_entry(7, 0, 0, b"1")), verdicts(7)[1]) == (Verdict.UNKNOWN, Verdict.DIFFERENT)


def test_a_tail_that_could_not_be_waited_for_is_declared_with_that_cause():
    bench = running(buffer_bytes=1 << 16)
    bench.taking = False
    bench.a(start(2), *(data(first, first + 49, session=2, tag="y") for first in range(1, 1000, 50)))
    bench.wait(100)
    loss = bench.sequencer.take()
    assert (loss.first, loss.last, loss.cause) == (11, None, "buffer_bytes was too small to wait for a lagging line")


def test_a_stretch_that_restarts_at_a_match_weighs_only_what_it_keeps():
    foreign, own = (next(iter(pieces(0, n, n, mach.unpack(data(n, n + 9))[0]))) for n in (1, 21))
    stretch = Stretch(foreign)
    stretch.add(own, NEVER)
    stretch.restart_at(own.run, keeps_later=True)
    assert (stretch.pieces, stretch.size_bytes) == ([own], Stretch(own).size_bytes)


def test_a_trusted_line_outlasts_one_that_comes_back_with_other_bytes_while_the_server_hangs():
    bench = running(1)
    for _ in range(4):
        bench.a(beat(10))
        bench.wait(1000)
    for sequence in range(13, 913):
        bench.a(data(sequence))
        bench.b(data(sequence, tag="y"))
        bench.wait(100)
    assert bench.out() == ["lost 11-12", "x13-912"]
    assert list(bench.sequencer.set_aside) == ["B"]


@pytest.mark.parametrize("first_part", [20, 22])
def test_a_fill_shows_that_a_journals_jump_is_another_channels_however_its_answer_is_cut(first_part):
    bench = Bench(1, checkpoint(10))
    replay, now_ns = bench.sequencer.replay, bench.now_ns
    ours, foreign = (
        Run.of(part[0], [pack_entry(sequence, now_ns, 0, body(sequence, tag)) for sequence in part])
        for part, tag in ((range(11, 13), "x"), (range(21, 41), "y"))
    )
    replay.begin()
    for step in (ours, Missing("GAP_LOST", 13, 20, now_ns, ""), foreign):
        replay.take(step, now_ns)
    bench.sequencer.tick(now_ns)
    bench.serve(100)
    assert bench.log_in(100) == (12, 22)
    bench.send(range(12, first_part + 1))
    bench.send(range(first_part + 1, 23))
    assert bench.out() == ["x11-12"]
    assert replay.is_contradicted
