"""An archive as of its last commit: finding row groups by the index, and reading them."""

from collections.abc import Iterator
from datetime import date
from functools import cached_property, lru_cache
from typing import NamedTuple

import pyarrow
import pyarrow.compute as compute
import pyarrow.parquet

from bridge.client.archive import layout, rows
from bridge.client.archive.layout import DataFile, DayList, Folder, Head, Label, RowGroup
from bridge.client.archive.store import Store
from bridge.client.reading.bounds import Tick, Ticks
from bridge.client.reading.raw import BEGINNING, RawRecord, rank_of
from bridge.client.reading.selection import ID_FIELDS, SYMBOL_FIELDS
from bridge.errors import BridgeError, InputError
from bridge.feeds import FEEDS
from bridge.feeds.common import SYSTEM_TIME
from bridge.records.schemas import REFRESHES


class Archive:
    def __init__(self, store: Store) -> None:
        if (label := layout.load(store, layout.LABEL, Label)) is None:
            raise InputError(f"there is no archive at {store}: `miax-bridge archive --to` makes one")
        if label.format_version > layout.FORMAT_VERSION:
            raise BridgeError(
                f"the archive {store} has format {label.format_version}, and this release knows up to "
                f"{layout.FORMAT_VERSION}: use the newer release that wrote it"
            )
        self.store, self.prefix = store, label.prefix

    def __str__(self) -> str:
        return str(self.store)

    def require_prefix(self, prefix: str) -> None:
        if prefix != self.prefix:
            raise InputError(f"the archive {self} holds the prefix {self.prefix}, not {prefix}: each needs its own")

    def feeds(self) -> list[str]:
        written = self.store.names_in(layout.INDEX)
        return [feed for feed in FEEDS if feed in written and self.index(feed).head.ends]

    def index(self, feed: str) -> "FeedIndex":
        return FeedIndex(self, feed)


class Piece(NamedTuple):
    """The rows of a file's row group whose sequences are wanted."""

    number: int
    group: RowGroup
    sequences: range | None = None


