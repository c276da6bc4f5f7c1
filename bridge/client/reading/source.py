"""What every kind of reader needs of the cluster: names, offsets, checkpoints and decoding."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from confluent_kafka import Consumer, IsolationLevel, KafkaError, KafkaException, Message
from confluent_kafka.admin import OffsetSpec

from bridge.client.reading.decoding import Readings
from bridge.client.reading.entries import FEED_EVENT, MESSAGE, SECOND_RECORD, Entry, Splitter
from bridge.client.reading.selection import Channel
from bridge.client.types import Record, RetentionError
from bridge.errors import BridgeError
from bridge.feeds import FEEDS
from bridge.kafka import clients
from bridge.kafka.cluster import Cluster
from bridge.kafka.reading import LogReader, Partition, list_offsets
from bridge.kafka.restore import last_checkpoints
from bridge.records.checkpoint import Checkpoint
from bridge.records.names import Names
from bridge.records.schemas import CHECKPOINTS, FEED_EVENTS, TopicSpec, topics_of


class Source:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.prefix = cluster.topics.prefix
        self.readings = Readings(cluster.decoder)
        # The broker looks for timed-out transactions every 10 s by default.
        self.stall_timeout_s = cluster.kafka.transaction_timeout_ms / 1000 + 15
        self._request_timeout_s = cluster.kafka.connect_timeout_ms / 1000
        self._group = f"{self.prefix}.client"
        self._metadata = cluster.metadata
        specs = {self.topic(f, name): (f, spec) for f in FEEDS for name, spec in topics_of(FEEDS[f]).items()}
        self._short_names = {topic: (feed, spec.name) for topic, (feed, spec) in specs.items()}
        ranks = {topic: _rank(spec) for topic, (_, spec) in specs.items() if spec.name != CHECKPOINTS}
        self.split = Splitter(self.readings, ranks).split

    def topic(self, feed: str, name: str) -> str:
        return f"{self.prefix}.{feed}.{name}"

    def feed_of(self, topic: str) -> str:
        return self._short_names[topic][0]

    def name_of(self, topic: str) -> str:
        return self._short_names[topic][1]

    def record(self, entry: Entry) -> Record:
        _, offset, _, key, value, topic = entry
        reading = self.readings.of(value)
        feed, name = self._short_names[topic]
        return Record(feed, name, (key or b"").decode(errors="replace"), reading.decode(value), offset, reading.name)

    def feeds(self) -> list[str]:
        self._look_again()
        return [feed for feed in FEEDS if self.topic(feed, CHECKPOINTS) in self._metadata.topics]

    def partition(self, channel: Channel, name: str) -> Partition:
        """Where a channel's records of one topic are. The cluster, not the configuration, has the count."""
        topic = self.topic(channel[0], name)
        if topic not in self._metadata.topics:
            self._look_again()
        if topic not in self._metadata.topics or not self._metadata.topics[topic].partitions:
            raise BridgeError(
                f"there is no topic {topic} at {self.cluster.kafka.bootstrap_servers}: check the prefix and the "
                "login's rights, and that a bridge has written this feed"
            )
        return topic, (channel[1] - 1) % len(self._metadata.topics[topic].partitions)

    def _look_again(self) -> None:
        try:
            self._metadata = self.cluster.admin.list_topics(timeout=self._request_timeout_s)
        except KafkaException as error:
            raise BridgeError(f"cannot list Kafka's topics: {clients.describe(error)}") from None

    def starts(self, partitions: Iterable[Partition]) -> dict[Partition, int]:
        return self._offsets(partitions, OffsetSpec.earliest(), IsolationLevel.READ_UNCOMMITTED)

    def true_ends(self, partitions: Iterable[Partition]) -> dict[Partition, int]:
        return self._offsets(partitions, OffsetSpec.latest(), IsolationLevel.READ_UNCOMMITTED)

    def committed_ends(self, partitions: Iterable[Partition]) -> dict[Partition, int]:
        return self._offsets(partitions, OffsetSpec.latest(), IsolationLevel.READ_COMMITTED)

    def _offsets(self, partitions: Iterable[Partition], spec: Any, isolation: Any) -> dict[Partition, int]:
        return list_offsets(self.cluster.admin, set(partitions), spec, self._request_timeout_s, isolation)

    def log_reader(self) -> LogReader:
        return LogReader(self.cluster.kafka, self.cluster.admin, self._group)

    def checkpoints(self, channels: Iterable[Channel]) -> dict[Channel, Checkpoint]:
        """Each channel's last checkpoint, if it has one. It covers every record that was visible before the call."""
        numbers: dict[str, list[int]] = {}
        for feed, number in channels:
            self.partition((feed, number), CHECKPOINTS)
            numbers.setdefault(feed, []).append(number)
        found: dict[Channel, Checkpoint] = {}
        with self.log_reader() as log:
            for feed, wanted in numbers.items():
                last = last_checkpoints(log, self.cluster.decoder, Names(self.prefix, FEEDS[feed]), wanted)
                found |= {(feed, number): checkpoint for number, checkpoint in last.items()}
        return found

    def consumer(self, *, committed: bool = True, fetch_bytes: int = 1 << 20) -> Consumer:
        """A consumer for assigned partitions, to which a deleted offset is an error."""
        defaults = {
            "fetch.wait.max.ms": 20,
            "fetch.queue.backoff.ms": 5,
            "queued.max.messages.kbytes": 16384,
            "max.partition.fetch.bytes": fetch_bytes,
        }
        return Consumer(
            clients.properties(
                self.cluster.kafka,
                defaults,
                group_id=self._group,
                enable_auto_commit=False,
                enable_auto_offset_store=False,
                enable_partition_eof=True,
                auto_offset_reset="error",
                isolation_level="read_committed" if committed else "read_uncommitted",
            )
        )

    def find_leaders(self, consumer: Consumer, topics: Iterable[str]) -> None:
        """Or librdkafka looks for them on a timer, up to a second later."""
        with suppress(KafkaException):
            for topic in topics:
                consumer.list_topics(topic, timeout=self._request_timeout_s)

    def retention_ms(self, topic: str) -> int | None:
        """The topic's own or, where the broker will not say, the configuration's."""
        try:
            return self.cluster.retention_ms(topic)
        except KafkaException:
            return self.cluster.topics.retention_ms if self.cluster.topics.retention_ms > 0 else None


def _rank(spec: TopicSpec) -> int:
    return FEED_EVENT if spec.name == FEED_EVENTS else SECOND_RECORD if spec.repeats_positions else MESSAGE


def is_end(message: Message) -> bool:
    """Whether an error says that a partition has been read to its end. Raises those that waiting does not mend."""
    error = message.error()
    assert error is not None
    if error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE):
        raise RetentionError(
            f"{message.topic()} partition {message.partition()} no longer has the next record to read: retention "
            "has deleted it, or the topic was made again. Start from a snapshot, or from the earliest record"
        )
    if error.fatal() or error.code() in _LASTING:
        raise BridgeError(f"cannot read {message.topic() or 'from Kafka'}: {error.str()}")
    return error.code() == KafkaError._PARTITION_EOF


_LASTING = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError._UNKNOWN_PARTITION,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError._BAD_COMPRESSION,
    KafkaError._BAD_MSG,
    KafkaError._NOT_IMPLEMENTED,
)
