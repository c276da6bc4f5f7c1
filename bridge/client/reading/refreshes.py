"""A refresh's answers, for the streams that bring them.

An answer has the sequence of the message that it repeats, so `refreshes` cannot be merged by place as the event topics
are. It is ordered by *moment* instead: one integer that holds the session, as a place does, and then a time.

- A REFRESHED notice claims the answers up to its own moment, and they are handed out next.
- A refresh that stalls or is cut short changes last values and has no notice. Its answers are handed out at the end
  of a stream that has reached the present, or after a few seconds in one that has no end.
- An uncommitted stream reads the answers uncommitted too. Any that reach Kafka after their notice count as unclaimed.
- If `refreshes` may lack a notice's answers, those that `.latest` still holds are handed out in their stead.
"""

import time
from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from functools import cache, partial
from itertools import chain
from typing import NamedTuple

from confluent_kafka.admin import AclOperation

from bridge.client.reading import probing
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import BY_PLACE, FROM_SNAPSHOT, Bookmark, Cursor
from bridge.client.reading.fetching import SOFT_LIMIT, Fetcher
from bridge.client.reading.latest import read_last_values
from bridge.client.reading.raw import AFTER_ALL, MESSAGE, ChannelSlice, RawRecord, place_of, position_of, session_start
from bridge.client.reading.seeking import Plan
from bridge.client.reading.selection import Channel, Selection
from bridge.client.types import Notice
from bridge.errors import BridgeError
from bridge.feeds import FEEDS
from bridge.records.schemas import ANSWERS_KEPT, FEED_EVENTS, LATEST, REFRESHES, full_name, refresh_schemas

# This module keeps up to two bookmarks in a channel's cursor. Earlier releases pass over them.
# - REFRESHES has the next offset, and the moment of a notice whose answers are still to come, or else 0.
# - LATEST is there while those answers come from `.latest`. In place of an offset it has the last one's sequence.

UNCLAIMED_WAIT_S = 3.0
_END_OF_TIME_NS = 2**64


class Answer(NamedTuple):
    channel: Channel
    name: str  # Of the topic whose last value it is.
    raw: RawRecord


def answer_in(catalog: Catalog, raw: RawRecord) -> Answer:
    """A record of `refreshes`, at the place of the message that it repeats. An archive gives it at its notice's."""
    record = catalog.record(raw)
    name = _refreshed_topics(record.feed).get(record.schema, "")
    return Answer(Channel(record.feed, record.channel), name, raw._replace(place=place_of(record.position, MESSAGE)))


@cache
def _refreshed_topics(feed: str) -> dict[str, str]:
    """By the full names of their schemas."""
    return {full_name(schema): name for name, schema in refresh_schemas(FEEDS[feed]).items()}


class _Due(NamedTuple):
    """A channel's answers up to a moment. Those that no notice has claimed also end at an offset."""

    channel: Channel
    moment: int
    unclaimed_end: int | None = None


