"""The board on which a feed's instances leave word for each other.

It is the committed offsets of a consumer group that has no members. Each partition of the `checkpoints` topic is a
slot, and an offset's metadata is the note in it. So it needs no new topic, and no right that the bridge lacked before.
"""

from concurrent.futures import Future
from typing import TypeVar

from confluent_kafka import ConsumerGroupTopicPartitions, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

from bridge.errors import BridgeError
from bridge.kafka import clients
from bridge.kafka.ownership import CLIENT_ID_SUFFIX
from bridge.records.names import Names
from bridge.records.schemas import CHECKPOINTS

_T = TypeVar("_T")
_TIMEOUT_S = 3
_FORBIDDEN = (
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.OFFSET_METADATA_TOO_LARGE,
    KafkaError._UNSUPPORTED_FEATURE,
)


class ForbiddenBoardError(BridgeError):
    """Waiting will not help."""


class Board:
    """Each call takes a few seconds at most, and raises `BridgeError` if it fails."""

    def __init__(self, admin: AdminClient, names: Names) -> None:
        self.slots = names.feed.channels
        self._admin, self._names, self._topic = admin, names, names.topic(CHECKPOINTS)

    def read(self) -> dict[int, str]:
        """The note in each slot that has one."""
        request = ConsumerGroupTopicPartitions(self._names.board)
        answer = self._wait(self._admin.list_consumer_group_offsets([request], request_timeout=_TIMEOUT_S))
        return {
            one.partition: one.metadata for one in self._checked(answer) if one.topic == self._topic and one.metadata
        }

    def write(self, notes: dict[int, str]) -> None:
        """An empty note clears its slot."""
        offsets = [TopicPartition(self._topic, slot, 0, note) for slot, note in notes.items()]
        request = ConsumerGroupTopicPartitions(self._names.board, offsets)
        self._checked(self._wait(self._admin.alter_consumer_group_offsets([request], request_timeout=_TIMEOUT_S)))

    def has_older_members(self) -> bool:
        """Whether the feed's own group has a worker of a release that does not use the board."""
        group = self._wait(self._admin.describe_consumer_groups([self._names.group], request_timeout=_TIMEOUT_S))
        return any(not member.client_id.endswith(CLIENT_ID_SUFFIX) for member in group.members)

    def _wait(self, answers: dict[str, Future[_T]]) -> _T:
        (answer,) = answers.values()
        try:
            return answer.result(_TIMEOUT_S + 1)
        except TimeoutError:  # librdkafka's own timer is late after the clock is set back.
            raise BridgeError(f"group {self._names.board} does not answer") from None
        except KafkaException as error:
            raise self._failure(error) from None

    def _checked(self, answer: ConsumerGroupTopicPartitions) -> list[TopicPartition]:
        partitions: list[TopicPartition] = answer.topic_partitions or []
        if error := next((one.error for one in partitions if one.error), None):
            raise self._failure(KafkaException(error))
        return partitions

    def _failure(self, error: KafkaException) -> BridgeError:
        kind = ForbiddenBoardError if error.args[0].code() in _FORBIDDEN else BridgeError
        return kind(f"cannot use group {self._names.board}: {clients.describe(error)}")
