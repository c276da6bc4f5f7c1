"""Kafka's records of one partition number, handed to the audits of the channels that write there."""

from collections.abc import Iterable, Mapping
from typing import Any

from confluent_kafka import Message

from bridge.errors import BridgeError
from bridge.records.framing import Decoder, header_of
from bridge.records.names import Names, channel_of
from bridge.records.schemas import FEED_EVENTS, LATEST, full_name, topics_of
from bridge.verify.channel import ChannelAudit, Lane
from bridge.verify.report import Finding

_POSITION_FIELDS = ["channel", "trading_date", "session", "sequence"]


class _ForeignError(Exception):
    """The bridge cannot have written this record."""


class PartitionAudit:
    """`young_ms` is the Kafka timestamp from which retention by age spares a record, if that is known."""

    def __init__(
        self, names: Names, decoder: Decoder, partition: int, channels: Mapping[int, ChannelAudit], young_ms: int | None
    ) -> None:
        self.channels = channels
        self.has_aged = False  # Whether any record is older than that.
        self._names, self._decoder, self._partition, self._young_ms = names, decoder, partition, young_ms
        self._specs = {names.topic(name): spec for name, spec in topics_of(names.feed).items()}
        self._lanes: dict[tuple[str, bytes], tuple[ChannelAudit, Lane] | None] = {}
        self._known: set[tuple[str, bytes]] = set()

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
        """Only the position is decoded. The bytes before the sequence stand for the channel and the session."""
        value = message.value() or b""
        try:
            at = 5 if value[0] == 0 else 10
            for _ in range(3):
                while value[at] & 0x80:
                    at += 1
                at += 1
            lane_id = topic, value[:at]
            sequence = shift = 0
            while (byte := value[at]) & 0x80:
                sequence |= (byte & 0x7F) << shift
                shift += 7
                at += 1
        except IndexError:
            raise _ForeignError("is too short to hold a position") from None
        sequence |= byte << shift
        if sequence & 1 or not 0 < sequence < 2**63:
            raise _ForeignError("has no valid sequence")
        try:
            found = self._lanes[lane_id]
        except KeyError:
            found = self._lanes[lane_id] = self._new_lane(topic, value)
        if found:
            channel, lane = found
            try:
                lane.add(sequence >> 1, message.key() or b"", value)
            except BridgeError as error:
                raise _ForeignError(f"cannot be read: {error}") from None
            if self._young_ms is not None and self._is_young(message):
                channel.first_young = min(channel.first_young, (*lane.session.id, sequence >> 1))

    def _is_young(self, message: Message) -> bool:
        young = message.timestamp()[1] >= (self._young_ms or 0)
        self.has_aged |= not young
        return young

    def _new_lane(self, topic: str, value: bytes) -> tuple[ChannelAudit, Lane] | None:
        record = self._decode(topic, value)
        if list(record)[:4] != _POSITION_FIELDS:
            raise _ForeignError("does not start with a position")
        channel = self._channel(record["channel"])
        session = record["trading_date"], record["session"]
        return (channel, channel.lane(self._specs[topic].name, session)) if channel else None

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
        """None for a channel that belongs here, but is not being audited."""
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
