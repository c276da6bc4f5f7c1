"""Gap fill and refresh, against servers with all sorts of habits."""

from unittest.mock import patch

import pytest

from bridge.sequencing.steps import SECOND
from bridge.wire.batch import pack_datagram
from tests.sequencing.bench import Bench, beat, checkpoint, data, end, packet, running

FILLED = ["x11-14", "filled 11-14", "x15-16"]
REFRESH = ["answers", "answers", "refreshed"]


def with_hole(servers: int = 1, **settings) -> Bench:
    """Both lines lack 11 to 14."""
    bench = running(servers, **settings)
    bench.both(data(15), data(16))
    return bench


def test_a_hole_is_asked_for_as_soon_as_every_live_line_has_passed_it():
    bench = running(1)
    bench.a(data(15), data(16))
    assert bench.request is None
    bench.b(data(15))
    assert bench.request is not None
    assert bench.serve(16) == (10, 14)
    assert bench.out() == FILLED
    assert bench.sequencer.gaps_opened == 1


def test_or_after_the_wait():
    bench = running(1)
    bench.a(data(15), data(16))
    bench.serve(16)
    assert (bench.elapsed_ms, bench.out()) == (250, FILLED)


def test_a_dead_line_is_not_waited_for():
    bench = running(1)
    bench.wait(4000)
    bench.a(data(15), data(16))
    assert bench.request is not None


def test_near_holes_share_a_request_and_far_ones_do_not():
    bench = running(1)
    bench.a(data(12), data(14), data(15, 1500), data(1502), data(1503))
    assert [bench.serve(1503), bench.serve(1503)] == [(10, 14), (1500, 1502)]
    assert bench.out()[-2:] == ["filled 1501-1501", "x1502-1503"]


def test_what_a_short_fill_left_out_is_asked_for_at_once():
    bench = with_hole()
    assert [bench.serve(16, most=2) for _ in range(4)] == [(10, 14), (11, 14), (12, 14), (13, 14)]
    assert (bench.elapsed_ms, bench.out()) == (200, FILLED)


def test_an_answer_past_the_range_is_cut():
    bench = with_hole()
    bench.log_in(30)
    bench.send(range(10, 25))
    bench.send(range(25, 31))
    assert (bench.out(), bench.request, bench.sequencer.recovery.requests_failed) == (FILLED, None, 0)


def test_a_server_that_never_closes_is_left():
    bench = with_hole()
    bench.log_in(16)
    bench.send(range(10, 15))
    bench.wait(500)
    assert (bench.out(), bench.request, bench.sequencer.recovery.requests_failed) == (FILLED, None, 0)


FAILURES = {
    "empty": lambda bench: bench.serve(16, most=0),
    "only the last message held": lambda bench: bench.serve(16, most=1),
    "cut": lambda bench: (bench.log_in(16), bench.say(b"\x20\x00S\x0a"), bench.hang_up()),
    "behind": lambda bench: bench.serve(5),
    "in another session": lambda bench: bench.serve(16, session=9),
    "no session": lambda bench: bench.log_in(0, status="S"),
    "goodbye for a login": lambda bench: bench.say(packet(b"G", b"Abusy")),
    "no answer": lambda bench: bench.wait(3000),
    "stalled": lambda bench: (bench.log_in(16), bench.wait(7000), bench.say(packet(b"0")), bench.wait(1000)),
    "its session ends": lambda bench: (bench.log_in(16), bench.say(packet(b"E"))),
    "another range": lambda bench: (bench.log_in(16), bench.send(range(1, 17), "z")),
}


@pytest.mark.parametrize("failure", FAILURES)
def test_a_failed_fill_backs_off_and_turns_to_the_backup(failure):
    bench = with_hole(2)
    FAILURES[failure](bench)
    assert (bench.out(), bench.request) == ([], None)
    assert bench.sequencer.recovery.error.startswith("primary: ")
    bench.wait(50)
    assert bench.request.server.index == 1
    bench.serve(16)
    assert (bench.out(), bench.sequencer.recovery.error) == (FILLED, "")


def test_a_success_resets_the_count_however_many_gaps_there_are():
    bench = running(1)
    for top in range(10, 310, 3):
        bench.both(data(top + 2), data(top + 3))
        bench.hang_up()
        bench.serve(top + 3)
    assert bench.elapsed_ms == 200 + 100 * 50
    assert bench.out()[-1] == "x309-310"


