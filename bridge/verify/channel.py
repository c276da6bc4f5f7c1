"""One channel's records, taken in as they are read and judged at the end."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from datetime import date
from typing import Any

from bridge.records.checkpoint import Checkpoint
from bridge.records.framing import Decoder
from bridge.records.names import Names
from bridge.records.schemas import CHECKPOINTS, FEED_EVENTS, LATEST, topics_of
from bridge.verify.latest import Bounds, LatestAudit
from bridge.verify.report import ChannelReport, Finding, Position, SessionId, shown
from bridge.verify.session import ENDLESS, SessionAudit

_BEFORE_ALL: Position = (date.min, 0, 0)
_AFTER_ALL: Position = (date.max, 0, 0)


@dataclass(slots=True)
class _Seen:
    """The lowest and highest positions that one topic has shown."""

    lowest: Position = _AFTER_ALL
    highest: Position = _BEFORE_ALL


@dataclass(slots=True)
class Lane:
    """One topic's records of one session. `add` runs for every record."""

    topic: str
    session: SessionAudit
    seen: _Seen
    limit: Position
    repeats_positions: bool
    repeats_allowed: bool
    fold: Callable[[bytes, int, bytes], None] | None

    def add(self, sequence: int, key: bytes, value: bytes) -> None:
        session, seen = self.session, self.seen
        position = (*session.id, sequence)
        previous = seen.highest
        if position > previous:
            seen.highest = position
        if position < seen.lowest:
            seen.lowest = position
        if position > self.limit:
            return
        if self.repeats_positions:
            is_new = position > previous or (position < previous and not self.repeats_allowed)
        else:
            is_new = session.present.add(sequence)
        if not is_new:
            session.note_repeat(self.topic, sequence)
            return
        if position < previous:
            session.note_late(self.topic, sequence)
        if self.fold:
            self.fold(key, sequence, value)


class ChannelAudit:
    def __init__(
        self, names: Names, decoder: Decoder, channel: int, checkpoint: Checkpoint | None, *, exactly_once: bool
    ) -> None:
        self.report = ChannelReport(names.feed.name, channel)
        self.checkpoint = checkpoint or Checkpoint(channel)
        self.first_young = _AFTER_ALL  # The lowest position that is too young for retention to have taken.
        self._names, self._exactly_once = names, exactly_once
        self._sessions: dict[SessionId, SessionAudit] = {}
        self._seen = {name: _Seen() for name in topics_of(names.feed)}
        self.latest = {
            name: LatestAudit(names.feed, name, names.topic(name + LATEST), decoder)
            for name in topics_of(names.feed)
            if name + LATEST in self._seen
        }

    def lane(self, name: str, session: SessionId) -> Lane:
        limit, repeats = self.checkpoint.position, topics_of(self._names.feed)[name].repeats_positions
        fold = self._fold(name) if session == limit[:2] else None
        topic, seen = self._names.topic(name), self._seen[name]
        return Lane(topic, self._session(session), seen, limit, repeats, not self._exactly_once, fold)

    def _fold(self, name: str) -> Callable[[bytes, int, bytes], None] | None:
        if name in self.latest:
            return self.latest[name].note_value
        for message in self._names.feed.messages:
            if message.topic.name == name and message.amends and message.amends.deletes:
                return self.latest[message.amends.topic].note_cancel
        return None

    def _session(self, session: SessionId) -> SessionAudit:
        if session not in self._sessions:
            self._sessions[session] = SessionAudit(session)
        return self._sessions[session]

    def note_event(self, event: dict[str, Any]) -> None:
        day, session, after = event["trading_date"], event["session"], event["after_sequence"]
        seen = self._seen[FEED_EVENTS]
        seen.lowest = min(seen.lowest, (day, session, after + 1))
        seen.highest = max(seen.highest, (day, session, after))
        self._session((day, session)).note_event(event)

    @property
    def _highest(self) -> Position:
        return max(seen.highest for seen in self._seen.values())

    def judge(
        self,
        trimmed: Collection[str],
        by_age: bool,
        later: Checkpoint | None,
        rewritten: Callable[[str], Iterable[bytes]],
    ) -> ChannelReport:
        """`trimmed` names the topics that have lost their oldest records, perhaps only `by_age`.

        `later` is the checkpoint after the reading. `rewritten` gives the keys that a `.latest` topic has been
        given since it was read.
        """
        now = self.checkpoint.position
        ceiling = self.first_young if by_age else _AFTER_ALL

        def first_kept(names: Iterable[str]) -> Position:
            return max((min(self._seen[name].lowest, ceiling) for name in names), default=_BEFORE_ALL)

        self._judge_sessions(first_kept(trimmed))
        if later is None:
            self._judge_without_checkpoint()
            return self.report
        if self._exactly_once and self._highest > later.position:
            detail = f"records reach {shown(self._highest)}, and the checkpoint only {shown(later.position)}"
            self.report.add(Finding("beyond_checkpoint", detail, self._names.topic(CHECKPOINTS)))
        reached = max(now, later.position, _BEFORE_ALL if self._exactly_once else self._highest)
        for latest in self.latest.values():
            kept = first_kept(name for name in trimmed if self._feeds(name, latest))
            self._judge_latest(latest, Bounds(self.checkpoint, reached, kept, self._exactly_once), rewritten)
        return self.report

    def _feeds(self, name: str, latest: LatestAudit) -> bool:
        return self._fold(name) in (latest.note_value, latest.note_cancel)

    def _judge_sessions(self, first_kept: Position) -> None:
        at = self.checkpoint
        current = at.trading_date, at.session
        if at.session:
            self._session(current)
        for identity, session in sorted(self._sessions.items()):
            if identity <= current:
                kept = first_kept[2] if identity == first_kept[:2] else ENDLESS if identity < first_kept[:2] else 1
                last = at.sequence if identity == current else None
                session.judge(self.report, last, kept, exactly_once=self._exactly_once)

    def _judge_without_checkpoint(self) -> None:
        if self._highest > _BEFORE_ALL or any(any(latest.stored.values()) for latest in self.latest.values()):
            detail = "the channel has records and no checkpoint, so nothing says how far they should reach"
            self.report.add(Finding("no_checkpoint", detail, self._names.topic(CHECKPOINTS)))

    def _judge_latest(self, latest: LatestAudit, bounds: Bounds, rewritten: Callable[[str], Iterable[bytes]]) -> None:
        findings = dict(latest.differences(bounds, self.report.last_values))
        if findings:  # Compaction drops a value as soon as its key has a newer one, even one that we did not read.
            for key in rewritten(latest.topic):
                self.report.last_values.changing += findings.pop(key, None) is not None
        for finding in findings.values():
            self.report.add(finding)
