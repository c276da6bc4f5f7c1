"""The compiled decoder against fastavro, on every schema and on bytes that are no record."""

from datetime import date
from decimal import Decimal
from itertools import pairwise
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge import native
from bridge.client.history.columns import Columns
from bridge.client.reading.decoding import SchemaDecoder, Type, ValueDecoder, type_of
from bridge.client.reading.raw import Slicer
from bridge.errors import BridgeError
from bridge.feeds import FEEDS
from bridge.records.framing import Codec, Decoder, single_object, single_object_header
from bridge.records.schemas import full_name, topics_of

TOPICS = {
    full_name(spec.schemas[0]): (feed.name, spec.name, spec.schemas[0])
    for feed in FEEDS.values()
    for spec in topics_of(feed).values()
    if len(spec.schemas) == 1
}
FAST, PLAIN = (ValueDecoder(Decoder(), compiled=compiled) for compiled in (native.AVAILABLE, False))


def values(kind: Type) -> st.SearchStrategy:
    most = 10**kind.precision - 1
    strategy = {
        "int": lambda: st.integers(-(2**31), 2**31 - 1),
        "long": lambda: st.integers(-(2**63), 2**63 - 1),
        "date": st.dates,
        "boolean": st.booleans,
        "string": lambda: st.text(max_size=8),
        "bytes": lambda: st.binary(max_size=8),
        "decimal": lambda: st.integers(-most, most).map(lambda unscaled: Decimal(unscaled).scaleb(-kind.scale)),
        "array": lambda: st.lists(values(kind.children[0]), max_size=3),
        "record": lambda: st.fixed_dictionaries({child.name: values(child) for child in kind.children}),
    }[kind.kind]()
    return st.none() | strategy if kind.nullable else strategy


def encoded(name: str) -> st.SearchStrategy[bytes]:
    schema = TOPICS[name][2]
    codec = Codec(schema)
    return values(type_of(schema)).map(lambda record: codec.encode(single_object("", schema), record))


ENCODED = {name: encoded(name) for name in TOPICS}


def rows(decoder: ValueDecoder, name: str, batch: list[bytes]) -> list:
    return list(Columns(decoder, TOPICS[name][2]).batches(batch))


def outcome(function, *arguments):
    try:
        return function(*arguments)
    except BridgeError:
        return None


def test_the_compiled_path_is_the_one_under_test():
    assert all(FAST.for_value(single_object("", schema)).shape for _, _, schema in TOPICS.values())


@pytest.mark.parametrize("name", TOPICS)
@settings(max_examples=15, deadline=None)
@given(data=st.data())
def test_records_and_columns_equal_fastavros(name, data):
    batch = data.draw(st.lists(ENCODED[name], max_size=10))
    assert [repr(FAST.decode(value)) for value in batch] == [repr(PLAIN.decode(value)) for value in batch]
    assert rows(FAST, name, batch) == rows(PLAIN, name, batch)
    for columns in (Columns(decoder, TOPICS[name][2]) for decoder in (FAST, PLAIN)):
        assert columns.values(columns.table(batch)) == batch
        assert columns.values(columns.table(batch)[3:]) == batch[3:]


@settings(max_examples=400, deadline=None)
@given(data=st.data(), name=st.sampled_from(list(TOPICS)), junk=st.binary(max_size=12))
def test_spoilt_values_are_refused_or_read_as_fastavro_reads_them(data, name, junk):
    value = data.draw(ENCODED[name])
    start = data.draw(st.integers(10, len(value)))
    value = value[:start] + junk + value[data.draw(st.integers(start, len(value))) :]
    if (record := outcome(FAST.decode, value)) is not None:
        assert repr(record) == repr(PLAIN.decode(value))
    if (batches := outcome(rows, FAST, name, [value])) is not None and record is not None:
        assert batches == rows(PLAIN, name, [value])


def strategy(legs: bytes) -> bytes:
    schema = TOPICS["miax.ais.Strategy"][2]
    return single_object("", schema) + bytes(11) + legs


def test_an_array_may_come_in_blocks_with_sizes():
    leg = b"\x02\x04\x00\x00"
    value = strategy(b"\x03\x10" + leg * 2 + b"\x02" + leg + b"\x00")
    assert len(FAST.decode(value)["legs"]) == 3
    assert FAST.decode(value) == PLAIN.decode(value)
    assert rows(FAST, "miax.ais.Strategy", [value]) == rows(PLAIN, "miax.ais.Strategy", [value])


@pytest.mark.parametrize("legs", [b"", b"\xfe" + b"\xff" * 8 + b"\x01", b"\xff" * 9 + b"\x01\x00", b"\x02\x02\x02\x7e"])
def test_counts_and_lengths_past_the_end_are_refused(legs):
    with pytest.raises(BridgeError, match=r"no miax\.ais\.Strategy record"):
        FAST.decode(strategy(legs))
    with pytest.raises(BridgeError, match=r"no miax\.ais\.Strategy record"):
        rows(FAST, "miax.ais.Strategy", [strategy(legs)])


def test_a_later_schema_with_a_new_kind_of_field_is_read():
    schema = TOPICS["miax.common.SystemTime"][2]
    later = schema | {"fields": [*schema["fields"], {"name": "weight", "type": "double", "default": 0}]}
    record = {"channel": 1, "trading_date": date(2027, 1, 14), "session": 1, "sequence": 9, "event_time_ns": None}
    record |= {"receive_time_ns": 5, "source": "A", "weight": 0.5}
    value = Codec(later).encode(single_object_header(later), record)
    assert SchemaDecoder(Codec(later), compiled=True).decode(value) == record
    [batch] = Columns(ValueDecoder(Decoder(lambda _: later)), schema).batches([value])
    assert (batch["sequence"].to_pylist(), "weight" in batch.schema.names) == ([9], False)


@settings(max_examples=100, deadline=None)
@given(st.lists(st.tuples(*[st.integers(0, 1)] * 3, st.sampled_from([-1, 1, 2, 3, 2**62]), st.none() | st.just(7))))
def test_messages_give_the_same_raw_records_in_slices_that_rise(facts):
    schema = TOPICS["miax.common.SystemTime"][2]

    def message(offset, partition, channel, session, sequence, time_ns):
        record = {"channel": channel, "trading_date": date(2027, 1, 14), "session": session, "sequence": sequence}
        record |= {"event_time_ns": time_ns, "receive_time_ns": 0, "source": "A"}
        value = Codec(schema).encode(single_object("", schema), record)
        parts = {"topic": "t", "partition": partition, "offset": offset, "key": b"1", "value": value}
        return SimpleNamespace(**{name: lambda part=part: part for name, part in parts.items()})

    messages = [message(offset, *fact) for offset, fact in enumerate(facts)]
    fast, plain = Slicer(FAST, {"t": 1}), Slicer(PLAIN, {"t": 1})
    fast.slices(messages)  # It learns the header.
    slices = fast.slices(messages)
    assert repr([part._replace(records=[raw]) for part in slices for raw in part.records]) == repr(
        plain.slices(messages)
    )
    assert all(a.place < b.place for part in slices for a, b in pairwise(part.records))
