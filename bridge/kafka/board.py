"""The board on which a feed's instances leave word for each other.

It is the committed offsets of a consumer group that has no members. Each partition of the `checkpoints` topic is a
slot, and an offset's metadata is the note in it. So it needs no new topic, and no right that the bridge lacked before.

A consumer does the work. The admin client's calls for a group's offsets or members would be simpler, but librdkafka
aborts the whole process if the coordinator goes away during one.
"""

from contextlib import AbstractContextManager

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from bridge.config import KafkaSettings
from bridge.errors import BridgeError
from bridge.kafka import clients
from bridge.records.names import Names
from bridge.records.schemas import CHECKPOINTS
from bridge.threads import on_a_thread

_TIMEOUT_S = 3
_FORBIDDEN = (
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.OFFSET_METADATA_TOO_LARGE,
)


class ForbiddenBoardError(BridgeError):
    """Waiting will not help."""


class Board(AbstractContextManager["Board"]):
    """For one thread at a time."""

    def __init__(self, kafka: KafkaSettings, names: Names) -> None:
        self.slots = names.feed.channels
        self._kafka, self._group, self._topic = kafka, names.board, names.topic(CHECKPOINTS)
        self._errors: list[KafkaError] = []  # Of writes, and of the search for the coordinator.
        self._refusal: KafkaError | None = None  # librdkafka tells of one only once, and after that reads time out.
        self._consumer = self._new_consumer()

    def __exit__(self, *exception: object) -> None:
        self._consumer.close()

    def read(self) -> dict[int, str]:
        """The note in each slot that has one. Raises `BridgeError` within seconds, and also if writes are forbidden."""
        slots, found, consumer = [TopicPartition(self._topic, slot) for slot in range(self.slots)], [], self._consumer
        reading = on_a_thread(lambda: consumer.committed(slots, _TIMEOUT_S))
        try:
            found = reading.result(_TIMEOUT_S + 2)
            failures = [one.error for one in found if one.error]
        except TimeoutError:  # librdkafka waits by wall time, so after the clock is set back it may sleep that long.
            self._consumer = self._new_consumer()
            reading.add_done_callback(lambda _: consumer.close())
            raise BridgeError(f"group {self._group} does not answer") from None
        except KafkaException as error:
            failures = [error.args[0]]
        events = (event.error() for event in self._consumer.consume(100, 0))
        errors, self._errors = [*failures, *self._errors, *filter(None, events)], []
        standing = self._refusal if failures else None
        self._refusal = next((error for error in errors if error.code() in _FORBIDDEN), standing)
        if self._refusal:
            raise ForbiddenBoardError(f"cannot use group {self._group}: {self._refusal.str()}")
        if failures:
            raise BridgeError(f"cannot read group {self._group}: {failures[0].str()}")
        return {one.partition: one.metadata for one in found if one.metadata}

    def write(self, notes: dict[int, str], *, wait: bool = False) -> None:
        """An empty note clears its slot. The `wait` lasts as long as Kafka is away, up to the session timeout."""
        offsets = [TopicPartition(self._topic, slot, 0, note) for slot, note in notes.items()]
        try:
            self._consumer.commit(offsets=offsets, asynchronous=not wait)  # type: ignore[call-overload]
        except KafkaException as error:
            raise BridgeError(f"cannot write to group {self._group}: {clients.describe(error)}") from None

    def _new_consumer(self) -> Consumer:
        defaults = {"coordinator.query.interval.ms": 1000, "log_level": 0, "on_commit": self._note_written}
        return clients.consumer(self._kafka, self._group, defaults)

    def _note_written(self, error: KafkaError | None, offsets: list[TopicPartition]) -> None:
        self._errors += filter(None, (error, *(one.error for one in offsets)))
