"""From datagram sent to quote consumed, on one channel, beside bare produce to consume.

The time runs from the kernel's stamp on the datagram to a plain consumer's return from `poll`. For bare produce it runs
from the call of `produce`. Each run has 8 s of traffic after a warm-up, and a figure is the median of the runs'
percentiles. The curves are drawn in `build/latency.png`.
"""

import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from benchmarks import baselines, readers, sender, traffic
from benchmarks.harness import TOM, Bench, Row, median, percentile, spread, start
from bridge.config import parse_config

BARE, AT_LEAST_ONCE, UNCOMMITTED, COMMITTED = WAYS = ("bare produce", "at-least-once", "uncommitted", "committed")
_RATES = (1000, 20_000)


def _produce(mapping: Mapping[str, Any], rate: int, seconds: float, value_bytes: int = 62) -> None:
    """Records of a quote's size, in the datagrams' bursts, with the time in the key."""
    producer, topic = baselines.producer(parse_config(mapping)), readers.topic_of(mapping, TOM, "quotes")
    messages = traffic.market(TOM, int(rate * seconds))
    ends = [last for last, _ in traffic.datagrams(messages, traffic.REAL_SIZES, 0)]
    began, sent = time.perf_counter(), 0
    for end in ends:
        while (time.perf_counter() - began) * rate < end:
            producer.poll(0)
            time.sleep(0.0004)
        for message in messages[sent:end]:
            producer.produce(topic, message.ljust(value_bytes), str(time.time_ns()), 0)
        sent = end
    producer.flush(30)


def measure(bench: Bench, way: str, rate: int, **settings: Any) -> tuple[list[float], float]:
    """The latencies, and a commit's mean duration in milliseconds."""
    seconds = readers.WARM_UP_S + bench.sized(8)
    with bench.mapping({TOM: [1]}) as mapping:
        reading = readers.consume, mapping, TOM, "quotes", way == COMMITTED, way == BARE
        if way == BARE:
            baselines.make_topics(mapping)
            consumer = bench.start_listener(*reading)
            start(_produce, mapping, rate, seconds).result()
            return consumer.result(), 0
        mapping["delivery"] = way if way == AT_LEAST_ONCE else "exactly-once"
        with bench.bridge(mapping | settings) as bridge:
            bridge.ready()
            consumer = bench.start_listener(*reading)
            start(sender.send, mapping, rate, seconds).result()
            return consumer.result(), 1000 * bridge.metric("commit_seconds_sum") / bridge.metric("commit_seconds_count")


def latency(bench: Bench) -> Iterator[Row]:
    curves = {}
    for rate in _RATES:
        rounds = [{way: measure(bench, way, rate) for way in WAYS} for _ in range(bench.runs)]
        bare_ms = 0.0
        for way in WAYS:
            runs = [each[way][0] for each in rounds]
            p50, p99, p999 = ([percentile(run, share) for run in runs] for share in (0.5, 0.99, 0.999))
            commit_ms, bare_ms = median(each[way][1] for each in rounds), bare_ms or median(p99)
            limit_ms = {AT_LEAST_ONCE: 2 * bare_ms, UNCOMMITTED: 2 * bare_ms + commit_ms, COMMITTED: 150}.get(way)
            result = f"p50 {median(p50):.1f}, p99 {spread(p99, '.1f')}, p99.9 {median(p999):.1f} ms"
            result += f"; a commit takes {commit_ms:.1f} ms" if way == UNCOMMITTED else ""
            target = (f"p99 {limit_ms:.1f} ms", median(p99) <= limit_ms) if limit_ms else ()
            yield Row(f"Latency at {rate:,} a second: {way}", result, *target)
            curves[rate, way] = sorted(value for run in runs for value in run)
    _plot(curves, Path("build/latency.png"))


def _plot(curves: Mapping[tuple[int, str], list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    nines = [0.3 + step * 0.027 for step in range(101)]
    for axes, rate in zip(figure.subplots(1, len(_RATES), sharey=True), _RATES, strict=True):
        for way in WAYS:
            values = curves[rate, way]
            axes.semilogy(nines, [values[int(len(values) * (1 - 10**-each))] for each in nines], label=way)
        axes.set_xticks([0.3, 1, 2, 3], ["p50", "p90", "p99", "p99.9"])
        axes.set_yticks([1, 2, 5, 10, 20, 50, 100, 200], ["1", "2", "5", "10", "20", "50", "100", "200"])
        axes.set_title(f"{rate:,} messages a second")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("sent to consumed, ms")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(WAYS))
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
