"""Sharing channels among the streams of a consumer group.

A merge needs all of a channel's topics in one place, so the group shares out the `checkpoints` partitions, of which
there is one a channel. The channel's cursor is stored as the metadata of that partition's offset.
"""

import logging
import threading
from collections.abc import Callable, Mapping
from functools import partial

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import Cursor, cursors_of, token_of
from bridge.client.reading.selection import Channel, Selection, numbers_by_feed
from bridge.errors import BridgeError, InputError
from bridge.kafka import clients
from bridge.kafka.reading import is_lasting
from bridge.records.schemas import CHECKPOINTS

# After these errors the channels are another member's, which goes on from the last commit that was made.
_OVERTAKEN = (KafkaError.UNKNOWN_MEMBER_ID, KafkaError.ILLEGAL_GENERATION, KafkaError._ASSIGNMENT_LOST)
_REFUSED = (
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.INCONSISTENT_GROUP_PROTOCOL,
    KafkaError.INVALID_SESSION_TIMEOUT,
)
_HASTY_CLOSE_S = 0.2
_NO_PLACE = (
    "group %s has no place on %s channels %s, and starts from %r: either it is new there, or its place has expired "
    "because it was stopped for longer than the broker's offsets.retention.minutes"
)


class GroupMember:
    """`leaving` is called from `poll`, before the channels go to others, with whether a commit can still be made."""

    def __init__(self, catalog: Catalog, selection: Selection, group: str, leaving: Callable[[bool], None]) -> None:
        if not group or group.startswith(f"{catalog.prefix}.bridge."):
            raise InputError(f"{group!r} cannot name a reader's group: it is empty, or the bridge's own")
        self._catalog, self._group, self._leaving = catalog, group, leaving
        self._start = selection.start
        self._channels = {catalog.partition(channel, CHECKPOINTS): channel for channel in selection.channels()}
        self._assigned: list[Channel] | None = None
        self._is_polling = False
        kafka = catalog.cluster.kafka
        self._consumer = clients.consumer(
            kafka,
            group,
            {"heartbeat.interval.ms": kafka.session_timeout_ms // 7},
            session_timeout_ms=kafka.session_timeout_ms,
            partition_assignment_strategy="roundrobin",
        )
        self._consumer.subscribe(
            sorted({topic for topic, _ in self._channels}),
            on_assign=self._on_assign,
            on_revoke=lambda *_: self._leaving(True),
            on_lost=lambda *_: self._leaving(False),
        )

    def close(self, *, hastily: bool) -> None:
        """Leaving the group waits for the broker. After an error or Ctrl-C, that goes on in the background."""
        self._leaving = lambda _: None
        closing = threading.Thread(target=self._consumer.close, name="kafka-close", daemon=True)
        closing.start()
        closing.join(_HASTY_CLOSE_S if hastily else None)

    def poll(self, timeout_s: float) -> list[Channel] | None:
        """This member's channels, when it has just been given them."""
        self._is_polling = True
        try:
            message = self._consumer.poll(timeout_s)
        finally:
            self._is_polling = False
        error = None if message is None else message.error()
        if error and (is_lasting(error) or error.code() in _REFUSED):
            raise BridgeError(f"cannot join the group {self._group}: {error.str()}")
        assigned, self._assigned = self._assigned, None
        return assigned

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        consumer.assign(partitions)
        consumer.pause(partitions)  # They only stand for the channels, whose records the stream reads by itself.
        held = ((one.topic, one.partition) for one in partitions)
        self._assigned = [self._channels[partition] for partition in held if partition in self._channels]

    def stored(self, channels: list[Channel]) -> dict[Channel, Cursor]:
        """The group's places. Kafka keeps no trace of one that has expired, so every absent one is logged."""
        partitions = [TopicPartition(*self._catalog.partition(channel, CHECKPOINTS)) for channel in channels]
        ask = partial(self._consumer.committed, partitions, self._catalog.cluster.request_timeout_s)
        try:
            found = _checked(clients.interruptibly(ask)) if partitions else []
        except KafkaException as error:
            raise BridgeError(f"cannot read the offsets of group {self._group}: {clients.describe(error)}") from None
        stored = (cursors_of(self._catalog.prefix, one.metadata) for one in found if one.metadata)
        places = {channel: cursor for cursors in stored for channel, cursor in cursors.items()}
        for feed, numbers in numbers_by_feed(channel for channel in channels if channel not in places).items():
            logging.getLogger("bridge.client").warning(_NO_PLACE, self._group, feed, numbers, self._start)
        return places

    def commit(self, cursors: Mapping[Channel, Cursor]) -> None:
        partitions = {channel: self._catalog.partition(channel, CHECKPOINTS) for channel in cursors}
        # The offsets mean nothing to the stream. They are the partitions' ends so that lag monitors raise no alarm.
        ends = self._catalog.end_offsets(partitions.values(), committed=True)
        offsets = [
            TopicPartition(*partition, ends[partition], token_of(self._catalog.prefix, {channel: cursors[channel]}))
            for channel, partition in partitions.items()
        ]

        def send() -> None:
            _checked(self._consumer.commit(offsets=offsets, asynchronous=False) if offsets else [])

        try:
            if self._is_polling:  # A consumer serves one thread at a time, and `poll` holds it for this one.
                send()
            else:
                clients.interruptibly(send)
        except KafkaException as error:
            cause = "its channels have moved on" if error.args[0].code() in _OVERTAKEN else clients.describe(error)
            raise BridgeError(f"cannot commit for the group {self._group}: {cause}") from None


def _checked(answers: list[TopicPartition]) -> list[TopicPartition]:
    if failed := [answer.error for answer in answers if answer.error]:
        raise KafkaException(failed[0])
    return answers
