"""The part of a channel's range that is read from an archive, in the order that Kafka's reader would give it.

A bookmark means what it does in Kafka. Only feed events and a refresh's answers can share a place, so only for them
does its offset count. An answer comes at the place of the notice that claims it, by the rule in `reading.refreshes`.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from datetime import date
from itertools import groupby
from typing import TYPE_CHECKING, Any

from bridge.client.reading.bounds import is_lost_after
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import BY_PLACE, FROM_SNAPSHOT, MARK, Bookmark, Cursor, by_place
from bridge.client.reading.raw import AFTER_ALL, NEVER, PLACE, RawRecord, day_span, position_of, rank_of, session_start
from bridge.client.reading.selection import Channel, Selection
from bridge.records.schemas import FEED_EVENTS, REFRESHES

if TYPE_CHECKING:
    from bridge.client.archive.index import FeedIndex, Piece
    from bridge.client.archive.layout import Folder

_CHUNK = 2048  # Rows are turned into records this many at a time, since a record takes twice a row's memory.


class Leg:
    """It goes from `start`, which is a place or a cursor, up to the place `limit`."""

    def __init__(
        self,
        catalog: Catalog,
        index: "FeedIndex",
        selection: Selection,
        channel: Channel,
        start: int | Cursor,
        limit: int,
    ) -> None:
        self.index, self._selection, self._number = index, selection, channel.number
        self._decode = catalog.decoder.decode
        self.limit = min(limit, index.head.end_place(channel.number))
        self.topics = selection.topics_read(channel.feed) + [REFRESHES] * bool(selection.refreshed)
        self.cursor = self._fresh_cursor(start) if isinstance(start, int) else self._resumed_cursor(start)
        end = index.head.ends.get(channel.number)
        self.last_time_ns = end.time_ns if end else 0
        # A cursor from Kafka that is past every topic's last record needs nothing of the archive.
        is_exact = not isinstance(start, int) and BY_PLACE not in start
        self._unread = [
            name
            for name, (offset, place) in (end.after.items() if end else ())
            if name in self.topics
            if not is_exact or (self.cursor[name].place, self.cursor[name].offset) < (place, offset)
        ]

    @property
    def days(self) -> list[date]:
        """Those on which it may have records."""
        after = min((self.cursor[name].place for name in self._unread), default=NEVER)
        spans = ((day, day_span(day)) for day in self.index.days)
        return [day for day, span in spans if span.stop > after and span.start <= self.limit >= after]

    def records(self) -> Iterator[list[RawRecord]]:
        """In chunks, some of which are empty, so that a search for a rare symbol comes back now and then."""
        for day in self.days:
            folders = (one for one in self.index.folders.values() if one.topic in self._unread)
            streams = [self._messages(day, one) for one in folders if one.topic not in (FEED_EVENTS, REFRESHES)]
            yield from _merged([*streams, iter([self.feed_events(day)]), iter([self.answers(day)])])

    def cut(self, day: date, topic: str, piece: "Piece") -> "Piece | None":
        """The part of a row group of messages that is in the leg, if any is."""
        group, base = piece.group, piece.group.session_place(day) + rank_of(self.index.feed, topic)
        least = max((self.cursor[topic].place - base) // 4 + 1, group.least_sequence)
        greatest = min((self.limit - base) // 4, group.greatest_sequence)
        if (least, greatest) == (group.least_sequence, group.greatest_sequence):
            return piece
        return piece._replace(sequences=range(least, greatest + 1)) if least <= greatest else None

    def feed_events(self, day: date) -> list[RawRecord]:
        return self._not_passed(self._all_feed_events(day), FEED_EVENTS)

    def answers(self, day: date) -> list[RawRecord]:
        """Those that no notice claims follow their session's last feed event."""
        if REFRESHES not in self._unread:
            return []
        names = [f"{REFRESHES}.{name}" for name in self._selection.topics[self.index.feed]]
        answers = [raw for name in names if name in self.index.folders for raw in self._whole(day, name)]
        timed = sorted(
            (session_start(raw.place), self._decode(raw.value)["receive_time_ns"], raw.offset, raw) for raw in answers
        )
        events, placed = self._all_feed_events(day) if answers else [], []
        for session, its_answers in groupby(timed, key=lambda one: one[0]):
            told = [(raw.place, self._decode(raw.value)) for raw in events if session_start(raw.place) == session]
            notices = [(event["time_ns"], place) for place, event in told if event["kind"] == "REFRESHED"]
            places = [place for _, place in notices] + [told[-1][0] if told else session]
            for _, time_ns, _, raw in its_answers:
                placed.append(raw._replace(place=places[bisect_left(notices, (time_ns,))] | AFTER_ALL))
        return self._not_passed(_numbered(placed), REFRESHES)

    def last_days_symbols(self, topic: str) -> set[str]:
        folders = [name for name in (topic, f"{REFRESHES}.{topic}") if name in self.index.folders]
        days = [day for day in self.index.days if day_span(day).start <= self.limit][-1:]
        return {one for day in days for folder in folders for one in self.index.symbols(day, folder, self._number)}

    def _fresh_cursor(self, start: int) -> Cursor:
        """Inside a lost range, the feed events start at its event, so that the reader hears of it."""
        cursor = by_place(self.topics, start)
        if 0 <= start < NEVER and (day := position_of(start).trading_date) in self.index.head.days:
            earlier = (raw for raw in self._all_feed_events(day) if raw.place <= start)
            if loss := next((raw for raw in earlier if is_lost_after(self._decode(raw.value), start)), None):
                cursor[FEED_EVENTS] = Bookmark.before(loss)
        return cursor

    def _resumed_cursor(self, resumed: Cursor) -> Cursor:
        cursor = {name: resumed[name] for name in (*self.topics, FROM_SNAPSHOT) if name in resumed} | {BY_PLACE: MARK}
        events = resumed[FEED_EVENTS].place
        if REFRESHES in self.topics and REFRESHES not in resumed:  # It stands after the answers of the passed notices.
            cursor[REFRESHES] = Bookmark(0, events + 2)
        elif REFRESHES in self.topics and BY_PLACE not in resumed:  # Kafka's has a moment or 0, in place of a place.
            offset, moment = resumed[REFRESHES]
            cursor[REFRESHES] = Bookmark(offset, session_start(moment or events))
        return cursor

    def _messages(self, day: date, folder: "Folder") -> Iterator[list[RawRecord]]:
        symbols = self._selection.symbols_of(folder.topic)
        for file, whole in self.index.pieces(day, folder.name, self._number):
            if piece := self.cut(day, folder.topic, whole):
                for group, table in self.index.read(day, file, [piece], symbols):
                    for start in range(0, len(table), _CHUNK):
                        yield self.index.raw_records(day, folder, group, table.slice(start, _CHUNK))
                yield []

    def _whole(self, day: date, folder: str) -> Iterator[RawRecord]:
        for file, piece in self.index.pieces(day, folder, self._number):
            for group, table in self.index.read(day, file, [piece]):
                yield from self.index.raw_records(day, self.index.folders[folder], group, table)

    def _all_feed_events(self, day: date) -> list[RawRecord]:
        """A loss that the archiver declares may have been written after the events that follow it."""
        return _numbered(sorted(self._whole(day, FEED_EVENTS), key=PLACE))

    def _not_passed(self, records: list[RawRecord], topic: str) -> list[RawRecord]:
        offset, place = self.cursor[topic]
        due = (raw for raw in records if place <= raw.place <= self.limit)
        return [raw for raw in due if raw.offset >= offset or session_start(raw.place) != session_start(place)]


def _numbered(records: Iterable[RawRecord]) -> list[RawRecord]:
    """Offsets that rise within each session. They are Kafka's own, unless a record came from elsewhere."""
    numbered: list[RawRecord] = []
    for raw in records:
        follows = numbered and session_start(numbered[-1].place) == session_start(raw.place)
        numbered.append(raw._replace(offset=max(raw.offset, numbered[-1].offset + 1 if follows else 0)))
    return numbered


def _merged(streams: list[Iterator[list[RawRecord]]]) -> Iterator[list[RawRecord]]:
    """Each stream's places rise, and no two streams share one. A chunk never splits the records of one place."""
    waiting: dict[Any, list[RawRecord]] = {stream: [] for stream in streams}
    while waiting:
        if dry := next((stream for stream, held in waiting.items() if not held), None):
            if (chunk := next(dry, None)) is None:
                del waiting[dry]
            elif chunk:
                waiting[dry] = chunk
            else:
                yield []
            continue
        until, merged = min(held[-1].place for held in waiting.values()), []
        for held in waiting.values():
            count = bisect_right(held, until, key=PLACE)
            merged += held[:count]
            del held[:count]
        yield sorted(merged, key=PLACE)
