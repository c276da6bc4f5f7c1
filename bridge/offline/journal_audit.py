"""`verify --journal`: each message that an instance heard, against the record in Kafka at its position.

The journal is put in order as for a takeover. Each message is then read by its layout alone, and not by the code that
wrote the record. So fields that the bridge derives from earlier messages, such as a symbol, are not compared.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

from bridge.client import Client, Notice, Position, Record
from bridge.config import Config
from bridge.errors import BridgeError, InputError
from bridge.feeds import FEEDS, Feed, codec
from bridge.feeds.calendar import eastern_date
from bridge.journal.playback import Playback
from bridge.journal.segments import LINES, directory_of, segments_in
from bridge.records.checkpoint import Checkpoint
from bridge.records.schemas import FEED_EVENTS, full_name, topics_of
from bridge.sequencing.steps import SECOND, Started, Step
from bridge.verify.report import ChannelReport, Finding, JournalReport, Kind, Report, SessionId
from bridge.wire.batch import Entry, Run, entries

_SAME_START_NS = 5 * SECOND  # Two machines' clocks, and their lines' delays, differ by less than this.


def require_journal(config: Config, folder: Path) -> None:
    keys = ((name, channel.channel) for name, feed in config.feeds.items() for channel in feed.channels)
    if not any(segments_in(directory_of(folder, key), LINES) for key in keys):
        raise InputError(f"{folder} has no segment of any configured channel: give the folder that is journal.path")


def compare_with_journal(config: Config, folder: Path, report: Report) -> None:
    """Adds to the report of an audit."""
    client = Client.from_config(config)
    for channel in report.channels:
        settings = config.feeds[channel.feed]
        lines = next(one for one in settings.channels if one.channel == channel.channel)
        directory = directory_of(folder, (channel.feed, channel.channel))
        playback = Playback(directory, settings, lines, Checkpoint(channel.channel), offset_ns=0)
        audit = _ChannelAudit(client, channel)
        for started, messages in _sessions(playback.to_the_end()):
            audit.compare(started, messages)
        audit.counts.damaged_places = playback.damaged_places
    if report.clean and not any(channel.journal and channel.journal.matched for channel in report.channels):
        raise BridgeError(f"nothing could be compared: {folder} has no message from the time that Kafka holds")


def _sessions(steps: Iterable[Step]) -> Iterator[tuple[Started, Iterator[Entry]]]:
    newest: list[Started] = []

    def session_of(step: Step) -> int:
        newest.extend([step] if isinstance(step, Started) else [])
        return len(newest)

    def messages(of_session: Iterable[Step]) -> Iterator[Entry]:
        reached = 0
        for entry in (one for step in of_session if isinstance(step, Run) for one in entries(step.data)):
            if entry.sequence > reached:  # A lagging line may repeat a fill.
                reached = entry.sequence
                yield entry

    for _, group in groupby(steps, session_of):
        yield newest[-1], messages(group)


@dataclass
class _Published:
    """A session in Kafka."""

    id: SessionId
    started_ns: int
    mach_session: int
    open_loss_from: int = 0  # Where its rest is declared lost, if it is.


class _ChannelAudit:
    def __init__(self, client: Client, report: ChannelReport) -> None:
        self._client, self._report, self._feed = client, report, FEEDS[report.feed]
        self.counts = report.journal = JournalReport()
        self._audited = {(one.trading_date, one.session): one for one in report.sessions}
        self._second_records = {name for name, spec in topics_of(self._feed).items() if spec.repeats_positions}
        self._published: list[_Published] = []
        with client.read(f"{report.feed}.{FEED_EVENTS}", channels=[report.channel], end="now") as events:
            for event in events:
                if isinstance(event, Notice) and event.record:
                    self._note(event, event.record.position[:2])

    def _note(self, event: Notice, session: SessionId) -> None:
        if event.kind == "SESSION_STARTED":
            self._published.append(_Published(session, event.time_ns, int(event.detail.split()[-1])))
        elif event.is_loss and event.last_sequence is None and self._published and self._published[-1].id == session:
            self._published[-1].open_loss_from = event.first_sequence or 0

    def compare(self, started: Started, messages: Iterator[Entry]) -> None:
        session = self._session_for(started)
        audited = self._audited.get(session.id) if session else None
        starts_ns = [one.started_ns for one in self._published]
        if session and audited and not audited.expired:
            is_closed = session is not self._published[-1] or session.open_loss_from > audited.last_sequence
            self._add_absent(session.id, self._absent(session.id, audited.last_sequence, messages, is_closed=is_closed))
        elif not session and starts_ns and starts_ns[0] < started.time_ns < starts_ns[-1]:
            self._add_absent((eastern_date(started.time_ns), started.mach_session), (one.sequence for one in messages))
        else:
            self.counts.not_compared += sum(1 for _ in messages)

    def _session_for(self, started: Started) -> _Published | None:
        """Either side may have joined it late."""
        time_ns, day = started.time_ns, eastern_date(started.time_ns)
        alike = [one for one in self._published if one.mach_session == started.mach_session]
        nearest = min(alike, key=lambda one: abs(one.started_ns - time_ns), default=None)
        if nearest is None or abs(nearest.started_ns - time_ns) < _SAME_START_NS:
            return nearest
        before = [one for one in self._published if one.started_ns <= time_ns][-1:]
        after = [one for one in self._published if one.started_ns > time_ns][:1]
        return next((one for one in (*before, *after) if one in alike and one.id[0] == day), None)

    def _absent(self, session: SessionId, last: int, messages: Iterator[Entry], *, is_closed: bool) -> Iterator[int]:
        """Compares each message that Kafka has, and gives the sequences of those that it should have and has not."""
        records: Iterator[Record] | None = None
        record: Record | None = None
        for message in messages:
            if message.sequence > last and not is_closed:
                self.counts.not_compared += 1
                continue
            records = records or self._records(session, message.sequence, last)
            while (record := record or next(records, None)) and record.position.sequence < message.sequence:
                record = None
            if record is None or record.position.sequence > message.sequence:
                yield message.sequence
            elif difference := difference_between(self._feed, message.message, record):
                detail = f"sequence {message.sequence} is not what was heard: {difference}"
                self._add("wrong_content", detail, session, message.sequence, message.sequence, record.topic)
            else:
                self.counts.matched += 1

    def _records(self, session: SessionId, first: int, last: int) -> Iterator[Record]:
        if first > last:
            return
        start, end = Position(*session, first), Position(*session, last + 1)
        with self._client.read(self._feed.name, channels=[self._report.channel], start=start, end=end) as items:
            yield from (one for one in items if isinstance(one, Record) and one.topic not in self._second_records)

    def _add_absent(self, session: SessionId, sequences: Iterable[int]) -> None:
        for _, run in groupby(enumerate(sequences), lambda pair: pair[1] - pair[0]):
            first, last = _ends(sequence for _, sequence in run)
            self.counts.absent += last - first + 1
            self._add(
                "heard_but_absent",
                f"sequences {first} to {last} were heard, and are not in Kafka",
                session,
                first,
                last,
            )

    def _add(self, kind: Kind, detail: str, session: SessionId, first: int, last: int, topic: str = "") -> None:
        self.counts.wrong += kind == "wrong_content"
        detail = f"{session[0]} session {session[1]}: {detail}"
        full_topic = f"{self._client.prefix}.{self._feed.name}.{topic}" if topic else None
        self._report.add(Finding(kind, detail, full_topic, None, *session, first, last))


def _ends(sequences: Iterator[int]) -> tuple[int, int]:
    first = next(sequences)
    return first, max(sequences, default=first)


def difference_between(feed: Feed, raw: bytes, record: Record) -> str:
    """Empty if the record has the message's content."""
    value, message, fields = record.value, feed.layout_of(raw), None
    with suppress(codec.MalformedError):
        fields = codec.decode(message, raw) if message else None
    if message is None or fields is None or record.topic == "undecoded":
        return "" if fields is None and value.get("message") == raw else f"its bytes were {raw.hex()}"
    if record.schema != full_name(topics_of(feed)[message.topic.name].schemas[0]):
        return f"it was a message for {message.topic.name}"
    found = dict(value)
    if (time_ns := value["event_time_ns"]) is not None:
        found["seconds"], found["nanoseconds"] = divmod(time_ns, SECOND)
        if "nanoseconds" in fields:  # A count of a second or more carries into the seconds.
            fields["nanoseconds"] %= SECOND
    wrong = (name for name, heard in fields.items() if name in found and not _is_same(heard, found[name]))
    return "; ".join(f"{name} is {found[name]}, and was {fields[name]}" for name in wrong)


def _is_same(heard: Any, found: Any) -> bool:
    """A group's items, such as a strategy's legs, have derived fields too."""
    if isinstance(heard, list):
        return len(heard) == len(found) and all(
            one.items() <= two.items() for one, two in zip(heard, found, strict=True)
        )
    return bool(heard == found)
