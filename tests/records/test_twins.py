"""The compiled encoder gives the reference's bytes, whatever it is sent."""

import zlib
from functools import cache

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bridge.feeds import FEEDS, table
from bridge.records.framing import confluent_header, single_object
from tests.support.exchange import EACH_FAMILY
from tests.support.twins import Twins

SETTINGS = settings(max_examples=60, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
FRAMINGS = {
    "single object": single_object,
    "registry": lambda topic, schema: confluent_header(zlib.crc32(f"{topic} {schema['name']}".encode())),
}


def number(size):
    """Often the same few, so that ids meet; often at an edge of a byte, a sign or a varint."""
    edges = sorted(
        {(sign * 2**bits + step) % 256**size for bits in range(8 * size) for step in (-1, 0) for sign in (1, -1)}
    )
    values = st.integers(0, 2) | st.sampled_from([*edges, 1_505_000 % 256**size]) | st.integers(0, 256**size - 1)
    return values.map(lambda value: value.to_bytes(size, "little"))


def field_bytes(field):
    match kind := field.type:
        case table.Integer(size) if field.name.endswith("_id") and size == 4:
            return st.sampled_from([0, 1, 1, 1, 2**32 - 1]).map(lambda value: value.to_bytes(4, "little"))
        case table.Text(size):
            return st.text("AB @\0\x7f", max_size=size).map(lambda text: text.encode().ljust(size))
        case table.Date():
            return st.dates().map(lambda day: day.isoformat().replace("-", "").encode())
        case table.Code(names):
            return st.sampled_from([*names, *names, 0, 33, 255]).map(lambda byte: bytes([byte]))
        case table.Flag(true, false):
            return st.sampled_from([true.encode(), false.encode(), b"\xff"])
        case table.Reserved(size):
            return st.just(b"\xff" * size)
        case table.Group(_, fields):
            return st.lists(row(fields), max_size=4).map(lambda items: bytes([len(items)]) + b"".join(items))
    return number(kind.size)


def row(fields, start=b""):
    return st.tuples(st.just(start), *(field_bytes(field) for field in fields if field.type.size)).map(b"".join)


@cache
def messages(feed, form):
    layouts = [layout for message in feed.messages for layout in (message, message.older) if layout]
    valid = st.one_of([row(message.fields, bytes([message.type])) for message in layouts])
    if form == "valid":
        return valid
    cut = st.builds(lambda raw, size: raw[: size % len(raw)], valid, st.integers(0, 255))
    spoilt = st.builds(
        lambda raw, at, new: raw[: at % len(raw)] + new + raw[at % len(raw) + 1 :],
        valid,
        st.integers(0, 255),
        st.binary(min_size=1, max_size=2),
    )
    typed = st.builds(
        lambda kind, rest: bytes([kind]) + rest,
        st.sampled_from(list(feed.by_type)),
        st.binary(min_size=40, max_size=120),
    )
    return st.one_of(valid, cut, spoilt, typed, st.binary(max_size=8))


def status(feed, letter):
    message = feed.by_name["system_state"]
    return bytes([message.type]).ljust(message.size - 1) + letter


def steps(feed, form):
    message = messages(feed, form)
    states = st.sampled_from([status(feed, letter) for letter in (b"1", b"2", b"S")])
    live = st.tuples(st.just("live"), st.lists(message, min_size=1, max_size=5), st.integers(0, 2))
    return st.one_of(
        live,
        live.map(tuple),  # Twice as often.
        st.tuples(st.just("live"), st.tuples(states, message).map(list) | states.map(lambda state: [state])),
        st.tuples(st.just("refresh"), message, st.integers(-6, 6)),
        st.tuples(st.just("refresh"), states, st.integers(-6, 6)),
        st.sampled_from([("lose", 1), ("lose", 2**40), ("new_session",), ("compare",)]),
    )


@pytest.mark.parametrize(
    ("form", "framing"), [("valid", "single object"), ("valid", "registry"), ("any", "single object")]
)
@pytest.mark.parametrize("feed", [FEEDS[name] for name in (*EACH_FAMILY, "options-ctom")], ids=lambda feed: feed.name)
def test_records_last_values_counters_and_checkpoint_are_equal(feed, form, framing):
    twins, reached = Twins(feed, FRAMINGS[framing]), set()

    @settings(SETTINGS, max_examples=180 if form == "any" else 60)  # Few of any bytes reach a typed topic.
    @given(st.lists(steps(feed, form), min_size=4, max_size=12))
    def play(script):
        twins.reset()
        for name, *arguments in script:
            getattr(twins, name)(*arguments)
        reached.update(topic.split(".", 2)[2] for topic, *_ in twins.compare())

    play()
    assert reached >= {message.topic.name for message in feed.messages} | {"test-session"}
    assert "undecoded" in reached or form == "valid"


@pytest.mark.parametrize("feed", FEEDS.values(), ids=FEEDS)
def test_the_longest_message_of_each_type(feed):
    twins = Twins(feed)
    for filler in (b"\0", b"1", b"\x7f", b"\xff"):
        twins.live([bytes([kind]).ljust(65_535, filler) for kind in feed.by_type])
    assert len(twins.compare()) == 4 * len(feed.by_type)
