"""`decode --archive`: captures to an archive, with no Kafka.

A channel's trading date comes from one source. If the archive has that date already, it must be from an earlier run
on captures that begin the same way. Then what it has is passed over, so a second run adds nothing, and a run
that was cut short goes on.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from datetime import date

from bridge.archiver.writer import FeedWriter
from bridge.client.archive.index import Archive, FeedIndex
from bridge.client.archive.legs import Leg
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.raw import BEGINNING, NEVER, day_span, place_of, rank_of
from bridge.client.reading.selection import Channel, Selection
from bridge.errors import InputError
from bridge.records.schemas import FEED_EVENTS
from bridge.records.state import OutgoingRecord


def archive_records(archive: Archive, feeds: Iterable[str], batches: Iterable[list[OutgoingRecord]]) -> Counter[str]:
    """Each batch is of one channel. Returns how many records were `added`, and how many were `there` already."""
    catalog, counts = Catalog(None, archive), Counter[str]()
    with ExitStack() as stack:
        writers = {feed: stack.enter_context(FeedWriter(archive, feed, catalog.decoder)) for feed in feeds}
        indexes = {feed: archive.index(feed) for feed in writers}
        overlaps: dict[Channel, _Overlap] = {}
        for batch in filter(None, batches):
            feed = catalog.short_names[batch[0][0]][0]
            channel = Channel(feed, catalog.decoder.decode(batch[0][1] or b"")["channel"])
            overlap = overlaps.setdefault(channel, _Overlap(catalog, indexes[feed], channel))
            new = list(filter(overlap.is_new, batch)) if channel.number in indexes[feed].head.ends else batch
            _add(catalog, writers[feed], new)
            counts.update(added=len(new), there=len(batch) - len(new))
        for writer in writers.values():
            if writer.rows:
                writer.start_commit()
            writer.finish_commit()
    return counts


def _add(catalog: Catalog, writer: FeedWriter, records: list[OutgoingRecord]) -> None:
    by_topic = defaultdict(list)
    for topic, value, key, _ in records:
        by_topic[topic].append((value, key))
    for topic, pairs in by_topic.items():
        values, keys = zip(*pairs, strict=True)
        writer.add(catalog.short_names[topic][1], values, keys, [None] * len(pairs))
    if writer.is_full:
        writer.start_commit()


class _Overlap:
    """What the archive had of a channel at the start, on the date that the captures have reached."""

    def __init__(self, catalog: Catalog, index: FeedIndex, channel: Channel) -> None:
        self._catalog, self._index, self._channel = catalog, index, channel
        self._day = date.min
        self._end = BEGINNING  # The date's last place in the archive.
        self._events: list[bytes] = []  # Its feed events that the captures have not yet brought.

    def is_new(self, record: OutgoingRecord) -> bool:
        name, value = self._catalog.short_names[record[0]][1], record[1] or b""
        if name != FEED_EVENTS and self._end == BEGINNING:
            return True
        fields = self._catalog.decoder.decode(value)
        if fields["trading_date"] != self._day:
            self._begin(fields["trading_date"])
        position = self._day, fields["session"], fields["after_sequence" if name == FEED_EVENTS else "sequence"]
        place = place_of(position, rank_of(self._channel.feed, name))
        if name != FEED_EVENTS:
            return place > self._end
        if self._events[:1] == [value]:
            del self._events[0]
            return False
        if self._events or place < self._end:
            raise self._refusal("has other records of")
        return True

    def _begin(self, day: date) -> None:
        index, (feed, number) = self._index, self._channel
        if index.head.topic_ids is not None and index.head.end_place(number) < day_span(day).stop:
            self._day = day
            raise self._refusal("is being written from Kafka, which may yet bring")
        leg = Leg(self._catalog, index, Selection.of([feed]), self._channel, BEGINNING, NEVER)
        self._day, self._end = day, index.end_of_day(day, number)
        self._events = [raw.value for raw in leg.feed_events(day)]

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"the archive {self._catalog.archive} {cause} {self._channel.feed} channel {self._channel.number} on "
            f"{self._day}: decode all of a day's captures in one call, into an archive that lacks that day"
        )
