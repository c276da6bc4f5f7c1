"""The last values at one position of each channel, and the events after it.

The `.latest` topics cannot be read at one moment while the bridge writes. So a snapshot notes the checkpoints, reads
the last values, which are then at least that new, and applies the events from those checkpoints to later ones.
"""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from bridge.client import caller, history, trading
from bridge.client.last_values import LastValues, last_value_messages, topics_with_last_values, with_amendments
from bridge.client.past import PastState
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import FROM_SNAPSHOT, MARK, Cursor, token_of
from bridge.client.reading.latest import read_last_values
from bridge.client.reading.raw import RawRecord, place_of
from bridge.client.reading.reader import Reader
from bridge.client.reading.refreshes import Answer
from bridge.client.reading.seeking import Plan
from bridge.client.reading.selection import Channel, ChannelTopic, Selection, folded, symbols_in
from bridge.client.reading.symbols import SymbolFilter
from bridge.client.stream import Stream
from bridge.client.types import Bound, LossWarning, Notice, Prices, Record, Tradability
from bridge.errors import InputError
from bridge.records.schemas import LATEST
from bridge.records.series_file import TOPIC as SERIES_FILE

if TYPE_CHECKING:
    import pandas
    import pyarrow

_Index = dict[str, set[bytes]]  # The keys that have, or once had, each symbol or id. `find` checks them again.
_FOR_CAN_TRADE = ("system-state", "underlying-status")  # These are held for every symbol, and shown for those asked.


