"""Kafka far away, behind a thin link, and under a quota; and memory over many restarts of a channel.

The bridge reaches the broker through the tests' proxy, which delays both ways and throttles what is sent. For auctions
the readers do too. The proxy's own work shares the cores.

`miax_bridge_behind_seconds` is sampled twice a second, for 30 s of traffic that jumps from nothing to its full rate.
"Usually" is the median of the samples above 0. The thin link and the quota are single runs.

To restart a channel, another producer takes its transactional id. Resident memory is read once the channel runs again.
"""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from benchmarks import auctions, sender, traffic
from benchmarks.harness import OPTIONS, TOM, Bench, Row, await_sequence, median, spread, start
from bridge.config import parse_config
from bridge.simulator.exchange import Exchange
from tests.support.exchange import write_config
from tests.support.proxy import DistantKafka
from tests.support.service import command, memory_bytes

_RATE = 50_000
_THIN_LINK_BYTES_A_SECOND = 250_000
_QUOTA_BYTES_A_SECOND = 100_000


def distance(bench: Bench) -> Iterator[Row]:
    with DistantKafka() as kafka:
        bench = replace(bench, kafka=kafka.near)
        for round_trip_ms in (20, 100):
            yield _far(bench, kafka, round_trip_ms)
        yield _thin_link(bench, kafka)
        yield _quota(bench, kafka)


def nearby(bench: Bench) -> Iterator[Row]:
    """The readers and the bare producer are as far from Kafka as the bridge is."""
    with DistantKafka() as kafka:
        auctions.warm_up(replace(bench, kafka=kafka.near))
        kafka.link.round_trip_ms = 2
        yield from auctions.compare(replace(bench, kafka=kafka.far, where=", with Kafka 2 ms away"))


def _through_proxy(mapping: Mapping[str, Any], kafka: DistantKafka) -> dict[str, Any]:
    return {**mapping, "kafka": {"bootstrap_servers": kafka.far}}


def _far(bench: Bench, kafka: DistantKafka, round_trip_ms: int) -> Row:
    seconds, usually_behind, most_behind, commit_s, lost = bench.sized(30), [], [], [], 0.0
    kafka.link.round_trip_ms = round_trip_ms
    for _ in range(bench.runs):
        with bench.mapping({TOM: [1]}) as mapping, bench.bridge(_through_proxy(mapping, kafka)) as bridge:
            bridge.ready()
            sending, behind = start(sender.send, mapping, _RATE, seconds), []
            while not sending.done():
                behind.append(bridge.metric("behind_seconds"))
                time.sleep(0.5)
            assert sending.result()[0] < 1.05 * seconds, "the sender did not keep its pace"
            await_sequence(mapping, _RATE * seconds)
            time.sleep(1.1)  # The metrics are a second old.
            usually_behind.append(median([sample for sample in behind if sample]))
            most_behind.append(max(behind))
            commit_s.append(bridge.metric("commit_seconds_sum") / bridge.metric("commit_seconds_count"))
            lost += bridge.metric("messages_lost_total") + bridge.metric("commit_failures_total")
    kafka.link.round_trip_ms = 0
    result = f"usually {spread(usually_behind, '.1f')} s behind, and at most {spread(most_behind, '.1f')} s"
    result += f"; a commit takes {median(commit_s):.2f} s"
    work = f"{_RATE:,} a second for {seconds} s, with Kafka {round_trip_ms} ms away"
    return Row(work, result, "nothing lost, and never 3 s behind", not lost and median(most_behind) < 3)


def _thin_link(bench: Bench, kafka: DistantKafka) -> Row:
    messages = traffic.quotes(bench.sized(1_200_000))
    with bench.mapping({TOM: [1]}, servers=1) as mapping, Exchange(parse_config(mapping)) as exchange:
        channel = exchange.channel(TOM, 1)
        channel.a.up = channel.b.up = False
        channel.drop_next(len(messages))
        channel.send_raw(messages)
        with bench.bridge(_through_proxy(mapping, kafka)) as bridge:
            bridge.ready()
            kafka.link.bytes_a_second, began = _THIN_LINK_BYTES_A_SECOND, time.perf_counter()
            channel.a.up = channel.b.up = True
            await_sequence(mapping, len(messages), timeout_s=600)
            seconds = time.perf_counter() - began
            fetched, failures = bridge.metric("messages_filled_total"), bridge.metric("commit_failures_total")
    kafka.link.bytes_a_second = 0
    result = f"{seconds:.0f} s; {failures:.0f} commits failed, and {fetched:,.0f} messages were translated"
    return Row(f"A late join of {len(messages):,} messages, over a link of 250 kB a second", result)


def _quota(bench: Bench, kafka: DistantKafka) -> Row:
    messages, capture = traffic.quotes(bench.sized(300_000)), bench.directory / "under-a-quota"
    with bench.mapping({TOM: [1]}, lines="a") as mapping:
        mapping["kafka"]["properties"] = {"client.id": "throttled"}
        kafka.set_quota("throttled", _QUOTA_BYTES_A_SECOND)
        traffic.write_capture(capture, messages, parse_config(mapping).feeds[TOM].channels[0].a)
        began = time.perf_counter()
        ingest = command("ingest", capture, "--config", write_config(mapping, bench.directory), timeout_s=900)
        seconds = time.perf_counter() - began
        assert ingest.returncode == 0, ingest.stderr
        await_sequence(mapping, len(messages))
    result = f"{seconds:.0f} s; {ingest.stderr.count('transactions shrink')} commits failed"
    return Row(f"`ingest` of {len(messages):,} messages, under a quota of 100 kB a second", result)


def restarts(bench: Bench) -> Iterator[Row]:
    messages, count = traffic.series(bench.sized(500_000)), bench.sized(100)
    with bench.mapping({OPTIONS: [1]}, servers=1) as mapping, Exchange(parse_config(mapping)) as exchange:
        channel, sizes = exchange.channel(OPTIONS, 1), []
        channel.drop_next(len(messages))
        channel.send_raw(messages)
        with bench.bridge(mapping) as bridge:
            bridge.ready()
            await_sequence(mapping, len(messages))
            for _ in range(count):
                bridge.restart_channel(bench.kafka, f"{mapping['topics']['prefix']}.bridge.{OPTIONS}.1")
                sizes.append(memory_bytes(bridge.process.pid) / 2**20)
    first, last = sizes[: len(sizes) // 10 + 1], sizes[-len(sizes) // 10 :]
    result = f"{spread(first)} MiB over the first tenth, and {spread(last)} MiB over the last"
    work = f"Memory over {count} restarts of a channel with {len(messages) - 1:,} series"
    yield Row(work, result, "within 10%", median(last) < 1.1 * median(first))
