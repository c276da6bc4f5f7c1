"""The last values at one position of each channel, and the events after it.

The `.latest` topics cannot be read at one moment while the bridge writes. So a snapshot notes the checkpoints, reads
the last values, which are then at least that new, and applies the events from those checkpoints to later ones.
"""

import time
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from bridge.client import trading
from bridge.client.history import export
from bridge.client.last_values import LastValues, last_value_messages
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import Bookmark, token_of
from bridge.client.reading.latest import read_last_values
from bridge.client.reading.raw import RawRecord, place_of
from bridge.client.reading.refreshes import FROM_SNAPSHOT, Answer
from bridge.client.reading.seeking import Plan
from bridge.client.reading.selection import Channel, ChannelTopic, Selection, folded, symbols_in
from bridge.client.stream import Stream
from bridge.client.types import Bound, LossWarning, Notice, Record, Tradability
from bridge.errors import InputError
from bridge.records.schemas import LATEST

if TYPE_CHECKING:
    import pandas
    import pyarrow

_Index = dict[str, set[bytes]]  # The keys that have, or once had, each symbol or id. `find` checks them again.


class Snapshot:
    """Made by `Client.snapshot`. Its methods take a topic as `series` or as `options-ais.series`."""

    def __init__(self, catalog: Catalog, selection: Selection) -> None:
        self._catalog = catalog
        self._names = {feed: _with_last_values(feed, names) for feed, names in selection.topics.items()}
        self._selection = replace(
            selection, topics={feed: self._with_amendments(feed, names) for feed, names in selection.topics.items()}
        )
        self._indexes: dict[ChannelTopic, _Index] = {}
        channels = selection.channels()
        plan = Plan(catalog, replace(self._selection, start="now"), channels, {})
        self._values = self._load(channels)
        for channel, checkpoint in plan.checkpoints.items():
            self._values.start_session(channel, place_of(checkpoint.position, 0))
        cursors = {channel: cursor | {FROM_SNAPSHOT: Bookmark(0, 0)} for channel, cursor in plan.cursors.items()}
        with _Follower(self, token_of(catalog.prefix, cursors), "now") as self._stream:
            changes = Counter(_change(item) for item in self._stream)
        for channel, checkpoint in plan.checkpoints.items():
            if not (checkpoint.clearing or changes[channel, "SESSION_STARTED"]):
                self._warn_of_lost_values(channel, checkpoint.last_value_counts or {}, changes)

    @property
    def token(self) -> str:
        """For `Client.read(resume=...)`: the events after these values, and what later refreshes change."""
        return self._stream.token

    def follow(self, *, end: Bound | None = None, committed: bool = True) -> Stream:
        """The events after these values. Each is applied to the snapshot as it is handed out.

        What a refresh changed comes as records whose `source` is REFRESH, after its notice. `committed=False` waits
        neither for commits nor for other topics, as in `Client.read`.
        """
        self._stream.close()
        self._stream = _Follower(self, self.token, end, committed=committed)
        return self._stream

    def records(self, topic: str | None = None) -> Iterator[Record]:
        """The last values of one topic or of all, by channel, topic and key."""
        for _, name, table in self._tables(topic):
            yield from (self._catalog.record(raw, name) for _, raw in sorted(table.items()))

    def get(self, topic: str, key: str) -> Record | None:
        """The last value of a key, such as `33554433@7`."""
        found = ((name, table.get(key.encode())) for _, name, table in self._tables(topic))
        return next((self._catalog.record(raw, name) for name, raw in found if raw), None)

    def find(self, symbol: str | int, topic: str | None = None) -> list[Record]:
        """The last values that have this ticker, underlying, option root, OSI symbol (padded or not) or id."""
        wanted, found = folded(symbol), []
        for channel, name, table in self._tables(topic):
            keys = sorted(self._index(channel, name).get(wanted, set()) & table.keys())
            found += [self._catalog.record(table[key], name) for key in keys]
        return [record for record in found if wanted in symbols_in(record.value)]

    def can_trade(self, series: str | int | Record, *, time_ns: int | None = None) -> Tradability:
        """Whether an option, given by OSI symbol, product id or record, can trade now or at `time_ns`."""
        found = [series] if isinstance(series, Record) else self.find(series, "series")
        if len(found) > 1:
            raise InputError(f"{series!r} matches {len(found)} series: give an OSI symbol or a record from `find`")
        if not found or not (option := self.get(f"{found[0].feed}.series", found[0].key)):
            return Tradability(False, "the series is not defined in this session")
        feed, channel = option.feed, option.channel
        status = self.get(f"{feed}.underlying-status", f"{option.value['underlying_symbol']}@{channel}")
        system = self.get(f"{feed}.system-state", str(channel))
        time_ns = time.time_ns() if time_ns is None else time_ns
        return trading.can_trade(
            option.value, status.value if status else None, system.value if system else None, time_ns
        )

    def to_arrow(self, topic: str) -> "pyarrow.Table":
        feeds = self._chosen(topic)
        if len(feeds) > 1:
            raise InputError(f"{topic} is in several of the snapshot's feeds: name one, as in {min(feeds)}.{topic}")
        values = [raw.value for _, _, table in self._tables(topic) for _, raw in sorted(table.items())]
        [(feed, [name])] = feeds.items()
        return export.table(export.Columns(self._catalog.decoder, feed, name).batches(values))

    def to_pandas(self, topic: str) -> "pandas.DataFrame":
        return export.frame(self.to_arrow(topic))

    def _warn_of_lost_values(self, channel: Channel, counts: dict[str, int], changes: Counter[ChannelTopic]) -> None:
        """`counts` are the checkpoint's. Each amendment among the `changes` since then may have deleted one value."""
        messages = last_value_messages(channel.feed).items()
        for name in self._names[channel.feed]:
            amendments = sum(changes[channel, its] for its, one in messages if one.last_value_topic == name != its)
            if (held := len(self._values.table(channel, name))) + amendments < counts.get(name, 0):
                problem = (
                    f"{self._catalog.topic(channel.feed, name + LATEST)} has {held} of channel {channel.number}'s "
                    f"{counts[name]} last values: it has lost the others, which a running bridge rebuilds"
                )
                warnings.warn(problem, LossWarning, stacklevel=4)

    def _with_amendments(self, feed: str, names: tuple[str, ...]) -> tuple[str, ...]:
        """The topics to follow: a trade's last value, for one, is also changed by the cancels in another topic."""
        messages = last_value_messages(feed).items()
        amending = [name for name, message in messages if message.last_value_topic in self._names[feed]]
        return tuple(dict.fromkeys([*names, *amending]))

    def _chosen(self, topic: str | None) -> dict[str, list[str]]:
        if topic is None:
            return self._names
        feed, _, name = topic.removesuffix(LATEST).rpartition(".")
        chosen = {its: [name] for its, names in self._names.items() if name in names and feed in ("", its)}
        if not chosen:
            held = ", ".join(f"{feed}.{name}" for feed, names in self._names.items() for name in names)
            raise InputError(f"the snapshot has no last values of {topic}; it has {held}")
        return chosen

    def _tables(self, topic: str | None) -> Iterator[tuple[Channel, str, dict[bytes, RawRecord]]]:
        chosen = self._chosen(topic)
        return (found for found in self._values.tables() if found[1] in chosen.get(found[0].feed, ()))

    def _index(self, channel: Channel, name: str) -> _Index:
        if (channel, name) not in self._indexes:
            self._indexes[channel, name] = {}
            for raw in self._values.table(channel, name).values():
                self._note_symbols(channel, name, raw)
        return self._indexes[channel, name]

    def _note_symbols(self, channel: Channel, name: str, raw: RawRecord) -> None:
        if (index := self._indexes.get((channel, name))) is not None:
            for symbol in symbols_in(self._catalog.decoder.decode(raw.value)):
                index.setdefault(symbol, set()).add(raw.key)

    def _load(self, channels: Iterable[Channel]) -> LastValues:
        return read_last_values(self._catalog, self._names, channels)

    def _apply(self, item: Record | Notice, raw: RawRecord) -> None:
        channel = Channel(item.feed, item.channel)
        if isinstance(item, Record):
            if name := self._values.apply(item, raw):
                self._note_symbols(channel, name, raw)
        elif item.kind == "SESSION_STARTED":
            self._values.start_session(channel, raw.place)
            self._indexes = {key: index for key, index in self._indexes.items() if key[0] != channel}