class Refreshes:
    """While anything is `due`, the stream must `load` it and `take` all that is `ready`, before any other record."""

    def __init__(self, catalog: Catalog, selection: Selection, plan: Plan) -> None:
        self._catalog, self._selection, self._plan = catalog, selection, plan
        self.cursors: dict[Channel, Cursor] = {}
        for channel in plan.cursors:
            cursor = plan.resumed.get(channel, {})
            kept = (FROM_SNAPSHOT,) if BY_PLACE in cursor else (REFRESHES, LATEST, FROM_SNAPSHOT)
            self.cursors[channel] = {key: cursor[key] for key in kept if key in cursor}
        self._readable_feeds: set[str] = set()
        spans = self._spans(list(self.cursors), committed=True)
        self._seek({channel: spans.get(channel, range(0)) for channel in self.cursors})
        claims = ((channel, cursor[REFRESHES].place) for channel, cursor in self.cursors.items())
        self.due = deque(_Due(channel, moment) for channel, moment in claims if moment)
        self.ready: deque[Answer] = deque()
        self._offset_after_ready, self._is_last_part = 0, True
        # The ends of `refreshes` at the last look, each with the place of the channel's checkpoint then.
        self._seen: dict[Channel, tuple[int, int]] = {}
        self._noted: set[Channel] = set()  # These get a look too: a clock that is set back leaves answers unclaimed.
        self._next_look = time.monotonic() + UNCLAIMED_WAIT_S
        for channel in spans.keys() & plan.checkpoints.keys():
            place = place_of(plan.checkpoints[channel].position, AFTER_ALL)
            if place <= plan.limits[channel] and spans[channel].stop > self.cursors[channel][REFRESHES].offset:
                self._seen[channel] = spans[channel].stop, place

    @property
    def is_finished(self) -> bool:
        return not (self.due or self._seen)

    def note(self, notice: Notice, raw: RawRecord) -> None:
        """A REFRESHED notice has been handed out."""
        channel, moment = Channel(notice.feed, notice.channel), session_start(raw.place) + notice.time_ns
        cursor = self.cursors[channel]
        cursor[REFRESHES] = cursor[REFRESHES]._replace(place=moment)
        if notice.detail != ANSWERS_KEPT:
            cursor[LATEST] = Bookmark(0, moment)
        self.due.append(_Due(channel, moment))
        self._noted.add(channel)

    def look_for_unclaimed(self, fetcher: Fetcher) -> None:
        """Call it only when all that the fetcher has returned has been handed out."""
        following = self._selection.end is None
        if self.due or not (time.monotonic() >= self._next_look if following else fetcher.is_finished):
            return
        cursors = fetcher.cursors()
        for channel, (end, place) in list(self._seen.items()):
            if not following or fetcher.has_returned(channel, place):
                del self._seen[channel]
                if end > self.cursors[channel][REFRESHES].offset:
                    session = session_start(max(place, cursors[channel][FEED_EVENTS].place) if following else place)
                    self.due.append(_Due(channel, session + _END_OF_TIME_NS, end))
        if following:
            waiting = (fetcher.refreshing | self._noted) - self._seen.keys()
            with suppress(BridgeError):  # A stream with no end outlasts an outage.
                for channel, span in self._spans(list(waiting), committed=self._selection.committed).items():
                    self._seen[channel] = span.stop, fetcher.newest_checkpoint(channel)
                fetcher.refreshing -= waiting
                self._noted -= waiting
            self._next_look = time.monotonic() + UNCLAIMED_WAIT_S

    def load(self, is_wanted: Callable[[Answer], bool]) -> str | None:
        """Make the first answers that are due `ready`. Returns a warning if some may be missing."""
        channel, moment, unclaimed_end = self.due[0]
        cursor, answers, problem = self.cursors[channel], [], None
        offset, span = (
            cursor[REFRESHES].offset,
            self._spans([channel], committed=self._selection.committed).get(channel),
        )
        if span is not None and offset > span.stop:  # The topic has been made again, so it lacks what came before.
            offset = -1
        self._offset_after_ready, self._is_last_part = offset, True
        is_whole = span is not None and (
            offset >= span.start or (offset >= 0 and self._plan.is_kept(channel, REFRESHES, session_start(moment)))
        )
        if span is not None and (is_whole or unclaimed_end is None):
            answers = self._read(channel, range(max(offset, span.start), span.stop), is_whole)
        if unclaimed_end is None and (LATEST in cursor or not is_whole):
            if span is None:
                cause = "is missing, or this login may not read it"
            else:
                cause = "was not written by the bridge that made it" if is_whole else "no longer has all its answers"
            problem = (
                f"{channel.feed} channel {channel.number} was refreshed on {position_of(moment).trading_date}, and "
                f"the topic {self._catalog.topic(channel.feed, REFRESHES)} {cause}: the stream brings only the "
                "answers that are still last values"
            )
            answers = self._read_latest(channel, moment, cursor.setdefault(LATEST, Bookmark(0, moment)).offset)
        self.ready.extend(filter(is_wanted, answers))
        if not self.ready:
            self._settle()
        return problem

    def take(self) -> Answer:
        answer = self.ready.popleft()
        cursor = self.cursors[answer.channel]
        if not self.ready:
            self._settle()
        elif LATEST in cursor:
            cursor[LATEST] = cursor[LATEST]._replace(offset=position_of(answer.raw.place).sequence)
        else:
            cursor[REFRESHES] = cursor[REFRESHES]._replace(offset=answer.raw.offset + 1)
        return answer

    def _settle(self) -> None:
        """All that `load` made ready has been taken."""
        cursor = self.cursors[self.due[0].channel]
        cursor[REFRESHES] = Bookmark(self._offset_after_ready, 0 if self._is_last_part else cursor[REFRESHES].place)
        cursor.pop(LATEST, None)
        if self._is_last_part:
            self.due.popleft()

    def _spans(self, channels: list[Channel], *, committed: bool) -> dict[Channel, range]:
        """The offsets of `refreshes`. A channel is left out if its feed's topic cannot be read."""
        catalog = self._catalog
        for feed in {channel.feed for channel in channels} - self._readable_feeds:
            if catalog.cluster.allows(catalog.topic(feed, REFRESHES), AclOperation.READ):
                self._readable_feeds.add(feed)
        spans = catalog.spans(((c, REFRESHES) for c in channels if c.feed in self._readable_feeds), committed=committed)
        return {channel: span for (channel, _), span in spans.items()}

    def _read(self, channel: Channel, span: range, is_whole: bool) -> list[Answer]:
        """The answers that are due, of their session only, and each once. It notes the offset that follows them."""
        _, moment, unclaimed_end = self.due[0]
        names = _refreshed_topics(channel.feed)
        partition = self._catalog.partition(channel, REFRESHES)
        # A notice can be read before its commit has reached this partition, so its answers may lie past `span`.
        end = unclaimed_end or self._catalog.end_offsets([partition], committed=False)[partition]
        answers: dict[int, Answer] = {}
        with closing(self._records(channel, range(span.start, end))) as records:
            for raw in records:
                self._is_last_part = len(answers) < SOFT_LIMIT
                if self._moment(raw) > moment or not self._is_last_part:
                    break
                self._offset_after_ready = raw.offset + 1
                name = names.get(self._catalog.decoder.for_value(raw.value).name)
                if name and raw.place >= session_start(moment):
                    answers.setdefault(raw.place, Answer(channel, name, raw))
            else:
                if is_whole:
                    self._offset_after_ready = max(self._offset_after_ready, end)
        return list(answers.values())

    def _records(self, channel: Channel, span: range) -> Generator[RawRecord, None, None]:
        catalog = self._catalog
        with (
            catalog.log_reader(committed=self._selection.committed, skip_deleted=False) as log,
            closing(log.read({catalog.partition(channel, REFRESHES): span})) as batches,
        ):
            for part in chain.from_iterable(map(catalog.slices, batches)):
                if isinstance(part, ChannelSlice) and part.channel == channel.number:
                    yield from (raw for raw in part.records if raw.offset < span.stop)

    def _read_latest(self, channel: Channel, moment: int, after_sequence: int) -> list[Answer]:
        """The refreshed values that `.latest` holds of that session and up to that moment, by sequence."""
        feed, decode = channel.feed, self._catalog.decoder.decode
        names = [name for name in refresh_schemas(FEEDS[feed]) if name in self._selection.topics[feed]]
        answers = [
            Answer(channel, name, raw)
            for _, name, table in read_last_values(self._catalog, {feed: names}, [channel]).tables()
            for raw in table.values()
            if (value := decode(raw.value))["source"] == "REFRESH" and value["sequence"] > after_sequence
            if session_start(moment) <= self._moment(raw) <= moment
        ]
        return sorted(answers, key=lambda answer: answer.raw.place)

    def _moment(self, raw: RawRecord) -> int:
        time_ns: int = self._catalog.decoder.decode(raw.value)["receive_time_ns"]
        return session_start(raw.place) + time_ns

    def _seek(self, spans: dict[Channel, range]) -> None:
        """Give each cursor that lacks one a bookmark, after the answers of the notices that it has passed."""
        catalog, starts = self._catalog, self._plan.cursors
        unplaced = [channel for channel, cursor in self.cursors.items() if REFRESHES not in cursor]
        for channel in unplaced:
            self.cursors[channel][REFRESHES] = Bookmark(0, 0)
        if not (events := catalog.spans((c, FEED_EVENTS) for c in unplaced if spans[c].stop)):
            return
        with catalog.log_reader() as log:
            passed = {(c, name): self._last_passed(span, starts[c][name]) for (c, name), span in events.items()}
            searches = {
                (channel, REFRESHES): probing.neighbours(spans[channel], partial(self._is_not_after, moment))
                for (channel, _), moment in probing.run_searches(catalog, log, passed).items()
            }
            for (channel, _), (early, _) in probing.run_searches(catalog, log, searches).items():
                if early:
                    self.cursors[channel][REFRESHES] = Bookmark(early.offset + 1, 0)
                elif starts[channel][FEED_EVENTS].offset >= events[channel, FEED_EVENTS].stop:
                    # No notice is ahead, so none can claim what retention has deleted.
                    self.cursors[channel][REFRESHES] = Bookmark(spans[channel].start, 0)

    def _last_passed(self, events: range, start: Bookmark) -> probing.Search[int]:
        """The moment of the last REFRESHED notice before `start` in its session, or else of that session's start."""
        moment = session = session_start(start.place)
        offset = yield from probing.bisect(events, lambda raw: raw.place < session)
        while records := (yield range(offset, events.stop)):
            for raw in records:
                if raw.offset >= start.offset and raw.place >= start.place:
                    return moment
                event, offset = self._catalog.decoder.decode(raw.value), raw.offset + 1
                if event["kind"] == "REFRESHED":
                    moment = max(moment, session_start(raw.place) + event["time_ns"])
        return moment

    def _is_not_after(self, moment: int, raw: RawRecord) -> bool:
        return self._moment(raw) <= moment
