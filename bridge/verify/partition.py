"""Kafka's records of one partition number, handed to the audits of the channels that write there."""

from collections.abc import Iterable, Mapping
from typing import Any

from confluent_kafka import Message

from bridge.errors import BridgeError
from bridge.records.framing import Decoder, header_of
from bridge.records.names import Names, channel_of
from bridge.records.schemas import FEED_EVENTS, LATEST, full_name, topics_of
from bridge.verify.channel import ChannelAudit, TopicAudit
from bridge.verify.report import Finding

_POSITION_FIELDS = ["channel", "trading_date", "session", "sequence"]


class _ForeignError(Exception):
    """The bridge cannot have written this record."""


class PartitionAudit:
    """A record is young if its Kafka timestamp is `young_ms` or later, so that retention by age must have spared it."""

    def __init__(
        self, names: Names, decoder: Decoder, partition: int, channels: Mapping[int, ChannelAudit], young_ms: int | None
    ) -> None:
        self.channels = channels
        self.has_aged = False  # Whether any record has been seen that is not young.
        self._names, self._decoder, self._partition, self._young_ms = names, decoder, partition, young_ms
        self._specs = {names.topic(name): spec for name, spec in topics_of(names.feed).items()}
        self._audits: dict[tuple[str, bytes], tuple[ChannelAudit, TopicAudit] | None] = {}
        self._known: set[tuple[str, bytes]] = set()  # The headers that have been checked, each with its topic.

    def take(self, topic: str, messages: Iterable[Message]) -> None:
        name = self._specs[topic].name
        take = self._last_value if name.endswith(LATEST) else self._event if name == FEED_EVENTS else self._message
        for message in messages:
            try:
                take(topic, message)
            except _ForeignError as error:
                detail = f"partition {self._partition} offset {message.offset()} {error}"
                next(iter(self.channels.values())).report.add(Finding("foreign_record", detail, topic))

    def _message(self, topic: str, message: Message) -> None:
        """For speed, only the sequence is decoded.

        It follows the header and three variable-length integers: the channel, the date and the session. Those bytes
        are the same for a whole session, so they serve as the key under which its audit is found.
        """
        value = message.value() or b""
        try:
            index = 5 if value[0] == 0 else 10
            for _ in range(3):
                while value[index] & 0x80:
                    index += 1
                index += 1
            audit_key = topic, value[:index]
            sequence = shift = 0
            while (byte := value[index]) & 0x80:
                sequence |= (byte & 0x7F) << shift
                shift += 7
                index += 1
        except IndexError:
            raise _ForeignError("is too short to hold a position") from None
        sequence |= byte << shift
        # Avro doubles an integer, and keeps its sign in the lowest bit.
        if sequence & 1 or not 0 < sequence < 2**63:
            raise _ForeignError("has no valid sequence")
        try:
            found = self._audits[audit_key]
        except KeyError:
            found = self._audits[audit_key] = self._new_audit(topic, value)
        if found:
            channel, audit = found
            try:
                audit.add(sequence >> 1, message.key() or b"", value)
            except BridgeError as error:
                raise _ForeignError(f"cannot be read: {error}") from None
            if self._young_ms is not None and self._is_young(message):
                channel.first_young = min(channel.first_young, (*audit.session.id, sequence >> 1))

    def _is_young(self, message: Message) -> bool:
        young = message.timestamp()[1] >= (self._young_ms or 0)
        self.has_aged |= not young
        return young

    def _new_audit(self, topic: str, value: bytes) -> tuple[ChannelAudit, TopicAudit] | None:
        record = self._decode(topic, value)
        if list(record)[:4] != _POSITION_FIELDS:
            raise _ForeignError("does not start with a position")
        channel = self._channel(record["channel"])
        session = record["trading_date"], record["session"]
        return (channel, channel.topic_audit(self._specs[topic].name, session)) if channel else None

    def _event(self, topic: str, message: Message) -> None:
        event = self._decode(topic, message.value() or b"")
        self._is_young(message)
        if channel := self._channel(event["channel"]):
            channel.note_event(event)

    def _last_value(self, topic: str, message: Message) -> None:
        key, value = message.key() or b"", message.value()
        try:
            channel = self._channel(channel_of(key))
        except ValueError:
            raise _ForeignError("has a key that names no channel") from None
        if channel:
            if value is not None and (topic, value[: 5 if value[:1] == b"\0" else 10]) not in self._known:
                self._decode(topic, value)
            channel.latest[self._specs[topic].name.removesuffix(LATEST)].stored[key] = value

    def _channel(self, number: int) -> ChannelAudit | None:
        """Returns None for a channel that belongs in this partition, but is not being audited."""
        if not 1 <= number <= self._names.feed.channels or self._names.partition(number) != self._partition:
            raise _ForeignError(f"is of channel {number}, which does not write there")
        return self.channels.get(number)

    def _decode(self, topic: str, value: bytes) -> dict[str, Any]:
        try:
            header = header_of(value)
        except BridgeError:
            raise _ForeignError("is in neither Avro framing") from None
        codec = self._decoder.codec(header)  # A schema that cannot be had stops the audit: it proves nothing.
        if codec.name not in map(full_name, self._specs[topic].schemas):
            raise _ForeignError(f"is a {codec.name} record")
        try:
            record = codec.decode(value)
        except BridgeError:
            raise _ForeignError(f"is no whole {codec.name} record") from None
        self._known.add((topic, header))
        return record
