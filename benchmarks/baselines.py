"""What the bridge is measured against. Both are idempotent, with lz4 and no transactions.

*The usual stack* is `struct`, a dict, Confluent's `AvroSerializer` and `produce`, for the events alone.
*Bare produce* is the same records, already encoded.

Both use the bridge's own librdkafka settings. The usual stack was measured on fastavro 1.13.1. On 1.15.0 its serializer
takes 60% longer, which would flatter the bridge.
"""

import select
import struct
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Any

import orjson
from confluent_kafka import Producer
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from benchmarks.harness import TOM
from bridge.channel.pipeline import Pipeline, capture_sequencer
from bridge.config import Config, parse_config
from bridge.kafka.cluster import Cluster
from bridge.kafka.publisher import BULK_TUNING, TUNING
from bridge.live.multicast import join
from bridge.offline.playback import Totals, open_captures, sequenced
from bridge.records.checkpoint import Checkpoint
from bridge.records.framing import single_object
from bridge.records.schemas import topics_of
from bridge.records.state import ChannelState, OutgoingRecord

_MACH = struct.Struct("<QHBB")
_LAYOUTS = {
    49: ("system-time", struct.Struct("<xI"), ("seconds",)),
    83: ("system-state", struct.Struct("<xI8sBc"), ("ns", "version", "session_id", "status")),
    1: (
        "symbols",
        struct.Struct("<xII11sx?xH8s8sc"),
        (
            "ns",
            "symbol_id",
            "symbol",
            "test_security",
            "lot_size",
            "opening_time",
            "closing_time",
            "primary_market_code",
        ),
    ),
    4: (
        "trading-status",
        struct.Struct("<xIIcc?"),
        ("ns", "symbol_id", "status", "market_state", "short_sale_restricted"),
    ),
    2: ("quotes", struct.Struct("<xIIHHHH"), ("ns", "symbol_id", "bid_price", "bid_size", "offer_price", "offer_size")),
    3: ("quotes", struct.Struct("<xIIQIQI"), ("ns", "symbol_id", "bid_price", "bid_size", "offer_price", "offer_size")),
    10: (
        "trades",
        struct.Struct("<xIIQBQI?"),
        ("ns", "symbol_id", "trade_id", "correction_number", "price", "size", "sip_reportable"),
    ),
    11: (
        "trade-cancels",
        struct.Struct("<xIIQBQI"),
        ("ns", "symbol_id", "trade_id", "correction_number", "price", "size"),
    ),
}
_PRICES = {kind: [name for name in names if name.endswith("price")] for kind, (_, _, names) in _LAYOUTS.items()}


def make_topics(mapping: Mapping[str, Any]) -> None:
    cluster = Cluster.of(config := parse_config(mapping))
    for feed in config.feeds:
        cluster.prepare(feed)


def producer(config: Config, tuning: Mapping[str, Any] = TUNING) -> Producer:
    """With the bridge's own librdkafka settings, and connected already."""
    cluster = Cluster.of(config)
    cluster.prepare(TOM)
    made = Producer({"bootstrap.servers": cluster.kafka.bootstrap_servers, "enable.idempotence": True, **tuning})
    for name in topics_of(cluster.names(TOM).feed):
        made.list_topics(cluster.names(TOM).topic(name), timeout=30)
    made.produce(cluster.names(TOM).topic("undecoded"), b"", partition=0)
    made.flush(30)
    return made


class UsualStack:
    def __init__(self, config: Config, tuning: Mapping[str, Any] = TUNING) -> None:
        self.producer, self.sequence, self.seconds, self.symbols = producer(config, tuning), 0, 0, {}
        names, registry = Cluster.of(config).names(TOM), SchemaRegistryClient.new_client({"url": "mock://bench"})
        self.day, self.handled = date.today(), 0
        self.topics = {
            name: (
                names.topic(name),
                AvroSerializer(registry, orjson.dumps(topics_of(names.feed)[name].schemas[0]).decode()),
                SerializationContext(names.topic(name), MessageField.VALUE),
            )
            for name, _, _ in _LAYOUTS.values()
        }

    def datagram(self, payload: bytes, time_ns: int, source: str) -> None:
        offset = 0
        while offset < len(payload):
            sequence, length, kind, session = _MACH.unpack_from(payload, offset)
            if kind == 3 and sequence > self.sequence:
                self.sequence, self.handled = sequence, self.handled + 1
                self.message(payload, offset + 12, session, time_ns, source)
            offset += length
        self.producer.poll(0)

    def message(self, payload: bytes, offset: int, session: int, time_ns: int, source: str) -> None:
        kind = payload[offset]
        name, layout, fields = _LAYOUTS[kind]
        record = dict(zip(fields, layout.unpack_from(payload, offset), strict=True))
        for price in _PRICES[kind]:
            record[price] = Decimal(record[price]).scaleb(-2 if kind == 2 else -6)
        if kind in (1, 4, 83):
            record |= {field: text.decode().rstrip() for field, text in record.items() if isinstance(text, bytes)}
        self.seconds, identifier = record.pop("seconds", self.seconds), record.get("symbol_id")
        if kind == 1:
            self.symbols[identifier] = record["symbol"]
        elif identifier is not None:
            record["symbol"] = self.symbols.get(identifier)
        record.update(channel=1, trading_date=self.day, session=session, sequence=self.sequence, source=source)
        record.update(event_time_ns=self.seconds * 10**9 + record.pop("ns", 0), receive_time_ns=time_ns)
        topic, serialize, context = self.topics[name]
        self.producer.produce(topic, serialize(record, context), f"{identifier}@1", 0)


