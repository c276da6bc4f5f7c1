"""Bulk work: `ingest` beside its baselines, a late join, the morning's download, and how they scale.

`ingest` reads one line of one channel, with 1,000 symbols and one to three messages a datagram. It is timed from the
first byte to the last commit, with the channel taken over beforehand. The usual stack reads a tenth of the capture.

A late join, and the download under `run`, are fetched from the simulator's server. They are timed from the first
heartbeat until a reader sees the last checkpoint. Memory is the process's resident size, less that of the same bridge
with no data.

One-sided quotes are for series drawn evenly at random, which is the worst case for the processor's caches and for
`.latest`.

Profiles by `perf` and `py-spy` explain the figures:

- On `ingest`'s main thread, two fifths is `produce`, a tenth is freeing delivered records, and a quarter is
  translation.
- Over 100,000 instruments, two fifths is finding the definition and the last value. A commit also writes a last value
  for every two quotes, against one for every 180 over 1,000 symbols.
- In the download each series is two records. Under `run`, sending pauses for commits for two fifths of the time.
"""

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from benchmarks import baselines, traffic
from benchmarks.harness import OPTIONS, TOM, Bench, Row, await_sequence, median, spread, start
from bridge.config import parse_config
from bridge.offline.ingest import Ingest
from bridge.offline.playback import open_captures
from bridge.simulator.exchange import Exchange
from tests.support.service import memory_bytes

_OPTIONS_TOM = "options-tom"
_GROUP = ("239.255.0.1", 20001)


def _ingest(mapping: Mapping[str, Any], capture: Path) -> tuple[float, int]:
    """Seconds from the first byte to the last commit, with the channel taken over beforehand; and peak memory."""
    config = parse_config(mapping)
    reader, sources = open_captures([str(capture)], config, print)
    ingest = Ingest(config, sources, print)
    ingest.open_channel(0)
    began = time.perf_counter()
    ingest.run(reader)
    return time.perf_counter() - began, memory_bytes(os.getpid(), "VmHWM")


def _on_capture(bench: Bench, feed: str, function: Any, *arguments: Any) -> Any:
    with bench.mapping({feed: [1]}, lines="a") as mapping:
        mapping["feeds"][feed]["channels"][0]["a"] = "{}:{}".format(*_GROUP)
        return start(function, mapping, *arguments).result()


def _capture(bench: Bench, name: str, messages: Sequence[bytes]) -> Path:
    traffic.write_capture(bench.directory / name, messages, _GROUP)
    return bench.directory / name


def ingest_rate(bench: Bench, count: int) -> float:
    """Of quotes, after a run that warms the broker up."""
    capture = _capture(bench, "quotes", messages := traffic.quotes(count))
    return median([len(messages) / _on_capture(bench, TOM, _ingest, capture)[0] for _ in range(bench.runs + 1)][1:])


def _late_join(bench: Bench, feed: str, messages: Sequence[bytes]) -> tuple[float, int, float, int]:
    """Seconds from the first heartbeat until a reader sees it all, and the memory added; the same for a restart."""
    with bench.mapping({feed: [1]}, servers=1) as mapping, Exchange(parse_config(mapping)) as exchange:
        channel = exchange.channel(feed, 1)
        channel.a.up = channel.b.up = False
        channel.drop_next(len(messages))
        channel.send_raw(messages)
        with bench.bridge(mapping) as bridge:
            empty_bytes = memory_bytes(bridge.ready().process.pid)
            channel.a.up = channel.b.up = True
            (at,) = await_sequence(mapping, len(messages))
            seconds = (time.time_ns() - at.session_time_ns) / 1e9
            time.sleep(2)
            added_bytes = memory_bytes(bridge.process.pid) - empty_bytes
            assert bridge.metric("messages_filled_total") == len(messages)
            bridge.stop()
        began = time.perf_counter()
        with bench.bridge(mapping) as bridge:
            reloaded_bytes = memory_bytes(bridge.ready().process.pid) - empty_bytes
            return seconds, added_bytes, time.perf_counter() - began, reloaded_bytes


