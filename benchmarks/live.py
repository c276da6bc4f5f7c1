"""`run` on live multicast: CPU a message, the highest rate, and all 60 channels."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

from benchmarks import baselines, traffic
from benchmarks.harness import TOM, Bench, Row, await_sequence, cpu_s, family_cpu_s, median, spread, start
from bridge.config import parse_config
from bridge.feeds import FEEDS
from bridge.simulator.exchange import Exchange
from tests.support.service import Bridge, memory_bytes, wait_until

# Messages a second, and seconds. The first is about what the usual stack can take; of the second it works off a
# backlog in its sockets.
CPU_LOADS = ((20_000, 10), (100_000, 3))
_RATES = (100_000, 200_000, 300_000, 400_000)


def carry(bridge: Bridge, mapping: Mapping[str, Any], rate: float, seconds: float) -> tuple[float, str]:
    """The bridge's CPU seconds, and why the rate was not held, if it was not. With no servers, any hole is a loss."""
    pid, sender = bridge.ready().process.pid, start(traffic.send, mapping, rate, seconds)
    began = family_cpu_s(pid)
    took_s, ended_ns = sender.result()
    try:
        await_sequence(mapping, int(rate * seconds), timeout_s=30)
    except AssertionError:
        return 0, "the last messages never arrived"
    used_s, behind_s = family_cpu_s(pid) - began, (time.time_ns() - ended_ns) / 1e9
    time.sleep(1.1)  # The metrics are a second old.
    if lost := bridge.metric("messages_lost_total") + bridge.metric("messages_skipped_total"):
        return used_s, f"{lost:,.0f} lost"
    if took_s > 1.01 * seconds + 0.05:
        return used_s, f"the sender took {took_s:.1f} s"
    return used_s, f"{behind_s:.1f} s behind at the end" if behind_s > 3 else ""


def cpu(bench: Bench) -> Iterator[Row]:
    for rate, seconds in CPU_LOADS:
        yield _cpu_at(bench, rate, bench.sized(seconds))


def _cpu_at(bench: Bench, rate: int, seconds: int) -> Row:
    ours, usual = [], []
    for _ in range(bench.runs):
        with bench.mapping({TOM: [1]}) as mapping, bench.bridge(mapping) as bridge:
            used_s, fault = carry(bridge, mapping, rate, seconds)
            assert not fault, fault
            ours.append(used_s / (rate * seconds) * 1e6)
        with bench.mapping({TOM: [1]}) as mapping:
            listening = bench.directory / mapping["topics"]["prefix"]
            stack = start(baselines.usual_live, mapping, rate * seconds, listening)
            wait_until(listening.exists, "the usual stack")
            start(traffic.send, mapping, rate, seconds).result()
            usual.append(stack.result() * 1e6)
    ratio = median(usual) / median(ours)
    result = f"{spread(ours, '.1f')} µs; the usual stack {spread(usual, '.1f')} µs; 1/{ratio:.1f}"
    return Row(f"CPU a message, both lines, {rate:,} a second", result, "1/5", ratio >= 5)


def rate(bench: Bench) -> Iterator[Row]:
    seconds, held, result = bench.sized(60), 0, "none"
    for tried in _RATES:
        with bench.mapping({TOM: [1]}) as mapping, bench.bridge(mapping) as bridge:
            used_s, fault = carry(bridge, mapping, tried, seconds)
        if fault:
            result += f"; at {tried:,}, {fault}"
            break
        held, result = tried, f"{tried:,} a second, on {used_s / seconds:.0%} of a core"
    else:
        result += "; the highest tried"
    yield Row(f"The highest rate held for {seconds} s with no gap", result, "100,000", held >= 100_000)


def channels(bench: Bench) -> Iterator[Row]:
    feeds, seconds = {name: range(1, feed.channels + 1) for name, feed in FEEDS.items()}, bench.sized(30)
    with bench.mapping(feeds) as mapping, bench.bridge(mapping) as bridge:
        pid = bridge.ready().process.pid
        with Exchange(parse_config(mapping)):  # Heartbeats alone.
            time.sleep(5)
            shares = []
            for _ in range(bench.runs):
                began = cpu_s(pid)
                time.sleep(5)
                shares.append((cpu_s(pid) - began) / 5 * 100)
        size = memory_bytes(pid) / 2**20
        result = f"{spread(shares, '.1f')}% of a core, {size:.0f} MiB"
        yield Row("60 channels, idle", result, "15%, 1 GiB", median(shares) < 15 and size < 1024)
        used_s, fault = carry(bridge, mapping, 1000, seconds)
        result = f"{fault or 'nothing lost'}; {used_s / seconds:.0%} of a core, {memory_bytes(pid) / 2**20:.0f} MiB"
        yield Row(f"60 channels at 1,000 a second each, for {seconds} s", result, "nothing lost", not fault)
