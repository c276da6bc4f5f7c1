"""Rows as an archive stores them: filtering them, and turning them back into raw records."""

from collections import defaultdict
from functools import cache, partial, reduce
from itertools import repeat
from typing import Any

import pyarrow
import pyarrow.compute as compute

from bridge.client.archive.layout import KEY, OFFSET, Folder, folders_of
from bridge.client.history.columns import Columns
from bridge.client.reading.decoding import ValueDecoder
from bridge.client.reading.raw import RawRecord, rank_of
from bridge.client.reading.selection import ID_FIELDS, SYMBOL_FIELDS, folded
from bridge.records.framing import Decoder
from bridge.records.schemas import FEED_EVENTS

_SESSION = ("channel", "trading_date", "session")
_SHORTEST_RUN = 500
_new_record = partial(tuple.__new__, RawRecord)  # A named tuple's own constructor takes three times as long.


@cache
def stored_schema(feed: str, folder: str) -> pyarrow.Schema:
    own = _columns(feed, folder).schema
    return pyarrow.schema([*own, pyarrow.field(KEY, "string", nullable=False), pyarrow.field(OFFSET, "int64")])


def sequence_column(folder: Folder) -> str:
    return "after_sequence" if folder.topic == FEED_EVENTS else "sequence"


def raw_records(feed: str, folder: Folder, table: pyarrow.Table, topic: str, session_place: int) -> list[RawRecord]:
    """The rows must be of one session."""
    base = session_place + rank_of(feed, folder.topic)
    places = [base + 4 * sequence for sequence in _listed(table[sequence_column(folder)])]
    times = _listed(table["event_time_ns"]) if "event_time_ns" in table.column_names else repeat(None)
    offsets, keys = _listed(table[OFFSET].fill_null(-1)), _listed(table[KEY].cast("binary"))
    values = _columns(feed, folder.name).values(table)
    return list(map(_new_record, zip(places, offsets, times, keys, values, repeat(topic), strict=False)))


def matching(table: pyarrow.Table, symbols: frozenset[str]) -> pyarrow.ChunkedArray:
    """Which rows have one of the symbols or ids, by the rule of `selection.symbols_in`."""
    numbers = [int(one) for one in symbols if one.isdecimal() and len(one) < 19 and str(int(one)) == one]
    masks = []
    for name in table.column_names:
        if name in SYMBOL_FIELDS:
            text = compute.ascii_upper(compute.replace_substring(table[name], " ", ""))
            masks.append(compute.is_in(text, pyarrow.array(symbols, "string")))
        elif name in ID_FIELDS:
            masks.append(compute.is_in(table[name], pyarrow.array(numbers, "int64")))
    return reduce(compute.or_, masks)


def symbols_in(table: pyarrow.Table) -> set[str]:
    columns = (table[name] for name in table.column_names if name in SYMBOL_FIELDS + ID_FIELDS)
    return {folded(value) for column in columns for value in _listed(column.unique().drop_null())}


def within(table: pyarrow.Table, name: str, least: int | None, beyond: int | None) -> pyarrow.Table:
    """The rows from `least` up to, not including, `beyond`. Those with a null stay."""
    for compare, bound in (compute.greater_equal, least), (compute.less, beyond):
        if bound is not None:
            mask = compare(table[name], bound).fill_null(True)
            table = table if compute.all(mask).as_py() else table.filter(mask)
    return table


def by_session(table: pyarrow.Table) -> list[pyarrow.Table]:
    """The rows of each session of each channel, in the order that they had."""
    if len(ends := _run_ends(table)) * _SHORTEST_RUN > len(table):  # Sorting copies, so it must save enough slices.
        table = table.take(compute.sort_indices(table["channel"]))
        ends = _run_ends(table)
    runs = defaultdict(list)
    for start, end in zip([0, *ends], ends, strict=False):
        runs[tuple(table[name][start].as_py() for name in _SESSION)].append(table[start:end])
    return [pyarrow.concat_tables(its) for its in runs.values()]


def _run_ends(table: pyarrow.Table) -> list[int]:
    """Where each run of rows of one session ends."""
    columns = (table[name].cast("int32").combine_chunks() for name in _SESSION)
    return sorted({end for column in columns for end in _listed(compute.run_end_encode(column).run_ends)})


@cache
def _columns(feed: str, folder: str) -> Columns:
    return Columns(ValueDecoder(Decoder()), folders_of(feed)[folder].schema)


def _listed(column: Any) -> list[Any]:
    """NumPy is many times faster at this, but it would make a number with a null beside it a float."""
    values: list[Any] = column.to_pylist() if column.null_count else column.to_numpy(zero_copy_only=False).tolist()
    return values
