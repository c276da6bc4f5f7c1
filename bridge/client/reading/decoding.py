"""Values to dictionaries: compiled where the schema allows, else through fastavro, with the same result."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from decimal import Context, Decimal
from typing import Any

from bridge import native
from bridge.errors import BridgeError
from bridge.records.framing import Codec, Decoder, header_of

_PRIMITIVES = ("int", "long", "boolean", "string", "bytes")
_LEAST_PRECISION = 16  # The compiled path never rounds, so it needs room for any number that it makes itself.


@dataclass(frozen=True)
class Type:
    """An Avro type, of the few kinds that the bridge's schemas use."""

    kind: str
    name: str = ""
    nullable: bool = False
    children: tuple["Type", ...] = ()
    precision: int = 0
    scale: int = 0


def type_of(avro: Any, name: str = "", nullable: bool = False) -> Type:
    match avro:
        case ["null", inner] if not nullable:
            return type_of(inner, name, True)
        case str() if avro in _PRIMITIVES:
            return Type(avro, name, nullable)
        case {"type": "int", "logicalType": "date"}:
            return Type("date", name, nullable)
        case {"type": "bytes", "logicalType": "decimal", "precision": int(precision), "scale": int(scale)} if (
            _LEAST_PRECISION <= precision <= 38
        ):
            return Type("decimal", name, nullable, precision=precision, scale=scale)
        case {"type": "array", "items": items}:
            return Type("array", name, nullable, (type_of(items, "item"),))
        case {"type": "record", "fields": [_, *_] as fields}:
            return Type("record", name, nullable, tuple(type_of(field["type"], field["name"]) for field in fields))
    raise ValueError(f"the type of {name} is not one that the bridge uses")


def shape_of(kind: Type) -> "native.compiled.Shape":
    def wide(unscaled: bytes) -> Decimal:
        context = Context(prec=kind.precision)
        return context.create_decimal(int.from_bytes(unscaled, signed=True)).scaleb(-kind.scale, context)

    children = [shape_of(child) for child in kind.children]
    return native.compiled.Shape(kind.kind, kind.name, kind.nullable, children, kind.scale, wide)


class SchemaDecoder:
    """How to read one schema's values. `type` is None for a schema that only fastavro can read."""

    def __init__(self, codec: Codec, *, compiled: bool) -> None:
        self.name = codec.name
        self.type: Type | None = None
        with suppress(ValueError):
            self.type = type_of(codec.schema)
        self.shape = shape_of(self.type) if compiled and self.type else None
        self._decode: Callable[[bytes], dict[str, Any]] = self.shape.decode if self.shape else codec.decode

    def decode(self, value: bytes) -> dict[str, Any]:
        try:
            return self._decode(value)
        except (ValueError, ArithmeticError, MemoryError) as error:
            raise BridgeError(f"a value is no {self.name} record: {error!r}") from None


class ValueDecoder:
    """Decodes any value, and keeps a `SchemaDecoder` for each header that it has met."""

    def __init__(self, decoder: Decoder, *, compiled: bool = native.ENABLED) -> None:
        self.compiled = compiled
        self._decoder = decoder
        self._by_header: dict[bytes, SchemaDecoder] = {}

    def for_value(self, value: bytes) -> SchemaDecoder:
        if schema := self._by_header.get(value[:10]) or self._by_header.get(value[:5]):  # Either framing.
            return schema
        header = header_of(value)
        schema = self._by_header[header] = SchemaDecoder(self._decoder.codec(header), compiled=self.compiled)
        return schema

    def decode(self, value: bytes) -> dict[str, Any]:
        return self.for_value(value).decode(value)
