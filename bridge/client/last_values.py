"""The rules by which events add up to last values: the bridge's own, from the same tables. No I/O.

A value may be ahead of the events that are applied to it, and then stays until they have passed it.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

from bridge.client.reading.entries import Entry, session_start
from bridge.client.reading.selection import Channel
from bridge.client.types import Record
from bridge.feeds import FEEDS
from bridge.feeds.table import Amends


@cache
def kept_in(feed: str) -> dict[str, tuple[str, Amends | None]]:
    """For each event topic that changes last values: the topic that they belong to, and on what condition."""
    messages = [message for message in FEEDS[feed].messages if message.amends or message.topic.latest]
    return {m.topic.name: (m.amends.topic if m.amends else m.topic.name, m.amends) for m in messages}


class LastValues:
    """Values stay encoded, since a million dictionaries would take gigabytes."""

    def __init__(self, decode: Callable[[bytes], dict[str, Any]]) -> None:
        self._decode = decode
        self._tables: dict[Channel, dict[str, dict[bytes, Entry]]] = {}

    def table(self, channel: Channel, name: str) -> dict[bytes, Entry]:
        return self._tables.setdefault(channel, {}).setdefault(name, {})

    def tables(self) -> Iterator[tuple[Channel, str, dict[bytes, Entry]]]:
        for channel in sorted(self._tables):
            yield from ((channel, name, table) for name, table in sorted(self._tables[channel].items()))

    def offer(self, channel: Channel, name: str, entry: Entry) -> bool:
        """Keep a value unless the one held is as new."""
        table = self.table(channel, name)
        if is_newer := entry[3] not in table or table[entry[3]][0] < entry[0]:
            table[entry[3]] = entry
        return is_newer

    def apply(self, record: Record, entry: Entry) -> str | None:
        """Returns the topic whose last value the event changed, if it changed one."""
        if record.topic not in kept_in(record.feed):
            return None
        name, amends = kept_in(record.feed)[record.topic]
        channel = record.feed, record.channel
        if amends and not (amends.new_if_zero and record.value[amends.new_if_zero] == 0):
            held = self.table(channel, name).get(entry[3])
            if not held or held[0] >= entry[0] or self._decode(held[4])[amends.match] != record.value[amends.match]:
                return None
            if amends.deletes:
                del self.table(channel, name)[entry[3]]
                return name
        return name if self.offer(channel, name, entry) else None

    def start_session(self, channel: Channel, place: int) -> list[tuple[str, bytes]]:
        """Forget the values of earlier sessions, and return their topics and keys."""
        start, tables = session_start(place), self._tables.get(channel, {})
        stale = [(name, key) for name, table in tables.items() for key, entry in table.items() if entry[0] < start]
        for name, key in stale:
            del tables[name][key]
        return stale
