"""One channel's part of a `.latest` topic, against what the events up to the checkpoint add up to."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from bridge.feeds import Feed
from bridge.feeds.table import Amends
from bridge.records.checkpoint import Checkpoint
from bridge.records.framing import Decoder
from bridge.verify.report import Finding, Kind, LastValuesReport, Position, shown

# Without transactions a message may be published twice. The second copy arrived anew, so these fields may differ.
_ARRIVAL_FIELDS = ("receive_time_ns", "source", "event_time_ns")
_Verdict = Finding | Literal["matched", "refreshed", "expired", "changing"]  # The words name the counts of a report.


@dataclass(frozen=True)
class Bounds:
    """`reached` is as far as the bridge may have got since `checkpoint`; events below `first_kept` may have expired."""

    checkpoint: Checkpoint
    reached: Position
    first_kept: Position
    exactly_once: bool


class LatestAudit:
    """Takes the events of the checkpoint's session: each topic's in order, but the topics in any order.

    It works out the last values in its own way, so that a fault in the bridge's rule cannot hide itself.
    """

    def __init__(self, feed: Feed, name: str, topic: str, decoder: Decoder) -> None:
        self.name, self.topic = name, topic
        self.stored: dict[bytes, bytes | None] = {}
        self._decoder = decoder
        self._amends = feed.message_of(name).amends
        cancels = (one.amends for one in feed.messages if one.last_value_topic == name != one.topic.name)
        self._cancel_rule = next(cancels, None)
        self._events: dict[bytes, tuple[int, bytes]] = {}  # For amended values, each key's last new one.
        self._amendments: dict[bytes, dict[int, tuple[Amends, bytes]]] = {}  # Those since, by sequence.

    def note_value(self, key: bytes, sequence: int, value: bytes) -> None:
        held, amends = self._events.get(key), self._amends
        if amends and not (amends.new_if_zero and self._decoder.decode(value)[amends.new_if_zero] == 0):
            self._note_amendment(key, sequence, amends, value)
        elif not held or held[0] <= sequence:
            self._events[key] = sequence, value
            if key in self._amendments:
                self._amendments[key] = {at: one for at, one in self._amendments[key].items() if at > sequence}

    def note_cancel(self, key: bytes, sequence: int, value: bytes) -> None:
        assert self._cancel_rule
        self._note_amendment(key, sequence, self._cancel_rule, value)

    def _note_amendment(self, key: bytes, sequence: int, rule: Amends, value: bytes) -> None:
        if sequence > self._events.get(key, (0,))[0]:
            self._amendments.setdefault(key, {})[sequence] = rule, value

    def _expected(self, key: bytes) -> tuple[int, bytes] | None:
        expected = self._events.get(key)
        for sequence, (rule, value) in sorted(self._amendments.get(key, {}).items()):
            if expected:
                last, amendment = self._decoder.decode(expected[1]), self._decoder.decode(value)
                if [amendment[name] for name in rule.match] == [last[name] for name in rule.match.values()]:
                    expected = None if rule.deletes else (sequence, value)
        return expected

    def differences(self, bounds: Bounds, counts: LastValuesReport) -> Iterator[tuple[bytes, Finding]]:
        """The keys that disagree. The others are added to `counts`."""
        for key in self.stored | self._events:
            expected, value = self._expected(key), self.stored.get(key)
            if value is not None:
                verdict = self._judge_value(key, value, expected, bounds)
            elif expected:
                verdict = self._judge_absence(key, expected[0], bounds)
            else:
                continue
            if isinstance(verdict, Finding):
                yield key, verdict
            else:
                vars(counts)[verdict] += 1

    def _judge_absence(self, key: bytes, sequence: int, bounds: Bounds) -> _Verdict:
        now = bounds.checkpoint.position
        due = (now[0], now[1], sequence)
        cancelled_since = self._amends and key in self.stored and bounds.reached > now
        # A tombstone carries no position, so one that a later cancel or session wrote looks the same as a wrong one.
        if cancelled_since or bounds.reached[:2] > now[:2]:
            return "changing"
        if self._amends and due < bounds.first_kept:
            return "expired"
        return self._finding("missing_last_value", key, due, f"has no value, and its events give {shown(due)}")

    def _judge_value(self, key: bytes, value: bytes, expected: tuple[int, bytes] | None, bounds: Bounds) -> _Verdict:
        if expected and expected[1] == value:
            return "matched"
        record = self._decoder.decode(value)
        held, now = (record["trading_date"], record["session"], record["sequence"]), bounds.checkpoint.position
        due = (now[0], now[1], expected[0]) if expected else None
        if due and held < due:
            return self._finding(
                "stale_last_value", key, held, f"holds {shown(held)}, and its events give {shown(due)}"
            )
        if held[:2] < now[:2]:
            if bounds.checkpoint.clearing:
                return "changing"
            return self._finding("extra_last_value", key, held, f"holds {shown(held)}, a session that is over")
        if record["source"] == "REFRESH" and held[:2] <= bounds.reached[:2]:
            return "refreshed"
        if held > now and (held <= bounds.reached or not bounds.exactly_once):
            return "changing"
        if expected and held == due:
            if changed := _changed_fields(record, self._decoder.decode(expected[1]), bounds.exactly_once):
                return self._finding("wrong_last_value", key, held, f"differs from {shown(held)} in {changed}")
            return "matched"
        # A correction stands on a trade that came before it, which may be the one that expired.
        may_be_expired = held < bounds.first_kept or (self._amends and (now[0], now[1], 1) < bounds.first_kept)
        if may_be_expired and key not in self._events:
            return "expired"
        return self._finding("extra_last_value", key, held, f"holds {shown(held)}, which its events do not give")

    def _finding(self, kind: Kind, key: bytes, position: Position, what: str) -> Finding:
        text = key.decode(errors="replace")
        return Finding(kind, f"key {text!r} {what}", self.topic, text, *position, position[2])


def _changed_fields(held: dict[str, Any], event: dict[str, Any], exactly_once: bool) -> str:
    """Compares only the fields that both have, since different releases may have written the two."""
    names = [name for name in held if name in event and (exactly_once or name not in _ARRIVAL_FIELDS)]
    return ", ".join(name for name in names if held[name] != event[name])
