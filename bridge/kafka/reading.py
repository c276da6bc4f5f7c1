"""Reading partitions to their true end.

A committed reader is told that a partition ends where its oldest open transaction begins. The true end is the
high watermark, which only an uncommitted reader is given. Offsets have holes, and a log may end in a marker.
"""

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, Message, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from bridge.config import KafkaSettings
from bridge.errors import BridgeError, InputError
from bridge.kafka import clients

Partition = tuple[str, int]


def list_offsets(
    admin: AdminClient,
    partitions: Collection[Partition],
    spec: Any,
    timeout_s: float,
    isolation: IsolationLevel = IsolationLevel.READ_UNCOMMITTED,
) -> dict[Partition, int]:
    deadline = time.monotonic() + timeout_s
    while partitions:
        request = {TopicPartition(*partition): spec for partition in partitions}
        answers = admin.list_offsets(request, isolation_level=isolation, request_timeout=timeout_s)
        try:
            return {(at.topic, at.partition): answer.result().offset for at, answer in answers.items()}
        except KafkaException as error:  # A new or moved partition has no leader for a moment.
            if time.monotonic() > deadline:
                cause = clients.describe(error)
                raise BridgeError(f"cannot find the offsets of {min(partitions)[0]}: {cause}") from None
            time.sleep(0.1)
            _find_leaders(admin, partitions, deadline)
    return {}


def _find_leaders(admin: AdminClient, partitions: Collection[Partition], deadline: float) -> None:
    """An admin client goes on using the leaders and epochs that it has cached, however often they are refused."""
    with suppress(KafkaException):
        for topic in {topic for topic, _ in partitions}:
            admin.list_topics(topic, timeout=max(0.1, deadline - time.monotonic()))


class LogReader:
    """Not for two threads at once. Close it after use."""

    def __init__(self, kafka: KafkaSettings, admin: AdminClient, group: str) -> None:
        self._admin = admin
        try:
            self._consumer = clients.reader(kafka, group)
        except KafkaException as error:
            raise InputError(f"kafka.properties: {clients.describe(error)}") from None
        self._known_topics: set[str] = set()
        self._request_timeout_s = kafka.connect_timeout_ms / 1000
        # The broker looks for timed-out transactions every 10 s by default.
        self._stall_timeout_s = kafka.transaction_timeout_ms / 1000 + 15

    def __enter__(self) -> "LogReader":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._consumer.close()

    def spans(self, partitions: Sequence[Partition]) -> dict[Partition, range]:
        """Each partition's offsets, from its first to its true end."""
        _find_leaders(self._admin, partitions, time.monotonic() + self._request_timeout_s)
        starts = list_offsets(self._admin, partitions, OffsetSpec.earliest(), self._request_timeout_s)
        ends = list_offsets(self._admin, partitions, OffsetSpec.latest(), self._request_timeout_s)
        return {partition: range(starts[partition], ends[partition]) for partition in partitions}

    def read(self, spans: Mapping[Partition, range]) -> Iterator[list[Message]]:
        """The committed records in each span, in batches. A batch may run past its span's end."""
        ends = {partition: span.stop for partition, span in spans.items() if span}
        for topic in {topic for topic, _ in ends} - self._known_topics:
            with suppress(KafkaException):  # Or librdkafka looks for its leaders on a timer, up to a second later.
                self._consumer.list_topics(topic, timeout=self._request_timeout_s)
            self._known_topics.add(topic)
        self._consumer.assign([TopicPartition(*partition, spans[partition].start) for partition in ends])
        progress_time = time.monotonic()
        try:
            while ends:
                unfinished, batch = set(ends), self._consumer.consume(5000, 0.02)
                records = [message for message in batch if not message.error()]
                if len(records) < len(batch):
                    self._note_errors([message for message in batch if message.error()], ends)
                # Traffic on a partition that is done with must not hide that another is stuck.
                progressed = any((message.topic(), message.partition()) in unfinished for message in records)
                if records:
                    self._note_positions(ends)
                    yield records
                if progressed:
                    progress_time = time.monotonic()
                elif ends and time.monotonic() - progress_time > self._stall_timeout_s:
                    topic, partition = next(iter(ends))
                    raise BridgeError(
                        f"cannot read {topic} partition {partition} to its end in {self._stall_timeout_s:.0f} s: the "
                        "broker is down, or another producer holds a transaction open there (see kafka-transactions.sh)"
                    )
        finally:
            self._consumer.unassign()

    def _note_errors(self, messages: list[Message], ends: dict[Partition, int]) -> None:
        for message in messages:
            error, partition = message.error(), (message.topic() or "", message.partition() or 0)
            assert error is not None
            if error.code() == KafkaError._PARTITION_EOF:
                if partition in ends and (message.offset() or 0) >= ends[partition]:
                    del ends[partition]
            elif error.fatal() or "AUTHORIZATION" in error.name():
                raise BridgeError(f"cannot read {partition[0]}: {error.str()}")

    def _note_positions(self, ends: dict[Partition, int]) -> None:
        """A partition that is being written may never report its end."""
        for at in self._consumer.position([TopicPartition(*partition) for partition in ends]):
            if at.offset >= ends[at.topic, at.partition]:
                del ends[at.topic, at.partition]