class Snapshot:
    """Made by `Client.snapshot`. Its methods take a topic as `series` or as `options-ais.series`."""

    def __init__(self, catalog: Catalog, selection: Selection, at: Bound = "now") -> None:
        self._catalog = catalog
        self._names = {feed: _with_last_values(feed, names) for feed, names in selection.topics.items()}
        topics = {feed: with_amendments(feed, names) for feed, names in selection.topics.items()}
        is_only_archived = bool(catalog.archive and topics.keys() - set(catalog.feeds_in_kafka()))
        self._is_past = at != "now" or is_only_archived
        self._selection = replace(selection, topics=topics, whole_topics=_FOR_CAN_TRADE, interleave=self._is_past)
        self._symbols = SymbolFilter(catalog, selection)
        self._indexes: dict[ChannelTopic, _Index] = {}
        self._stream: Stream | None = None
        self._time_ns = 0  # Of a past snapshot: its moment, or the last event time since.
        cursors = self._load_past(at) if self._is_past else self._load_present()
        self._token = token_of(catalog.prefix, {c: cursor | {FROM_SNAPSHOT: MARK} for c, cursor in cursors.items()})

    @property
    def token(self) -> str:
        """For `Client.read(resume=...)`: the events after these values, and what later refreshes change."""
        return self._stream.token if self._stream else self._token

    def follow(self, *, end: Bound | None = None, committed: bool = True, speed: float | None = None) -> Stream:
        """The events after these values. Each is applied to the snapshot as it is handed out.

        What a refresh changed comes as records whose `source` is REFRESH, after its notice. `committed` and `speed`
        are those of `Client.read`.

        Under `async for`, items are applied on the event loop's own thread, so any task may read the snapshot. With
        `committed=False`, take a new snapshot after a GAP_LOST: if that transaction is aborted and the next owner
        recovers the range, the stream has already passed it.
        """
        selection = replace(self._selection, end=end, committed=committed, speed=speed, snapshot_ns=self._time_ns)
        if self._stream:
            self._stream.close()
        self._stream = Stream(self._catalog, selection, self.token, follower=_Follower(self))
        return self._stream

    def records(self, topic: str | None = None) -> Iterator[Record]:
        """The last values of one topic or of all, by channel, topic and key."""
        return (self._catalog.record(raw, name) for name, raw in self._shown(topic))

    def get(self, topic: str, key: str) -> Record | None:
        """The last value of a key, such as `33554433@7`."""
        found = ((name, table.get(key.encode())) for _, name, table in self._tables(topic))
        return next((self._catalog.record(raw, name) for name, raw in found if raw), None)

    def find(self, symbol: str | int, topic: str | None = None) -> list[Record]:
        """The last values that have this ticker, underlying, option root, OSI symbol (padded or not) or id.

        Where the snapshot holds several feeds, name one in `topic`, as in `options-tom.quotes`.
        """
        wanted, found = folded(symbol), []
        for channel, name, table in self._tables(topic):
            keys = sorted(self._index(channel, name).get(wanted, set()) & table.keys())
            found += [self._catalog.record(table[key], name) for key in keys]
        return [record for record in found if wanted in symbols_in(record.value)]

    def can_trade(self, series: str | int | Record, *, time_ns: int | None = None) -> Tradability:
        """Whether an option, given by OSI symbol, product id or record, can trade at `time_ns`.

        By default that is now or, for a snapshot of the past, the time that it has reached.

        The snapshot must hold `series`, `underlying-status` and `system-state`. The session must be that day's, in
        system hours and not in a test. The series must be active, unexpired and within its hours. Its underlying must
        be WILL_OPEN or WILL_RESUME, with the expected time past. No message says that an opening has finished, so the
        answer turns true early by the opening's length.
        """
        found = [series] if isinstance(series, Record) else self.find(series, "series")
        if len(feeds := sorted({one.feed for one in found})) > 1:
            remedy = f'give a record from `find({series!r}, "{feeds[0]}.series")`'
            raise InputError(f"{series!r} matches series of {' and '.join(feeds)}: {remedy}")
        if len(found) > 1:
            raise InputError(f"{series!r} matches {len(found)} series: give an OSI symbol or a record from `find`")
        if not found or not (option := self.get(f"{found[0].feed}.series", found[0].key)):
            return Tradability(False, "the series is not defined in this session")
        feed, channel = option.feed, option.channel
        status = self.get(f"{feed}.underlying-status", f"{option.value['underlying_symbol']}@{channel}")
        system = self.get(f"{feed}.system-state", str(channel))
        time_ns = (self._time_ns or time.time_ns()) if time_ns is None else time_ns
        return trading.can_trade(
            option.value, status.value if status else None, system.value if system else None, time_ns
        )

    def to_arrow(self, topic: str) -> "pyarrow.Table":
        """One topic's last values, in the columns of `Client.to_arrow`. Needs the `arrow` extra."""
        feeds = self._chosen(topic)
        if len(feeds) > 1:
            raise InputError(f"{topic} is in several of the snapshot's feeds: name one, as in {min(feeds)}.{topic}")
        [(feed, [name])] = feeds.items()
        history.require()
        from bridge.client.history import export

        return export.of_values(self._catalog, feed, name, [raw.value for _, raw in self._shown(topic)])

    def to_pandas(self, topic: str, *, prices: Prices = "exact") -> "pandas.DataFrame":
        """One topic's last values, in the columns of `Client.to_pandas`."""
        return history.framing(prices)(self.to_arrow(topic))

    def _load_present(self) -> dict[Channel, Cursor]:
        catalog, selection = self._catalog, replace(self._selection, symbols=None, end="now")
        plan = Plan(catalog, replace(selection, start="now", end=None), selection.channels(), {})
        self._values = self._load(selection.channels())
        for channel, checkpoint in plan.checkpoints.items():
            self._values.start_session(channel, place_of(checkpoint.position, 0))
        changes: Counter[ChannelTopic] = Counter()
        reader = Reader(catalog, replace(selection, refreshed=True), _Follower(self, changes))
        reader.open(plan.cursors)
        reader.drain()
        for channel, checkpoint in plan.checkpoints.items():
            if not (checkpoint.clearing or changes[channel, "SESSION_STARTED"]):
                self._warn_of_lost_values(channel, checkpoint.last_value_counts or {}, changes)
        self._keep_symbols()
        self._symbols.warn_of_unknown()
        return reader.cursors()

    def _load_past(self, at: Bound) -> dict[Channel, Cursor]:
        state = PastState(self._catalog, self._selection, at)
        state.fold(self._names)
        self._values, self._time_ns = state.values, state.time_ns or state.last_event_ns
        self._keep_symbols()
        self._symbols.warn_of_unknown(state.route)
        return state.cursors

    def _keep_symbols(self) -> None:
        for _, name, table in self._values.tables() if self._selection.symbols is not None else ():
            for key in [key for key, raw in table.items() if not (self._has_symbol(raw) or name in _FOR_CAN_TRADE)]:
                del table[key]

    def _has_symbol(self, raw: RawRecord) -> bool:
        return self._selection.symbols is None or self._symbols.matches(self._catalog.decoder.decode(raw.value))

    def _shown(self, topic: str | None) -> Iterator[tuple[str, RawRecord]]:
        for _, name, table in self._tables(topic):
            yield from ((name, raw) for _, raw in sorted(table.items()) if self._is_shown(name, raw))

    def _is_shown(self, name: str, raw: RawRecord) -> bool:
        return name not in _FOR_CAN_TRADE or self._has_symbol(raw)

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
                caller.warn(problem, LossWarning)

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
            if self._is_past:
                self._time_ns = max(self._time_ns, raw.event_time_ns or 0)
        elif item.kind == "SESSION_STARTED":
            self._values.start_session(channel, raw.place)
            self._indexes = {key: index for key, index in self._indexes.items() if key[0] != channel}


class _Follower:
    """It counts the `changes` by channel and by a record's topic or a notice's kind."""

    def __init__(self, snapshot: Snapshot, changes: Counter[ChannelTopic] | None = None) -> None:
        self._snapshot, self._changes = snapshot, changes

    def lacks(self, answer: Answer) -> bool:
        return self._snapshot._values.is_newer(*answer)

    def apply(self, item: Record | Notice, raw: RawRecord) -> bool:
        self._snapshot._apply(item, raw)
        if self._changes is not None:
            self._changes[Channel(item.feed, item.channel), item.topic if isinstance(item, Record) else item.kind] += 1
        return isinstance(item, Notice) or self._snapshot._is_shown(item.topic, raw)


def _with_last_values(feed: str, names: tuple[str, ...]) -> list[str]:
    if SERIES_FILE in names:
        raise InputError(f"{feed}.{SERIES_FILE} is a table already: `read` and `to_arrow` give its rows")
    if not (having := topics_with_last_values(feed, names)):
        others = ", ".join(topics_with_last_values(feed))
        raise InputError(f"{feed}.{names[0]} has no last values; those that have are {others}")
    return having