def quotes(bench: Bench) -> Iterator[Row]:
    count = bench.sized(2_000_000)
    messages = traffic.quotes(count)
    capture, tenth = _capture(bench, "quotes", messages), _capture(bench, "tenth", messages[: len(messages) // 10])
    _on_capture(bench, TOM, _ingest, capture)  # The broker's JIT has its warm-up.
    runs, bare, usual, small = [], [], [], []
    for _ in range(bench.runs):  # In turn, so that the machine's moods touch all alike.
        runs.append(_on_capture(bench, TOM, _ingest, capture))
        bare.append(_on_capture(bench, TOM, baselines.bare_produce, capture))
        usual.append(_on_capture(bench, TOM, baselines.usual_ingest, capture, count // 10))
        small.append(_on_capture(bench, TOM, _ingest, tenth))
    rates = [len(messages) / seconds for seconds, _ in runs]
    yield Row(f"`ingest`, {count:,} quotes, exactly-once", f"{spread(rates)} a second")
    ratio = median(rates) / median(usual)
    yield Row("... the usual stack", f"{spread(usual)} a second; `ingest` is {ratio:.1f}x", "10x", ratio >= 10)
    ratio = median(rates) / median(bare)
    yield Row("... bare produce", f"{spread(bare)} a second; `ingest` is {ratio:.2f}x", "0.65x", ratio >= 0.65)
    yield _scaling("Ten times the messages", small, runs, memory_limit=1.5)

    joins = [len(messages) / _late_join(bench, TOM, messages)[0] for _ in range(bench.runs)]
    ratio = median(joins) / median(rates)
    result = f"{spread(joins)} a second; {ratio:.2f}x `ingest`"
    yield Row(f"Late join by gap fill, {count:,} quotes", result, "0.5x", ratio >= 0.5)


def download(bench: Bench) -> Iterator[Row]:
    count = bench.sized(1_000_000)
    messages = traffic.series(count)
    capture, tenth = _capture(bench, "series", messages), _capture(bench, "tenth", messages[: count // 10])
    runs = [_on_capture(bench, OPTIONS, _ingest, capture) for _ in range(bench.runs)]
    small = [_on_capture(bench, OPTIONS, _ingest, tenth) for _ in range(bench.runs)]
    seconds, added, restarts, reloaded = zip(
        *(_late_join(bench, OPTIONS, messages) for _ in range(bench.runs)), strict=True
    )
    for way, times in (("`ingest`", [each for each, _ in runs]), ("`run`, by gap fill", seconds)):
        rates = [count / each for each in times]
        work = f"{count:,} series with their `.latest`: {way}"
        yield Row(work, f"{spread(rates)} a second", "200,000", median(rates) >= 200_000)
    for when, sizes in (("after the download", added), ("after a restart", reloaded)):
        each = [size / count for size in sizes]
        yield Row(f"... memory {when}", f"{spread(each)} bytes a series", "500", median(each) <= 500)
    yield Row("... a restart, from launch to ready", f"{spread(restarts, '.1f')} s", "10 s", median(restarts) <= 10)
    yield _scaling("Ten times the instruments", small, runs, memory_limit=10)


def option_quotes(bench: Bench) -> Iterator[Row]:
    """The second baseline has as many instruments, which tells their cost from that of carrying a side over."""
    count, instruments = bench.sized(2_000_000), bench.sized(100_000)
    works = [
        (_OPTIONS_TOM, traffic.one_sided_quotes(instruments, count)),
        *((TOM, traffic.quotes(count, symbols)) for symbols in (traffic.SYMBOLS, instruments)),
    ]
    captures = [(feed, _capture(bench, f"quotes-{n}", sent), len(sent)) for n, (feed, sent) in enumerate(works)]

    def rates() -> list[float]:
        return [size / _on_capture(bench, feed, _ingest, capture)[0] for feed, capture, size in captures]

    _on_capture(bench, TOM, _ingest, captures[1][1])  # The broker's JIT has its warm-up.
    options, usual, as_many = zip(*(rates() for _ in range(bench.runs)), strict=True)
    yield Row(f"`ingest`, {count:,} one-sided quotes over {instruments:,} series", f"{spread(options)} a second")
    for symbols, equities in (traffic.SYMBOLS, usual), (instruments, as_many):
        ratio = median(options) / median(equities)
        result = f"{spread(equities)} a second; {ratio:.2f}x"
        yield Row(f"... beside equities quotes over {symbols:,} symbols", result, "0.8x", ratio >= 0.8)


def option_chains(bench: Bench) -> Iterator[Row]:
    count = bench.sized(1_500_000)
    messages = traffic.one_sided_quotes(count)
    _, added, restarts, reloaded = zip(
        *(_late_join(bench, _OPTIONS_TOM, messages) for _ in range(bench.runs)), strict=True
    )
    for when, sizes in (("after the download", added), ("after a restart", reloaded)):
        each = [size / count for size in sizes]
        yield Row(
            f"{count:,} series, each with a quote: memory {when}",
            f"{spread(each)} bytes each",
            "700",
            median(each) <= 700,
        )
    yield Row("... a restart, from launch to ready", f"{spread(restarts, '.1f')} s", "10 s", median(restarts) <= 10)


def _scaling(work: str, small: list[tuple[float, int]], large: list[tuple[float, int]], memory_limit: float) -> Row:
    (short_s, little), (long_s, much) = (
        [median(column) for column in zip(*runs, strict=True)] for runs in (small, large)
    )
    result = f"{long_s / short_s:.1f}x the time; peak memory from {little / 2**20:.0f} to {much / 2**20:.0f} MiB"
    met = long_s / short_s <= 10 and much / little <= memory_limit
    return Row(work, result, f"10x the time, {memory_limit:g}x the memory", met)
