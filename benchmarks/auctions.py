"""How soon a PRIME auction reaches a reader that takes only what is committed, beside a bare transaction.

Two channels each send ten auctions a second at random moments, for 20 s, after the broker has been warmed up. The time
runs from the datagram's sending until the reader has the record, and the runs are pooled. The quotes beside the
auctions are on four channels. The busy case sends the simulator's whole market, so it has far more auctions.

A bare transaction has one record and the bridge's librdkafka settings. It starts 50 ms after the last.
"""

import os
import random
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from typing import Any

from confluent_kafka import Producer

from benchmarks import baselines, readers, sender, traffic
from benchmarks.harness import OPTIONS, TOM, Bench, Row, percentile, start
from bridge.config import parse_config
from bridge.feeds import FEEDS
from bridge.feeds.codec import encode
from bridge.kafka.publisher import TUNING
from bridge.simulator.sockets import multicast_sender
from bridge.wire import mach

_CHANNELS = (1, 2)
_RATE = 10  # Auctions a second, on each channel.
_QUOTE_CHANNELS, _QUOTES = (1, 2, 3, 4), 20_000
_BUSY_RATE = 500
_SECONDS = 20
_TOPIC = "prime-auctions"
_WARMING_TRANSACTIONS = 3000

BARE, PLAIN, FOLLOW, BESIDE_QUOTES, BUSY = _WAYS = (
    "a bare one-record transaction",
    "a plain `read_committed` consumer",
    "`snapshot.follow()`",
    f"a plain consumer, while the worker also carries {_QUOTES:,} quotes a second",
    f"a plain consumer, where both channels are busy with {_BUSY_RATE} AIS messages a second",
)


def _send(mapping: Mapping[str, Any], seconds: float, seed: int) -> None:
    """The series, and then auctions at random moments. As at the exchange, a System Time leads each second's first."""
    os.setsid()
    rng, channels = random.Random(seed), parse_config(mapping).feeds[OPTIONS].channels
    definitions, auctions = traffic.auctions()
    count = int(_RATE * seconds)
    moments = sorted((0.5 + rng.uniform(0, seconds), index) for index in range(len(channels)) for _ in range(count))
    sequences, told_s = [0] * len(channels), [0] * len(channels)
    with multicast_sender("127.0.0.1", 0) as sock:

        def send(index: int, packets: list[mach.Packet]) -> None:
            for group in (channels[index].a, channels[index].b):
                sock.sendto(b"".join(map(mach.pack, packets)), group)

        def numbered(index: int, messages: Sequence[bytes]) -> list[mach.Packet]:
            first, sequences[index] = sequences[index] + 1, sequences[index] + len(messages)
            return [mach.Packet(mach.MESSAGE, 1, sequence, one) for sequence, one in enumerate(messages, first)]

        for index in range(len(channels)):
            send(index, [mach.Packet(mach.START_OF_SESSION, 1, 0)])
            for first in range(0, len(definitions), 10):
                send(index, numbered(index, definitions[first : first + 10]))
        began = time.perf_counter()
        for (moment_s, index), auction in zip(moments, rng.choices(auctions, k=len(moments)), strict=True):
            time.sleep(max(0, began + moment_s - time.perf_counter()))
            now_s = int(time.time())
            clock = [encode(FEEDS[OPTIONS].by_name["system_time"], {"seconds": now_s})] * (told_s[index] != now_s)
            told_s[index] = now_s
            send(index, numbered(index, [*clock, auction]))


def _transact(mapping: Mapping[str, Any], count: int, pause_s: float) -> None:
    """Each transaction has the time to itself, so none waits for another or meets librdkafka's back-off."""
    topic, settings = readers.topic_of(mapping, OPTIONS, _TOPIC), {"transactional.id": mapping["topics"]["prefix"]}
    producer = Producer({"bootstrap.servers": mapping["kafka"]["bootstrap_servers"], **TUNING, **settings})
    producer.list_topics(topic, timeout=30)
    producer.init_transactions(60)
    for _ in range(count):
        producer.begin_transaction()
        producer.produce(topic, bytes(100), str(time.time_ns()), 0)
        producer.commit_transaction(60)
        time.sleep(pause_s)


