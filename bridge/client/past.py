"""The last values at a past moment, folded from each channel's events since its session began.

They are the exchange's state as well as it is known today. So a refresh's answer counts by the sequence of the message
that it repeats, whenever it arrived: one from after the moment is left out, and one that mends an earlier loss is used.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime

from bridge.client import caller
from bridge.client.last_values import LastValues, last_value_messages
from bridge.client.reading.bounds import Places, bound_text, is_lost_after
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import BY_PLACE, Bookmark, Cursor, by_place
from bridge.client.reading.raw import BEGINNING, FEED_EVENT, RawRecord, place_of, session_end, session_start
from bridge.client.reading.reader import Reader, notice_of
from bridge.client.reading.refreshes import answer_in
from bridge.client.reading.route import Route, find_route
from bridge.client.reading.selection import Channel, Selection
from bridge.client.times import eastern_text
from bridge.client.types import Bound, LossWarning, Notice, QueryWarning
from bridge.errors import RetentionError
from bridge.feeds.calendar import eastern_date
from bridge.feeds.common import SYSTEM_TIME
from bridge.records.names import channel_of
from bridge.records.schemas import REFRESHES


class PastState:
    """The state that a stream from `at` would start from. `places` has each channel's last place before that moment."""

    def __init__(self, catalog: Catalog, selection: Selection, at: Bound) -> None:
        self._catalog, self._at = catalog, bound_text(at)
        self._selection = replace(selection, start="earliest", end="now", refreshed=False, speed=None, interleave=False)
        self._names: Mapping[str, Sequence[str]] = {}
        self._notices: dict[Channel, list[Notice]] = {}
        self.values = LastValues(catalog.decoder.decode)
        self.cursors: dict[Channel, Cursor] = {}
        with self._needing_events():
            self.route = route = find_route(catalog, replace(self._selection, end=at), selection.channels(), {})
            self.time_ns = route.window.end_ns
            self.places = route.limits if self.time_ns is None else self._places_before(self.time_ns)

    def fold(self, names: Mapping[str, Sequence[str]]) -> None:
        """Fill `values` for these topics of each feed, and the `cursors` that go on from them."""
        self._names = names
        with self._needing_events():
            self.cursors = self._fold_events()
            self._add_answers()
        self._warn(self.route, self._at)

    def has_begun(self, channel: Channel) -> bool:
        """After `fold`: whether the channel was in a session."""
        return channel in self._notices

    def loss_in_progress(self, channel: Channel) -> int | None:
        """After `fold`: the place of the feed event, if the moment lies inside a declared range."""
        events = (notice.record for notice in self._notices.get(channel, ())[-1:] if notice.record)
        return next(
            (place_of(e.position, FEED_EVENT) for e in events if is_lost_after(e.value, self.places[channel])), None
        )

    @property
    def last_event_ns(self) -> int:
        """The greatest event time among the values, or 0."""
        raws = (raw for _, _, table in self.values.tables() for raw in table.values())
        return max((raw.event_time_ns or 0 for raw in raws), default=0)

    @contextmanager
    def _needing_events(self) -> Iterator[None]:
        try:
            yield
        except RetentionError as error:
            raise RetentionError(
                f"the last values at {self._at} need the events since their session began, and some have expired "
                f"({str(error).partition(':')[0]}). Only an archive keeps them"
            ) from None

    def _places_before(self, time_ns: int) -> Places:
        """The last record with an earlier event time; and after it, those with none that had arrived by then.

        A tick has the time of its whole second, even if its session starts later in it, so it only follows on too.
        """
        catalog, channels = self._catalog, self._selection.channels()
        second = datetime.fromtimestamp(time_ns // 10**9, UTC)
        ticks = find_route(catalog, replace(self._selection, end=second), channels, {}).end_ticks
        places, is_past = {c: early.place - 1 if early else BEGINNING for c, (early, _) in ticks.items()}, set()
        topics = {feed: (*names, SYSTEM_TIME.name) for feed, names in self._selection.topics.items()}
        reader = self._reader(replace(self._selection, topics=topics, symbols=None, limits=self.route.limits), places)
        for raw in (raw for batch in reader.batches() for raw in batch):
            channel, its_ns = catalog.channel_of(raw), raw.event_time_ns
            is_exact = its_ns is not None and catalog.short_names[raw.topic][1] != SYSTEM_TIME.name
            if its_ns is None:
                value = catalog.decoder.decode(raw.value)
                its_ns = value.get("receive_time_ns", value.get("time_ns", 0))
            if its_ns < time_ns and (is_exact or channel not in is_past):
                places[channel] = max(places[channel], raw.place)
                is_past.discard(channel)
            else:
                is_past.add(channel)
        return places

    def _fold_events(self) -> dict[Channel, Cursor]:
        catalog, selection = self._catalog, replace(self._selection, limits=self.places)
        reader = self._reader(selection, self._session_starts(self.places))
        for batch in reader.batches():
            topics = {raw.topic for raw in batch}
            decoded = {topic for topic in topics if topic in catalog.feed_event_topics or self._is_amended(topic)}
            for topic in topics - decoded:
                self._replace(topic, {raw.key: raw for raw in batch if raw.topic == topic})
            for raw in [raw for raw in batch if raw.topic in decoded]:
                if raw.topic in catalog.feed_event_topics:
                    self._notices.setdefault(catalog.channel_of(raw), []).append(notice_of(catalog.record(raw)))
                else:
                    self.values.apply(catalog.record(raw), raw)
        return reader.cursors()

    def _is_amended(self, topic: str) -> bool:
        feed, name = self._catalog.short_names[topic]
        message = last_value_messages(feed).get(name)
        return bool(message and message.amends and message.last_value_topic in self._names[feed])

    def _replace(self, topic: str, newest: dict[bytes, RawRecord]) -> None:
        """Most topics' records simply replace the last value, and need not be decoded."""
        feed, name = self._catalog.short_names[topic]
        for key, raw in newest.items() if name in self._names[feed] else ():
            self.values.table(Channel(feed, channel_of(key)), name)[key] = raw

    def _add_answers(self) -> None:
        """Only a loss leaves anything for a refresh to change."""
        if not (lossy := [c for c, notices in self._notices.items() if any(notice.is_loss for notice in notices)]):
            return
        for channel, name, raw in self._answers(lossy):
            if raw.place <= self.places[channel]:
                if name in self._names[channel.feed] and self.values.is_newer(channel, name, raw):
                    self.values.table(channel, name)[raw.key] = raw
            elif REFRESHES not in self.cursors[channel] and self._was_refreshed(channel):
                # It may repeat a message that is lost further on, so the stream from here must still bring it.
                start = session_start(raw.place) if BY_PLACE in self.cursors[channel] else 0
                self.cursors[channel][REFRESHES] = Bookmark(raw.offset, start)

    def _answers(self, channels: list[Channel]) -> Iterator[tuple[Channel, str, RawRecord]]:
        """Those of the whole session. No event is read but the feed events."""
        limits = {channel: session_end(self.places[channel]) for channel in channels}
        selection = replace(self._selection, limits=limits, refreshed=True, answers_only=True)
        for batch in self._reader(selection, self._session_starts(channels)).batches():
            answers = (raw for raw in batch if self._catalog.short_names[raw.topic][1] == REFRESHES)
            yield from (answer_in(self._catalog, raw) for raw in answers)

    def _reader(self, selection: Selection, starts: Places) -> Reader:
        cursors = {channel: by_place(selection.topics_read(channel.feed), start) for channel, start in starts.items()}
        reader = Reader(self._catalog, selection)
        reader.open_along(find_route(self._catalog, selection, list(starts), cursors))
        return reader

    def _session_starts(self, channels: Iterable[Channel]) -> Places:
        return {channel: max(session_start(self.places[channel]), BEGINNING) for channel in channels}

    def _was_refreshed(self, channel: Channel) -> bool:
        return any(notice.kind == "REFRESHED" for notice in self._notices[channel])

    def _warn(self, route: Route, at: str) -> None:
        if any(place >= session_start(self.places[channel]) for channel, place in route.unarchived):
            caller.warn(f"the archive lacks events before {at} that Kafka has: ask without the archive", LossWarning)
        for notices in self._notices.values():
            if (last := [one for one in notices if one.is_loss or one.kind == "REFRESHED"][-1:]) and last[0].is_loss:
                caller.warn(
                    f"the last values at {at} may be stale, since no refresh had followed {last[0]}", LossWarning
                )
        ticks = route.end_ticks.values()
        before = max((one.early.time_ns for one in ticks if one.early), default=None)
        after = min((one.late.time_ns for one in ticks if one.late), default=None)
        if not self._notices:
            begins = f": the data begins at {eastern_text(after)}" if after else ""
            caller.warn(f"there are no last values at {at}, where no session had begun{begins}", QueryWarning)
        elif self.time_ns and before and eastern_date(before) < eastern_date(self.time_ns):
            problem = f"the data has nothing of that day before {at}, so the last values are those of"
            caller.warn(f"{problem} {eastern_text(before)}", QueryWarning)
