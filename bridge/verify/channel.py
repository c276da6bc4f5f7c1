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
class _Extent:
    """The lowest and highest positions that one topic has shown."""

    lowest: Position = _AFTER_ALL
    highest: Position = _BEFORE_ALL


@dataclass(slots=True)
class TopicAudit:
    """Checks one topic's records of one session for repeats and order, up to the checkpoint at `limit`.

    `add` runs for every record, and passes each new one to `note_for_latest` if it bears on a last value.
    """

    topic: str
    session: SessionAudit
    extent: _Extent
    limit: Position
    repeats_positions: bool
    repeats_allowed: bool
    note_for_latest: Callable[[bytes, int, bytes], None] | None

    def add(self, sequence: int, key: bytes, value: bytes) -> None:
        session, extent = self.session, self.extent
        position = (*session.id, sequence)
        previous = extent.highest
        if position > previous:
            extent.highest = position
        if position < extent.lowest:
            extent.lowest = position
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
        if self.note_for_latest:
            self.note_for_latest(key, sequence, value)


class ChannelAudit:
    def __init__(
        self, names: Names, decoder: Decoder, channel: int, checkpoint: Checkpoint | None, *, exactly_once: bool
    ) -> None:
        self.report = ChannelReport(names.feed.name, channel)
        self.checkpoint = checkpoint or Checkpoint(channel)
        self.first_young = _AFTER_ALL  # The lowest position that is too young for retention to have taken.
        self._names, self._exactly_once = names, exactly_once
        self._sessions: dict[SessionId, SessionAudit] = {}
        self._extents = {name: _Extent() for name in topics_of(names.feed)}
        self.latest = {
            name: LatestAudit(names.feed, name, names.topic(name + LATEST), decoder)
            for name in topics_of(names.feed)
            if name + LATEST in self._extents
        }

    def topic_audit(self, name: str, session: SessionId) -> TopicAudit:
        limit, repeats = self.checkpoint.position, topics_of(self._names.feed)[name].repeats_positions
        note_for_latest = self._latest_observer(name) if session == limit[:2] else None
        topic, extent = self._names.topic(name), self._extents[name]
        return TopicAudit(
            topic, self._session(session), extent, limit, repeats, not self._exactly_once, note_for_latest
        )

    def _latest_observer(self, name: str) -> Callable[[bytes, int, bytes], None] | None:
        """What to call with each of a topic's records, if they change last values."""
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
        extent = self._extents[FEED_EVENTS]
        extent.lowest = min(extent.lowest, (day, session, after + 1))
        extent.highest = max(extent.highest, (day, session, after))
        self._session((day, session)).note_event(event)

    @property
    def _highest(self) -> Position:
        return max(extent.highest for extent in self._extents.values())

    def judge(
        self,
        trimmed: Collection[str],
        by_age: bool,
        later: Checkpoint | None,
        rewritten: Callable[[str], Iterable[bytes]],
    ) -> ChannelReport:
        """`trimmed` names the topics that have lost their oldest records, and `by_age` says that age explains it.

        `later` is the checkpoint as it stood after the reading. `rewritten` gives the keys that a `.latest` topic
        has been given since it was read.
        """
        now = self.checkpoint.position
        ceiling = self.first_young if by_age else _AFTER_ALL

        def first_kept(names: Iterable[str]) -> Position:
            return max((min(self._extents[name].lowest, ceiling) for name in names), default=_BEFORE_ALL)

        self._judge_sessions(first_kept(trimmed))
        if later is None:
            self._judge_without_checkpoint()
            return self.report
        if self._exactly_once and self._highest > later.position:
            detail = f"records reach {shown(self._highest)}, and the checkpoint only {shown(later.position)}"
            self.report.add(Finding("beyond_checkpoint", detail, self._names.topic(CHECKPOINTS)))
        reached = max(now, later.position, _BEFORE_ALL if self._exactly_once else self._highest)
        for latest in self.latest.values():
            kept = first_kept(name for name in trimmed if self._bears_on(name, latest))
            self._judge_latest(latest, Bounds(self.checkpoint, reached, kept, self._exactly_once), rewritten)
        return self.report

    def _bears_on(self, name: str, latest: LatestAudit) -> bool:
        return self._latest_observer(name) in (latest.note_value, latest.note_cancel)

    def _judge_sessions(self, first_kept: Position) -> None:
        current = self.checkpoint.trading_date, self.checkpoint.session
        if self.checkpoint.session:
            self._session(current)
        for identity, session in sorted(self._sessions.items()):
            if identity <= current:
                kept = first_kept[2] if identity == first_kept[:2] else ENDLESS if identity < first_kept[:2] else 1
                last = self.checkpoint.sequence if identity == current else None
                session.judge(self.report, last, kept, exactly_once=self._exactly_once)

    def _judge_without_checkpoint(self) -> None:
        if self._highest > _BEFORE_ALL or any(any(latest.stored.values()) for latest in self.latest.values()):
            detail = "the channel has records and no checkpoint, so nothing says how far they should reach"
            self.report.add(Finding("no_checkpoint", detail, self._names.topic(CHECKPOINTS)))

    def _judge_latest(self, latest: LatestAudit, bounds: Bounds, rewritten: Callable[[str], Iterable[bytes]]) -> None:
        findings = dict(latest.differences(bounds, self.report.last_values))
        if findings:
            # Compaction drops a value as soon as its key has a newer one, even one beyond what the audit has read.
            for key in rewritten(latest.topic):
                self.report.last_values.changing += findings.pop(key, None) is not None
        for finding in findings.values():
            self.report.add(finding)
