"""`run` on live multicast: CPU a message on one channel and on many, and the highest rate.

The traffic is the simulator's market, sent by `sender` on both lines with a production channel's mix of datagram sizes.
There is no retransmission server, so any hole would be a loss. CPU is the user and system time of all the process's
threads. Shares of a core are of the time in which traffic is sent.

The highest rate is found in steps of 50,000, with one run each. A rate is held if nothing is lost, the sender keeps its
pace, and the last commit comes within 3 s.

Profiles by `perf` and `py-spy` explain the figures:

- On one channel at 20,000 a second, three fifths is the loop and over a quarter is librdkafka's broker thread. The same
  work costs three times as much in short turns as in bulk.
- On many busy channels, librdkafka sends a request for each partition. Each costs about 0.2 ms in the bridge and 0.6 ms
  in the broker.
- On idle channels, nearly half is librdkafka and the committing threads, and a third is the loop.
"""

import time
from collections.abc import Iterator, Mapping
from operator import sub
from typing import Any, NamedTuple

from benchmarks import baselines, readers, sender
from benchmarks.harness import (
    OPTIONS,
    TOM,
    Bench,
    Row,
    await_sequence,
    cpu_s,
    family_cpu_s,
    median,
    percentile,
    spread,
    start,
)
from bridge.config import parse_config
from bridge.feeds import FEEDS
from bridge.simulator.exchange import Exchange
from tests.support.exchange import FIRST_FEEDS
from tests.support.service import Bridge, memory_bytes

# Messages a second, and seconds. The first is about what the usual stack can take; of the second it works off a
# backlog in its sockets.
CPU_LOADS = ((20_000, 10), (100_000, 3))
_RATES = (250_000, 300_000, 350_000, 400_000)
_LOWER_RATES = (200_000, 150_000, 100_000)  # These are tried if the first of those is not held.
_SPREAD_RATE, _SPREAD_CHANNELS = 24_000, 24


class Load(NamedTuple):
    """What carrying some traffic cost."""

    message_us: float  # The bridge's CPU time for one message.
    share: float  # Of a core.
    broker_share: float
    commits_a_second: float
    fault: str  # Why the rate was not held, if it was not.

    def __str__(self) -> str:
        shares = f"{self.share:.0%} of a core, the broker {self.broker_share:.0%}"
        return f"{shares}, {self.commits_a_second:.0f} commits a second"


