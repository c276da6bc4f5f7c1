"""Last values as a reader holds them, brought up to date by the same rule as the bridge's. No I/O."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

from bridge.client.reading.raw import RawRecord, session_start
from bridge.client.reading.selection import Channel
from bridge.client.types import Record
from bridge.feeds import FEEDS
from bridge.feeds.table import Message


@cache
def last_value_messages(feed: str) -> dict[str, Message]:
    """The feed's messages that change last values, by the name of their event topic."""
    return {message.topic.name: message for message in FEEDS[feed].messages if message.last_value_topic}


class LastValues:
    """The values are kept encoded, since a million dictionaries would take gigabytes."""

    def __init__(self, decode: Callable[[bytes], dict[str, Any]]) -> None:
        self._decode = decode
        self._tables: dict[Channel, dict[str, dict[bytes, RawRecord]]] = {}

    def table(self, channel: Channel, name: str) -> dict[bytes, RawRecord]:
        return self._tables.setdefault(channel, {}).setdefault(name, {})

    def tables(self) -> Iterator[tuple[Channel, str, dict[bytes, RawRecord]]]:
        for channel in sorted(self._tables):
            yield from ((channel, name, table) for name, table in sorted(self._tables[channel].items()))

    def is_newer(self, channel: Channel, name: str, raw: RawRecord) -> bool:
        held = self.table(channel, name).get(raw.key)
        return held is None or held.place < raw.place

    def apply(self, record: Record, raw: RawRecord) -> str | None:
        """Returns the topic whose last value the event changed, if it changed one."""
        message = last_value_messages(record.feed).get(record.topic)
        if message is None or (name := message.last_value_topic) is None:
            return None
        table = self.table(Channel(record.feed, record.channel), name)
        held = table.get(raw.key)
        is_newer = held is not None and held.place >= raw.place
        action = message.last_value_action(
            record.value, lambda: self._decode(held.value) if held else {}, held_is_newer=is_newer
        )
        if action == "replace":
            table[raw.key] = raw
        elif action == "delete":
            del table[raw.key]
        return None if action == "keep" else name

    def start_session(self, channel: Channel, place: int) -> list[tuple[str, bytes]]:
        """Forget the values of earlier sessions, and return their topics and keys."""
        start, tables = session_start(place), self._tables.get(channel, {})
        stale = [(name, key) for name, table in tables.items() for key, raw in table.items() if raw.place < start]
        for name, key in stale:
            del tables[name][key]
        return stale
