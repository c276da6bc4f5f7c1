"""Readers that note when each record reaches them. Each returns the latencies in milliseconds, sorted.

On loopback the kernel stamps a datagram inside the sender's call, so a record's `receive_time_ns` is when it was sent.
A reader touches `listening` once it is ready, and ends when the records stop.
"""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from confluent_kafka import Consumer, TopicPartition

from bridge.client import Client, Record
from bridge.records.framing import Decoder

WARM_UP_S = 2  # These first seconds are left out.
_FIRST_WAIT_S, _LAST_WAIT_S = 60, 3
_MOST_DECODED = 200_000


def topic_of(mapping: Mapping[str, Any], feed: str, name: str) -> str:
    return f"{mapping['topics']['prefix']}.{feed}.{name}"


def consume(
    listening: Path, mapping: Mapping[str, Any], feed: str, name: str, committed: bool, is_bare: bool = False
) -> list[float]:
    """A plain consumer, which decodes only afterwards. A bare record has the time of its sending as its key."""
    topic, isolation = topic_of(mapping, feed, name), "read_committed" if committed else "read_uncommitted"
    settings = {"bootstrap.servers": mapping["kafka"]["bootstrap_servers"], "group.id": "bench"}
    consumer = Consumer(settings | {"isolation.level": isolation, "enable.auto.commit": False})
    consumer.list_topics(topic, timeout=30)
    consumer.assign([TopicPartition(topic, one["channel"] - 1, 0) for one in mapping["feeds"][feed]["channels"]])
    listening.touch()
    times, seen = [], []  # Two lists, since a tuple for each record would set off the garbage collector.
    while message := consumer.poll(_LAST_WAIT_S if seen else _FIRST_WAIT_S):
        batch = [message, *consumer.consume(5000, 0)]
        times += [time.time_ns()] * len(batch)
        seen += [each.key() if is_bare else each.value() for each in batch]
    consumer.close()
    decode, step = Decoder().decode, len(seen) // _MOST_DECODED + 1
    sent = [int(data) if is_bare else decode(data)["receive_time_ns"] for data in seen[::step]]
    return _latencies(list(zip(times[::step], sent, strict=True)))


def follow(listening: Path, mapping: Mapping[str, Any], feed: str, name: str) -> list[float]:
    """A snapshot of the whole feed, which is followed."""
    client = Client(mapping["kafka"]["bootstrap_servers"], prefix=mapping["topics"]["prefix"])
    snapshot, times = client.snapshot(feed, channels=[one["channel"] for one in mapping["feeds"][feed]["channels"]]), []
    with snapshot.follow() as stream:
        listening.touch()
        while item := stream.poll(_LAST_WAIT_S if times else _FIRST_WAIT_S):
            if isinstance(item, Record) and item.topic == name:
                times.append((time.time_ns(), item.value["receive_time_ns"]))
    return _latencies(times)


def _latencies(times: list[tuple[int, int]]) -> list[float]:
    since_ns = times[0][1] + WARM_UP_S * 10**9
    return sorted((now_ns - sent_ns) / 1e6 for now_ns, sent_ns in times if sent_ns > since_ns)
