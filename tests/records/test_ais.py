"""Every message of the two AIS feeds, from its bytes to literal values."""

import pytest

from tests.records import wire
from tests.records.wire import TIME

OSI = "AAPL1 270115C00150500"
STRATEGY = wire.strategy((101, 2, b"B"), (0, 65_535, b"A"), (999, 1, b"A"))
LEGS = [
    {"product_id": 101, "ratio": 2, "side": "BID", "osi_symbol": OSI},
    {"product_id": 0, "ratio": 65_535, "side": "ASK", "osi_symbol": None},
    {"product_id": 999, "ratio": 1, "side": "ASK", "osi_symbol": None},
]


def test_system_time_and_state(ais, common):
    assert ais.send(TIME, wire.state(b"S")) == [
        ("system-time", "7", common(1) | {"event_time_ns": 1_800_000_000_000_000_000}),
        (
            "system-state",
            "7",
            common(2) | {"version": "AIS2.0", "session_id": 70_000, "status": "START_OF_SYSTEM_HOURS"},
        ),
    ]


def test_series(ais, common):
    expected = common(2) | {
        "product_id": 101,
        "underlying_symbol": "AAPL",
        "security_symbol": "AAPL1",
        "expiration_date": "2027-01-15",
        "strike_price": "150.5000",
        "call_or_put": "CALL",
        "osi_symbol": OSI,
        "opening_time": "09:30:00",
        "closing_time": "16:15:00",
        "restricted": False,
        "long_term": True,
        "active": True,
        "bbo_increment": "PENNY",
        "acceptance_increment": "NICKEL_DIME",
        "opening_market_code": "Q",
        "priority_quote_width": "5.0000",
    }
    assert ais.send(TIME, wire.series())[1:] == [("series", "101@7", expected)]
    assert ais.commit() == [("series.latest", "101@7", expected)]
    other = ais.value(wire.series(codes=b"YNINPQ"))
    assert [other[name] for name in ("restricted", "long_term", "active")] == [True, False, False]
    assert (other["bbo_increment"], other["acceptance_increment"]) == ("PENNY_NICKEL", "PENNY")


@pytest.mark.parametrize(
    ("option", "osi"),
    [
        ({"root": b"F     ", "right": b"P", "strike": 10, "day": b"20000229"}, "F     000229P00000001"),
        ({"root": b"ABCDEF", "strike": 999_999_990}, "ABCDEF270115C99999999"),
        ({"strike": 0}, "AAPL1 270115C00000000"),
        ({"strike": 1_000_000_000}, None),
        ({"strike": 1_505_001}, None),
        ({"right": b"X"}, None),
    ],
)
def test_osi_symbols(options, option, osi):
    assert options.value(wire.series(**option))["osi_symbol"] == osi
    assert options.value(wire.simple_event())["osi_symbol"] == osi


def test_strategy(ais, common):
    fields = {"strategy_id": 9, "underlying_symbol": "AAPL", "active": True, "update_reason": "NEW", "legs": LEGS}
    assert ais.send(TIME, wire.series(), STRATEGY)[2:] == [("strategies", "9@7", common(3) | fields)]
    update = ais.value(wire.strategy(codes=b"I\0U"))
    assert (update["active"], update["update_reason"], update["legs"]) == (False, "UPDATED", [])
    assert ais.latest("strategies") == {"9@7": 4}


def test_underlying_status(ais, common):
    fields = {
        "underlying_symbol": "BRK.B",
        "status": "WILL_RESUME",
        "reason": "MANUAL",
        "expected_event_time_ns": 1_800_000_060_000_000_005,
    }
    assert ais.send(TIME, wire.underlying_status())[1:] == [("underlying-status", "BRK.B@7", common(2) | fields)]
    halt = ais.value(wire.underlying_status(b"H", b"A", 0, 0))
    assert (halt["status"], halt["reason"], halt["expected_event_time_ns"]) == ("HALTED", "AUTOMATIC", None)
    assert ais.latest("underlying-status") == {"BRK.B@7": 3}


