"""A message's bytes to its fields' values and back, by its table. Derived fields are left to `records`."""

from collections.abc import Callable, Mapping
from datetime import date
from decimal import Decimal
from typing import Any

from bridge.feeds.table import (
    Code,
    Date,
    Field,
    Flag,
    Group,
    Instant,
    Integer,
    LowBit,
    Message,
    Price,
    Reserved,
    Text,
    placed,
)

_MAX_LONG = 2**63 - 1


class MalformedError(ValueError):
    """The exchange sent a message that does not fit its layout."""


def decode(message: Message, raw: bytes, unlisted: Callable[[str], None] = lambda name: None) -> dict[str, Any]:
    """The values by field name. `unlisted` is told each field whose code or flag no document lists."""
    if len(raw) < message.size:
        raise MalformedError(f"{message.name} has {len(raw)} bytes of {message.size}")
    return _decode_fields(message.fields, raw, 1, unlisted)


def decode_byte(field: Field, byte: int) -> tuple[str | bool | None, bool]:
    """The value of a code, flag or bit, and whether it is a listed one."""
    match field.type:
        case Code() if field.nullable and byte == 0:
            return None, True
        case Code(names, binary):
            return (names[byte], True) if byte in names else (str(byte) if binary else chr(byte), False)
        case Flag(true, false):
            return chr(byte) == true, chr(byte) in (true, false)
        case _:
            return bool(byte & 1), True


def _decode_fields(
    fields: tuple[Field, ...], raw: bytes, start: int, unlisted: Callable[[str], None]
) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for field, offset in placed(fields, start):
        kind = field.type
        data = raw[offset : offset + kind.size]
        match kind:
            case Integer(_, signed):
                values[field.name] = int.from_bytes(data, "little", signed=signed)
                if values[field.name] > _MAX_LONG:
                    raise MalformedError(f"{field.name} is beyond a long")
            case Price(_, decimals, signed):
                values[field.name] = Decimal(f"{int.from_bytes(data, 'little', signed=signed)}e-{decimals}")
            case Text():
                if not data.isascii():
                    raise MalformedError(f"{field.name} is not ASCII: {data!r}")
                text = data.rstrip(b" \0").decode()
                values[field.name] = None if field.nullable and not text else text
            case Code() | Flag() | LowBit():
                values[field.name], listed = decode_byte(field, data[0])
                if not listed:
                    unlisted(field.name)
            case Date():
                values[field.name] = _date(field, data)
            case Instant():
                seconds, nanoseconds = int.from_bytes(data[:4], "little"), int.from_bytes(data[4:], "little")
                values[field.name] = seconds * 10**9 + nanoseconds or None
            case Group():
                starts = range(offset + 1, offset + 1 + data[0] * kind.item_size, kind.item_size)
                if starts.stop > len(raw):
                    raise MalformedError(f"{data[0]} {field.name} do not fit {len(raw)} bytes")
                values[field.name] = [_decode_fields(kind.fields, raw, item, unlisted) for item in starts]
    return values


def _date(field: Field, data: bytes) -> date:
    try:
        if data.isdigit():
            return date(int(data[:4]), int(data[4:6]), int(data[6:]))
    except ValueError:
        pass
    raise MalformedError(f"{field.name} is no date: {data!r}")


def encode(message: Message, values: Mapping[str, Any]) -> bytes:
    """The reverse of `decode`. Values that are no field of the layout are ignored."""
    return bytes([message.type]) + _encode_fields(message.fields, values)


def _encode_fields(fields: tuple[Field, ...], values: Mapping[str, Any]) -> bytes:
    return b"".join(_encode_field(field, values.get(field.name)) for field in fields if field.type.size)


def _encode_field(field: Field, value: Any) -> bytes:
    kind = field.type
    if value is None and not field.nullable and not isinstance(kind, Reserved):
        raise ValueError(f"{field.name} needs a value")
    match kind:
        case Integer(size, signed):
            return int(value).to_bytes(size, "little", signed=signed)
        case Price(size, decimals, signed):
            return int(Decimal(value).scaleb(decimals)).to_bytes(size, "little", signed=signed)
        case Text(size):
            if len(value or "") > size:
                raise ValueError(f"{field.name} holds {size} characters: {value!r}")
            return str(value or "").encode("ascii").ljust(size)
        case Code(names, binary) if value is not None:
            listed = [byte for byte, name in names.items() if name == value]
            return bytes(listed or [int(value) if binary else ord(value)])
        case Flag(true, false):
            return (true if value else false).encode()
        case LowBit():
            return bytes([bool(value)])
        case Date():
            return f"{value.year:04}{value.month:02}{value.day:02}".encode()
        case Instant():
            return b"".join(part.to_bytes(4, "little") for part in divmod(int(value or 0), 10**9))
        case Group(_, fields):
            return bytes([len(value)]) + b"".join(_encode_fields(fields, item) for item in value)
        case _:
            return bytes(kind.size)
