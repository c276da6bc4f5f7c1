"""Kafka's messages as raw records: just enough of each is decoded to order and filter it.

A place is one integer that orders everything on a channel. From its highest bits down it holds the trading date, the
session (32 bits), the sequence (64 bits), and a rank (2 bits) that orders the records which share that position.
"""

from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from operator import attrgetter
from typing import NamedTuple

from confluent_kafka import Message

from bridge import native
from bridge.client.reading.decoding import ValueDecoder, type_of
from bridge.client.types import Position
from bridge.errors import BridgeError
from bridge.feeds import FEEDS
from bridge.kafka.reading import Partition, partition_of
from bridge.records import own
from bridge.records.framing import header_of
from bridge.records.schemas import FEED_EVENTS, topics_of

# The ranks. A checkpoint has the last one, since it covers every record at its position.
MESSAGE, SECOND_RECORD, FEED_EVENT, AFTER_ALL = range(4)
BEGINNING, NEVER = -1, 1 << 160  # The places before and after every record.
PLACE = attrgetter("place")

_EPOCH = date(1970, 1, 1).toordinal()
_COMMON = tuple(type_of(field["type"], field["name"]) for field in own.COMMON_FIELDS[:5])


class RawRecord(NamedTuple):
    """A record whose value is still encoded. The compiled `slice_messages` fills in the fields in this order."""

    place: int
    offset: int
    event_time_ns: int | None
    key: bytes
    value: bytes
    topic: str  # The full name, with the prefix and the feed.


class ChannelSlice(NamedTuple):
    """Records of one channel that stand next to each other in a partition, and whose places rise."""

    partition: Partition
    channel: int
    records: list[RawRecord]


def rank_of(feed: str, name: str) -> int:
    """The rank in the places of a topic's records."""
    spec = topics_of(FEEDS[feed]).get(name)
    return FEED_EVENT if name == FEED_EVENTS else SECOND_RECORD if spec and spec.repeats_positions else MESSAGE


def place_of(position: tuple[date, int, int], rank: int) -> int:
    day, session, sequence = position
    return ((((day.toordinal() - _EPOCH) << 32) + session) << 66) + sequence * 4 + rank


def position_of(place: int) -> Position:
    place = max(place, 0)
    return Position(date.fromordinal((place >> 98) + _EPOCH), (place >> 66) % 2**32, (place >> 2) % 2**64)


def position_text(place: int) -> str:
    """As the commands take it."""
    return "/".join(map(str, position_of(place)))


def session_start(place: int) -> int:
    return place >> 66 << 66


def session_end(place: int) -> int:
    return session_start(place) + (1 << 66) - 1


def day_span(day: date) -> range:
    """From just before a trading date's first place to its last."""
    start = place_of((day, 0, 0), MESSAGE)
    return range(start, start + (1 << 98) - 1)


class Slicer:
    """`ranks` gives the rank of each topic's records. Tombstones and other topics' messages pass unchanged."""

    def __init__(self, decoder: ValueDecoder, ranks: Mapping[str, int]) -> None:
        self._decoder = decoder
        self._ranks = dict(ranks)
        self._headers: set[bytes] = set()  # Of the schemas that are known to start with the common fields.

    def slices(self, messages: list[Message]) -> list[ChannelSlice | Message]:
        parts: list[ChannelSlice | Message] = list(messages)
        if self._decoder.compiled:
            with suppress(ValueError):  # A value is spoilt. Decoding each in turn finds which, and says so.
                parts = native.compiled.slice_messages(messages, self._ranks, self._headers, RawRecord, ChannelSlice)
        return [part if isinstance(part, ChannelSlice) else self._slice_of_one(part) for part in parts]

    def _slice_of_one(self, message: Message) -> ChannelSlice | Message:
        (topic, number), value, offset = partition_of(message), message.value(), message.offset() or 0
        if topic not in self._ranks or value is None:
            return message
        rank = self._ranks[topic]
        try:
            schema = self._decoder.for_value(value)
            record = schema.decode(value)
            sequence = record["after_sequence" if rank == FEED_EVENT else "sequence"]
            channel, place = record["channel"], place_of((record["trading_date"], record["session"], sequence), rank)
        except (BridgeError, KeyError) as error:
            cause = f"the record has no field {error}" if isinstance(error, KeyError) else error
            raise BridgeError(f"{topic} partition {number} offset {offset}: {cause}") from None
        if schema.type and schema.type.children[:5] == _COMMON:
            self._headers.add(header_of(value))
        raw = RawRecord(place, offset, record.get("event_time_ns"), message.key() or b"", value, topic)
        return ChannelSlice((topic, number), channel, [raw])
