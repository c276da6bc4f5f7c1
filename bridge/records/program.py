"""A feed's tables as a program for the compiled encoder: one operation for each field of each record."""

import io
from datetime import date
from decimal import Decimal
from functools import cache
from itertools import groupby
from typing import Any

import fastavro

from bridge.feeds import Feed
from bridge.feeds.codec import decode_byte
from bridge.feeds.common import SYSTEM_STATE, SYSTEM_TIME
from bridge.feeds.table import (
    AuctionEnd,
    Carried,
    Code,
    Constant,
    Copy,
    Date,
    Field,
    Flag,
    Group,
    Instant,
    Integer,
    Lookup,
    LowBit,
    Message,
    OsiSymbol,
    Price,
    Text,
    placed,
)
from bridge.native import compiled
from bridge.records.schemas import TEST_SESSION, UNDECODED, topics_of
from bridge.records.state import ChannelState

_Places = dict[str, tuple[Field, int]]


def compiled_encoder(state: ChannelState) -> "compiled.Encoder":
    routes = {message.type: _route(state, message) for message in state.feed.messages}
    return compiled.Encoder(
        state,
        routes,
        tables=[(table.values, table.changed, table.in_test) for table in state.latest.values()],
        undecoded=(state.names.topic(UNDECODED), state.header(UNDECODED)),
        test_topic=state.names.topic(TEST_SESSION),
        epoch=date(1970, 1, 1),
    )


def _route(state: ChannelState, message: Message) -> "compiled.Route":
    feed, name, places = state.feed, message.topic.name, _places(message.fields, 1)
    route = compiled.Route()
    route.size, route.operations = message.size, _operations(feed, message.type, message.size, second=False)
    route.name, route.topic, route.header = name, state.names.topic(name), state.header(name)
    route.is_clock = message.topic is SYSTEM_TIME
    route.time_offset = places.get("seconds" if route.is_clock else "nanoseconds", (None, 0))[1]
    route.is_definition = name in state.definitions
    route.table = _table(feed, message.last_value_topic or name)
    route.is_refreshable = message.topic.latest
    if message.key:
        route.key = _operation(feed, places, *places[message.key])
        route.test_header = state.header(TEST_SESSION, name)
    if message.topic is SYSTEM_STATE:
        status, route.status_offset = places["status"]
        route.statuses = _meanings(status)
    if amends := message.amends:
        pairs = amends.match.items()
        route.matches = tuple(
            (_operation(feed, places, *places[own]), _shapes(feed, amends.topic, its)[0]) for own, its in pairs
        )
        route.new_if_zero = _operation(feed, places, *places[amends.new_if_zero]) if amends.new_if_zero else None
        route.deletes = amends.deletes
    if carried := feed.carried_fields.get(name):
        route.carried = message.carried
        route.carried_path = min((_shapes(feed, name, field)[0] for field in carried), key=len)
    if message.older:
        route.older = _route(state, message.older)
    if second := message.second:
        code, route.second_offset = places[second.when[0]]
        route.second_byte = _meanings(code).index(second.when[1])
        route.second_operations = _operations(feed, message.type, message.size, second=True)
        route.second_topic, route.second_header = state.names.topic(second.topic.name), state.header(second.topic.name)
        route.second_key_prefix = second.key_prefix.encode()
    return route


def _places(fields: tuple[Field, ...], start: int) -> _Places:
    return {field.name: (field, offset) for field, offset in placed(fields, start)}


def _table(feed: Feed, topic: str) -> int:
    """The topic's place among the last values, or -1."""
    names = list(dict.fromkeys(message.topic.name for message in feed.messages if message.topic.latest))
    return names.index(topic) if topic in names else -1


@cache
def _operations(feed: Feed, message_type: int, size: int, *, second: bool) -> tuple["compiled.Operation", ...]:
    """`size` tells an older layout from today's."""
    message = feed.by_type[message_type]
    if message.older and message.older.size == size:
        message = message.older
    places = _places(message.fields, 1)
    fields = message.second.fields if second and message.second else message.fields
    published = [(field, offset) for field, offset in placed(fields, 1) if field.published]
    operations = []
    for is_carried, run in groupby(published, key=lambda pair: isinstance(pair[0].type, Carried)):
        if is_carried:
            operations.append(_carrying(feed, message.topic.name, [field.name for field, _ in run]))
        else:
            operations += [_operation(feed, places, field, offset) for field, offset in run]
    return tuple(operations)