def test_a_refused_login_is_not_hammered_and_the_feed_goes_on():
    bench = with_hole()
    for _ in range(6):
        bench.log_in(0, status="X")
    assert bench.elapsed_ms > 300_000
    assert bench.out() == ["lost 11-14", "x15-16"]


def test_with_no_progress_the_range_is_lost_and_a_refresh_follows():
    bench = with_hole(2)
    tried = bench.refuse_connections(29_999)
    assert (bench.out(), tried[:4]) == ([], [0, 1, 0, 1])
    assert len(tried) < 25
    bench.refuse_connections(1)
    assert bench.out() == ["lost 11-14", "x15-16"]
    assert [bench.serve(16) for _ in range(3)] == [(16, 16), "S", "P"]
    assert (bench.out(), bench.sequencer.is_recovering) == (REFRESH, False)


def test_the_backup_is_tried_however_short_the_time():
    bench = with_hole(2, recovery_timeout_ns=SECOND)
    bench.log_in(16)
    bench.wait(1000)
    bench.serve(16)
    assert bench.out() == FILLED


def test_a_message_that_the_server_skips_for_ever_is_all_that_is_lost():
    bench = with_hole()
    while bench.serve(16, lacks={12}) != "P":
        assert bench.elapsed_ms < 40_000
    assert bench.out() == ["x11-11", "filled 11-11", "lost 12-12", *REFRESH, "x13-14", "filled 13-14", "x15-16"]


def test_a_fill_next_to_a_lost_range_compares_first():
    bench = running(1)
    bench.both(beat(14))
    bench.refuse_connections(30_000)
    bench.both(data(17), data(18))
    assert [bench.serve(18), bench.serve(18)] == [(10, 10), (15, 16)]
    assert bench.out() == ["lost 11-14", "x15-16", "filled 15-16", "x17-18"]


def test_a_hole_just_before_the_end_is_filled_if_the_server_still_has_it():
    bench = running(1, lines="a")
    bench.a(end(14))
    bench.serve(14)
    assert bench.out() == ["x11-14", "filled 11-14", "end"]


def test_and_is_lost_if_not_after_which_the_server_is_left_alone():
    bench = running(1, lines="a")
    bench.a(end(14))
    bench.refuse_connections(40_000)
    assert bench.out() == ["lost 11-14", "end"]
    assert (bench.refuse_connections(60_000), bench.sequencer.is_recovering) == ([], False)


def test_a_senders_last_packet_is_asked_about_until_a_server_answers():
    bench = running(1, lines="a")
    bench.a(data(15))
    bench.refuse_connections(5000)
    bench.serve(15)
    assert bench.out() == ["x11-14", "filled 11-14", "x15-15"]


def test_a_stray_that_no_server_bears_out_is_no_loss():
    bench = running(1, lines="a")
    bench.a(data(500, tag="z"))
    while bench.request:
        bench.serve(10)
        bench.wait(5000, for_request=True)
    assert (bench.refuse_connections(60_000), bench.out()) == ([], [])


def test_a_late_join_fetches_the_session_from_its_start():
    bench = Bench(1)
    bench.both(data(500), data(501))
    assert [bench.serve(501), bench.serve(501)] == [(500, 500), (1, 499)]
    assert bench.out() == ["start 1", "x1-499", "filled 1-499", "x500-501"]


def test_or_refreshes_system_state_first_and_then_goes_on():
    bench = Bench(1, refresh_on_late_join=True)
    bench.both(data(500), data(501))
    assert [bench.serve(501) for _ in range(3)] == [(500, 500), "S", "P"]
    assert bench.out() == ["start 1", "skipped 1-499", *REFRESH, "x500-501"]


def test_live_messages_do_not_wait_for_a_refresh_that_fails():
    bench = Bench(2, refresh_on_late_join=True)
    bench.both(data(500), data(501))
    assert bench.refuse_connections(150) == [0, 1]
    assert bench.out() == ["start 1", "skipped 1-499", "x500-501"]


def test_a_refresh_that_was_owed_at_a_crash_is_still_owed():
    bench = Bench(1, checkpoint(10, refresh_due=True))
    assert [bench.serve(10) for _ in range(3)] == [(10, 10), "S", "P"]
    assert bench.out() == REFRESH


