"""Records as Arrow, and from there as Parquet and pandas. Those libraries are an extra, and imported on use."""

import importlib
import os
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bridge.client.reading.catalog import Catalog
from bridge.client.reading.decoding import Type, ValueDecoder, type_of
from bridge.client.reading.selection import Selection
from bridge.client.stream import Stream, notice_of
from bridge.client.types import Bound, LossWarning, Notice
from bridge.errors import BridgeError, InputError
from bridge.feeds import FEEDS
from bridge.records.framing import header_of
from bridge.records.schemas import FEED_EVENTS, topics_of

if TYPE_CHECKING:
    import pandas
    import pyarrow

_ROWS = 65_536  # The rows in a batch, and so in a Parquet row group.


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"this needs {name.partition('.')[0]}: pip install 'miax-bridge[arrow]'") from None


class Columns:
    """One topic's values as batches in this release's schema, whichever schema wrote them."""

    def __init__(self, decoder: ValueDecoder, feed: str, name: str) -> None:
        schemas = topics_of(FEEDS[feed])[name].schemas
        if len(schemas) > 1:
            raise InputError(f"{feed}.{name} holds several schemas, and a table has one: read it as records")
        self._arrow, self._decoder = library("pyarrow"), decoder
        self._type = type_of(schemas[0])
        self._struct = self._arrow_type(self._type)

    def batches(self, values: list[bytes]) -> Iterator["pyarrow.RecordBatch"]:
        """There is always at least one batch, so that an empty table has its columns."""
        done = 0
        while True:
            rows = self._leading_rows(values[done : done + _ROWS])
            yield self._arrow.RecordBatch.from_struct_array(rows)
            done += len(rows)
            if done == len(values):
                return

    def _leading_rows(self, values: list[bytes]) -> Any:
        """The values as rows, up to the first one that has another header and so another schema."""
        if not values:
            return self._arrow.array([], self._struct)
        schema, header = self._decoder.for_value(values[0]), header_of(values[0])
        try:
            if schema.shape and schema.type == self._type:
                rows = self._array(self._struct, *schema.shape.columns(values, header))
                rows.validate(full=True)  # This checks that text is UTF-8, and decimals are within their precision.
                return rows
            alike = takewhile(lambda value: value.startswith(header), values)
            return self._arrow.array([schema.decode(value) for value in alike], self._struct)
        except (ValueError, TypeError, OverflowError) as error:
            raise BridgeError(f"a value is no {schema.name} record: {error}") from None

    def _array(self, kind: Any, rows: int, validity: bytes | None, offsets: bytes, data: bytes, parts: Any) -> Any:
        arrow, types = self._arrow, self._arrow.types
        if types.is_struct(kind):
            buffers, children = [validity], [self._array(f.type, *part) for f, part in zip(kind, parts, strict=True)]
        elif types.is_list(kind):
            buffers, children = [validity, offsets], [self._array(kind.value_type, *parts[0])]
        else:
            has_offsets = types.is_string(kind) or types.is_binary(kind)
            buffers, children = [validity, offsets, data] if has_offsets else [validity, data], None
        wrapped = [None if buffer is None else arrow.py_buffer(buffer) for buffer in buffers]
        return arrow.Array.from_buffers(kind, rows, wrapped, children=children)

    def _arrow_type(self, kind: Type) -> Any:
        arrow = self._arrow
        fields = [arrow.field(child.name, self._arrow_type(child), child.nullable) for child in kind.children]
        match kind.kind:
            case "record":
                return arrow.struct(fields)
            case "array":
                return arrow.list_(fields[0])
            case "decimal":
                return arrow.decimal128(kind.precision, kind.scale)
            case "long" if kind.name.endswith("_ns"):
                return arrow.timestamp("ns", "UTC")
        return arrow.type_for_alias(_ALIASES[kind.kind])


_ALIASES = {"int": "int32", "long": "int64", "date": "date32", "boolean": "bool", "string": "string", "bytes": "binary"}


def batches(
    catalog: Catalog,
    topic: str,
    *,
    channels: Iterable[int] | None = None,
    symbols: Iterable[str | int] | None = None,
    start: Bound = "earliest",
    end: Bound = "now",
) -> Iterator["pyarrow.RecordBatch"]:
    selection = Selection.of([topic], channels, symbols)
    [(feed, names)] = selection.topics.items()
    if len(names) > 1:
        raise InputError(f"a table holds one topic: name one, such as {feed}.{names[2]}")
    columns = Columns(catalog.decoder, feed, names[0])
    wanted, events = catalog.topic(feed, names[0]), catalog.topic(feed, FEED_EVENTS)
    values: list[bytes] = []
    losses: list[Notice] = []
    with Stream(catalog, replace(selection, start=start, end=end or "now")) as stream:
        for records in stream._batches():
            rows = [raw.value for raw in records if raw.topic == wanted]
            if len(rows) < len(records):
                notices = (notice_of(catalog.record(raw)) for raw in records if raw.topic == events)
                losses += [notice for notice in notices if notice.is_loss]
            values += rows
            while len(values) > _ROWS:
                yield from columns.batches(values[:_ROWS])
                del values[:_ROWS]
    yield from columns.batches(values)
    if losses:
        more = f", and {len(losses) - 1} more such ranges" if losses[1:] else ""
        warnings.warn(f"{topic} may lack records: {losses[0]}{more}", LossWarning, stacklevel=4)


def table(parts: Iterator["pyarrow.RecordBatch"]) -> "pyarrow.Table":
    return library("pyarrow").Table.from_batches(list(parts))


def frame(rows: "pyarrow.Table") -> "pandas.DataFrame":
    return rows.to_pandas(types_mapper=library("pandas").ArrowDtype)


def parquet(parts: Iterator["pyarrow.RecordBatch"], path: str | os.PathLike[str]) -> int:
    """A failure empties the file, so that a part cannot be taken for the whole."""
    first, rows = next(parts), 0
    with open(path, "wb") as file:
        try:
            with library("pyarrow.parquet").ParquetWriter(file, first.schema, compression="zstd") as writer:
                for part in chain([first], parts):
                    writer.write_batch(part)
                    rows += len(part)
        except BaseException:
            if Path(path).is_file():
                file.truncate(0)
            raise
    return rows
