"""Writing a replay into another prefix, with the last values and checkpoints that readers expect there."""

import time
from collections.abc import Iterable
from typing import Any

from bridge.client.last_values import LastValues
from bridge.client.reading.raw import MESSAGE, RawRecord, place_of
from bridge.client.reading.selection import Channel
from bridge.client.types import Record
from bridge.config import ClusterConfig, TopicSettings
from bridge.config.problem import Problem
from bridge.config.values import prefix as checked_prefix
from bridge.errors import BridgeError, InputError
from bridge.feeds import FEEDS
from bridge.kafka.cluster import Cluster, Headers
from bridge.kafka.writing import RecordWriter
from bridge.records.checkpoint import CHECKPOINT_SCHEMA, Checkpoint
from bridge.records.framing import header_of
from bridge.records.schemas import ANSWERS_KEPT, CHECKPOINTS, FEED_EVENTS, LATEST, full_name, topics_of

_BUSY_INTERVAL_S, _IDLE_INTERVAL_S = 0.1, 1.0


class Copy:
    """A `Sink` that uses no transactions and cannot resume, so a copy that was cut short needs another prefix."""

    def __init__(self, config: ClusterConfig, prefix: str, feeds: Iterable[str]) -> None:
        self._cluster = cluster = Cluster(config.require_kafka(), _settings(config, prefix), config.schema_registry)
        self._headers = {feed: self._prepare(feed) for feed in feeds}
        self._values = LastValues(cluster.decoder.decode)
        self._changed: set[tuple[Channel, str, bytes]] = set()
        self._checkpoints: dict[Channel, Checkpoint] = {}
        self._commit_time = time.monotonic()
        self.count = self._committed_count = 0
        self._writer = RecordWriter(cluster.kafka)

    def write(self, record: Record) -> None:
        channel, key = Channel(record.feed, record.channel), record.key.encode()
        fields = record.value
        if fields.get("detail") == ANSWERS_KEPT:  # That is not true of the copy, whose readers must be warned.
            fields = fields | {"detail": ""}
        value = self._encode(record.feed, record.topic, record.schema, fields)
        self._produce(channel, record.topic, key, value)
        checkpoint = self._checkpoints.setdefault(channel, Checkpoint(record.channel, state="LIVE", owner="replay"))
        place = place_of(record.position, MESSAGE)
        if (checkpoint.trading_date, checkpoint.session) != record.position[:2]:
            self._changed.update((channel, *stale) for stale in self._values.start_session(channel, place))
        checkpoint.trading_date, checkpoint.session, checkpoint.sequence = record.position
        if record.topic == FEED_EVENTS:
            checkpoint.sequence = max(checkpoint.sequence, record.value["last_sequence"] or 0)
        elif name := self._values.apply(record, RawRecord(place, -1, None, key, value, "")):
            self._changed.add((channel, name, key))
        self.count += 1
        if time.monotonic() - self._commit_time > _BUSY_INTERVAL_S:
            self.flush()

    def flush(self) -> None:
        """Write the last values and, once everything is acknowledged, the checkpoints, as the bridge does."""
        if self.count == self._committed_count and time.monotonic() - self._commit_time < _IDLE_INTERVAL_S:
            return
        for channel, name, key in self._changed:
            raw = self._values.table(channel, name).get(key)
            self._produce(channel, name + LATEST, key, raw and self._as_latest(channel.feed, name, raw.value))
        self._changed.clear()
        self._writer.flush()
        for channel, checkpoint in self._checkpoints.items():
            checkpoint.time_ns = time.time_ns()
            value = self._encode(channel.feed, CHECKPOINTS, full_name(CHECKPOINT_SCHEMA), vars(checkpoint))
            self._produce(channel, CHECKPOINTS, b"%d" % checkpoint.channel, value)
        self._writer.flush()
        self._commit_time, self._committed_count = time.monotonic(), self.count

    def _prepare(self, feed: str) -> Headers:
        names, existing = self._cluster.names(feed), self._cluster.metadata.topics
        topics = [topic for topic in map(names.topic, topics_of(names.feed)) if topic in existing]
        with self._cluster.log_reader(feed) as log:
            spans = log.spans([(topic, partition) for topic in topics for partition in existing[topic].partitions])
        if any(span.stop for span in spans.values()):
            raise InputError(f"the prefix {names.prefix} already holds {feed}: replay into a new one")
        return self._cluster.prepare(feed)

    def _encode(self, feed: str, name: str, schema: str, fields: dict[str, Any]) -> bytes:
        if (header := self._headers[feed].get((name, schema))) is None:
            raise BridgeError(f"this release cannot copy a {schema} record: use the release that wrote it")
        return self._cluster.decoder.codec(header).encode(header, fields)

    def _as_latest(self, feed: str, name: str, value: bytes) -> bytes:
        schema = full_name(topics_of(FEEDS[feed])[name].schemas[0])
        return self._headers[feed][name + LATEST, schema] + value[len(header_of(value)) :]

    def _produce(self, channel: Channel, name: str, key: bytes, value: bytes | None) -> None:
        names = self._cluster.names(channel.feed)
        partition = channel.number - 1 if name == CHECKPOINTS else names.partition(channel.number)
        self._writer.write(names.topic(name), key, value, partition=partition)


def _settings(config: ClusterConfig, prefix: str) -> TopicSettings:
    try:
        return config.topics.model_copy(update={"prefix": checked_prefix(prefix)})
    except Problem as problem:
        raise InputError(f"--into: {problem}") from None
