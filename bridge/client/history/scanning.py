"""A range as Arrow tables, from the archive's own columns and then from Kafka's values."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date

import pyarrow

from bridge.client import caller
from bridge.client.archive import rows
from bridge.client.archive.index import Piece
from bridge.client.archive.legs import Leg
from bridge.client.history.columns import ROWS, Columns
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.raw import RawRecord
from bridge.client.reading.reader import Reader, notice_of
from bridge.client.reading.refreshes import answer_in
from bridge.client.reading.route import Route
from bridge.client.reading.selection import Selection, schemas_in
from bridge.client.types import LossWarning, Notice
from bridge.records.schemas import FEED_EVENTS, REFRESHES

_GROUPS_AT_ONCE = 8

Part = list[tuple[str, pyarrow.Table]]  # Each table with its topic's name.


class Scan:
    """It reads one feed, once, in parts. When a part has shown a channel's next trading date, no later part has
    anything of the date before.

    `columns` limits a topic's. If the selection is `refreshed`, the answers come as rows of their own topics.
    """

    def __init__(
        self, catalog: Catalog, selection: Selection, route: Route, columns: Mapping[str, list[str]] | None = None
    ) -> None:
        self._catalog, self._selection, self._route = catalog, selection, route
        [(self._feed, names)] = selection.topics.items()
        self._converters = {name: Columns(catalog.decoder, schemas_in(self._feed, name)[0]) for name in names}
        self._columns = {name: (columns or {}).get(name, one.schema.names) for name, one in self._converters.items()}
        self._reader = Reader(catalog, selection)
        self._values: dict[str, list[bytes]] = {name: [] for name in names}
        self.symbols = self._reader.symbols
        self.losses: list[Notice] = []

    def __iter__(self) -> Iterator[Part]:
        legs = {channel.number: leg for channel, leg in self._route.legs.items()}
        days = {number: set(leg.days) for number, leg in legs.items()}
        for day in sorted(set().union(*days.values())):
            yield from self._archived(day, {number: leg for number, leg in legs.items() if day in days[number]})
        if self._route.plan:
            self._reader.open_along(replace(self._route, legs={}))
            for records in self._reader.batches():
                self._hold(records)
                if any(len(values) >= ROWS for values in self._values.values()):
                    yield self._take_held()
        yield self._take_held()

    def empty(self, name: str) -> pyarrow.Table:
        return self._converters[name].table([]).select(self._columns[name])

    def _archived(self, day: date, legs: dict[int, Leg]) -> Iterator[Part]:
        index = next(iter(legs.values())).index
        for leg in legs.values():
            self._hold(leg.feed_events(day) + leg.answers(day))
        yield self._take_held()
        for file in index.files(day):
            if (name := file.folder) in self._columns and name != FEED_EVENTS:
                own = (Piece(number, group) for number, group in enumerate(file.groups) if group.channel in legs)
                pieces = [cut for piece in own if (cut := legs[piece.group.channel].cut(day, name, piece))]
                symbols, columns = self._selection.symbols_of(name), list({*self._columns[name], "event_time_ns"})
                for start in range(0, len(pieces), _GROUPS_AT_ONCE):
                    found = index.read(day, file, pieces[start : start + _GROUPS_AT_ONCE], symbols, columns)
                    if found:
                        yield [(name, self._wanted(name, pyarrow.concat_tables(table for _, table in found)))]

    def _wanted(self, name: str, table: pyarrow.Table) -> pyarrow.Table:
        table = rows.within(table, "event_time_ns", *self._route.window)
        if self.symbols.unseen:
            self.symbols.unseen -= rows.symbols_in(table)
        return table.select(self._columns[name]).cast(self.empty(name).schema)

    def _hold(self, records: list[RawRecord]) -> None:
        catalog, topics = self._catalog, {raw.topic for raw in records}
        for topic in topics:
            name = catalog.short_names[topic][1]
            own = [raw for raw in records if raw.topic == topic] if len(topics) > 1 else records
            if name == FEED_EVENTS:
                self.losses += [notice for raw in own if (notice := notice_of(catalog.record(raw))).is_loss]
            if name == REFRESHES:
                for answer in (answer_in(catalog, raw) for raw in own):
                    self._values[answer.name].append(answer.raw.value)
            elif name in self._values:
                self._values[name] += [raw.value for raw in own]

    def _take_held(self) -> Part:
        held, self._values = self._values, {name: [] for name in self._values}
        return [(name, self._converters[name].table(held[name]).select(self._columns[name])) for name in held]


def warn_of_losses(what: str, losses: list[Notice]) -> None:
    if losses:
        more = f", and {len(losses) - 1} more such ranges" if losses[1:] else ""
        caller.warn(f"{what} may lack records: {losses[0]}{more}", LossWarning)
