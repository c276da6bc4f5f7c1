"""The rules of `life`, and of the size limit, that the simulation does not draw, with Kafka's answers given by hand."""

import gc
import weakref
from itertools import pairwise

import pytest

from bridge.channel.life import State
from bridge.sequencing.steps import MILLISECOND, SECOND
from tests.channel.bench import Bench


def test_a_graceful_stop_commits_what_has_come_and_sends_nothing_after_that_seal():
    bench = Bench().start()
    bench.hear(3)
    bench.hear(2)
    bench.life.stop(gracefully=True)
    bench.answer()
    bench.hear(4)
    bench.answer()
    assert (bench.life.state, bench.checkpoints[-1][0], bench.quotes_sent) == (State.STOPPED, 5, 5)


def test_a_failure_during_a_graceful_stop_is_final():
    bench = Bench().start()
    bench.hear(3)
    bench.life.stop(gracefully=True)
    bench.refuse()
    bench.wait(60 * SECOND)
    assert (bench.life.state, bench.errors) == (State.STOPPED, ["refused"])


def test_a_channel_without_fencing_that_stood_still_sends_nothing_more():
    bench = Bench(longest_standstill_ns=6 * SECOND).start()
    bench.monotonic_ns += 7 * SECOND
    bench.clock.read()
    bench.hear(3)
    assert (bench.life.state, bench.quotes_sent) == (State.WAITING, 0)
    assert "stood still for 7 s" in bench.errors[0]


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_setting_the_clock_changes_no_wait(step_s):
    bench = Bench()
    bench.refuse()
    bench.wall_offset_ns += step_s * SECOND
    bench.wait(99 * MILLISECOND)
    assert bench.life.state is State.WAITING
    bench.wait(MILLISECOND)
    assert bench.life.state is State.FENCING


def test_a_slow_start_and_a_quiet_spell_do_not_count_as_being_behind():
    bench = Bench()
    bench.wait(20 * SECOND)
    bench.start()
    assert bench.life.behind_ns == 0
    bench.wait(10 * SECOND)
    bench.hear(1)
    bench.wait(SECOND)
    assert bench.life.behind_ns == SECOND


def test_a_message_that_waits_behind_a_slow_commit_makes_the_next_checkpoint_say_recovering():
    bench = Bench().start()
    bench.hear(1)
    bench.hear(1)
    bench.wait(4 * SECOND)
    bench.answer()
    bench.answer()
    for _ in range(2):
        bench.hear(1)
        bench.wait(100 * MILLISECOND)
        bench.answer()
    assert bench.checkpoints[1:] == [(1, "LIVE"), (2, "RECOVERING"), (3, "RECOVERING"), (4, "LIVE")]


def test_commits_of_two_seconds_each_leave_a_channel_steadily_behind():
    """A message that just misses one commit waits for two, although none is three seconds old at any seal."""
    bench = Bench().start()
    bench.hear(1)
    for _ in range(5):
        bench.hear(1)
        bench.wait(2 * SECOND)
        bench.answer()
    assert {state for _, state in bench.checkpoints[3:]} == {"RECOVERING"}
    assert bench.life.behind_ns == 4 * SECOND


def test_a_channel_that_has_started_again_is_behind_until_its_lines_have_had_time_to_speak():
    bench = Bench().start()
    bench.hear(1)
    bench.refuse()
    bench.wait(10 * SECOND)
    bench.start()
    assert bench.life.behind_ns == 10 * SECOND
    bench.wait(2 * SECOND)
    assert bench.life.behind_ns == 0


def test_the_next_attempt_waits_for_the_brokers_throttling_to_end():
    bench = Bench().start()
    bench.hear(1)
    bench.throttled_for_ns = 17 * SECOND
    bench.refuse()
    bench.wait(16 * SECOND)
    assert bench.life.state is State.WAITING
    bench.wait(SECOND)
    assert bench.life.state is State.FENCING


def test_a_burst_is_cut_into_transactions_of_the_size_limit():
    """Each quote is of a new symbol, so it makes two records."""
    bench = Bench(max_transaction_records=100).start()
    bench.hear(1000)
    while not bench.life.is_level:
        bench.answer() if bench.life.state is State.COMMITTING else bench.wait(100 * MILLISECOND)
    sequences = [sequence for sequence, _ in bench.checkpoints]
    assert max(later - earlier for earlier, later in pairwise(sequences)) == 50
    assert sequences[-1] == bench.quotes_sent == 1000


def test_the_size_limit_halves_with_each_timeout_and_grows_back():
    policy, limits = Bench().life.policy, []
    for _ in range(20):
        policy.timed_out(0, policy.size_limit)
        limits.append(policy.size_limit)
    assert (limits[:3], limits[-1]) == ([1000, 500, 250], 1)
    for second in range(1, 70):
        policy.committed(second * SECOND, policy.size_limit, second * SECOND - 10 * MILLISECOND)
    assert policy.size_limit == 250_000


def test_the_size_limit_falls_with_the_pace_before_any_timeout():
    policy = Bench().life.policy
    policy.size_limit = 250_000
    policy.committed(8 * SECOND, 16_000, opened_ns=0)
    assert policy.size_limit == 10_000
    policy.committed(9 * SECOND, 1, opened_ns=8 * SECOND)
    assert policy.size_limit == 2000


def test_a_failed_attempt_is_freed_at_once_with_no_help_from_the_collector():
    bench = Bench().start()
    bench.hear(3)
    pipeline = bench.life.pipeline
    parts = [weakref.ref(part) for part in (pipeline, pipeline.sequencer, pipeline.sequencer._outbox, pipeline.state)]
    del pipeline
    gc.disable()
    try:
        bench.refuse()
        assert [part() for part in parts] == [None] * len(parts)
    finally:
        gc.enable()


def test_nothing_is_sent_until_the_writer_has_settled():
    bench = Bench().start()
    bench.settling_ns = 3 * MILLISECOND
    bench.hear(1)
    bench.answer()
    bench.hear(1)
    assert (bench.quotes_sent, bench.life.due_ns) == (1, bench.clock.now_ns + 3 * MILLISECOND)
    bench.wait(3 * MILLISECOND)
    assert (bench.quotes_sent, bench.life.state) == (2, State.COMMITTING)
