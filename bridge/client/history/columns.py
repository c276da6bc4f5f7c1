"""Avro values to Arrow's columns, and back."""

from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import numpy
import pyarrow

from bridge import native
from bridge.client.reading.decoding import Type, ValueDecoder, type_of
from bridge.errors import BridgeError
from bridge.records.framing import Codec, header_of, single_object
from bridge.records.own import Schema

ROWS = 65_536  # The most in a batch.
_ALIASES = {"int": "int32", "long": "int64", "date": "date32", "boolean": "bool", "string": "string", "bytes": "binary"}


class Columns:
    """Values as batches in one of this release's schemas, whichever schema wrote them. Times stay integers."""

    def __init__(self, decoder: ValueDecoder, schema: Schema) -> None:
        self._decoder, self._avro = decoder, schema
        self._type = type_of(schema)
        self._struct = _arrow_type(self._type)
        self.schema = pyarrow.schema(self._struct)

    def batches(self, values: list[bytes]) -> Iterator[pyarrow.RecordBatch]:
        done = 0
        while done < len(values):
            rows = self._leading_rows(values[done : done + ROWS])
            yield pyarrow.RecordBatch.from_struct_array(rows)
            done += len(rows)

    def table(self, values: list[bytes]) -> pyarrow.Table:
        return pyarrow.Table.from_batches(self.batches(values), self.schema)

    def values(self, table: pyarrow.Table) -> list[bytes]:
        """The rows in the single-object framing. Columns that the schema lacks are left out."""
        header, table = single_object("", self._avro), table.select(self.schema.names)
        if (shape := self._decoder.for_value(header).shape) is None:
            codec = Codec(self._avro)
            return [codec.encode(header, row) for row in table.to_pylist()]
        parts = (_buffers(batch.to_struct_array()) for batch in table.cast(self.schema).to_batches())
        return [value for part in parts for value in native.compiled.values_of_columns(shape, part, header)]

    def _leading_rows(self, values: list[bytes]) -> Any:
        """The values as rows, up to the first one that has another header and so another schema."""
        schema, header = self._decoder.for_value(values[0]), header_of(values[0])
        try:
            if schema.shape and schema.type == self._type:
                rows = _array(self._struct, *schema.shape.columns(values, header))
                rows.validate(full=True)  # This checks that text is UTF-8, and decimals are within their precision.
                return rows
            alike = takewhile(lambda value: value.startswith(header), values)
            return pyarrow.array([schema.decode(value) for value in alike], self._struct)
        except (ValueError, TypeError, OverflowError) as error:
            raise BridgeError(f"a value is no {schema.name} record: {error}") from None


def with_timestamps(table: pyarrow.Table) -> pyarrow.Table:
    """As users get it: each `*_ns` column is a timestamp."""
    stamp = pyarrow.timestamp("ns", "UTC")
    fields = [field.with_type(stamp) if field.name.endswith("_ns") else field for field in table.schema]
    return table.cast(pyarrow.schema(fields))


def row_numbers(count: int) -> pyarrow.Array:
    return pyarrow.array(numpy.arange(count))


def _arrow_type(kind: Type) -> Any:
    fields = [pyarrow.field(child.name, _arrow_type(child), child.nullable) for child in kind.children]
    match kind.kind:
        case "record":
            return pyarrow.struct(fields)
        case "array":
            return pyarrow.list_(fields[0])
        case "decimal":
            return pyarrow.decimal128(kind.precision, kind.scale)
    return pyarrow.type_for_alias(_ALIASES[kind.kind])


def _has_offsets(kind: Any) -> bool:
    return bool(pyarrow.types.is_string(kind) or pyarrow.types.is_binary(kind))


def _array(kind: Any, rows: int, validity: bytes | None, offsets: bytes, data: bytes, parts: Any) -> Any:
    """From what the compiled `Shape.columns` gives."""
    if pyarrow.types.is_struct(kind):
        buffers, children = [validity], [_array(field.type, *part) for field, part in zip(kind, parts, strict=True)]
    elif pyarrow.types.is_list(kind):
        buffers, children = [validity, offsets], [_array(kind.value_type, *parts[0])]
    else:
        buffers, children = [validity, offsets, data] if _has_offsets(kind) else [validity, data], None
    wrapped = [None if buffer is None else pyarrow.py_buffer(buffer) for buffer in buffers]
    return pyarrow.Array.from_buffers(kind, rows, wrapped, children=children)


def _buffers(array: Any) -> tuple[Any, ...]:
    """For the compiled `values_of_columns`: the first row, the count, validity, offsets, data and the children."""
    validity, *own = array.buffers()[:3]
    offsets, data, children = None, None, []
    if pyarrow.types.is_struct(array.type):
        children = [_buffers(array.field(number)) for number in range(array.type.num_fields)]
    elif pyarrow.types.is_list(array.type):
        offsets, children = own[0], [_buffers(array.values)]
    else:
        offsets, data = own if _has_offsets(array.type) else (None, own[0])
    return array.offset, len(array), validity, offsets, data, children
