"""One channel's ordered stream to records: events, last values with their tombstones, and the checkpoint."""

from collections.abc import Iterable
from datetime import date
from itertools import islice, repeat
from typing import Any

from bridge import native
from bridge.feeds.calendar import eastern_date
from bridge.records import own
from bridge.records.checkpoint import CHECKPOINT_SCHEMA
from bridge.records.framing import Codec
from bridge.records.program import compiled_encoder
from bridge.records.reference import Entries, ReferenceEncoder
from bridge.records.schemas import CHECKPOINTS, FEED_EVENTS, LATEST
from bridge.records.state import ChannelState, OutgoingRecord

_FEED_EVENT = Codec(own.FEED_EVENT)
_CHECKPOINT = Codec(CHECKPOINT_SCHEMA)


class Translator:
    """`entries` splits a run into (sequence, receive time, source, message), for the Python path."""

    def __init__(self, state: ChannelState, entries: Entries, *, compiled: bool = native.ENABLED) -> None:
        self.state = state
        self.checkpoint = state.checkpoint
        self._key = str(self.checkpoint.channel).encode()
        self._encoder = compiled_encoder(state) if compiled else ReferenceEncoder(state, entries)
        self._changed = [table.changed for table in state.latest.values()]
        self._stale: list[tuple[str, dict[bytes, bytes]]] = []
        if self.checkpoint.clearing:
            self._forget_last_values()

    def translate(self, run: bytes) -> None:
        """Live messages or a refresh's answers, as each one's source says."""
        self._encoder.encode_run(run)

    def start_session(self, mach_session: int, time_ns: int, missed: Iterable[tuple[date, int]] = ()) -> None:
        """`missed` has the date and number of each session that may have passed unheard since the last."""
        checkpoint = self.checkpoint
        for day, number in missed:
            checkpoint.trading_date, checkpoint.session = self._place_of(day, number)
            checkpoint.sequence = 0
            self.event("GAP_LOST", time_ns, "the bridge missed all of this session, if there was one", 1)
        checkpoint.start_session(*self._place_of(eastern_date(time_ns), mach_session), mach_session, time_ns)
        self.state.refresh_test_sequence = 0
        self.state.end_test()
        self.state.mender.forget()
        self._forget_last_values()
        self.event("SESSION_STARTED", time_ns, f"MACH session {mach_session}")

    def end_session(self, time_ns: int) -> None:
        self.checkpoint.ended = True
        self.event("SESSION_ENDED", time_ns, "")

    def declare_missing(self, kind: str, time_ns: int, detail: str, first: int, last: int | None) -> None:
        self.event(kind, time_ns, detail, first, last)
        self.checkpoint.move_past_missing(last)

    def event(self, kind: str, time_ns: int, detail: str, first: int | None = None, last: int | None = None) -> None:
        checkpoint, state = self.checkpoint, self.state
        record: dict[str, Any] = {
            "channel": checkpoint.channel,
            "trading_date": checkpoint.trading_date,
            "session": checkpoint.session,
            "time_ns": time_ns,
            "kind": kind,
            "first_sequence": first,
            "last_sequence": last,
            "detail": state.end_refresh() if kind == "REFRESHED" else detail,
            "after_sequence": checkpoint.sequence,
        }
        value = _FEED_EVENT.encode(state.header(FEED_EVENTS), record)
        state.records.append((state.names.topic(FEED_EVENTS), value, self._key, state.partition))

    def clear(self, limit: int) -> None:
        """Write up to `limit` of the tombstones that are owed. No message may be translated while any is."""
        while self._stale and limit:
            topic, values = self._stale[-1]
            keys = list(islice(reversed(values), limit))
            for key in keys:
                values.popitem()
                self.state.records.append((topic, None, key, self.state.partition))
            limit -= len(keys)
            if not values:
                self._stale.pop()
        self.checkpoint.clearing = bool(self._stale)

    @property
    def changed(self) -> int:
        return sum(map(len, self._changed))

    def write_last_values(self) -> None:
        """One record for each key that has changed since the last call."""
        state, partition = self.state, self.state.partition
        for name, table in state.latest.items():
            if not table.changed:
                continue
            topic, changed = state.names.topic(name + LATEST), table.changed
            records: list[OutgoingRecord] = list(zip(repeat(topic), changed.values(), changed, repeat(partition)))
            old, new = state.header(name), state.header(name + LATEST)
            if old != new:  # A registry may give one schema an id for each subject.
                records = [(topic, value and new + value[len(old) :], key, partition) for _, value, key, _ in records]
            state.records += records
            table.changed.clear()

    def checkpoint_record(self) -> OutgoingRecord:
        value = _CHECKPOINT.encode(self.state.header(CHECKPOINTS), vars(self.checkpoint))
        return self.state.names.topic(CHECKPOINTS), value, self._key, self.checkpoint.channel - 1

    def take_records(self) -> list[OutgoingRecord]:
        records, self.state.records = self.state.records, []
        return records

    def _place_of(self, day: date, mach_session: int) -> tuple[date, int]:
        """A session's date and number in its records. They only rise, even if the clock steps back."""
        last_day, last_session, _ = self.checkpoint.position
        return (day, mach_session) if day > last_day else (last_day, max(mach_session, last_session + 1))

    def _forget_last_values(self) -> None:
        for name, table in self.state.latest.items():
            table.values.update(
                dict.fromkeys(table.changed.keys() - table.values.keys(), b"")
            )  # Deleted, but not yet said.
            if table.values:
                self._stale.append((self.state.names.topic(name + LATEST), dict(table.values)))
            table.values.clear()
            table.changed.clear()
        self._encoder.forget_found()
        self.checkpoint.clearing = bool(self._stale)
