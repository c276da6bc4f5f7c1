"""Last values as a reader holds them, brought up to date by the same rule as the bridge's. No I/O."""

from collections import defaultdict, deque
from collections.abc import Callable, Container, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

from bridge.client.reading.raw import RawRecord, session_start
from bridge.client.reading.selection import Channel, ChannelTopic
from bridge.client.types import Record
from bridge.feeds import FEEDS
from bridge.feeds.table import Message

_MOST_AHEAD = 1000  # For one channel and topic. Topics are only moments apart.


class _Event(NamedTuple):
    message: Message
    record: Record
    raw: RawRecord


@cache
def last_value_messages(feed: str) -> dict[str, Message]:
    """The feed's messages that change last values, by the name of their event topic."""
    return {message.topic.name: message for message in FEEDS[feed].messages if message.last_value_topic}


def topics_with_last_values(feed: str, among: Container[str] | None = None) -> list[str]:
    having = (name for name, message in last_value_messages(feed).items() if message.topic.latest)
    return [name for name in having if among is None or name in among]


def with_amendments(feed: str, names: Sequence[str]) -> tuple[str, ...]:
    """The topics to follow: a trade's last value, for one, is also changed by the cancels in another topic."""
    amending = [name for name, message in last_value_messages(feed).items() if message.last_value_topic in names]
    return tuple(dict.fromkeys([*names, *amending]))


class LastValues:
    """The values are kept encoded, since a million dictionaries would take gigabytes.

    Each topic's events must come in order, but one topic may be ahead of another.
    """

    def __init__(self, decode: Callable[[bytes], dict[str, Any]]) -> None:
        self._decode = decode
        self._tables: dict[Channel, dict[str, dict[bytes, RawRecord]]] = {}
        self._session_starts: dict[Channel, int] = {}
        # Amendments, such as cancels, that the topic which they amend has not yet passed.
        self._ahead: defaultdict[ChannelTopic, deque[_Event]] = defaultdict(partial(deque, maxlen=_MOST_AHEAD))

    def table(self, channel: Channel, name: str) -> dict[bytes, RawRecord]:
        return self._tables.setdefault(channel, {}).setdefault(name, {})

    def tables(self) -> Iterator[tuple[Channel, str, dict[bytes, RawRecord]]]:
        for channel in sorted(self._tables):
            yield from ((channel, name, table) for name, table in sorted(self._tables[channel].items()))

    def is_newer(self, channel: Channel, name: str, raw: RawRecord) -> bool:
        """Of a refresh's answer. One that mends the carried fields of a last value has that value's own place."""
        held, carried = self.table(channel, name).get(raw.key), FEEDS[channel.feed].carried_fields.get(name)
        if held is not None and held.place == raw.place and carried:
            before, after = self._decode(held.value), self._decode(raw.value)
            return any(before[field] != after[field] for field in carried)
        return held is None or held.place < raw.place

    def apply(self, record: Record, raw: RawRecord) -> str | None:
        """Returns the topic whose last value the event changed, if it changed one."""
        message, channel = last_value_messages(record.feed).get(record.topic), Channel(record.feed, record.channel)
        if message is None or (name := message.last_value_topic) is None:
            return None
        if raw.place < self._session_starts.get(channel, 0):
            return None
        table, ahead = self.table(channel, name), self._ahead[channel, name]
        has_changed = self._change(table, event := _Event(message, record, raw))
        if record.topic != name:
            ahead.append(event)
        elif ahead and record.value["source"] != "REFRESH":
            while ahead and ahead[0].raw.place < raw.place:
                ahead.popleft()
            for amendment in (one for one in ahead if one.raw.key == raw.key):
                self._change(table, amendment)
        return name if has_changed else None

    def _change(self, table: dict[bytes, RawRecord], event: _Event) -> bool:
        message, record, raw = event
        held = table.get(raw.key)
        is_newer = held is not None and held.place >= raw.place
        if is_newer and record.value["source"] == "REFRESH":
            is_newer = not self.is_newer(Channel(record.feed, record.channel), record.topic, raw)
        action = message.last_value_action(
            record.value, lambda: self._decode(held.value) if held else {}, held_is_newer=is_newer
        )
        if action == "replace":
            table[raw.key] = raw
        elif action == "delete":
            del table[raw.key]
        return action != "keep"

    def start_session(self, channel: Channel, place: int) -> list[tuple[str, bytes]]:
        """Forget the values of earlier sessions, and return their topics and keys."""
        start, tables = session_start(place), self._tables.get(channel, {})
        self._session_starts[channel] = max(start, self._session_starts.get(channel, 0))
        stale = [(name, key) for name, table in tables.items() for key, raw in table.items() if raw.place < start]
        for name, key in stale:
            del tables[name][key]
        return stale
