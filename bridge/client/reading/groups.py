"""Sharing channels among the streams of a consumer group.

A merge needs all of a channel's topics in one place, so the group shares out the `checkpoints` partitions, of which
there is one a channel. The channel's cursor is stored as the metadata of that partition's offset.
"""

from collections.abc import Callable, Mapping

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from bridge.client.reading.cursors import Cursor, cursors_of, token_of
from bridge.client.reading.selection import Channel, Selection
from bridge.client.reading.source import Source
from bridge.errors import BridgeError, InputError
from bridge.kafka import clients
from bridge.records.schemas import CHECKPOINTS

# The channels are someone else's by now, and that stream goes on from the commit before.
_OVERTAKEN = (KafkaError.UNKNOWN_MEMBER_ID, KafkaError.ILLEGAL_GENERATION, KafkaError._ASSIGNMENT_LOST)


class Membership:
    """`leaving` is called from `poll`, before the channels go to others, with whether a commit can still be made."""

    def __init__(self, source: Source, selection: Selection, group: str, leaving: Callable[[bool], None]) -> None:
        if not group or group.startswith(f"{source.prefix}.bridge."):
            raise InputError(f"{group!r} cannot name a reader's group: it is empty, or the bridge's own")
        self._source, self._group, self._leaving = source, group, leaving
        self._channels = {source.partition(channel, CHECKPOINTS): channel for channel in selection.channels()}
        self._assigned: list[Channel] | None = None
        kafka = source.cluster.kafka
        self._timeout_s = kafka.connect_timeout_ms / 1000
        self._consumer = Consumer(
            clients.properties(
                kafka,
                {"heartbeat.interval.ms": kafka.session_timeout_ms // 7},
                group_id=group,
                session_timeout_ms=kafka.session_timeout_ms,
                partition_assignment_strategy="roundrobin",
                enable_auto_commit=False,
                enable_auto_offset_store=False,
            )
        )
        self._consumer.subscribe(
            sorted({topic for topic, _ in self._channels}),
            on_assign=self._on_assign,
            on_revoke=lambda *_: self._leaving(True),
            on_lost=lambda *_: self._leaving(False),
        )

    def close(self) -> None:
        self._leaving = lambda _: None
        self._consumer.close()

    def poll(self, timeout_s: float) -> list[Channel] | None:
        """This member's channels, when it has just been given them."""
        message = self._consumer.poll(timeout_s)
        error = None if message is None else message.error()
        if error and (error.fatal() or error.name().endswith(("AUTHORIZATION_FAILED", "GROUP_PROTOCOL", "_TIMEOUT"))):
            raise BridgeError(f"cannot join the group {self._group}: {error.str()}")
        assigned, self._assigned = self._assigned, None
        return assigned

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        consumer.assign(partitions)
        consumer.pause(partitions)  # They only stand for the channels.
        held = ((at.topic, at.partition) for at in partitions)
        self._assigned = [self._channels[partition] for partition in held if partition in self._channels]

    def stored(self, channels: list[Channel]) -> dict[Channel, Cursor]:
        partitions = [TopicPartition(*self._source.partition(channel, CHECKPOINTS)) for channel in channels]
        try:
            found = self._consumer.committed(partitions, self._timeout_s) if partitions else []
        except KafkaException as error:
            raise BridgeError(f"cannot read the offsets of group {self._group}: {clients.describe(error)}") from None
        cursors: dict[Channel, Cursor] = {}
        for at in found:
            if at.error:
                raise BridgeError(f"cannot read the offsets of group {self._group}: {at.error.str()}")
            cursors |= cursors_of(self._source.prefix, at.metadata) if at.metadata else {}
        return cursors

    def commit(self, cursors: Mapping[Channel, Cursor]) -> None:
        partitions = {channel: self._source.partition(channel, CHECKPOINTS) for channel in cursors}
        ends = self._source.committed_ends(partitions.values())  # So that lag monitors raise no false alarm.
        offsets = [
            TopicPartition(*partition, ends[partition], token_of(self._source.prefix, {channel: cursors[channel]}))
            for channel, partition in partitions.items()
        ]
        try:
            answers = self._consumer.commit(offsets=offsets, asynchronous=False) if offsets else []
            if failed := [at.error for at in answers if at.error]:
                raise KafkaException(failed[0])
        except KafkaException as error:
            cause = "its channels have moved on" if error.args[0].code() in _OVERTAKEN else clients.describe(error)
            raise BridgeError(f"cannot commit for the group {self._group}: {cause}") from None