class _Follower(Stream):
    def __init__(self, snapshot: Snapshot, token: str, end: Bound | None, *, committed: bool = True) -> None:
        super().__init__(snapshot._catalog, replace(snapshot._selection, end=end, committed=committed), resume=token)
        self._snapshot = snapshot

    def _item(self, record: Record, raw: RawRecord) -> Record | Notice:
        item = super()._item(record, raw)
        self._snapshot._apply(item, raw)
        return item

    def _is_wanted_answer(self, answer: Answer) -> bool:
        return super()._is_wanted_answer(answer) and self._snapshot._values.is_newer(*answer)

    def _answer(self, answer: Answer) -> Record:
        record = super()._answer(answer)
        self._snapshot._apply(record, answer.raw)
        return record

    def _warn(self, problem: str) -> None:
        """A snapshot does not need `refreshes`: whatever `.latest` has forgotten, a later event replaces."""


def _change(item: Record | Notice) -> ChannelTopic:
    """A record's channel and topic, or a notice's channel and kind."""
    return Channel(item.feed, item.channel), item.topic if isinstance(item, Record) else item.kind


def _with_last_values(feed: str, names: tuple[str, ...]) -> list[str]:
    having = [name for name, message in last_value_messages(feed).items() if message.topic.latest]
    if not set(having) & set(names):
        raise InputError(f"{feed}.{names[0]} has no last values; those that have are {', '.join(having)}")
    return [name for name in having if name in names]
