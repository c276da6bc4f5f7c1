"""The one way to read Kafka: a consumer of assigned partitions, with its rules for errors and for stalls.

A committed reader is told that a partition ends where its oldest open transaction begins. The true end is the
high watermark, which only an uncommitted request is given. Offsets have holes, and a log may end in a commit marker,
so the last record does not show where the end is either.
"""

import time
from collections.abc import Collection, Generator, Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, Message, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from bridge.config import KafkaSettings
from bridge.errors import BridgeError, RetentionError
from bridge.kafka import clients

Partition = tuple[str, int]
Spans = dict[Partition, range]

# An answer that takes over a minute is dropped and asked for again, so a larger one could starve a slow link for ever.
_FETCH_BYTES = 2 << 20
# A broker looks for timed-out transactions every 10 s by default, so one can stay open that long past its timeout.
STALL_MARGIN_S = 15.0
_SLOW_BROKER_PATIENCE = 10  # How many stall timeouts a broker is given to deliver records that it says it has.

_DELETED_OFFSET = (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE)
_LASTING = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError._UNKNOWN_PARTITION,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError._BAD_COMPRESSION,
    KafkaError._BAD_MSG,
    KafkaError._NOT_IMPLEMENTED,
)


def is_lasting(error: KafkaError) -> bool:
    """Whether waiting cannot mend a consumer's error. librdkafka retries after any other."""
    return error.fatal() or error.code() in _LASTING


def partition_of(message: Message) -> Partition:
    return message.topic() or "", message.partition() or 0


def end_offsets(
    admin: AdminClient, partitions: Collection[Partition], timeout_s: float, *, committed: bool = False
) -> dict[Partition, int]:
    """Each partition's true end or, if `committed`, the end that a committed reader can reach now."""
    return _list_offsets(admin, partitions, OffsetSpec.latest(), timeout_s, committed=committed)


def offset_spans(
    admin: AdminClient, partitions: Collection[Partition], timeout_s: float, *, committed: bool = False
) -> Spans:
    """Each partition's offsets, from the first that retention has kept to the end that `end_offsets` gives."""
    starts = _list_offsets(admin, partitions, OffsetSpec.earliest(), timeout_s, committed=False)
    ends = end_offsets(admin, partitions, timeout_s, committed=committed)
    return {partition: range(starts[partition], ends[partition]) for partition in partitions}


def _list_offsets(
    admin: AdminClient, partitions: Collection[Partition], spec: Any, timeout_s: float, *, committed: bool
) -> dict[Partition, int]:
    deadline = time.monotonic() + timeout_s
    isolation = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
    while partitions:
        request = {TopicPartition(*partition): spec for partition in partitions}
        answers = admin.list_offsets(request, isolation_level=isolation, request_timeout=timeout_s)
        try:
            found = {(asked.topic, asked.partition): answer.result().offset for asked, answer in answers.items()}
            # A request that times out gives a negative offset and no error, which would pass for an empty partition.
            if min(found.values()) >= 0:
                return found
            cause = "the broker does not answer"
        except KafkaException as error:  # A new or moved partition has no leader for a moment.
            cause = clients.describe(error)
        if time.monotonic() > deadline:
            raise BridgeError(f"cannot find the offsets of {min(partitions)[0]}: {cause}")
        time.sleep(0.1)
        clients.find_leaders(admin, {topic for topic, _ in partitions})
    return {}


