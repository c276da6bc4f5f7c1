"""The client's reading rate, beside a plain consumer with Confluent's `AvroDeserializer` on the same records.

python -m benchmarks.client BOOTSTRAP_SERVERS [RECORDS]

The records are the simulator's quotes, on four channels. The three readers take turns, and each is timed from
connecting until its last record.
"""

import statistics
import sys
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass

import orjson
import pyarrow  # noqa: F401 - so that its import is not timed.
from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext

from bridge.client import Client, Record
from bridge.config import KafkaSettings, TopicSettings
from bridge.kafka.cluster import Cluster
from bridge.records.checkpoint import Checkpoint
from bridge.records.framing import confluent_header, single_object
from bridge.records.schemas import topics_of
from bridge.records.state import ChannelState
from bridge.records.translator import Translator
from bridge.simulator.markets import Market
from bridge.wire.batch import LINE_A, entries, pack_entry
from tests.support.service import delete_topics

FEED, TOPIC, CHANNELS = "pearl-equities-tom", "quotes", 4
_START_NS = 1_799_937_000 * 10**9
_SLICE = 10_000


@dataclass(frozen=True)
class Rates:
    """Records a second: the median of the runs, each timed from connecting to the last record."""

    records: int
    plain_consumer: float
    client_records: float
    client_arrow: float

    @property
    def meets_targets(self) -> bool:
        return self.client_records >= 2 * self.plain_consumer and self.client_arrow >= 10 * self.plain_consumer

    def __str__(self) -> str:
        rows = [
            ("plain consumer, AvroDeserializer", self.plain_consumer, ""),
            ("bridge.client, records", self.client_records, "target 2x"),
            ("bridge.client, Arrow", self.client_arrow, "target 10x"),
        ]
        lines = (f"{name:<34}{rate:>12,.0f}/s {rate / self.plain_consumer:>6.1f}x  {aim}" for name, rate, aim in rows)
        return "\n".join([f"Reading {self.records:,} quotes on {CHANNELS} channels", *map(str.rstrip, lines)])


def measure(bootstrap_servers: str, records: int = 1_000_000, runs: int = 3) -> Rates:
    """Write about `records` quotes under two new prefixes, one for each framing, read them, and delete the topics."""
    name = f"bench-{uuid.uuid4().hex[:8]}"
    kafka = KafkaSettings(bootstrap_servers=bootstrap_servers)
    ours, theirs = (Cluster(kafka, TopicSettings(prefix=f"{name}-{end}", partitions=CHANNELS)) for end in "ab")
    registry = SchemaRegistryClient.new_client({"url": f"mock://{name}"})
    topic = theirs.names(FEED).topic(TOPIC)
    schema = topics_of(theirs.names(FEED).feed)[TOPIC].schemas[0]
    schema_id = registry.register_schema(f"{topic}-value", Schema(orjson.dumps(schema).decode(), "AVRO"))
    try:
        count = write(ours, records, theirs, confluent_header(schema_id))
        readers = (
            lambda: _read_plainly(bootstrap_servers, topic, registry, count),
            lambda: _read_records(Client(bootstrap_servers, prefix=ours.topics.prefix)),
            lambda: len(Client(bootstrap_servers, prefix=ours.topics.prefix).to_arrow(f"{FEED}.{TOPIC}")),
        )
        rates = [[_rate(reader, count) for reader in readers] for _ in range(runs)]
        return Rates(count, *map(statistics.median, zip(*rates, strict=True)))
    finally:
        delete_topics(ours.admin, name)


def write(ours: Cluster, records: int, theirs: Cluster | None = None, header: bytes = b"") -> int:
    """The simulator's market, until it has about so many quotes. `theirs` gets a copy of those, under `header`."""
    for cluster in filter(None, (ours, theirs)):
        cluster.prepare(FEED)
    names, count = ours.names(FEED), 0
    quotes, copy = names.topic(TOPIC), theirs and theirs.names(FEED).topic(TOPIC)
    settings = {"compression.type": "lz4", "enable.idempotence": True, "linger.ms": 20}
    producer = Producer({"bootstrap.servers": ours.kafka.bootstrap_servers, **settings})
    for channel in range(1, CHANNELS + 1):
        market = Market(names.feed, channel, instruments=200)
        translator = Translator(ChannelState(names, single_object, Checkpoint(channel), 100), entries)
        market.begin_session(1, 0)
        translator.start_session(1, _START_NS)
        while count < records * channel // CHANNELS:
            first = translator.checkpoint.sequence + 1
            time_ns = _START_NS + first * 1000
            messages = market.take(_SLICE, time_ns, 1000)
            translator.translate(b"".join(pack_entry(first + n, time_ns, LINE_A, m) for n, m in enumerate(messages)))
            translator.checkpoint.move_to_message(first + len(messages) - 1, time_ns, messages[-1])
            for topic, value, key, partition in translator.take_records():
                producer.produce(topic, value, key, partition)
                count += topic == quotes
                if topic == quotes and copy:
                    producer.produce(copy, header + value[10:], key, partition)
            producer.flush()
        producer.produce(*translator.checkpoint_record())
    producer.flush()
    return count


def _rate(read: Callable[[], int], expected: int) -> float:
    began = time.perf_counter()
    if (count := read()) != expected:
        raise RuntimeError(f"read {count} records of {expected}")
    return count / (time.perf_counter() - began)


def _read_plainly(bootstrap_servers: str, topic: str, registry: SchemaRegistryClient, expected: int) -> int:
    """At its best: in batches, with no group to join, and with no pause when its queue has been full."""
    consumer = Consumer({"bootstrap.servers": bootstrap_servers, "group.id": topic, "fetch.queue.backoff.ms": 5})
    consumer.assign([TopicPartition(topic, partition, 0) for partition in range(CHANNELS)])
    deserialize, context = AvroDeserializer(registry), SerializationContext(topic, MessageField.VALUE)
    count = 0
    while count < expected and (messages := consumer.consume(min(5000, expected - count), 30)):
        count += sum("bid_price" in deserialize(message.value(), context) for message in messages)
    consumer.close()
    return count


def _read_records(client: Client) -> int:
    with client.read(f"{FEED}.{TOPIC}", end="now") as stream:
        return sum("bid_price" in item.value for item in stream if isinstance(item, Record))


if __name__ == "__main__":
    print(measure(sys.argv[1], *map(int, sys.argv[2:])))