def warm_up(bench: Bench) -> None:
    """Until the broker's JIT has compiled what it does for small transactions, and for large ones."""
    with bench.mapping({OPTIONS: _CHANNELS}) as mapping:
        baselines.make_topics(mapping)
        _transact(mapping, bench.sized(_WARMING_TRANSACTIONS), 0.002)
    measure(bench, BESIDE_QUOTES, seed=-1)


def _reading(bench: Bench, mapping: Mapping[str, Any], way: str) -> Future[list[float]]:
    if way == FOLLOW:
        return bench.start_listener(readers.follow, mapping, OPTIONS, _TOPIC)
    return bench.start_listener(readers.consume, mapping, OPTIONS, _TOPIC, True, way == BARE)


def measure(bench: Bench, way: str, seed: int) -> list[float]:
    """Each auction's latency, in milliseconds."""
    seconds = readers.WARM_UP_S + bench.sized(_SECONDS)
    feeds = {OPTIONS: _CHANNELS} | ({TOM: _QUOTE_CHANNELS} if way == BESIDE_QUOTES else {})
    with bench.mapping(feeds) as mapping:
        if way == BARE:
            baselines.make_topics(mapping)
            reader, rate = _reading(bench, mapping, way), _RATE * len(_CHANNELS)
            start(_transact, mapping, rate * seconds, 1 / rate).result()
            return reader.result()
        with bench.bridge(mapping) as bridge:
            bridge.ready()
            reader, senders = _reading(bench, mapping, way), []
            if way == BESIDE_QUOTES:
                quotes = mapping | {"feeds": {TOM: mapping["feeds"][TOM]}}
                senders.append(start(sender.send, quotes, _QUOTES / len(_QUOTE_CHANNELS), seconds))
            senders.append(
                start(sender.send, mapping, _BUSY_RATE, seconds)
                if way == BUSY
                else start(_send, mapping, seconds, seed)
            )
            for one in senders:
                one.result()
            latencies = reader.result()
            assert not bridge.metric("messages_lost_total") + bridge.metric("commit_failures_total")
            return latencies


def auctions(bench: Bench) -> Iterator[Row]:
    warm_up(bench)
    return compare(bench)


def compare(bench: Bench) -> Iterator[Row]:
    rounds = [{way: measure(bench, way, seed) for way in _WAYS} for seed in range(bench.runs)]
    pooled = {way: [value for each in rounds for value in each[way]] for way in _WAYS}
    p50, p99 = ({way: percentile(values, share) for way, values in pooled.items()} for share in (0.5, 0.99))
    comparisons = {
        PLAIN: f"; {p50[PLAIN] / p50[BARE]:.1f}x and {p99[PLAIN] / p99[BARE]:.1f}x the bare transaction",
        FOLLOW: f"; p99 is {p99[FOLLOW] - p99[PLAIN]:+.1f} ms on the plain consumer's",
    }
    targets = {
        PLAIN: ("3x", p50[PLAIN] <= 3 * p50[BARE] and p99[PLAIN] <= 3 * p99[BARE]),
        FOLLOW: ("+10 ms", p99[FOLLOW] <= p99[PLAIN] + 10),
        BESIDE_QUOTES: ("p99 50 ms", p99[BESIDE_QUOTES] < 50),
    }
    for way in _WAYS:
        result = f"p50 {p50[way]:.1f}, p99 {p99[way]:.1f} ms, of {len(pooled[way]):,}{comparisons.get(way, '')}"
        yield Row(f"Auctions{bench.where}: {way}", result, *targets.get(way, ()))
