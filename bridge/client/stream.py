"""The iterator over records and notices."""

import logging
import math
import time
import warnings
from collections import deque
from collections.abc import Iterator
from typing import Self

from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import Bookmark, Cursor, cursors_of, token_of
from bridge.client.reading.fetching import Fetcher
from bridge.client.reading.groups import GroupMember
from bridge.client.reading.raw import RawRecord
from bridge.client.reading.refreshes import FROM_SNAPSHOT, Answer, Refreshes
from bridge.client.reading.seeking import Plan
from bridge.client.reading.selection import Channel, Selection, symbols_in
from bridge.client.types import LossWarning, Notice, Record
from bridge.errors import BridgeError, InputError
from bridge.records.schemas import FEED_EVENTS

_WAIT_S = 0.1
_COMMIT_INTERVAL_S = 5.0


class Stream:
    """Made by `Client.read` and `Snapshot.follow`. Use it in a `with` block, or read it to its end."""

    def __init__(
        self, catalog: Catalog, selection: Selection, resume: str | None = None, group: str | None = None
    ) -> None:
        if resume is not None and group is not None:
            raise InputError("give a resume token or a group, not both: a group keeps its own place")
        self._catalog, self._selection = catalog, selection
        self._window: tuple[int | None, int | None] = None, None
        self._ready: deque[RawRecord] = deque()
        self._health_notices: deque[Notice] = deque()  # These go before `_ready`, and so do a refresh's answers.
        self._refreshes: Refreshes | None = None
        self._fetcher: Fetcher | None = None
        self._member: GroupMember | None = None
        # The fetcher's cursors are ahead by whatever is in `_ready`. So the stream's own are put together from the
        # cursors when `_ready` was last empty, the last record handed out since, and the first record that was dropped
        # for being after the end time. The last two are kept by channel number and topic.
        self._settled: dict[Channel, Cursor] = {}
        self._handed: dict[tuple[int, str], RawRecord] = {}
        self._past_end: dict[tuple[int, str], RawRecord] = {}
        self._failure: BaseException | None = None
        self._is_closed = False
        self._commit_time = self._group_time = time.monotonic()
        if group is not None:
            self._member = GroupMember(catalog, selection, group, self._release_channels)
        elif resume is None:
            self._open(selection.channels(), {})
        else:
            cursors = cursors_of(catalog.prefix, resume)
            self._open(_resumable(selection, cursors), cursors)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._close(commit=kind is None)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Record | Notice:
        if (item := self.poll(math.inf)) is None:
            self.close()
            raise StopIteration
        return item

    def poll(self, timeout_s: float) -> Record | Notice | None:
        """The next item, or None if there is none in that time or the stream has `finished`."""
        # The group is served between records, since a slow reader may take longer over a batch than a rebalance waits.
        if self._member and self._has_item and time.monotonic() - self._group_time > _WAIT_S:
            self._fill(0)
        if not (self._has_item or self._wait(timeout_s)):
            return None
        if self._health_notices:
            return self._health_notices.popleft()
        if self._refreshes and self._refreshes.ready:
            return self._answer(self._refreshes.take())
        raw = self._ready[0]
        record = self._catalog.record(raw)
        item = self._item(record, raw)
        self._handed[record.value["channel"], raw.topic] = self._ready.popleft()
        if self._refreshes and isinstance(item, Notice) and item.kind == "REFRESHED":
            self._refreshes.note(item, raw)
        return item

    @property
    def _has_item(self) -> bool:
        if self._refreshes and self._refreshes.due:
            return bool(self._refreshes.ready)
        return bool(self._ready or self._health_notices)

    @property
    def finished(self) -> bool:
        """Whether it is closed, or has handed out everything up to its end."""
        if self._has_item or self._failure or (self._refreshes and not self._refreshes.is_finished):
            return False
        return self._fetcher.is_finished if self._fetcher else self._is_closed

    @property
    def token(self) -> str:
        """Text for `Client.read(resume=...)`, which goes on after the last item handed out."""
        return token_of(self._catalog.prefix, self._cursors())

    def commit(self) -> None:
        """Tell the group that every item handed out is dealt with. It is also done every 5 s, and on closing."""
        if self._member is None:
            raise InputError("only an open stream with a group can commit; keep the token of any other")
        if self._fetcher:
            self._member.commit(self._cursors())
        self._commit_time = time.monotonic()

    def close(self) -> None:
        self._close(commit=True)

    def _wait(self, timeout_s: float) -> bool:
        """Returns whether an item has come."""
        deadline = time.monotonic() + timeout_s
        while not self.finished:
            self._fill(min(_WAIT_S, max(deadline - time.monotonic(), 0)))
            if self._has_item or time.monotonic() >= deadline:
                break
        return self._has_item

    def _close(self, *, commit: bool) -> None:
        self._release_channels(commit)
        if self._member:
            self._member.close(hastily=not commit)
        self._member, self._is_closed = None, True

    def _open(self, channels: list[Channel], resumed: dict[Channel, Cursor]) -> None:
        plan = Plan(self._catalog, self._selection, channels, resumed)
        self._window = plan.start_ns, plan.end_ns
        refreshed = self._selection.refreshed
        if refreshed or (refreshed is None and any(FROM_SNAPSHOT in cursor for cursor in resumed.values())):
            self._refreshes = Refreshes(self._catalog, self._selection, plan, resumed)
        self._fetcher = Fetcher(self._catalog, self._selection, plan)
        self._past_end.clear()
        self._settle()

    def _settle(self) -> None:
        if self._fetcher and not self._ready and not self._failure:
            self._settled, self._handed = self._fetcher.cursors(), {}

    def _cursors(self) -> dict[Channel, Cursor]:
        self._settle()
        cursors = {channel: dict(cursor) for channel, cursor in self._settled.items()}
        for (number, topic), raw in self._handed.items():
            feed, name = self._catalog.short_names[topic]
            cursors[Channel(feed, number)][name] = Bookmark(raw.offset + 1, raw.place)
        for (number, topic), raw in self._past_end.items():
            feed, name = self._catalog.short_names[topic]
            cursor = cursors[Channel(feed, number)]
            cursor[name] = min(cursor[name], Bookmark.before(raw))
        if self._refreshes:
            return {channel: cursor | self._refreshes.cursors[channel] for channel, cursor in cursors.items()}
        return cursors

    def _release_channels(self, commit: bool) -> None:
        if self._fetcher:
            if commit and self._member:
                self._try_to_commit()
            self._settled, self._handed, self._past_end = self._cursors(), {}, {}
            self._fetcher.close()
        self._fetcher = self._refreshes = None
        self._ready.clear()
        self._health_notices.clear()

    def _try_to_commit(self) -> None:
        """A failure is only logged, since it means repeats for the next member and never a hole."""
        try:
            self.commit()
        except BridgeError as error:
            self._commit_time = time.monotonic()
            logging.getLogger("bridge.client").warning("%s", error)

    def _fill(self, timeout_s: float) -> None:
        """A fetch that fails has used up messages, so the stream cannot go on. Its token stays good."""
        if self._failure:
            raise self._failure
        if self._handed:
            self._settle()
        try:
            if self._member:
                self._serve_group(self._member, 0 if self._fetcher else timeout_s)
            if self._refreshes and self._fetcher and not self._ready:
                self._refreshes.look_for_unclaimed(self._fetcher)
            if self._refreshes and self._refreshes.due:
                if not self._refreshes.ready and (problem := self._refreshes.load(self._is_wanted_answer)):
                    self._warn(problem)
            elif self._fetcher and not (self._ready or self.finished):
                records, notices = self._fetcher.fetch(timeout_s)
                self._ready.extend(self._wanted(records))
                self._health_notices.extend(notices)
        except BaseException as error:
            self._failure = error if isinstance(error, Exception) else BridgeError("the stream was interrupted")
            self._close(commit=False)
            raise

    def _serve_group(self, member: GroupMember, timeout_s: float) -> None:
        channels, self._group_time = member.poll(timeout_s), time.monotonic()
        if channels is not None:
            self._open(channels, member.stored(channels))
            self._try_to_commit()  # Otherwise the next member would take a start of "now" to mean a later time.
        elif time.monotonic() - self._commit_time > _COMMIT_INTERVAL_S:
            self._try_to_commit()

    def _wanted(self, records: list[RawRecord]) -> list[RawRecord]:
        """Filter by time and symbol. A record with no event time is kept, since its place is within the range."""
        start_ns, end_ns = self._window
        if start_ns is not None:
            records = [raw for raw in records if raw.event_time_ns is None or raw.event_time_ns >= start_ns]
        if end_ns is not None:
            for raw in (raw for raw in records if (raw.event_time_ns or 0) >= end_ns):
                self._past_end.setdefault((self._catalog.decoder.decode(raw.value)["channel"], raw.topic), raw)
            records = [raw for raw in records if raw.event_time_ns is None or raw.event_time_ns < end_ns]
        if (symbols := self._selection.symbols) is not None:
            decode, events = self._catalog.decoder.decode, self._catalog.feed_event_topics
            records = [raw for raw in records if raw.topic in events or symbols & symbols_in(decode(raw.value))]
        return records

    def _item(self, record: Record, raw: RawRecord) -> Record | Notice:
        return notice_of(record) if record.topic == FEED_EVENTS else record

    def _is_wanted_answer(self, answer: Answer) -> bool:
        return answer.name in self._selection.topics[answer.channel.feed] and bool(self._wanted([answer.raw]))

    def _answer(self, answer: Answer) -> Record:
        return self._catalog.record(answer.raw, answer.name)

    def _warn(self, problem: str) -> None:
        warnings.warn(problem, LossWarning, stacklevel=5)

    def _batches(self) -> Iterator[list[RawRecord]]:
        """For the package's own bulk readers, which have no use for decoded records."""
        while not self.finished:
            self._fill(_WAIT_S)
            batch = list(self._ready)
            self._ready.clear()
            yield batch


def notice_of(record: Record) -> Notice:
    event = record.value
    span = event["first_sequence"], event["last_sequence"]
    return Notice(record.feed, record.channel, event["kind"], event["time_ns"], event["detail"], *span, record)


def _resumable(selection: Selection, cursors: dict[Channel, Cursor]) -> list[Channel]:
    """The channels that were asked for or, if none were, the token's."""
    channels = [channel for channel in selection.channels() if selection.numbers or channel in cursors]
    if missing := [channel for channel in channels if channel not in cursors]:
        raise InputError(f"the stream that is resumed did not read {missing[0].feed} channel {missing[0].number}")
    if unread := selection.topics.keys() - {feed for feed, _ in cursors}:
        raise InputError(f"the stream that is resumed did not read {min(unread)}")
    return channels