def middle(loads: list[Load]) -> Load:
    """The run with the median cost. Every run must have held its rate."""
    assert not any(load.fault for load in loads), loads
    return sorted(loads)[len(loads) // 2]


def carry(bench: Bench, bridge: Bridge, mapping: Mapping[str, Any], rate: float, seconds: float) -> Load:
    """`rate` is each channel's. With no servers, any hole is a loss.

    The shares are of the time in which it sends. A message's cost also counts what is left to do after that.
    """
    pid = bridge.ready().process.pid

    def spent() -> tuple[float, float, float, float]:
        return time.monotonic(), family_cpu_s(pid), bench.broker_cpu_s(), bridge.metric("commit_seconds_count")

    sending = bench.start_listener(sender.announce_and_send, mapping, rate, seconds)
    before, (took_s, ended_ns), fault = spent(), sending.result(), ""
    window_s, *used = map(sub, spent(), before)
    try:
        await_sequence(mapping, int(rate * seconds), timeout_s=30)
    except AssertionError:
        fault = "the last messages never arrived"
    used_s, behind_s = family_cpu_s(pid) - before[1], (time.time_ns() - ended_ns) / 1e9
    time.sleep(1.1)  # The metrics are a second old.
    if lost := bridge.metric("messages_lost_total") + bridge.metric("messages_skipped_total"):
        fault = f"{lost:,.0f} lost"
    elif took_s > 1.01 * seconds + 0.05:
        fault = f"the sender took {took_s:.1f} s"
    elif behind_s > 3:
        fault = fault or f"{behind_s:.1f} s behind at the end"
    messages = rate * seconds * sum(len(feed["channels"]) for feed in mapping["feeds"].values())
    return Load(used_s / messages * 1e6, *(one / window_s for one in used), fault)


def _carry_alone(bench: Bench, feed: str, rate: int, seconds: int) -> Load:
    with bench.mapping({feed: [1]}) as mapping, bench.bridge(mapping) as bridge:
        return carry(bench, bridge, mapping, rate, seconds)


def cpu(bench: Bench) -> Iterator[Row]:
    for rate, seconds in CPU_LOADS:
        yield _cpu_at(bench, rate, bench.sized(seconds))
    rate, seconds = CPU_LOADS[0]
    loads = [_carry_alone(bench, OPTIONS, rate, bench.sized(seconds)) for _ in range(bench.runs)]
    result = f"{spread([load.message_us for load in loads], '.1f')} µs; {middle(loads)}"
    yield Row(f"CPU a message, AIS on one channel, {rate:,} a second", result)


def _cpu_at(bench: Bench, rate: int, seconds: int) -> Row:
    loads, usual = [], []
    for _ in range(bench.runs):
        loads.append(_carry_alone(bench, TOM, rate, seconds))
        with bench.mapping({TOM: [1]}) as mapping:
            stack = bench.start_listener(baselines.usual_live, mapping, rate * seconds)
            start(sender.send, mapping, rate, seconds).result()
            usual.append(stack.result() * 1e6)
    ours, ratio = [load.message_us for load in loads], median(usual) / middle(loads).message_us
    result = f"{spread(ours, '.1f')} µs; the usual stack {spread(usual, '.1f')} µs; 1/{ratio:.1f}; {middle(loads)}"
    return Row(f"CPU a message, ToM on one channel, {rate:,} a second", result, "1/6", ratio >= 6)


def _carry_to_reader(bench: Bench, count: int, seconds: int) -> tuple[Load, float]:
    """With the p99 latency of an uncommitted reader."""
    with bench.mapping({TOM: range(1, count + 1)}) as mapping, bench.bridge(mapping) as bridge:
        bridge.ready()
        reader = bench.start_listener(readers.consume, mapping, TOM, "quotes", False)
        return carry(bench, bridge, mapping, _SPREAD_RATE / count, seconds), percentile(reader.result(), 0.99)


def spread_out(bench: Bench) -> Iterator[Row]:
    counts, seconds, one_us = (1, _SPREAD_CHANNELS), bench.sized(20), 0.0
    rounds = [{count: _carry_to_reader(bench, count, seconds) for count in counts} for _ in range(bench.runs)]
    for count in counts:
        loads, p99s = zip(*(each[count] for each in rounds), strict=True)
        load, one_us = middle(loads), one_us or middle(loads).message_us
        result = f"{spread([one.message_us for one in loads], '.1f')} µs a message"
        result += f", {load.message_us / one_us:.1f}x that on one" * (count > 1)
        result += f"; uncommitted p99 {spread(p99s, '.1f')} ms; {load}"
        target = ("3x, 50 ms", load.message_us <= 3 * one_us and median(p99s) < 50) if count > 1 else ()
        yield Row(f"{_SPREAD_RATE:,} quotes a second over {count} channel{'s' * (count > 1)}", result, *target)


def rate(bench: Bench) -> Iterator[Row]:
    seconds, loads = bench.sized(60), {}
    for tried in _RATES:
        loads[tried] = _carry_alone(bench, TOM, tried, seconds)
        if loads[tried].fault:
            break
    for tried in _LOWER_RATES:
        if all(load.fault for load in loads.values()):
            loads[tried] = _carry_alone(bench, TOM, tried, seconds)
    held = max((tried for tried, load in loads.items() if not load.fault), default=0)
    failed = min((tried for tried, load in loads.items() if load.fault), default=0)
    result = f"{held:,} a second; {loads[held]}" if held else "none"
    result += f"; at {failed:,}, {loads[failed].fault}" if failed else "; the highest tried"
    yield Row(f"The highest rate held for {seconds} s with no gap", result, f"{_RATES[0]:,}", held >= _RATES[0])


def channels(bench: Bench) -> Iterator[Row]:
    feeds, seconds = {name: range(1, FEEDS[name].channels + 1) for name in FIRST_FEEDS}, bench.sized(30)
    with bench.mapping(feeds) as mapping, bench.bridge(mapping) as bridge:
        pid = bridge.ready().process.pid
        with Exchange(parse_config(mapping)):  # Heartbeats alone.
            time.sleep(5)
            shares, broker_began_s = [], bench.broker_cpu_s()
            for _ in range(bench.runs):
                began_s = cpu_s(pid)
                time.sleep(5)
                shares.append((cpu_s(pid) - began_s) / 5 * 100)
            broker_share = (bench.broker_cpu_s() - broker_began_s) / (5 * bench.runs)
        result = f"{spread(shares, '.1f')}% of a core, the broker {broker_share:.0%}"
        size = memory_bytes(pid) / 2**20
        yield Row("60 channels, idle", f"{result}; {size:.0f} MiB", "6%, 1 GiB", median(shares) < 6 and size < 1024)
        one = {"feeds": {TOM: {"channels": [{"channel": 1}]}}}
        reader = bench.start_listener(readers.consume, mapping | one, TOM, "quotes", False)
        load = carry(bench, bridge, mapping, 1000, seconds)
        result = f"{load.fault or 'nothing lost'}; {load}; {memory_bytes(pid) / 2**20:.0f} MiB"
        result += f"; one channel's uncommitted p99 {percentile(reader.result(), 0.99):.0f} ms"
        work = f"60 channels at 1,000 a second each, for {seconds} s"
        yield Row(work, result, "45%", not load.fault and load.share < 0.45)
        bridge.stop()
        share = start(baselines.idle_transactions, mapping, bench.sized(15)).result()
        yield Row("... 60 bare producers, each with one transaction a second", f"{share:.1%} of a core")
