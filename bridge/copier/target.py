"""The prefix that a replay is written to.

Each checkpoint has headers that name the range and hold the source's token, and it is committed with all that it
covers. So the same command goes on from where an earlier one was cut.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from bridge.client.last_values import topics_with_last_values
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.latest import read_last_values
from bridge.client.reading.raw import MESSAGE, NEVER, RawRecord, place_of
from bridge.client.reading.selection import Channel, Selection
from bridge.client.types import LOSS_KINDS, Record
from bridge.errors import BridgeError, InputError
from bridge.feeds import FEEDS
from bridge.kafka.cluster import Cluster
from bridge.kafka.restore import checkpoint_in, last_checkpoint_messages
from bridge.kafka.writing import RecordWriter, TransactionsDeniedError
from bridge.records.checkpoint import CHECKPOINT_SCHEMA, Checkpoint
from bridge.records.framing import header_of
from bridge.records.schemas import ANSWERS_KEPT, CHECKPOINTS, FEED_EVENTS, LATEST, REFRESHES, full_name, topics_of

_RANGE, _TOKEN = "replay-range", "replay-token"


class Target:
    """It must lack the selection's feeds, or hold a copy of the same `range_id`. `tokens` then has its places."""

    def __init__(self, cluster: Cluster, selection: Selection, range_id: str, tell: Callable[[str], None]) -> None:
        self._cluster, self._range_id = cluster, range_id.encode()
        self._checkpoints: dict[Channel, Checkpoint] = {}
        self.tokens: dict[Channel, str] = {}
        self._writer = _writer_for(cluster, min(selection.topics), tell)  # An earlier run is fenced before the look.
        for feed in selection.topics:
            self._take_over(feed)
        self._headers = {feed: cluster.prepare(feed) for feed in selection.topics}
        names = {feed: topics_with_last_values(feed) for feed in selection.topics}
        self._values = read_last_values(Catalog(cluster), names, self._checkpoints)
        self._changed: set[tuple[Channel, str, bytes]] = set()

    def write(self, record: Record) -> None:
        """A record whose source is REFRESH goes where the bridge puts a refresh's answers."""
        channel = Channel(record.feed, record.channel)
        if record.topic == FEED_EVENTS and channel in self._checkpoints:
            record = _beyond(record, self._checkpoints[channel])
            if (record.value["last_sequence"] or NEVER) < (record.value["first_sequence"] or 0):
                return
        key, fields = record.key.encode(), record.value
        headers, place = self._headers[record.feed], place_of(record.position, MESSAGE)
        if fields.get("detail") == ANSWERS_KEPT and not any(name == REFRESHES for name, _ in headers):
            fields = fields | {"detail": ""}  # The copy's readers must be warned.
        value = self._encode(record.feed, record.topic, record.schema, fields)
        if fields.get("source") != "REFRESH":
            self._produce(channel, record.topic, key, value)
            self._move_checkpoint(channel, record)
        elif header := headers.get((REFRESHES, record.schema)):
            self._produce(channel, REFRESHES, key, header + value[len(header_of(value)) :])
        raw = RawRecord(place, -1, None, key, value, "")
        if fields.get("source") == "REFRESH" and self._values.is_newer(channel, record.topic, raw):
            self._values.table(channel, record.topic)[key] = raw
            self._changed.add((channel, record.topic, key))
        elif name := self._values.apply(record, raw):
            self._changed.add((channel, name, key))

    def commit(self, token_of: Callable[[Channel], str]) -> None:
        """The last values and, once everything is acknowledged, the checkpoints, as the bridge writes them."""
        for channel, name, key in self._changed:
            raw = self._values.table(channel, name).get(key)
            self._produce(channel, name + LATEST, key, raw and self._as_latest(channel.feed, name, raw.value))
        self._changed.clear()
        self._writer.flush()
        for channel, checkpoint in self._checkpoints.items():
            checkpoint.time_ns = time.time_ns()
            value = self._encode(channel.feed, CHECKPOINTS, full_name(CHECKPOINT_SCHEMA), vars(checkpoint))
            headers = {_RANGE: self._range_id, _TOKEN: token_of(channel)}
            self._produce(channel, CHECKPOINTS, b"%d" % channel.number, value, headers=headers)
        self._writer.commit()

    def _take_over(self, feed: str) -> None:
        cluster, names = self._cluster, self._cluster.names(feed)
        existing = cluster.metadata.topics
        topics = [topic for topic in map(names.topic, topics_of(names.feed)) if topic in existing]
        numbers = list(range(1, names.feed.channels + 1)) if names.topic(CHECKPOINTS) in topics else []
        with cluster.log_reader(feed) as log:
            messages = last_checkpoint_messages(log, names, numbers)
            spans = log.spans([(topic, partition) for topic in topics for partition in existing[topic].partitions])
            is_foreign = not messages and any(log.read(spans))  # An aborted transaction leaves offsets, but no record.
        for number, message in messages.items():
            headers: Mapping[str, Any] = dict(message.headers() or ())
            is_foreign |= headers.get(_RANGE) != self._range_id
            self._checkpoints[Channel(feed, number)] = checkpoint_in(message, cluster.decoder)
            self.tokens[Channel(feed, number)] = headers.get(_TOKEN, b"").decode()
        if is_foreign:
            raise InputError(
                f"the prefix {names.prefix} already holds {feed}, and not this range: replay into a new one"
            )

    def _move_checkpoint(self, channel: Channel, record: Record) -> None:
        checkpoint = self._checkpoints.setdefault(channel, Checkpoint(channel.number, state="LIVE", owner="replay"))
        if (checkpoint.trading_date, checkpoint.session) != record.position[:2]:
            stale = self._values.start_session(channel, place_of(record.position, MESSAGE))
            self._changed.update((channel, *one) for one in stale)
        checkpoint.trading_date, checkpoint.session, checkpoint.sequence = record.position
        if record.topic == FEED_EVENTS:
            checkpoint.sequence = max(checkpoint.sequence, record.value["last_sequence"] or 0)

    def _encode(self, feed: str, name: str, schema: str, fields: dict[str, Any]) -> bytes:
        if (header := self._headers[feed].get((name, schema))) is None:
            raise BridgeError(f"this release cannot copy a {schema} record: use the release that wrote it")
        return self._cluster.decoder.codec(header).encode(header, fields)

    def _as_latest(self, feed: str, name: str, value: bytes) -> bytes:
        schema = full_name(topics_of(FEEDS[feed])[name].schemas[0])
        return self._headers[feed][name + LATEST, schema] + value[len(header_of(value)) :]

    def _produce(self, channel: Channel, name: str, key: bytes, value: bytes | None, **options: Any) -> None:
        names = self._cluster.names(channel.feed)
        partition = channel.number - 1 if name == CHECKPOINTS else names.partition(channel.number)
        self._writer.write(names.topic(name), key, value, partition=partition, **options)


def _beyond(event: Record, checkpoint: Checkpoint) -> Record:
    """A range that starts inside a loss brings its event, of which only the rest is still to be declared."""
    if event.position >= checkpoint.position or event.value["kind"] not in LOSS_KINDS:
        return event
    rest = {"first_sequence": checkpoint.sequence + 1, "after_sequence": checkpoint.sequence}
    return replace(event, value=event.value | rest)


def _writer_for(cluster: Cluster, feed: str, tell: Callable[[str], None]) -> RecordWriter:
    """An access list that was made for an earlier release allows no transactional id."""
    try:
        return RecordWriter(cluster.kafka, transactional_id=f"{cluster.names(feed).group}.replay")
    except TransactionsDeniedError as error:
        tell(f"{error}, so a copy that is cut and resumed may repeat records")
        return RecordWriter(cluster.kafka)
