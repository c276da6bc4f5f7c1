"""Kafka messages as entries: just enough of each record to order and filter it, with the value still encoded.

A place is one integer that orders everything on a channel: the position, then a rank among the records that share it.
"""

from collections.abc import Mapping
from datetime import date
from operator import itemgetter
from typing import Any

from confluent_kafka import Message

from bridge import native
from bridge.client.reading.decoding import Readings, type_of
from bridge.client.types import Position
from bridge.errors import BridgeError
from bridge.records import own
from bridge.records.framing import header_of

# Place, offset, event time, key, value, and the topic's full name.
Entry = tuple[int, int, int | None, bytes, bytes, str]
# Topic, partition, channel, and entries whose places rise.
Run = tuple[str, int, int, list[Entry]]

MESSAGE, SECOND_RECORD, FEED_EVENT, AFTER_ALL = range(4)
BEGINNING, NEVER = -1, 1 << 160
PLACE = itemgetter(0)

_EPOCH = date(1970, 1, 1).toordinal()
_COMMON = tuple(type_of(field["type"], field["name"]) for field in own.COMMON_FIELDS[:5])


def place_of(position: tuple[date, int, int], rank: int) -> int:
    day, session, sequence = position
    return ((((day.toordinal() - _EPOCH) << 32) + session) << 66) + sequence * 4 + rank


def position_of(place: int) -> Position:
    place = max(place, 0)
    return Position(date.fromordinal((place >> 98) + _EPOCH), (place >> 66) % 2**32, (place >> 2) % 2**64)


def session_start(place: int) -> int:
    return place >> 66 << 66


def before(position: tuple[date, int, int]) -> int:
    """The place just before a message, and before the feed events that lead up to it."""
    return place_of(position, SECOND_RECORD) - 4


class Splitter:
    """`ranks` is by topic. Errors, tombstones and messages of other topics are passed on as they are."""

    def __init__(self, readings: Readings, ranks: Mapping[str, int]) -> None:
        self._readings = readings
        self._ranks = dict(ranks)
        self._headers: set[bytes] = set()

    def split(self, messages: list[Message]) -> list[Run | Message]:
        if not self._readings.compiled:
            return [self._run(message) for message in messages]
        try:
            runs = native.compiled.split_runs(messages, self._ranks, self._headers)
        except ValueError:  # The slow way finds which message it was.
            runs = messages
        return [run if isinstance(run, tuple) else self._run(run) for run in runs]

    def _run(self, message: Message) -> Run | Message:
        topic = message.topic() or ""
        if message.error() or topic not in self._ranks or message.value() is None:
            return message
        value, partition, offset = message.value() or b"", message.partition() or 0, message.offset() or 0
        try:
            reading = self._readings.of(value)
            record = reading.decode(value)
            channel, place = record["channel"], _place(record, self._ranks[topic])
        except (BridgeError, KeyError) as error:
            cause = f"the record has no field {error}" if isinstance(error, KeyError) else error
            raise BridgeError(f"{topic} partition {partition} offset {offset}: {cause}") from None
        if reading.type and reading.type.children[:5] == _COMMON:
            self._headers.add(header_of(value))
        entry = place, offset, record.get("event_time_ns"), message.key() or b"", value, topic
        return topic, partition, channel, [entry]


def _place(record: dict[str, Any], rank: int) -> int:
    sequence = record["after_sequence" if rank == FEED_EVENT else "sequence"]
    return place_of((record["trading_date"], record["session"], sequence), rank)