class FeedIndex:
    """It keeps to the commit that was the last when it was made."""

    def __init__(self, archive: Archive, feed: str) -> None:
        self._store, self._prefix, self.feed = archive.store, archive.prefix, feed
        self.head = layout.load(self._store, layout.index_name(feed, "head"), Head) or Head()
        self.folders = layout.folders_of(feed)
        self.files = lru_cache(4)(self._load_files)
        self._footer = lru_cache(32)(self._load_footer)

    @cached_property
    def days(self) -> list[date]:
        return sorted(self.head.days)

    def pieces(self, day: date, folder: str, channel: int) -> Iterator[tuple[DataFile, Piece]]:
        """A channel's row groups, in the order in which they were written."""
        for file in self.files(day):
            if file.folder == folder:
                yield from ((file, Piece(n, group)) for n, group in enumerate(file.groups) if group.channel == channel)

    def end_of_day(self, day: date, channel: int) -> int:
        """The last place that the channel has on that date, or BEGINNING."""
        ends = (
            piece.group.session_place(day) + 4 * piece.group.greatest_sequence + rank_of(self.feed, folder.topic)
            for folder in self.folders.values()
            if folder.topic != REFRESHES
            for _, piece in self.pieces(day, folder.name, channel)
        )
        return max(ends, default=BEGINNING)

    def read(
        self,
        day: date,
        file: DataFile,
        pieces: list[Piece],
        symbols: frozenset[str] | None = None,
        columns: list[str] | None = None,
    ) -> list[tuple[RowGroup, pyarrow.Table]]:
        """Each piece that has rows. With `symbols`, their columns are read first, and the rest only if any matches."""
        stored = rows.stored_schema(self.feed, file.folder)
        names = columns or stored.names
        if symbols is not None:
            symbol_names = [name for name in stored.names if name in SYMBOL_FIELDS + ID_FIELDS]
            found = zip(pieces, self._row_groups(day, file, pieces, symbol_names), strict=True) if symbol_names else ()
            pieces = [piece for piece, table in found if compute.any(rows.matching(table, symbols)).as_py()]
            names = [*names, *symbol_names]
        if any(piece.sequences is not None for piece in pieces):
            names = [*names, "sequence"]
        tables = []
        for piece, table in zip(pieces, self._row_groups(day, file, pieces, list(dict.fromkeys(names))), strict=True):
            if piece.sequences is not None:
                table = rows.within(table, "sequence", piece.sequences.start, piece.sequences.stop)
            if symbols is not None:
                table = table.filter(rows.matching(table, symbols))
            if len(table):
                tables.append((piece.group, table.select(columns or stored.names)))
        return tables

    def raw_records(self, day: date, folder: Folder, group: RowGroup, table: pyarrow.Table) -> list[RawRecord]:
        topic = f"{self._prefix}.{self.feed}.{folder.topic}"
        return rows.raw_records(self.feed, folder, table, topic, group.session_place(day))

    def symbols(self, day: date, folder: str, channel: int) -> set[str]:
        names = [name for name in rows.stored_schema(self.feed, folder).names if name in SYMBOL_FIELDS + ID_FIELDS]
        pieces = self.pieces(day, folder, channel)
        tables = (table for file, piece in pieces for _, table in self.read(day, file, [piece], columns=names))
        return {symbol for table in tables for symbol in rows.symbols_in(table)}

    def ticks_around(self, channel: int, time_ns: int) -> Ticks:
        """Of the days that lie wholly before or after the time, only the nearest two are searched."""
        days = {day: self.head.days[day] for day in self.days if channel in self.head.days[day].ticking_channels}
        before = [day for day, its in days.items() if its.last_tick_ns < time_ns]
        after = [day for day, its in days.items() if its.first_tick_ns >= time_ns]
        early = None
        for day in sorted(days.keys() - {*before[:-1], *after[1:]}):
            for file, piece in self.pieces(day, SYSTEM_TIME.name, channel):
                found = self._ticks_in(day, file, piece, time_ns)
                early = found.early or early
                if found.late:
                    return Ticks(early, found.late)
        return Ticks(early)

    def _ticks_in(self, day: date, file: DataFile, piece: Piece, time_ns: int) -> Ticks:
        group, session = piece.group, piece.group.session_place(day)
        if (last_ns := group.last_time_ns or 0) < time_ns:
            return Ticks(early=Tick(session + 4 * group.greatest_sequence, last_ns))
        if (first_ns := group.first_time_ns or 0) >= time_ns:
            return Ticks(late=Tick(session + 4 * group.least_sequence, first_ns))
        [(_, table)] = self.read(day, file, [piece], columns=["sequence", "event_time_ns"])
        late = compute.index(compute.greater_equal(table["event_time_ns"], time_ns), True).as_py()
        pair = [Tick(session + 4 * row["sequence"], row["event_time_ns"]) for row in table[: late + 1][-2:].to_pylist()]
        return Ticks(*pair) if late else Ticks(late=pair[0])

    def _load_files(self, day: date) -> list[DataFile]:
        name, count = layout.index_name(self.feed, day), self.head.days[day].files if day in self.head.days else 0
        listed = (layout.load(self._store, name, DayList) or DayList()).files if count else []
        if len(listed) < count:
            raise BridgeError(f"{name} in the archive {self._store} is missing, or is older than the head")
        return listed[:count]

    def _load_footer(self, name: str) -> pyarrow.parquet.FileMetaData:
        with self._store.open(name) as source:
            return pyarrow.parquet.read_metadata(source)

    def _row_groups(self, day: date, file: DataFile, pieces: list[Piece], names: list[str]) -> list[pyarrow.Table]:
        if not pieces:
            return []
        name = layout.data_name(self.feed, day, file.folder, file.commit)
        with self._store.failing(f"read {name}"), self._store.open(name) as source:
            parquet = pyarrow.parquet.ParquetFile(
                source, metadata=self._footer(name), pre_buffer=not self._store.folder, page_checksum_verification=True
            )
            table = parquet.read_row_groups([piece.number for piece in pieces], names)
        if len(table) != sum(piece.group.rows for piece in pieces) or set(table.column_names) != set(names):
            raise BridgeError(f"{name} in the archive {self._store} is not the file that its index describes")
        tables, start = [], 0
        for piece in pieces:
            tables.append(table.slice(start, piece.group.rows))
            start += piece.group.rows
        return tables