def _carrying(feed: Feed, topic: str, names: list[str]) -> "compiled.Operation":
    """Fields that stand together are copied from the last value in one piece."""
    path, shape = _shapes(feed, topic, names[0])[0], b"".join(_shapes(feed, topic, name)[1] for name in names)
    return compiled.Operation(
        "carried", offset=0, size=len(names), nullable=True, table=_table(feed, topic), data=path, shape=shape
    )


def _operation(feed: Feed, places: _Places, field: Field, offset: int) -> "compiled.Operation":
    kind = field.type

    def made(code: str, **details: Any) -> "compiled.Operation":
        return compiled.Operation(code, **{"offset": offset, "size": kind.size, "nullable": field.nullable} | details)

    match kind:
        case Copy(original):
            first, first_offset = places[original]
            wraps = field.nullable and not first.nullable
            copied = _operation(feed, places, first, first_offset)
            return made("copy", nullable=wraps, parts=(copied,))
        case Integer(_, signed):
            return made("integer", is_signed=signed)
        case Price(_, decimals, signed):
            return made("price", is_signed=signed, factor=10 ** (feed.price_scale - decimals))
        case Text():
            return made("text")
        case Date():
            return made("date")
        case Instant():
            return made("instant")
        case AuctionEnd():
            return made("auction end")
        case Code() | Flag() | LowBit():
            choices = tuple(_encoded(value, nullable=field.nullable) for value in _meanings(field))
            listed = bytes(decode_byte(field, byte)[1] for byte in range(256))
            return made("choice", choices=choices, data=listed, name=field.name)
        case Constant(Decimal() as price):
            unscaled = int(price.scaleb(feed.price_scale))
            digits = unscaled.to_bytes(unscaled.bit_length() // 8 + 1, signed=True)
            return made("constant", data=_encoded(digits, nullable=field.nullable))
        case Constant(value) if not isinstance(value, Decimal):
            return made("constant", data=_encoded(value, nullable=field.nullable))
        case OsiSymbol():
            names = ("security_symbol", "expiration_date", "call_or_put", "strike_price")
            return made(
                "osi", parts=tuple(_operation(feed, places, *places[n]) for n in names), factor=feed.price_scale
            )
        case Lookup(topic, by):
            path, shape = _shapes(feed, topic, field.name)
            wraps = field.nullable and not shape.startswith(b"?")
            key = _operation(feed, places, *places[by])
            return made("lookup", nullable=wraps, parts=(key,), table=_table(feed, topic), data=path, shape=shape)
        case Group(_, fields):
            item = _places(fields, 0)
            parts = tuple(_operation(feed, item, part, start) for part, start in placed(fields, 0) if part.published)
            return made("group", parts=parts, factor=kind.item_size)
    raise TypeError(f"the compiled encoder has no operation for {kind}")


def _meanings(field: Field) -> tuple[str | bool | None, ...]:
    return tuple(decode_byte(field, byte)[0] for byte in range(256))


@cache
def _encoded(value: str | bytes | bool | tuple[()] | None, *, nullable: bool) -> bytes:
    if value is None or value == ():
        return b"\0"  # The null branch of a union, or the end of an array.
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, {bool: "boolean", bytes: "bytes"}.get(type(value), "string"), value)
    return b"\2" * nullable + buffer.getvalue()


def _shapes(feed: Feed, topic: str, name: str) -> tuple[bytes, bytes]:
    """How to step over the fields before `name` in the topic's records, and over that field."""
    fields = topics_of(feed)[topic].schemas[0]["fields"]
    shapes = [_shape(field["type"]) for field in fields]
    index = [field["name"] for field in fields].index(name)
    return b"".join(shapes[:index]), shapes[index]


def _shape(kind: Any) -> bytes:
    """`v` is a varint, `b` counted bytes, `?` makes the next optional, and `[...]` is an array."""
    if isinstance(kind, list):
        return b"?" + _shape(kind[1])
    if isinstance(kind, str):
        return b"b" if kind in ("string", "bytes") else b"v"
    if kind["type"] == "array":
        return b"[" + b"".join(_shape(field["type"]) for field in kind["items"]["fields"]) + b"]"
    return _shape(kind["type"])
