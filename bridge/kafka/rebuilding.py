"""Noticing that a `.latest` topic has lost a channel's last values, and working them out again from its events.

A checkpoint says how many keys each table has. A topic that is deleted, emptied or trimmed loses its oldest records,
so any value that is left is still its key's newest. A table is therefore whole exactly if no key is missing.

The counts are JSON, in the checkpoint's header `last-value-counts`. Release 0.1.0 writes none. After its checkpoint a
table is compared with its newest events instead, which can miss a loss that the topic has since partly made up.
`verify` finds that.
"""

import logging
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

from bridge.feeds.table import Message
from bridge.kafka.reading import LogReader
from bridge.kafka.restore import Upgrader
from bridge.records.framing import Decoder
from bridge.records.schemas import LATEST
from bridge.records.state import ChannelState

log = logging.getLogger(__name__)

_WINDOW = 50_000  # Events are read from the newest back, this many offsets at a time.
_SAMPLE = 2_000  # So many of the newest are compared with a table whose size is not recorded.


class _Event(NamedTuple):
    message: Message
    record: dict[str, Any]
    value: bytes


class Rebuilder:
    """Works on a state that has just been loaded. `check` is called between reads, and may raise to give up."""

    def __init__(self, reader: LogReader, decoder: Decoder, state: ChannelState, check: Callable[[], None]) -> None:
        self._reader, self._decoder, self._state, self._check = reader, decoder, state, check
        self._checkpoint, self._names = state.checkpoint, state.names

    def damaged_tables(self, deleted: Mapping[str, int]) -> list[str]:
        """`deleted` gives, for each table, how many keys may have had their tombstones since the checkpoint."""
        checkpoint, tables = self._checkpoint, self._state.latest
        if checkpoint.clearing or not checkpoint.session:  # The session has no last values yet.
            return []
        if (counts := checkpoint.last_value_counts) is None:
            return [name for name in tables if self._looks_damaged(name)]
        return [name for name in tables if len(tables[name].values) + deleted.get(name, 0) < counts.get(name, 0)]

    def rebuild(self, name: str, *, has_servers: bool) -> None:
        """Add the missing values to the table as changed ones, and owe a refresh if the events may not be enough."""
        checkpoint, table = self._checkpoint, self._state.latest[name]
        topic, count = self._names.topic(name + LATEST), (checkpoint.last_value_counts or {}).get(name)
        log.error("%s has lost last values of channel %d: rebuilding them", topic, checkpoint.channel)
        upgrade = Upgrader(self._decoder, self._state)
        rebuilt = {key: upgrade(name, value) for key, value in self._missing_values(name, count).items()}
        table.values.update(rebuilt)
        table.changed.update(rebuilt)
        done = f"rebuilt {len(rebuilt)} last values of channel {checkpoint.channel} in {topic} from the events"
        is_offered = name in self._state.feed.refresh_kinds.values()
        is_short = self._events_were_deleted(name) if count is None else len(table.values) < count
        if not (is_short or (is_offered and checkpoint.refreshed_sequence)):
            log.warning("%s", done)
        elif is_offered and has_servers and not checkpoint.ended:
            checkpoint.refresh_due = True
            log.warning("%s, and a refresh will bring any others", done)
        else:
            log.error("%s. No refresh can be had, so others may be missing or stale until they next change", done)

    def _looks_damaged(self, name: str) -> bool:
        """The best that can be told from a checkpoint of an earlier release, which has no counts."""
        if self._missing_values(name, None, limit=_SAMPLE):
            return True
        if self._state.latest[name].values or self._span(name + LATEST):
            return False
        was_refreshed = self._checkpoint.refreshed_sequence and name in self._state.feed.refresh_kinds.values()
        return bool(was_refreshed) or self._events_were_deleted(name)

    def _events_were_deleted(self, name: str) -> bool:
        return self._span(name).start > 0

    def _span(self, name: str) -> range:
        (span,) = self._reader.spans([(self._names.topic(name), self._state.partition)]).values()
        return span

    def _missing_values(self, name: str, count: int | None, limit: int | None = None) -> dict[bytes, bytes]:
        """What the session's events add up to, for the keys that the table lacks."""
        messages = {one.topic.name: one for one in self._state.feed.messages if one.last_value_topic == name}
        found: dict[bytes, bytes] = {}
        # Where messages amend a value, its key's events are kept by sequence, since one may be there twice.
        histories: dict[bytes, dict[int, _Event]] = {}
        for topic, message in messages.items():
            settled = set(self._state.latest[name].values)  # The keys whose earlier events no longer matter.
            for key, record, value in self._events_backwards(topic, settled, limit):
                if message.last_value_action(record, dict, held_is_newer=False) == "replace":
                    settled.add(key)
                if message.amends:
                    histories.setdefault(key, {})[record["sequence"]] = _Event(message, record, value)
                else:
                    found[key] = value
                    if len(settled) == count:
                        break
        return found | {key: last for key, events in histories.items() if (last := _last_value(events))}

    def _events_backwards(
        self, name: str, passed_over: Collection[bytes], limit: int | None
    ) -> Iterator[tuple[bytes, dict[str, Any], bytes]]:
        """The key, record and value of each event from the checkpoint back to its session's start.

        Events whose keys are in `passed_over`, which may grow meanwhile, are not even decoded.
        """
        position, own = self._checkpoint.position, b"%d" % self._checkpoint.channel
        partition, span = (self._names.topic(name), self._state.partition), self._span(name)[-(limit or 0) :]
        while window := span[-_WINDOW:]:
            self._check()
            span = span[:-_WINDOW]
            events = [
                (key, value)
                for batch in self._reader.read({partition: window})
                for message in batch
                if (key := message.key()) and (value := message.value())
                if key.rpartition(b"@")[2] == own and (message.offset() or 0) < window.stop
            ]
            for index, (key, value) in reversed(list(enumerate(events))):
                if key in passed_over and index:  # The window's first event tells whether to read further back.
                    continue
                record = self._decoder.decode(value)
                if (record["trading_date"], record["session"]) < position[:2]:
                    return
                is_committed = (record["trading_date"], record["session"], record["sequence"]) <= position
                if is_committed and key not in passed_over:
                    yield key, record, value


def _last_value(events: dict[int, _Event]) -> bytes | None:
    held: _Event | None = None
    for _, event in sorted(events.items()):
        action = event.message.last_value_action(event.record, (held.record if held else {}).copy, held_is_newer=False)
        if action != "keep":
            held = event if action == "replace" else None
    return held.value if held else None