class LogReader(AbstractContextManager["LogReader"]):
    """Reads partitions without joining `group`. It is not for two threads at once, and must be closed after use.

    `read` serves whoever knows where to stop. Whoever follows a log calls `assign` and `poll` instead.
    An offset that retention has deleted is passed over if `skip_deleted`, and is a `RetentionError` if not.
    """

    def __init__(
        self,
        kafka: KafkaSettings,
        admin: AdminClient,
        group: str,
        *,
        committed: bool = True,
        skip_deleted: bool = True,
        partition_fetch_bytes: int = 1 << 20,
    ) -> None:
        largest_message = kafka.properties.get("message.max.bytes", "")  # librdkafka refuses a smaller fetch.
        defaults = {
            "fetch.wait.max.ms": 20,
            "fetch.queue.backoff.ms": 5,
            "queued.max.messages.kbytes": 16384,
            "fetch.max.bytes": max(_FETCH_BYTES, int(largest_message) if largest_message.isdecimal() else 0),
            "max.partition.fetch.bytes": partition_fetch_bytes,
        }
        self._consumer = clients.consumer(
            kafka,
            group,
            defaults,
            enable_partition_eof=True,
            auto_offset_reset="earliest" if skip_deleted else "error",
            isolation_level="read_committed" if committed else "read_uncommitted",
        )
        self._admin, self._committed = admin, committed
        self._assigned: dict[Partition, int] = {}  # The offset at which each started, or last reported its end.
        self._known_topics: set[str] = set()
        self._request_timeout_s = kafka.connect_timeout_ms / 1000
        self._stall_timeout_s = kafka.transaction_timeout_ms / 1000 + STALL_MARGIN_S
        # Only time spent waiting in `poll` counts towards a stall, so that a slow caller does not blame the broker.
        self._waited_s = 0.0
        self._timeouts_forgiven = 0

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._assigned.clear()
        self._consumer.close()

    def spans(self, partitions: Collection[Partition], *, committed: bool = False) -> Spans:
        """Each partition's `offset_spans`, as its present leader has them."""
        clients.find_leaders(self._admin, {topic for topic, _ in partitions})
        return offset_spans(self._admin, partitions, self._request_timeout_s, committed=committed)

    def read(self, spans: Mapping[Partition, range]) -> Generator[list[Message], None, None]:
        """The records in each span, in batches. A batch may run past its span's end.

        To give up on a partition early, `unassign` it between two batches.
        """
        self.assign({partition: span.start for partition, span in spans.items() if span})
        try:
            while self._assigned:
                messages, ends = self.poll(0.1)
                # A partition that is being written may never report its end, so its position counts too.
                reached = self._positions() if messages else ends
                self.unassign([partition for partition, offset in reached.items() if offset >= spans[partition].stop])
                if messages:
                    yield messages
                self.require_progress()
        finally:
            self.unassign(spans)

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        """Start to read these partitions too, each from its offset."""
        if offsets:
            topics = {topic for topic, _ in offsets}
            clients.find_leaders(self._consumer, topics - self._known_topics)
            self._known_topics |= topics
            self._consumer.incremental_assign([TopicPartition(*key, offset) for key, offset in offsets.items()])
            self._assigned |= offsets
            self._waited_s, self._timeouts_forgiven = 0.0, 0

    def unassign(self, partitions: Iterable[Partition]) -> None:
        if stopped := [partition for partition in partitions if self._assigned.pop(partition, None) is not None]:
            self._consumer.incremental_unassign([TopicPartition(*partition) for partition in stopped])

    def poll(self, timeout_s: float, limit: int = 5000) -> tuple[list[Message], dict[Partition, int]]:
        """The records that have arrived, and the offsets at which partitions have reported their end.

        It waits only for the first, since `consume` alone would wait out its timeout for a full batch.
        """
        began = time.monotonic()
        first = self._consumer.poll(timeout_s)
        messages = [] if first is None else [first, *self._consumer.consume(limit - 1, 0)]
        ends = {}
        if events := list(filter(Message.error, messages)):
            ends = {partition_of(event): event.offset() or 0 for event in events if _is_end(event)}
            messages = [message for message in messages if not message.error()]
            self._assigned |= {partition: ends[partition] for partition in ends.keys() & self._assigned.keys()}
        if messages or ends:
            self._waited_s, self._timeouts_forgiven = 0.0, 0
        else:
            self._waited_s += time.monotonic() - began
        return messages, ends

    def require_progress(self) -> None:
        """Raise if nothing has arrived for the stall timeout, unless the broker says that records are on their way.

        A slow link or a quota can hold back one answer for longer than that, and only the broker can tell.
        """
        if not self._assigned or self._waited_s < self._stall_timeout_s * (self._timeouts_forgiven + 1):
            return
        cause = "another producer holds a transaction open there (see kafka-transactions.sh)"
        try:
            ends = end_offsets(self._admin, self._assigned, self._request_timeout_s, committed=self._committed)
        except BridgeError:
            ends, cause = {}, "the broker is down, or cannot be reached"
        positions = self._positions()
        if unread := [partition for partition, end in ends.items() if end > positions[partition]]:
            self._timeouts_forgiven += 1
            if self._timeouts_forgiven < _SLOW_BROKER_PATIENCE:
                return
            cause = "the broker has more records, but the link is too slow for them or a quota throttles this client"
        topic, number = min(unread or self._assigned)
        raise BridgeError(f"cannot read {topic} partition {number} to its end in {self._waited_s:.0f} s: {cause}")

    def _positions(self) -> dict[Partition, int]:
        """The offset that each assigned partition has been read up to."""
        found = self._consumer.position([TopicPartition(*partition) for partition in self._assigned])
        return {key: max(known, one.offset) for (key, known), one in zip(self._assigned.items(), found, strict=True)}


def _is_end(event: Message) -> bool:
    """Whether a consumer's event says that a partition has been read to its end. Raises if it is a lasting error."""
    error = event.error()
    assert error is not None
    if error.code() in _DELETED_OFFSET:
        raise RetentionError(
            f"{event.topic()} partition {event.partition()} no longer has the next record to read: retention "
            "has deleted it, or the topic was made again. Start from a snapshot, or from the earliest record"
        )
    if is_lasting(error):
        raise BridgeError(f"cannot read {event.topic() or 'from Kafka'}: {error.str()}")
    return error.code() == KafkaError._PARTITION_EOF
