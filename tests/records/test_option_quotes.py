"""The options quote feeds, from bytes that are packed here by the documents' offsets. Both paths must agree."""

import struct
from decimal import Decimal

import pytest

from bridge.feeds import FEEDS
from bridge.records.framing import Decoder
from tests.support.twins import Twins

DECODER = Decoder()
FIELDS = ("price", "size", "priority_customer_size", "condition")


def side(letter: bytes, price: int, size: int = 5, instrument: int = 9) -> bytes:
    return struct.pack("<cIIhHHc", letter, 0, instrument, price, size, 1, b"A")


def both(bid: int, offer: int, letter: bytes = b"d") -> bytes:
    return struct.pack("<cIIhHHchHHc", letter, 0, 9, bid, 5, 1, b"A", offer, 5, 1, b"A")


def trade(trade_id: int, correction: int = 0, of: int = 0) -> bytes:
    return struct.pack("<cIIIBIBIIc", b"T", 0, 9, trade_id, correction, of, 0, 12_500, 3, b" ")


def cancel(trade_id: int, correction: int) -> bytes:
    return struct.pack("<cIIIBIIc", b"X", 0, 9, trade_id, correction, 12_500, 3, b"A")


def state(status: bytes) -> bytes:
    return struct.pack("<cI8sIc", b"S", 0, b"TOM2.1  ", 1, status)


def published(twins: Twins, name: str = "quotes") -> list[dict]:
    return [DECODER.decode(value) for topic, value, _, _ in twins.compare() if topic.endswith(f".{name}")]


def held(twins: Twins, name: str = "quotes") -> dict | None:
    twins.compare()
    value = twins.both[0].state.latest[name].values.get(b"9@7")
    return value and DECODER.decode(value)


def cents(quote: dict) -> tuple[int | None, int | None]:
    return tuple(quote[name] and int(quote[name] * 100) for name in ("bid_price", "offer_price"))


@pytest.fixture
def tom() -> Twins:
    return Twins(FEEDS["options-tom"])


def test_every_record_is_the_whole_quote_and_an_unknown_side_is_null(tom):
    wide = struct.pack("<cIIIIIc", b"k", 0, 9, 10_123_400, 70_000, 2, b"B")
    tom.live([side(b"B", 100), side(b"O", 7, instrument=8), wide, side(b"h", 101), both(90, 95), side(b"O", 0, 0)])
    quotes = published(tom)
    assert list(map(cents, quotes)) == [(100, None), (None, 7), (100, 101_234), (101, 101_234), (90, 95), (90, 0)]
    assert [quote["updated"] for quote in quotes] == ["BID", "OFFER", "OFFER", "BID", "BOTH", "OFFER"]
    assert [quote["priority_customer_improved"] for quote in quotes] == [False, False, True, True, False, False]
    assert [quotes[3][f"offer_{name}"] for name in FIELDS] == [Decimal("1012.34"), 70_000, 2, "PUBLIC_CUSTOMER"]
    assert [quotes[0][f"offer_{name}"] for name in FIELDS] == [None] * 4


def test_nothing_is_carried_into_a_test_out_of_one_or_into_a_new_session(tom):
    tom.live([both(90, 95), state(b"1"), side(b"B", 1), side(b"O", 2)])
    assert list(map(cents, published(tom, "test-session"))) == [(1, None), (None, 2)]
    tom.live([state(b"2"), side(b"B", 91)])
    assert cents(held(tom)) == (91, 95)
    tom.new_session()
    tom.live([side(b"B", 92)])
    assert cents(held(tom)) == (92, None)


def test_no_side_comes_from_a_refresh_that_is_ahead_of_the_stream(tom):
    tom.refresh(both(50, 60), ahead=2)
    tom.live([side(b"O", 59), side(b"B", 50), side(b"O", 61)])
    assert list(map(cents, published(tom))) == [(None, 59), (50, 60), (50, 61)]


def test_messages_that_are_published_again_after_a_crash_leave_a_later_last_value_whole(tom):
    messages = [side(b"B", 1), side(b"O", 8), side(b"B", 2)]
    tom.live(messages)
    for one in tom.both:
        one.checkpoint.sequence = 1  # Without transactions, the last values may be ahead of the checkpoint.
    tom.live(messages[1:])
    assert cents(held(tom)) == (2, 8)


