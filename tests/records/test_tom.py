"""Every message of Pearl Equities Top of Market, from its bytes to literal values, and the last sale."""

import pytest

from tests.records import wire
from tests.records.wire import TIME, cancel, trade

MSFT = {"symbol_id": 5, "symbol": "MSFT"}


def test_system_time_and_state(tom, common):
    assert tom.send(TIME, wire.tom_state(b"C")) == [
        ("system-time", "7", common(1) | {"event_time_ns": 1_800_000_000_000_000_000}),
        ("system-state", "7", common(2) | {"version": "ToM1.0", "session_id": 200, "status": "END_OF_SYSTEM_HOURS"}),
    ]


def test_symbol(tom, common):
    fields = {
        "test_security": False,
        "lot_size": 100,
        "opening_time": "04:00:00",
        "closing_time": "20:00:00",
        "primary_market_code": "Q",
    }
    assert tom.send(TIME, wire.symbol())[1:] == [("symbols", "5@7", common(2) | MSFT | fields)]
    assert tom.latest("symbols") == {"5@7": 2}


def test_every_market_code_is_listed_with_the_later_revisions(tom):
    for market in "ABCFGHIJKLMNPQUVWXYZ":
        assert tom.value(wire.symbol(market=market.encode()))["primary_market_code"] == market
    assert not tom.state.unlisted


@pytest.mark.parametrize(
    ("message", "topic", "fields"),
    [
        (
            wire.trading_status(),
            "trading-status",
            {"status": "TRADING", "market_state": "REGULAR", "short_sale_restricted": True},
        ),
        (
            wire.COMPACT_QUOTE,
            "quotes",
            {"bid_price": "410.250000", "bid_size": 300, "offer_price": "655.350000", "offer_size": 65_534},
        ),
        (
            wire.WIDE_QUOTE,
            "quotes",
            {
                "bid_price": "0.000001",
                "bid_size": 70_000,
                "offer_price": "18446744073709.551615",
                "offer_size": 4_294_967_295,
            },
        ),
        (
            trade(2**63 - 1),
            "trades",
            {"trade_id": 2**63 - 1, "correction_number": 0, "price": "410.255000", "size": 40, "sip_reportable": True},
        ),
        (cancel(3, 255), "trade-cancels", {"trade_id": 3, "correction_number": 255, "price": "410.255000", "size": 40}),
    ],
    ids=["status", "compact quote", "wide quote", "trade", "cancel"],
)
def test_message(tom, common, message, topic, fields):
    assert tom.value(message)["symbol"] is None
    assert tom.send(TIME, wire.symbol(), message)[2:] == [(topic, "5@7", common(4) | MSFT | fields)]
    assert tom.latest(topic) == ({} if topic == "trade-cancels" else {"5@7": 4})


def test_binary_codes_have_their_names_and_any_other_passes_through_as_digits(tom):
    statuses = [tom.value(wire.trading_status(status=code))["status"] for code in (1, 2, 3, 4, 5, 65)]
    assert statuses == ["PRE_OPEN", "TRADING", "HALTED", "OPERATIONAL_HALT", "CLOSED", "65"]
    states = [tom.value(wire.trading_status(market_state=code))["market_state"] for code in (1, 2, 3, 4, 0)]
    assert states == ["PRE_OPENING", "EARLY", "REGULAR", "LATE", "0"]
    assert tom.state.unlisted == {"status": 1, "market_state": 1}


def test_only_bit_0_says_whether_a_trade_is_reportable(tom):
    assert [tom.value(trade(flags=flags))["sip_reportable"] for flags in (0, 0xFE, 0xFF)] == [False, False, True]


@pytest.mark.parametrize(
    ("messages", "last_sale"),
    [
        pytest.param([trade(1), trade(2)], 2, id="a new trade replaces it"),
        pytest.param([trade(1), trade(1, 1), trade(1, 2)], 3, id="so does its correction"),
        pytest.param([trade(1), trade(2), trade(1, 1)], 2, id="but not another's"),
        pytest.param([trade(1, 1)], None, id="a correction alone is none"),
        pytest.param([trade(1), trade(2), cancel(2)], None, id="its cancel deletes it"),
        pytest.param([trade(1), trade(1, 1), cancel(1, 1)], None, id="corrected or not"),
        pytest.param([trade(1), trade(2), cancel(1)], 2, id="but not another's cancel"),
        pytest.param([trade(1), cancel(1), trade(1, 1), cancel(1)], None, id="a cancelled trade stays so"),
        pytest.param([trade(1), cancel(1), trade(2)], 3, id="until the next"),
    ],
)
def test_the_last_sale(tom, messages, last_sale):
    for message in messages:
        assert len(tom.send(message)) == 1
        tom.commit()
    assert tom.latest("trades") == ({"5@7": last_sale} if last_sale else {})
