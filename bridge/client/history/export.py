"""One topic as an Arrow table, a pandas frame or a Parquet file."""

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pyarrow
import pyarrow.compute as compute
import pyarrow.parquet

from bridge.client.history.columns import ROWS, Columns, with_timestamps
from bridge.client.history.drafts import replacing
from bridge.client.history.scanning import Scan, warn_of_losses
from bridge.client.reading import advice
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.reader import Reader
from bridge.client.reading.route import find_route
from bridge.client.reading.selection import Selection, schemas_in
from bridge.client.types import Prices
from bridge.errors import InputError

if TYPE_CHECKING:
    import pandas


def tables(catalog: Catalog, selection: Selection) -> Iterator[pyarrow.Table]:
    """The first is empty. It comes once the range has been found, and has the columns."""
    [(feed, names)] = selection.topics.items()
    if len(names) > 1:
        raise InputError(f"a table holds one topic: name one, such as {feed}.{names[2]}")
    [name] = names
    if len(schemas := schemas_in(feed, name)) > 1:
        raise InputError(f"{feed}.{name} holds several schemas, and a table has one: read it as records")
    if selection.is_series_file:
        (reader := Reader(catalog, selection)).open()
        columns = Columns(catalog.decoder, schemas[0])
        yield columns.table([])
        yield from (columns.table([raw.value for raw in batch]) for batch in reader.batches())
        return
    route = find_route(catalog, selection, selection.channels(), {})
    advice.warn_of_range(route, selection, catalog.prefix)
    scan = Scan(catalog, selection, route)
    yield with_timestamps(scan.empty(name))
    yield from (with_timestamps(table) for part in scan for _, table in part if len(table))
    scan.symbols.warn_of_unknown(route)
    warn_of_losses(f"{feed}.{name}", scan.losses)


def table(parts: Iterator[pyarrow.Table]) -> pyarrow.Table:
    empty, *others = parts
    return pyarrow.concat_tables(others) if others else empty


def of_values(catalog: Catalog, feed: str, name: str, values: list[bytes]) -> pyarrow.Table:
    return with_timestamps(Columns(catalog.decoder, schemas_in(feed, name)[0]).table(values))


def frame(rows: pyarrow.Table, prices: Prices) -> "pandas.DataFrame":
    """An exact price has 256 bits, because Arrow refuses a product or quotient whose digits might not fit its type."""
    import pandas

    for number, field in enumerate(rows.schema):
        if pyarrow.types.is_decimal(field.type):
            column = rows.column(number)
            wide = pyarrow.decimal256(field.type.precision, field.type.scale)
            rows = rows.set_column(number, field.name, _floats(column) if prices == "float" else column.cast(wide))
    return rows.to_pandas(types_mapper=lambda kind: None if kind == pyarrow.float64() else pandas.ArrowDtype(kind))


def parquet(parts: Iterator[pyarrow.Table], path: str | os.PathLike[str]) -> int:
    held, rows = next(parts), 0
    with (
        replacing(path) as draft,
        open(draft, "wb") as file,
        pyarrow.parquet.ParquetWriter(file, held.schema, compression="zstd") as writer,
    ):
        for part in parts:
            held, rows = pyarrow.concat_tables([held, part]), rows + len(part)
            if whole := len(held) // ROWS * ROWS:
                writer.write_table(held[:whole], ROWS)
                held = held[whole:]
        if len(held) or not rows:
            writer.write_table(held)
    return rows


def plain_rows(rows: pyarrow.Table) -> Iterator[dict[str, Any]]:
    """As a record's value has them, with times as integers."""
    schema = [one.with_type(pyarrow.int64()) if pyarrow.types.is_timestamp(one.type) else one for one in rows.schema]
    for batch in rows.cast(pyarrow.schema(schema)).to_batches(ROWS):
        yield from batch.to_pylist()


def _floats(prices: pyarrow.ChunkedArray) -> pyarrow.ChunkedArray:
    """Each is the float nearest to its price. Arrow's own cast can be one off, so that 0.07 would not equal 0.07."""
    whole = pyarrow.decimal128(prices.type.precision, 0)
    unscaled = pyarrow.chunked_array([chunk.view(whole) for chunk in prices.chunks], whole)
    return compute.divide(unscaled.cast("float64"), 10.0**prices.type.scale)