def test_what_does_not_fit_while_kafka_stalls_is_fetched_again_and_the_stall_does_not_count():
    bench = running(1, buffer_bytes=10_000)
    bench.taking = False
    for first in range(11, 5011, 10):
        bench.both(data(first, first + 9))
        assert bench.refuse_connections(200) == []
        assert bench.sequencer.buffered_bytes < 11_000
    bench.taking = True
    bench.out()
    assert bench.sequencer.deadline_ns < bench.now_ns + SECOND
    bench.sequencer.tick(bench.now_ns)
    first, last = bench.serve(5010)
    assert bench.out() == [f"x{first + 1}-5010", f"filled {first + 1}-{last}"]


def test_a_clock_that_steps_forward_does_not_lose_a_hole_untried():
    bench = running(2)
    bench.a(data(15), data(16))
    bench.now_ns += 500 * SECOND
    bench.serve(16)
    assert bench.out() == FILLED


def test_a_server_that_has_only_the_last_message_held_is_not_hammered():
    bench = with_hole()
    assert [bench.serve(10) for _ in range(8)] == [(10, 10)] * 8
    assert bench.elapsed_ms > 5000


def test_no_server_is_judged_by_datagrams_that_waited_in_the_kernel():
    bench = running(1)
    waited = [data(15), data(16), *[beat(16)] * 60]
    batch = b"".join(pack_datagram(bench.now_ns + at * SECOND, 0, one) for at, one in enumerate(waited))
    bench.now_ns += 70 * SECOND
    bench.sequencer.receive(batch, bench.now_ns)
    bench.serve(16)
    assert (bench.out(), bench.sequencer.recovery.requests_failed) == (FILLED, 0)


def test_a_probe_counts_though_its_server_never_closes():
    bench = Bench(1)
    bench.both(data(500), data(501))
    assert bench.log_in(501) == (500, 500)
    bench.send([500])
    bench.wait(600)
    assert bench.serve(501) == (1, 499)
    assert bench.out() == ["start 1", "x1-499", "filled 1-499", "x500-501"]


def test_what_is_held_is_not_walked_for_each_datagram_during_a_back_off():
    bench = with_hole()
    bench.log_in(0, status="X")
    recovery = bench.sequencer.recovery
    with patch.object(recovery, "_wanted", wraps=recovery._wanted) as walk:
        bench.both(*map(data, range(17, 50)))
        assert walk.call_count == 0
        assert bench.serve(49) == (10, 14)
        assert walk.called


def test_holes_that_no_server_can_fill_share_one_timeout():
    bench, lacks = running(1), range(11, 8000, 2000)
    bench.both(*(data(one + 1, one + 1999) for one in lacks))
    while bench.sequencer.open_gaps:
        bench.serve(8010, lacks=lacks)
    assert [step for step in bench.out() if "lost" in step] == [f"lost {one}-{one}" for one in lacks]
    assert bench.elapsed_ms < 40_000


def test_a_hole_that_waited_for_a_slow_refresh_still_has_its_whole_timeout():
    bench = Bench(1, refresh_on_late_join=True, recovery_timeout_ns=5 * SECOND)
    bench.both(data(500), data(501), data(504), data(505))
    bench.serve(505)
    for kind in (b"S", b"P"):
        bench.log_in(505)
        bench.wait(4000)
        bench.say(packet(b"U", b"E" + kind))
        bench.hang_up()
    bench.refuse_connections(4900)
    assert bench.out()[-1] == "x500-501"
    bench.refuse_connections(100)
    assert bench.out() == ["lost 502-503", "x504-505"]


def test_a_hole_behind_a_lost_one_is_tried_again_if_the_refresh_finds_the_server_back():
    bench = with_hole()
    bench.both(data(2000), data(2001))
    while bench.elapsed_ms < 28_500:
        bench.serve(10)
    bench.wait(30_201 - bench.elapsed_ms)
    assert bench.out() == ["lost 11-14"]
    assert [bench.serve(2001) for _ in range(4)] == [(10, 10), "S", "P", (16, 1999)]


def test_short_fills_behind_a_senders_last_packet_are_one_gap():
    bench = running(1, lines="a")
    bench.a(data(60))
    while bench.sequencer.request:
        bench.serve(60, most=10)
    assert (bench.out(), bench.sequencer.gaps_opened) == (["x11-59", "filled 11-59", "x60-60"], 1)