def test_simple_liquidity_event(ais, common):
    expected = common(3) | {
        "product_id": 101,
        "underlying_symbol": "AAPL",
        "osi_symbol": OSI,
        "event_type": "OPENING_IMBALANCE",
        "event_id": 77,
        "price": "1.2345",
        "side": "BID",
        "matched_quantity": 11,
        "route_quantity": 12,
        "imbalance_quantity": 13,
        "must_fill_quantity": 4_294_967_295,
        "attributable_id": "ABC",
        "origin": None,
    }
    assert ais.send(TIME, wire.series(), wire.simple_event())[2:] == [("simple-liquidity-events", "101@7", expected)]
    unknown = ais.value(wire.simple_event(product=102, firm=b"    "))
    assert [unknown[name] for name in ("underlying_symbol", "osi_symbol", "attributable_id")] == [None] * 3


def test_complex_liquidity_event(ais, common):
    expected = common(3) | {
        "strategy_id": 9,
        "underlying_symbol": "AAPL",
        "event_type": "COMPLEX_AUCTION",
        "event_id": 78,
        "side": "ASK",
        "price": "-2.5000",
        "matched_quantity": 21,
        "imbalance_quantity": -22,
        "attributable_id": None,
        "origin": None,
    }
    assert ais.send(TIME, STRATEGY, wire.complex_event())[2:] == [("complex-liquidity-events", "9@7", expected)]
    assert ais.value(wire.complex_event(price=-(2**63)))["price"] == "-922337203685477.5808"


def test_a_prime_auction_is_a_second_record(ais, common):
    event, auction = ais.send(TIME, wire.series(), wire.simple_event(b"P"))[2:]
    assert (event[0], event[2]["event_type"]) == ("simple-liquidity-events", "PRIME")
    expected = common(3) | {
        "kind": "SIMPLE",
        "event_id": 77,
        "product_id": 101,
        "strategy_id": None,
        "underlying_symbol": "AAPL",
        "osi_symbol": OSI,
        "legs": [],
        "agency_side": "BID",
        "quantity": 11,
        "start_price": "1.2345",
        "end_time_ns": 1_800_000_000_223_456_789,
        "attributable_id": "ABC",
        "origin": None,
    }
    assert auction == ("prime-auctions", "101@7", expected)


def test_a_complex_prime_auction_has_its_strategy_s_legs(ais, common):
    unknown = ais.value(wire.complex_event(b"P"))
    assert (unknown["legs"], unknown["underlying_symbol"], unknown["end_time_ns"]) == ([], None, None)
    event, auction = ais.send(TIME, wire.series(), STRATEGY, wire.complex_event(b"P", firm=b"WXYZ"))[3:]
    assert (event[0], event[2]["event_type"]) == ("complex-liquidity-events", "CPRIME")
    expected = common(5) | {
        "kind": "COMPLEX",
        "event_id": 78,
        "product_id": None,
        "strategy_id": 9,
        "underlying_symbol": "AAPL",
        "osi_symbol": None,
        "legs": LEGS,
        "agency_side": "ASK",
        "quantity": 21,
        "start_price": "-2.5000",
        "end_time_ns": 1_800_000_000_223_456_789,
        "attributable_id": "WXYZ",
        "origin": None,
    }
    assert auction == ("prime-auctions", "S9@7", expected)


def test_settlement_reference_price(options, common):
    expected = common(2) | {
        "product_id": 202,
        "underlying_symbol": "SPY",
        "security_symbol": "SPY",
        "expiration_date": "2028-02-29",
        "strike_price": "400.0000",
        "call_or_put": "PUT",
        "osi_symbol": "SPY   280229P00400000",
        "option_state": "PRE_OPEN",
        "prior_day_reference_price": "1.0100",
        "reference_price": "1.0200",
        "reference_price_type": "EXPECTED_OPENING",
        "sao_buy_quantity": 1,
        "sao_sell_quantity": 2,
        "sao_buy_quantity_all_prices": 3,
        "sao_sell_quantity_all_prices": 4,
        "non_sao_buy_quantity": 5,
        "non_sao_sell_quantity": 6,
        "total_buy_quantity": 7,
        "total_sell_quantity": 8,
        "imbalance_side": "NONE",
        "imbalance_quantity": 9,
        "must_fill_quantity": 10,
        "matched_quantity": 11,
        "opening_condition": "NEED_QUOTE",
        "best_bid": "1.0000",
        "best_offer": "1.0500",
    }
    assert options.send(TIME, wire.settlement_reference())[1:] == [("settlement-reference-prices", "202@7", expected)]
    assert options.latest("settlement-reference-prices") == {"202@7": 2}


