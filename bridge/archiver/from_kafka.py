"""`archive`: each feed's event topics and refreshed values, from where the archive ends."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace

from bridge.archiver.resuming import REMEDY, resume
from bridge.archiver.writer import FeedWriter
from bridge.client.archive.index import Archive
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.raw import RawRecord, position_of, position_text, session_start
from bridge.client.reading.reader import WAIT_S, Reader
from bridge.client.reading.route import find_route
from bridge.client.reading.selection import Channel, Selection
from bridge.errors import BridgeError, InputError, RetentionError
from bridge.records import own
from bridge.records.framing import Codec, single_object
from bridge.records.schemas import FEED_EVENTS

QUIET_S = 3.0  # A feed that has been quiet for so long is committed early, as at the end of a day.
_RETRY_S = 5.0
_LOSS = "whatever is absent from here on had left Kafka before it could be archived"


@dataclass(frozen=True)
class Job:
    """`every_s` is None unless it follows live data. `tell` is given what an operator should know."""

    catalog: Catalog
    archive: Archive
    every_s: float | None
    may_lose: bool
    tell: Callable[[str], None]


def archive_feeds(job: Job, feeds: Sequence[str]) -> int:
    """Returns the number of records added. With `every_s` it never returns, and waits for feeds that have no topics."""
    with ExitStack() as stack:
        writers = {feed: stack.enter_context(FeedWriter(job.archive, feed, job.catalog.decoder)) for feed in feeds}
        running: list[_FeedArchiver] = []
        waiting, retry_time, is_busy = list(feeds), 0.0, True
        while waiting or running:
            if waiting and time.monotonic() >= retry_time:
                for feed in list(waiting):
                    if archiver := _started(job, feed, writers[feed], is_first_try=not retry_time):
                        running.append(stack.enter_context(closing(archiver)))
                        waiting.remove(feed)
                retry_time = time.monotonic() + _RETRY_S
            if not running:
                time.sleep(WAIT_S)
            is_busy = any([one.step(0 if is_busy else WAIT_S) for one in running])  # noqa: C419 - each has its turn.
            running = [one for one in running if not one.is_finished]
        return sum(writer.committed_rows for writer in writers.values())


def _started(job: Job, feed: str, writer: FeedWriter, *, is_first_try: bool) -> "_FeedArchiver | None":
    """None if it follows live data and should try again, as when the bridge has not yet made the topics."""
    try:
        return _FeedArchiver(job, feed, writer)
    except BridgeError as error:
        if job.every_s is None or isinstance(error, InputError | RetentionError):
            raise
        if is_first_try:
            job.tell(f"waiting for {feed}: {error}")
    return None


class _FeedArchiver:
    def __init__(self, job: Job, feed: str, writer: FeedWriter) -> None:
        self._job, self._feed, self._writer = job, feed, writer
        catalog = job.catalog
        selection = replace(Selection.of([feed]), end="now" if job.every_s is None else None, refreshed=True)
        self._start = resume(catalog, selection, job.archive.index(feed), may_lose=job.may_lose)
        self._reader = Reader(catalog, selection)
        self._reader.open_along(find_route(catalog, selection, selection.channels(), self._start.cursors))
        self._committed_cursors = writer.head.cursors
        ends = {channel: writer.head.end_place(channel.number) for channel in selection.channels()}
        # Each session that begins before `whole_from` gets a loss declared when its first record comes.
        self._sessions = {c: session_start(end) for c, end in ends.items() if end < self._whole_from(c)}
        for channel, place in sorted(self._start.losses):
            self._declare_loss(channel, place)
        self._commit_time = self._record_time = time.monotonic()
        self.is_finished = False

    def close(self) -> None:
        self._reader.close(commit=False)

    def step(self, timeout_s: float) -> bool:
        """Read a batch, and commit if it is time. Returns whether there was any record."""
        try:
            batch = self._reader.next_batch(timeout_s)
        except RetentionError as error:
            raise RetentionError(f"{str(error).partition('. Start')[0]}. {REMEDY}") from None
        self._add(batch)
        self._writer.finish_commit(waits=False)
        self.is_finished = self._reader.is_finished
        if self.is_finished or (self._reader.is_between_batches and self._is_due()):
            self._commit()
        if self.is_finished:
            self._writer.finish_commit()
        return bool(batch)

    def _is_due(self) -> bool:
        now, every_s = time.monotonic(), self._job.every_s
        if every_s is None:
            return self._writer.is_full
        is_quiet = self._writer.rows > 0 and now - self._record_time > QUIET_S
        return self._writer.is_full or is_quiet or now - self._commit_time > every_s

    def _commit(self) -> None:
        """Cursors move without rows too, past aborted records, which retention would otherwise seem to have taken."""
        cursors = {channel.number: cursor for channel, cursor in self._reader.cursors().items()}
        if self._writer.rows or cursors != self._committed_cursors:
            self._require_same_topics()
            self._writer.start_commit(
                cursors=cursors, topic_ids=self._start.topic_ids, whole_from=self._start.whole_from
            )
        self._committed_cursors, self._commit_time = cursors, time.monotonic()

    def _require_same_topics(self) -> None:
        """A consumer does not notice a topic that was made again, if that has already grown past its offset."""
        found = known = self._start.topic_ids
        with suppress(BridgeError):  # The head keeps the ids of the start, so the next look will tell.
            found = self._job.catalog.topic_ids(self._feed)
        if changed := [name for name, one in known.items() if found.get(name) != one]:
            raise RetentionError(f"{self._job.catalog.topic(self._feed, changed[0])} has been deleted. {REMEDY}")

    def _add(self, batch: list[RawRecord]) -> None:
        by_topic = defaultdict(list)
        for raw in batch:
            by_topic[raw.topic].append(raw)
        for topic, raws in by_topic.items():
            values, keys = [raw.value for raw in raws], [raw.key for raw in raws]
            self._writer.add(self._job.catalog.short_names[topic][1], values, keys, [raw.offset for raw in raws])
        if batch:
            self._record_time = time.monotonic()
        if self._sessions:
            self._declare_cut_sessions(batch)

    def _declare_cut_sessions(self, batch: list[RawRecord]) -> None:
        for raw in batch:
            if (channel := self._job.catalog.channel_of(raw)) in self._sessions:
                session = session_start(raw.place)
                if self._sessions[channel] < session < self._whole_from(channel):
                    self._sessions[channel] = session
                    self._declare_loss(channel, session)
                if raw.place >= self._whole_from(channel):
                    del self._sessions[channel]

    def _whole_from(self, channel: Channel) -> int:
        return self._start.whole_from.get(channel.number, -1)

    def _declare_loss(self, channel: Channel, place: int) -> None:
        """As a loss with no end, which stands for whatever is absent in the rest of its session."""
        day, session, sequence = position_of(place)
        event = {"channel": channel.number, "trading_date": day, "session": session, "time_ns": time.time_ns()}
        event |= {"kind": "GAP_LOST", "first_sequence": sequence + 1, "detail": _LOSS, "after_sequence": sequence}
        value = Codec(own.FEED_EVENT).encode(single_object("", own.FEED_EVENT), event)
        self._writer.add(FEED_EVENTS, [value], [b"%d" % channel.number], [None])
        self._job.tell(f"{self._feed} channel {channel.number}: declared a possible loss after {position_text(place)}")