@pytest.mark.parametrize(
    ("after_loss", "answer_is_behind_by", "expected"),
    [
        ([side(b"B", 20)], 0, (20, 30)),
        ([side(b"B", 20), side(b"B", 21)], 1, (21, 30)),
        ([side(b"B", 20), side(b"O", 31), side(b"B", 21)], 2, (21, 31)),
        ([side(b"B", 20), both(22, 32), side(b"B", 21)], 2, (21, 32)),
    ],
)
def test_a_refresh_mends_a_side_that_a_loss_left_stale(tom, after_loss, answer_is_behind_by, expected):
    tom.live([both(10, 11)])
    tom.lose(5)  # The offer went to 30.
    tom.live(after_loss)
    sequence = held(tom)["sequence"]
    tom.refresh(both(20, 30), ahead=-answer_is_behind_by)
    answers, quote = published(tom, "refreshes"), held(tom)
    assert (cents(quote), quote["sequence"]) == (expected, sequence)
    assert answers == ([quote] if expected[1] == 30 else [])


def test_an_old_answer_changes_nothing_when_the_messages_since_are_unknown(tom):
    tom.live([side(b"B", 20), side(b"O", 31), side(b"B", 21)])
    tom.refresh(both(20, 30), ahead=-2)
    assert cents(held(tom)) == (21, 31)


@pytest.mark.parametrize(
    ("messages", "last"),
    [
        ([trade(1), trade(1, 1, of=1), cancel(1, 0)], (1, 1)),
        ([trade(1), trade(2, 0, of=1), cancel(1, 0), trade(2, 1, of=2)], (2, 1)),
        ([trade(1), trade(2), trade(3, 0, of=1)], (2, 0)),
        ([trade(1, 4)], (1, 4)),
        ([trade(1), trade(1, 1, of=1), cancel(1, 1)], None),
        ([trade(1), cancel(1, 0), trade(1, 1, of=1)], None),
    ],
)
def test_the_last_sale_follows_references_and_versions(tom, messages, last):
    tom.live(messages)
    sale = held(tom, "trades")
    assert (sale and (sale["trade_id"], sale["correction_number"])) == last


def test_only_options_ctom_reads_the_first_versions_shorter_quotes():
    short = [struct.pack("<cIIhHc", b"b", 0, 9, -150, 4, b"C"), side(b"o", -140), side(b"b", 1)[:-1]]
    for feed, expected in ("options-ctom", [(-150, None), (-150, -140)]), ("emerald-ctom", [(None, -140)]):
        twins = Twins(FEEDS[feed])
        twins.live(short)
        quotes = published(twins)
        assert list(map(cents, quotes)) == expected
        assert twins.both[0].state.undecoded == {"MALFORMED": 3 - len(expected)}
    twins = Twins(FEEDS["options-ctom"])
    twins.live(short[:2])
    assert [held(twins)[f"bid_{name}"] for name in FIELDS[1:]] == [4, None, "COMPLEX_AUCTION"]


def test_sapphire_has_longer_legs_no_quote_width_and_no_trade_condition():
    legs = b"".join(struct.pack("<IIc8x", product, ratio, b"B") for product, ratio in ((4, 1), (0, 70_000)))
    strategy = struct.pack("<cII11sccc10xB", b"C", 0, 9, b"AAPL       ", b"A", b" ", b"N", 2) + legs
    terms = b"AAPL       AAPL  20270115" + struct.pack("<I", 1_500_000) + b"C09:30:0016:00:00NNAPPE"
    series = struct.pack("<cII", b"P", 0, 4) + terms + b"\xff" * 12
    sale = struct.pack("<cIIIqIc16x", b"t", 0, 9, 1, -12_500, 2, b"S")
    twins = Twins(FEEDS["sapphire-ctom"])
    twins.live([series, strategy, sale])
    option, defined, traded = (DECODER.decode(value) for _, value, _, _ in twins.compare())
    assert option["priority_quote_width"] == 0
    assert [(leg["ratio"], leg["osi_symbol"]) for leg in defined["legs"]] == [
        (1, "AAPL  270115C00150000"),
        (70_000, None),
    ]
    assert (traded["price"], traded["condition"], traded["underlying_symbol"]) == (Decimal("-1.25"), None, "AAPL")