def test_the_theoretical_settlement_price_has_two_decimals_on_the_wire(options, common):
    expected = common(2) | {"settlement_symbol": "SPKCS", "price": "18.7500"}
    assert options.send(TIME, wire.SETTLEMENT_PRICE)[1:] == [("theoretical-settlement-prices", "SPKCS@7", expected)]
    assert options.latest("theoretical-settlement-prices") == {"SPKCS@7": 2}


def test_emerald_has_no_settlement_messages_and_no_origin(emerald):
    records = emerald.send(wire.settlement_reference(), wire.SETTLEMENT_PRICE)
    assert [(topic, value["reason"]) for topic, _, value in records] == [("undecoded", "UNKNOWN_TYPE")] * 2
    records = emerald.send(wire.simple_event(b"P", origin=b"5"), wire.complex_event(b"P", origin=b"5"))
    assert [value["origin"] for _, _, value in records] == [None] * 4


ORIGINS = "MARKET_MAKER AWAY_MARKET_MAKER BROKER_DEALER FIRM PRIORITY_CUSTOMER NON_PRIORITY_CUSTOMER MIXED"
CONDITIONS = "NEED_QUOTE CROSSED_QUOTE CROSSED_AWAY_QUOTE NEED_BUYERS NEED_SELLERS WOULD_OPEN OPEN_NO_FINAL_PRICE"
SIMPLE_TYPES = "LIQUIDITY_REFRESH OPENING_IMBALANCE ROUTE PRIME SETTLEMENT_IMBALANCE LIQUIDITY_EXPOSURE"
STATES = "START_OF_SYSTEM_HOURS END_OF_SYSTEM_HOURS START_OF_TEST_SESSION END_OF_TEST_SESSION"


@pytest.mark.parametrize(
    ("message", "argument", "field", "letters", "names"),
    [
        (wire.state, "status", "status", "SC12", STATES),
        (wire.underlying_status, "status", "status", "HROC", "HALTED WILL_RESUME WILL_OPEN CLOSED"),
        (wire.simple_event, "kind", "event_type", "LORPSE", SIMPLE_TYPES),
        (wire.simple_event, "side", "side", "BA ", "BID ASK NONE"),
        (wire.simple_event, "origin", "origin", "123456 ", ORIGINS),
        (wire.complex_event, "kind", "event_type", "CPE", "COMPLEX_AUCTION CPRIME LIQUIDITY_EXPOSURE"),
        (wire.complex_event, "origin", "origin", "123456 ", ORIGINS),
        (wire.settlement_reference, "side", "imbalance_side", "BA ", "BID ASK NONE"),
        (
            wire.settlement_reference,
            "condition",
            "opening_condition",
            "QCABSONR",
            f"{CONDITIONS} OPEN_WITH_FINAL_PRICE",
        ),
        (
            wire.settlement_reference,
            "option_state",
            "option_state",
            "PNO",
            "PRE_OPEN OPEN_NO_FINAL_PRICE OPEN_WITH_FINAL_PRICE",
        ),
        (
            wire.settlement_reference,
            "price_type",
            "reference_price_type",
            "EAOS",
            "EXPECTED_OPENING AUCTION_ONLY OPENING FINAL",
        ),
    ],
)
def test_every_code_has_its_name_and_any_other_passes_through(options, message, argument, field, letters, names):
    found = [options.send(message(**{argument: letter.encode()}))[0][2][field] for letter in letters + "!"]
    assert found == [*names.split(), "!"]
    assert options.state.unlisted == {field: 1}


def test_the_later_revisions_codes_are_listed_on_both_feeds(ais):
    assert ais.value(wire.underlying_status(b"C"))["status"] == "CLOSED"
    for market in "ABCDEFHIJKLMNPQTUVWXYZ":
        assert ais.value(wire.series(codes=b"NNAPP" + market.encode()))["opening_market_code"] == market
    assert not ais.state.unlisted


def test_an_auction_keeps_the_origin_and_counts_an_unlisted_one_once(options):
    assert options.value(wire.simple_event(b"P", origin=b"5"))["origin"] == "PRIORITY_CUSTOMER"
    assert options.value(wire.complex_event(b"P", origin=b"9"))["origin"] == "9"
    assert options.state.unlisted == {"origin": 1}


def test_an_unlisted_flag_is_false_and_counted(ais):
    value = ais.value(wire.series(codes=b"?yYPPQ"))
    assert [value[name] for name in ("restricted", "long_term", "active")] == [False] * 3
    assert ais.state.unlisted == {"restricted": 1, "long_term": 1, "active": 1}
