"""When a channel commits, and how a worker that is short of CPU holds its channels back."""

import random
from collections.abc import Callable
from itertools import pairwise

import pytest

from benchmarks import traffic
from bridge.channel.life import State
from bridge.channel.load import WINDOW_NS, WorkerLoad
from bridge.config import KafkaSettings
from bridge.sequencing.steps import MILLISECOND, SECOND
from tests.channel.bench import Bench, quote

AIS = "options-ais"
AUCTION = traffic.auctions()[1][0]


def auction(number: int) -> bytes:
    return AUCTION


def unknown(number: int) -> bytes:
    return b"?"


def seals_ms(bench: Bench, each_ms: int, message: Callable[[int], bytes] = quote) -> list[int]:
    """When the channel seals, in three seconds with a message every so many milliseconds, if commits take no time."""
    times = []
    for time_ms in range(3000):
        bench.wait(MILLISECOND)
        if time_ms % each_ms == 0:
            bench.hear(1, message)
        if bench.life.state is State.COMMITTING:
            times.append(time_ms)
            bench.answer()
    return times


def steady_spacings_ms(bench: Bench, each_ms: int, message: Callable[[int], bytes] = quote) -> set[int]:
    return {later - earlier for earlier, later in pairwise(seals_ms(bench, each_ms, message)) if earlier > 1000}


def work(load: WorkerLoad, share: float, channels: int, windows: int = 30, urgent: int = 0) -> WorkerLoad:
    counts = {"active_channels": channels, "busy_urgent_channels": urgent}
    for _ in range(windows):
        load.note_window(WINDOW_NS, busy_ns=int(share * WINDOW_NS), received_bytes=10**6, **counts)
    return load


def rest_ms(load: WorkerLoad, received_bytes=1000, socket_bytes=16 << 20, is_urgent=False) -> float:
    return load.rest_ns(received_bytes, SECOND, socket_bytes, is_urgent=is_urgent) / MILLISECOND


def load_of(**settings: int) -> WorkerLoad:
    return WorkerLoad(KafkaSettings(bootstrap_servers="127.0.0.1:1", **settings))


def test_a_quiet_channel_commits_each_message_as_it_comes_however_they_bunch():
    bench, rng = Bench(commit_interval_ms=1000).start(), random.Random(1)
    for _ in range(500):
        bench.wait(int(rng.expovariate(10) * SECOND))
        if bench.life.state is State.COMMITTING:  # A checkpoint was due.
            bench.answer()
        bench.hear(1)
        assert (bench.checkpoints[-1][0], bench.life.is_busy) == (bench.sequence, False)
        bench.answer()


@pytest.mark.parametrize("interval_ms", [10, 100, 500])
def test_a_busy_channel_commits_once_an_interval(interval_ms):
    bench = Bench(commit_interval_ms=interval_ms).start()
    assert steady_spacings_ms(bench, each_ms=1) == {interval_ms}


def test_a_channel_stays_busy_during_its_commit_and_is_quiet_again_after_its_burst():
    bench = Bench().start()
    bench.hear(500)
    assert (bench.life.state, bench.life.is_busy) == (State.COMMITTING, True)
    bench.answer()
    bench.wait(30 * MILLISECOND)
    bench.hear(1)
    assert (bench.checkpoints[-1][0], bench.life.is_busy) == (501, False)


def test_an_auction_on_a_busy_channel_does_not_wait_for_the_interval():
    assert steady_spacings_ms(Bench(feed=AIS).start(), 1, auction) == {20}
    assert steady_spacings_ms(Bench(feed=AIS).start(), 1, lambda number: auction(0) if number < 5 else unknown(0)) == {
        100
    }


@pytest.mark.parametrize(
    ("each_ms", "message", "busy_urgent", "spacing_ms"),
    [(1, unknown, 1, 480), (50, unknown, 1, 480), (1, auction, 1, 24), (1, auction, 10, 240), (50, auction, 10, 50)],
)
def test_a_shortage_of_cpu_spaces_commits_out_and_auctions_least(each_ms, message, busy_urgent, spacing_ms):
    bench = Bench(feed=AIS).start()
    work(bench.load, 0.9, channels=10, urgent=busy_urgent)
    assert steady_spacings_ms(bench, each_ms, message) == {spacing_ms}


def test_no_shortage_of_cpu_delays_the_checkpoint_that_is_due_each_second():
    bench = Bench().start()
    work(bench.load, 5, channels=60)
    assert max(steady_spacings_ms(bench, each_ms=1)) < 1000


def test_channels_are_held_back_only_while_cpu_is_short():
    load = work(load_of(), 0.35, channels=60)
    assert (load.commit_spacing_ns(is_urgent=False), rest_ms(load)) == (0, 5)
    work(load, 0.9, channels=60, windows=10, urgent=2)
    assert (rest_ms(load), rest_ms(load, is_urgent=True)) == (225, 12)
    assert work(load, 0.1, channels=60, windows=10).commit_spacing_ns(is_urgent=False) == 0


@pytest.mark.parametrize("turn_ms", [0.1, 0.3, 1])
def test_the_long_rest_settles_where_the_worker_has_cpu_in_hand(turn_ms):
    load, shares = load_of(), []
    for _ in range(100):
        shares.append(0.15 + 24 * turn_ms / rest_ms(load) if shares else 1)
        work(load, shares[-1], channels=24, windows=1)
    assert all(0.39 < share < 0.41 for share in shares[30:])


def test_a_long_rest_is_cut_short_by_a_small_socket_or_a_high_rate_or_the_setting():
    load = work(load_of(), 1, channels=60)
    assert 10 < rest_ms(load, received_bytes=100, socket_bytes=212_992) < 11
    assert 26 < rest_ms(load, received_bytes=20 * 10**6) < 27
    assert rest_ms(work(load_of(max_batch_ms=0), 1, channels=60)) == 0
