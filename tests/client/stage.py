"""Channels written by the real translator under a test's control: what is committed, aborted or left open, and when."""

import time
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from confluent_kafka import OFFSET_END, Producer, TopicPartition

from bridge.cli.main import main
from bridge.client import Client, Notice, Record, Snapshot, Stream
from bridge.client.last_values import last_value_messages
from bridge.config import KafkaSettings, RegistrySettings, TopicSettings
from bridge.feeds import FEEDS, codec
from bridge.kafka.cluster import Cluster
from bridge.kafka.restore import checkpoint_headers
from bridge.records.state import OutgoingRecord
from bridge.records.tally import TopicTally
from bridge.wire.batch import LINE_A, pack_entry
from tests.support.exchange import config_mapping, write_config
from tests.support.publishing import OPENING_NS, Writer

TOM, AIS = "pearl-equities-tom", "options-ais"
SECOND_NS = 10**9
DAY_NS = 86_400 * SECOND_NS

Line = tuple[str, str, dict]  # A record's topic, key and value.


class Channel(Writer):
    def __init__(self, stage: "Stage", number: int, instruments: int) -> None:
        super().__init__(stage.cluster, stage.headers, stage.feed, number, instruments)
        self.clock_ns = OPENING_NS
        self.committed: list[Line] = []  # Events, in order.
        self._tally = TopicTally(self.names)
        self._producer = Producer(
            {"bootstrap.servers": stage.kafka, "transactional.id": self.names.transactional_id(number), "linger.ms": 0}
            | {"batch.num.messages": 200, "retry.backoff.ms": 10}
        )
        self._producer.init_transactions(60)
        self.start_session()

    def start_session(self, missed: int = 0) -> "Channel":
        super().start_session(missed)
        self.checkpoint.state = "LIVE"
        return self

    def next_day(self) -> "Channel":
        """A new session, at the next day's opening."""
        self.clock_ns = OPENING_NS + ((self.clock_ns - OPENING_NS) // DAY_NS + 1) * DAY_NS
        self.market.begin_session(1, 0)
        self.translator.start_session(1, self.clock_ns)
        self.checkpoint.state = "LIVE"
        return self.clear()

    def answer(self, *sequences: int) -> "Channel":
        """Part of a refresh. Each answer is a quote whose symbol id ends as its sequence does."""
        self.checkpoint.refresh_due = True
        for sequence in sequences:
            self.clock_ns += 1000
            self.refresh(sequence, quote(9000 + sequence % 100), self.clock_ns)
        return self

    def end_refresh(self) -> "Channel":
        self.checkpoint.refresh_due = False
        self.translator.event("REFRESHED", self.clock_ns, "")
        return self

    def trade(self, count: int, step_ns: int = 10**7, source: int = LINE_A, delay_ns: int = 0) -> "Channel":
        messages = self.market.take(count, self.clock_ns, step_ns)
        self.clock_ns += count * step_ns
        first, received = self.checkpoint.sequence + 1, self.clock_ns + delay_ns
        self.translator.translate(b"".join(pack_entry(first + n, received, source, m) for n, m in enumerate(messages)))
        self.translator.checkpoint.move_to_message(first + count - 1, received, messages[-1])
        return self

    def begin(self, records: Iterable[OutgoingRecord]) -> None:
        """Send records, and leave their transaction open."""
        self._producer.begin_transaction()
        for record in records:
            self._producer.produce(*record)
        assert self._producer.flush(60) == 0

    def abort(self) -> None:
        self._producer.abort_transaction(60)

    def telling(self) -> tuple[list[OutgoingRecord], dict[str, bytes]]:
        """For `write`: everything since the last transaction, and the headers with which `run` tells of it."""
        self.checkpoint.time_ns = self.clock_ns = max(self.clock_ns, self.checkpoint.time_ns) + 1
        self._tally.add(records := self.commit())
        self.checkpoint.additions = self._tally.seal(self.checkpoint.time_ns)
        return records, checkpoint_headers(self.translator.state)

    def write(self, records: list[OutgoingRecord] | None = None, headers: dict[str, bytes] | None = None) -> "Channel":
        """Commit one transaction. By default it holds everything since the last."""
        *data, checkpoint = self.commit() if records is None else records
        self.begin(data)
        self._producer.produce(*checkpoint, headers=headers)
        self._producer.commit_transaction(60)
        start = len(self.names.topic(""))
        events = (record for record in data if not record[0].endswith((".latest", ".refreshes")))
        self.committed += [(record[0][start:], record[2].decode(), self.decode(record)) for record in events]
        return self

    def last_values(self) -> dict[tuple[str, str], dict]:
        tables = self.translator.state.latest.items()
        return {(name, k.decode()): self.cluster.decoder.decode(v) for name, t in tables for k, v in t.values.items()}


class Stage:
    def __init__(self, kafka: str, prefix: str, feed: str, partitions: int = 2, registry: str | None = None) -> None:
        self.kafka, self.prefix, self.feed = kafka, prefix, feed
        topics = TopicSettings(prefix=prefix, partitions=partitions)
        self.cluster = Cluster(
            KafkaSettings(bootstrap_servers=kafka), topics, registry and RegistrySettings(url=registry)
        )
        self.headers = self.cluster.prepare(feed)
        self.client = Client(kafka, prefix=prefix, registry=registry)
        self._numbers = iter(range(1, self.cluster.names(feed).feed.channels + 1))

    def channel(self, instruments: int = 12) -> Channel:
        """The next that is unused. Making topics is slow, so tests share a stage and keep to their own channels."""
        return Channel(self, next(self._numbers), instruments)

    def config(self, directory: Path) -> str:
        mapping = config_mapping({self.feed: [1]}, kafka=self.kafka, prefix=self.prefix)
        mapping["topics"]["partitions"] = self.cluster.topics.partitions
        return str(write_config(mapping, directory))

    def archive(self, folder: Path, *flags: str) -> Client:
        """Bring an archive up to date, and open it alone."""
        assert main(["archive", "--config", self.config(folder.parent), "--to", str(folder), *flags]) == 0
        return Client.from_archive(folder)

    def delete_records(self, channel: Channel, name: str, before: int = OFFSET_END) -> None:
        """As retention does."""
        partition = TopicPartition(channel.names.topic(name), channel.names.partition(channel.channel), before)
        self.cluster.admin.delete_records([partition])[partition].result(30)

    def read(self, channel: Channel, *names: str, **options: object) -> Stream:
        topics = [f"{self.feed}.{name}" for name in names] or [self.feed]
        return self.client.read(*topics, channels=[channel.channel], **options)


def message(name, **values):
    return codec.encode(FEEDS[TOM].by_name[name], {"nanoseconds": 0, "symbol_id": 7} | values)


def quote(symbol_id, **values):
    usual = {"bid_price": 1, "bid_size": 2, "offer_price": 3, "offer_size": 4}
    return message("wide_quote", symbol_id=symbol_id, **usual | values)


def trade(trade_id, correction=0, name="trade", **values):
    usual = {"price": 10, "size": 5, "sip_reportable": True}
    return message(name, trade_id=trade_id, correction_number=correction, **usual | values)


def lines(items: Iterable[Record | Notice], channel: Channel | None = None) -> list[Line]:
    records = (item if isinstance(item, Record) else item.record for item in items)
    return [(r.topic, r.key, r.value) for r in records if r and (channel is None or r.channel == channel.channel)]


def arriving(stream: Stream, timeout_s: float = 60) -> Iterable[Record | Notice]:
    deadline = time.monotonic() + timeout_s
    while time.monotonic() < deadline:
        if item := stream.poll(0.1):
            yield item
    raise TimeoutError("the stream has brought nothing more")


def take(stream: Stream, count: int) -> list[Line]:
    """The next records and feed events."""
    return list(islice((line for item in arriving(stream) for line in lines([item])), count))


def values_of(snapshot: Snapshot) -> dict[tuple[str, str], dict]:
    return {(record.topic, record.key): record.value for record in snapshot.records()}


def folded(values: dict[tuple[str, str], dict], items: Iterable[Record | Notice]) -> dict[tuple[str, str], dict]:
    """One channel's last values after these items, by the rules that the manual gives."""
    values = dict(values)
    for item in items:
        if isinstance(item, Notice):
            values = {} if item.kind == "SESSION_STARTED" else values
        elif message := last_value_messages(item.feed).get(item.topic):
            key = message.last_value_topic, item.key
            held = values.get(key, {})
            is_newer = held.get("sequence", 0) > item.value["sequence"]
            action = message.last_value_action(item.value, held.copy, held_is_newer=is_newer)
            if action == "replace":
                values[key] = item.value
            elif action == "delete":
                del values[key]
    return values