def usual_ingest(mapping: Mapping[str, Any], capture: Path, messages: int) -> float:
    """Messages a second, over the first `messages` of a capture of plain Ethernet frames."""
    stack = UsualStack(parse_config(mapping), BULK_TUNING)
    began = time.perf_counter()
    with capture.open("rb") as file:
        file.read(24)
        while stack.sequence < messages and (header := file.read(16)):
            seconds, nanoseconds, size, _ = struct.unpack("<IIII", header)
            stack.datagram(file.read(size)[42:], seconds * 10**9 + nanoseconds, "A")
    assert stack.producer.flush(60) == 0
    return stack.sequence / (time.perf_counter() - began)


def usual_live(listening: Path, mapping: Mapping[str, Any], messages: int) -> float:
    """CPU seconds a message, from the first datagram to the last acknowledgement."""
    config = parse_config(mapping)
    stack, channel = UsualStack(config), config.feeds[TOM].channels[0]
    sockets = {join(channel.a, "lo", 1 << 27): "A", join(channel.b, "lo", 1 << 27): "B"}
    listening.touch()
    select.select(sockets, [], [], 120)
    began = time.process_time()
    while stack.sequence < messages and (ready := select.select(sockets, [], [], 10)[0]):
        for sock in ready:
            stack.datagram(sock.recv(65535), time.time_ns(), sockets[sock])
    assert stack.producer.flush(60) == 0
    return (time.process_time() - began) / stack.handled


def idle_transactions(mapping: Mapping[str, Any], seconds: int) -> float:
    """The share of a core that it takes to commit one record a second for each channel, each on its own producer."""
    config, prefix, producers = parse_config(mapping), mapping["topics"]["prefix"], []
    for feed, channel in ((feed, one.channel) for feed, settings in config.feeds.items() for one in settings.channels):
        settings = {"transactional.id": f"{prefix}.bare.{feed}.{channel}", **TUNING}
        made = Producer({"bootstrap.servers": mapping["kafka"]["bootstrap_servers"], **settings})
        producers.append((made, f"{prefix}.{feed}.undecoded", channel - 1))
    with ThreadPoolExecutor(len(producers)) as pool:
        list(pool.map(lambda one: one[0].init_transactions(60), producers))
    began, began_s = time.perf_counter(), time.process_time()
    for count, (made, topic, partition) in enumerate(producers * seconds):
        time.sleep(max(0, began + count / len(producers) - time.perf_counter()))
        made.begin_transaction()
        made.produce(topic, bytes(150), b"bare", partition)
        made.commit_transaction(60)
    return (time.process_time() - began_s) / (time.perf_counter() - began)


def encoded(config: Config, capture: Path) -> list[OutgoingRecord]:
    reader, (source,) = open_captures([str(capture)], config, print)
    state = ChannelState(Cluster.of(config).names(TOM), single_object, Checkpoint(1), 100)
    pipeline = Pipeline(capture_sequencer(source.settings), state)
    batches = sequenced(reader, lambda _: pipeline.sequencer, Totals())
    return [record for _ in batches for record in pipeline.translate(10**9)]


def bare_produce(mapping: Mapping[str, Any], capture: Path) -> float:
    """Records a second."""
    config = parse_config(mapping)
    records, made = encoded(config, capture), producer(config, BULK_TUNING)
    produce, began = made.produce, time.perf_counter()
    for start in range(0, len(records), 10_000):
        for record in records[start : start + 10_000]:
            produce(*record)
        while made.poll(0) or len(made) > 200_000:
            made.poll(0.001)
    assert made.flush(60) == 0
    return len(records) / (time.perf_counter() - began)
