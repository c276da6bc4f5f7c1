"""Messages that do not decode, and the event time that is never a guess."""

import pytest

from tests.records import wire
from tests.records.wire import TIME

# With the lengths that MIAX's documents add up to.
AIS = [
    (TIME, 5),
    (wire.series(), 73),
    (wire.strategy((1, 1, b"B"), (2, 1, b"A")), 64),
    (wire.state(b"S"), 18),
    (wire.simple_event(), 47),
    (wire.complex_event(), 43),
    (wire.underlying_status(), 26),
    (wire.settlement_reference(), 111),
    (wire.SETTLEMENT_PRICE, 33),
]
TOM = [
    (TIME, 5),
    (wire.symbol(), 42),
    (wire.tom_state(b"S"), 15),
    (wire.trading_status(), 12),
    (wire.COMPACT_QUOTE, 17),
    (wire.WIDE_QUOTE, 33),
    (wire.trade(), 31),
    (wire.cancel(), 30),
]


def test_every_cut_is_malformed_and_a_longer_message_decodes_as_usual(options, tom):
    for channel, messages in ((options, AIS), (tom, TOM)):
        for message, size in messages:
            assert len(message) == size
            cuts = [message[:length] for length in range(size)]
            found = [(topic, value["reason"], value["message"]) for topic, _, value in channel.send(*cuts)]
            assert found == [("undecoded", "MALFORMED", cut.hex()) for cut in cuts]
            exact, longer = channel.send(message, message + b"\xff" * 20)
            assert exact[0] == longer[0] != "undecoded"
            assert exact[2] == longer[2] | {"sequence": exact[2]["sequence"]}


def test_an_unknown_type(ais, common):
    expected = common(2) | {"event_time_ns": None, "reason": "UNKNOWN_TYPE", "message": "4901ff"}
    assert ais.send(TIME, b"I\x01\xff")[1:] == [("undecoded", "7", expected)]
    assert ais.state.undecoded == {"UNKNOWN_TYPE": 1}


@pytest.mark.parametrize(
    "message",
    [
        *(wire.series(day=day) for day in (b"20270229", b"21000229", b"20271301", b"20270431", b"20270100")),
        *(wire.series(day=day) for day in (b"00000101", b"        ", b"2027 1 5", b"+2027011")),
        wire.series(root=b"AAP\xc3\xa9 "),
        wire.underlying_status(symbol=b"\x80          "),
        wire.simple_event(b"P", firm=b"AB\xff "),
    ],
)
def test_an_impossible_date_or_text_is_malformed_and_changes_nothing(ais, message):
    ((topic, key, value),) = ais.send(TIME, message)[1:]
    assert (topic, key, value["reason"], value["event_time_ns"]) == ("undecoded", "7", "MALFORMED", None)
    assert value["message"] == message.hex()
    assert ais.commit() == []
    assert ais.state.undecoded == {"MALFORMED": 1}


def test_a_number_beyond_a_long_is_malformed(tom):
    assert [value["reason"] for _, _, value in tom.send(wire.trade(2**63), wire.cancel(2**64 - 1))] == ["MALFORMED"] * 2


@pytest.mark.parametrize(
    "doubt",
    [lambda channel: channel.start(2), lambda channel: channel.lose(1), lambda channel: channel.send(TIME[:4])],
    ids=["a new session", "a loss", "a malformed system time"],
)
def test_the_event_time_is_null_until_the_next_good_system_time(tom, doubt):
    assert tom.value(TIME, b"unknown", wire.trade())["event_time_ns"] == 1_800_000_000_123_456_789
    doubt(tom)
    assert tom.value(wire.trade())["event_time_ns"] is None
    assert tom.value(b"1\xff\xff\xff\xff", wire.trade())["event_time_ns"] == 4_294_967_295_123_456_789


def test_sources(tom):
    assert [tom.send(TIME, source=source)[0][2]["source"] for source in range(3)] == ["A", "B", "GAP_FILL"]
