"""The core of a stream. `fill` does all that can block, and `take` hands out what is ready."""

import logging
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

from bridge.client import caller
from bridge.client.reading import advice
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import BY_PLACE, FROM_SNAPSHOT, Cursor
from bridge.client.reading.fetching import Fetcher
from bridge.client.reading.groups import GroupMember
from bridge.client.reading.joining import Joined
from bridge.client.reading.progress import Progress
from bridge.client.reading.raw import RawRecord
from bridge.client.reading.refreshes import Answer, Refreshes, answer_in
from bridge.client.reading.route import Route, find_route
from bridge.client.reading.selection import Channel, Selection
from bridge.client.reading.series_file import SeriesFileRows
from bridge.client.reading.symbols import SymbolFilter
from bridge.client.types import LossWarning, Notice, QueryWarning, Record
from bridge.errors import BridgeError, InputError
from bridge.records.schemas import FEED_EVENTS, REFRESHES

WAIT_S = 0.1
_COMMIT_INTERVAL_S = 5.0


class Follower(Protocol):
    """Whoever keeps last values up to date from a stream."""

    def lacks(self, answer: Answer) -> bool: ...

    def apply(self, item: Record | Notice, raw: RawRecord) -> bool:
        """Returns whether the item is to be handed out too."""


class Reader:
    """It reads nothing until `open` or `join_group` is called."""

    def __init__(self, catalog: Catalog, selection: Selection, follower: Follower | None = None) -> None:
        self._catalog, self._selection, self._follower = catalog, selection, follower
        self.symbols = SymbolFilter(catalog, selection)
        self.time_ns = 0  # The event time of the last record that was handed out.
        self._route: Route | None = None
        self._source: Fetcher | Joined | SeriesFileRows | None = None
        self._kafka: Fetcher | None = None
        self._refreshes: Refreshes | None = None  # Kafka's. The archive's answers come among its other records.
        self._member: GroupMember | None = None
        self._ready: deque[RawRecord] = deque()
        self._is_ready_archived = False
        self._health_notices: deque[Notice] = deque()  # These go before `_ready`, and so do a refresh's answers.
        self._progress = Progress(catalog.short_names, {})
        self._owes_advice = False  # Some of it can only be given at the end.
        self._has_brought_any = False
        self._failure: BaseException | None = None
        self._is_closed = False
        self._commit_time = self._group_time = time.monotonic()

    def open(self, resumed: dict[Channel, Cursor] | None = None) -> None:
        """Start at the selection's start, or after the cursors. The caller is warned of a doubtful range or symbol."""
        selection = self._selection
        if selection.is_series_file:
            self._source = SeriesFileRows(self._catalog, selection)
            return
        self._open(selection.channels() if resumed is None else list(resumed), resumed or {})
        self._owes_advice = selection.end is not None
        if selection.end is None and resumed is None:
            self.symbols.warn_of_unknown(self._route)

    def open_along(self, route: Route) -> None:
        """For the package's own readers, which give their own advice."""
        plan, selection = route.plan, self._selection
        self._route = route
        if plan:
            if selection.refreshed:
                self._refreshes = Refreshes(self._catalog, selection, plan)
            self._source = self._kafka = Fetcher(self._catalog, selection, plan)
        if route.legs or not plan:
            self._source = Joined(self._catalog, route.legs, self._kafka, selection.interleave)
        self._progress = Progress(self._catalog.short_names, {})
        self._settle()

    def join_group(self, group: str) -> None:
        self._member = GroupMember(self._catalog, self._selection, group, self._release_channels)
        self.symbols.warn_of_unknown()

    @property
    def has_item(self) -> bool:
        if self._refreshes and self._refreshes.due:
            return bool(self._refreshes.ready)
        return bool(self._ready or self._health_notices)

    @property
    def is_group_due(self) -> bool:
        """The group is served between records, since a slow reader may take longer over a batch than it waits."""
        return self._member is not None and time.monotonic() - self._group_time > WAIT_S

    @property
    def next_time_ns(self) -> int | None:
        """The event time of the item that `take` would give, if it has one."""
        if self._health_notices or (self._refreshes and self._refreshes.due) or not self._ready:
            return None
        return self._ready[0].event_time_ns

    @property
    def is_finished(self) -> bool:
        """Whether it is closed, or has handed out everything up to its end."""
        if self.has_item or self._failure or (self._refreshes and not self._refreshes.is_finished):
            return False
        return self._source.is_finished and not self._owes_advice if self._source else self._is_closed

    @property
    def has_cursors(self) -> bool:
        return self._route is not None

    @property
    def is_between_batches(self) -> bool:
        """Only then do the `cursors` stand just after all that `next_batch` has given."""
        return not (self._ready or (self._refreshes and self._refreshes.due))

    def take(self) -> Record | Notice | None:
        """Call it only if it `has_item`. None stands for an item that the follower keeps to itself."""
        if self._health_notices:
            return self._health_notices.popleft()
        if self._refreshes and self._refreshes.ready:
            return self._answer(self._refreshes.take())
        raw = self._ready[0]
        record = self._catalog.record(raw)
        self._progress.handed[record.channel, raw.topic] = self._ready.popleft()
        self.time_ns = raw.event_time_ns or self.time_ns
        if record.topic == REFRESHES:
            answer = answer_in(self._catalog, raw)
            return self._answer(answer) if self._follower is None or self._follower.lacks(answer) else None
        item = notice_of(record) if record.topic == FEED_EVENTS else record
        if isinstance(item, Notice):
            self._note(item, raw)
        return item if self._follower is None or self._follower.apply(item, raw) else None

    def next_batch(self, timeout_s: float = WAIT_S) -> list[RawRecord]:
        """For bulk readers, which have no use for decoded records. A refresh's answers have the topic `refreshes`."""
        self.fill(timeout_s)
        refreshes, catalog = self._refreshes, self._catalog
        if refreshes and refreshes.due:
            answers = [refreshes.take() for _ in range(len(refreshes.ready))]
            return [raw._replace(topic=catalog.topic(channel.feed, REFRESHES)) for channel, _, raw in answers]
        batch = list(self._ready)
        self._ready.clear()
        for raw in [raw for raw in batch if raw.topic in catalog.feed_event_topics] if refreshes else ():
            if self._note(notice_of(catalog.record(raw)), raw):  # Its answers are read before the next notice.
                self._ready.extend(batch[batch.index(raw) + 1 :])
                return batch[: batch.index(raw) + 1]
        return batch

    def drain(self) -> None:
        """Give the follower everything up to the end, and close."""
        while not self.is_finished:
            self.fill(WAIT_S)
            while self.has_item:
                self.take()
        self.close(commit=False)

    def batches(self) -> Iterator[list[RawRecord]]:
        """To the end, or until the caller stops. Either way the reader is closed."""
        try:
            while not self.is_finished:
                yield self.next_batch()
        finally:
            self.close(commit=False)

    def cursors(self) -> dict[Channel, Cursor]:
        """Where to go on, after the last item handed out."""
        if isinstance(self._source, SeriesFileRows):
            return self._source.cursors()
        self._settle()
        cursors = self._progress.cursors()
        for channel, marks in self._refreshes.cursors.items() if self._refreshes else ():
            if BY_PLACE not in cursors[channel]:
                cursors[channel] |= marks
        return cursors

    def commit(self) -> None:
        if self._member is None:
            raise InputError("only an open stream with a group can commit; keep the token of any other")
        if self._source:
            self._member.commit(self.cursors())
        self._commit_time = time.monotonic()

    def close(self, *, commit: bool) -> None:
        self._release_channels(commit)
        if self._member:
            self._member.close(hastily=not commit)
        self._member, self._is_closed = None, True

    def fill(self, timeout_s: float) -> None:
        """A fetch that fails has used up messages, so the stream cannot go on. Its cursors stay good."""
        if self._failure:
            raise self._failure
        if self._progress.handed or self._is_ready_archived:
            self._settle()
        try:
            if self._member:
                self._serve_group(self._member, 0 if self._source else timeout_s)
            self._fetch(timeout_s)
        except BaseException as error:
            self.fail(error)
            raise

    def fail(self, error: BaseException) -> None:
        self._failure = error if isinstance(error, Exception) else BridgeError("the stream was interrupted")
        self.close(commit=False)

    def _open(self, channels: list[Channel], resumed: dict[Channel, Cursor]) -> None:
        if self._selection.refreshed is None and any(FROM_SNAPSHOT in cursor for cursor in resumed.values()):
            self._selection = replace(self._selection, refreshed=True)
        for channel, cursor in resumed.items():
            self._selection.require_topics(channel, cursor)
        route = find_route(self._catalog, self._selection, channels, resumed)
        advice.warn_of_range(route, self._selection, self._catalog.prefix)
        self.open_along(route)

    def _fetch(self, timeout_s: float) -> None:
        source, refreshes = self._source, self._refreshes
        is_in_kafka = not isinstance(source, Joined) or source.is_past_archive
        if refreshes and self._kafka and is_in_kafka and not self._ready:
            refreshes.look_for_unclaimed(self._kafka)
        if refreshes and refreshes.due:
            # A snapshot does not need `refreshes`: whatever `.latest` has forgotten, a later event replaces.
            if not refreshes.ready and (problem := refreshes.load(self._is_wanted_answer)) and not self._follower:
                caller.warn(problem, LossWarning)
        elif source and not (self._ready or source.is_finished):
            records, notices = source.fetch(timeout_s)
            self._is_ready_archived = isinstance(source, Joined) and source.was_archive
            self._ready.extend(self._wanted(records))
            self._has_brought_any |= bool(self._ready)
            self._health_notices.extend(notices)
        elif self._owes_advice and self._route and not self._ready:
            self._owes_advice = False
            self._advise_at_end(self._route)

    def _advise_at_end(self, route: Route) -> None:
        if route.starts:
            self.symbols.warn_of_unknown(route)
        elif not self._has_brought_any and (problem := advice.ends_before_resuming(route, self._selection)):
            caller.warn(problem, QueryWarning)

    def _note(self, notice: Notice, raw: RawRecord) -> bool:
        """Returns whether the notice has answers that must be fetched from Kafka."""
        if self._refreshes is None or notice.kind != "REFRESHED" or self._is_ready_archived:
            return False
        self._refreshes.note(notice, raw)
        return True

    def _settle(self) -> None:
        if isinstance(self._source, Fetcher | Joined) and not self._ready and not self._failure:
            self._progress.settle(self._source.cursors())

    def _release_channels(self, commit: bool) -> None:
        if isinstance(self._source, Fetcher | Joined):
            if commit and self._member:
                self._try_to_commit()
            self._progress = Progress(self._catalog.short_names, self.cursors())
            self._source.close()
            self._source = self._kafka = self._refreshes = None
        elif self._source:
            self._source.close()
        self._ready.clear()
        self._health_notices.clear()

    def _try_to_commit(self) -> None:
        """A failure is only logged, since it means repeats for the next member and never a hole."""
        try:
            self.commit()
        except BridgeError as error:
            self._commit_time = time.monotonic()
            logging.getLogger("bridge.client").warning("%s", error)

    def _serve_group(self, member: GroupMember, timeout_s: float) -> None:
        channels, self._group_time = member.poll(timeout_s), time.monotonic()
        if channels is not None:
            self._open(channels, member.stored(channels))
            self._try_to_commit()  # Otherwise the next member would take a start of "now" to mean a later time.
        elif time.monotonic() - self._commit_time > _COMMIT_INTERVAL_S:
            self._try_to_commit()

    def _wanted(self, records: list[RawRecord]) -> list[RawRecord]:
        """Filter by time and symbol. A record with no event time is kept, since its place is within the range."""
        start_ns, end_ns = self._route.window if self._route else (None, None)
        decode = self._catalog.decoder.decode
        if start_ns is not None:
            records = [raw for raw in records if raw.event_time_ns is None or raw.event_time_ns >= start_ns]
        if end_ns is not None:
            for raw in (raw for raw in records if (raw.event_time_ns or 0) >= end_ns):
                self._progress.past_end.setdefault((decode(raw.value)["channel"], raw.topic), raw)
            records = [raw for raw in records if raw.event_time_ns is None or raw.event_time_ns < end_ns]
        if self._selection.symbols is not None:
            records = [raw for raw in records if self._is_whole(raw) or self.symbols.matches(decode(raw.value))]
        return records

    def _is_whole(self, raw: RawRecord) -> bool:
        """Whether the record is read whatever the symbols."""
        name = self._catalog.short_names[raw.topic][1]
        if name == REFRESHES:
            name = answer_in(self._catalog, raw).name
        return self._selection.symbols_of(name) is None

    def _is_wanted_answer(self, answer: Answer) -> bool:
        channel, name, raw = answer
        if name not in self._selection.topics[channel.feed]:
            return False
        has_symbol = self._selection.symbols_of(name) is None or bool(self._wanted([raw]))
        return has_symbol and (self._follower is None or self._follower.lacks(answer))

    def _answer(self, answer: Answer) -> Record | None:
        record = self._catalog.record(answer.raw, answer.name)
        return record if self._follower is None or self._follower.apply(record, answer.raw) else None


def notice_of(record: Record) -> Notice:
    event = record.value
    span = event["first_sequence"], event["last_sequence"]
    return Notice(record.feed, record.channel, event["kind"], event["time_ns"], event["detail"], *span, record)
