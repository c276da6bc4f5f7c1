import doctest
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.client import InputError, Response, estimate_allocation

CUSTOMER, QUOTE, OTHER = "PRIORITY_CUSTOMER", "PRIORITY_QUOTE", "PROFESSIONAL"
MARKET, LAST = {"submission": "AUTO_MATCH_MARKET"}, {"submission": "LAST_TO_FILL"}


def cents(number):
    return Decimal(number) / 100


def limit(price):
    return {"submission": "AUTO_MATCH_LIMIT", "limit_price": cents(price)}


@pytest.mark.parametrize(
    ("quantity", "responses", "options", "fills"),
    [
        pytest.param(100, [], {}, {(None, 105): 100}, id="no response"),
        pytest.param(100, [("a", 105, 100)], {}, {(None, 105): 50, ("a", 105): 50}, id="one responder: 50%"),
        pytest.param(100, [("a", 105, 50), ("a", 105, 50)], {}, {(None, 105): 50, ("a", 105): 50}, id="one, twice"),
        pytest.param(
            100, [("a", 105, 100), ("b", 105, 50)], {}, {(None, 105): 40, ("a", 105): 40, ("b", 105): 20}, id="two: 40%"
        ),
        pytest.param(
            100,
            [("a", 104, 30), ("b", 105, 100)],
            {},
            {("a", 104): 30, (None, 105): 50, ("b", 105): 20},
            id="of the original size",
        ),
        pytest.param(
            100, [("a", 104, 70), ("b", 105, 100)], {}, {("a", 104): 70, (None, 105): 30}, id="of what is left"
        ),
        pytest.param(10, [("a", 104, 9), ("b", 103, 9)], {}, {("b", 103): 9, ("a", 104): 1}, id="outbid"),
        pytest.param(5, [("a", 105, 5)], {}, {(None, 105): 3, ("a", 105): 2}, id="a half rounds up"),
        pytest.param(
            6, [("a", 105, 6), ("b", 105, 6)], {}, {(None, 105): 2, ("a", 105): 2, ("b", 105): 2}, id="2.4 rounds down"
        ),
        pytest.param(
            9, [("a", 105, 9), ("b", 105, 9)], {}, {(None, 105): 4, ("a", 105): 3, ("b", 105): 2}, id="3.6 rounds up"
        ),
        pytest.param(
            100,
            [("p", 105, 99), ("m", 105, 25, QUOTE), ("c", 105, 20, CUSTOMER)],
            {},
            {("c", 105): 20, (None, 105): 40, ("m", 105): 25, ("p", 105): 15},
            id="priorities",
        ),
        pytest.param(
            100,
            [("c", 105, 80, CUSTOMER), ("d", 105, 80, CUSTOMER)],
            {},
            {("c", 105): 80, ("d", 105): 20},
            id="customers by time",
        ),
        pytest.param(10, [("a", 104, 1000), ("b", 104, 10)], {}, {("a", 104): 5, ("b", 104): 5}, id="sizes are capped"),
        pytest.param(100, [("a", 105, 90)], LAST, {("a", 105): 90, (None, 105): 10}, id="last to fill"),
        pytest.param(
            100,
            [("a", 101, 20), ("b", 103, 100)],
            MARKET,
            {("a", 101): 20, (None, 101): 20, (None, 103): 24, ("b", 103): 36},
            id="auto-match",
        ),
        pytest.param(100, [("a", 101, 55)], MARKET, {("a", 101): 55, (None, 101): 45}, id="auto-match completes"),
        pytest.param(
            100,
            [("a", 101, 20), ("b", 103, 10)],
            limit(103),
            {("a", 101): 20, ("b", 103): 10, (None, 103): 10, (None, 105): 60},
            id="auto-match limit",
        ),
    ],
)
def test_worked_examples_of_a_buyer_stopped_at_1_05(quantity, responses, options, fills):
    offers = [Response(name, cents(price), *rest) for name, price, *rest in responses]
    allocation = estimate_allocation("BID", quantity, cents(105), offers, **options)
    assert {(fill.responder, int(fill.price * 100)): fill.quantity for fill in allocation.fills} == fills


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"agency_side": "NONE"}, "agency_side"),
        ({"quantity": 0}, "quantity"),
        ({"start_price": 1.05}, "Decimal"),
        ({"responses": [Response("a", cents(106), 1)]}, "worse than the start price"),
        ({"responses": [Response("a", cents(105), 1, "FIRM")]}, "priority"),
        (LAST | {"kind": "COMPLEX"}, "cPRIME"),
        ({"submission": "AUTO_MATCH_LIMIT"}, "limit_price"),
        (limit(106), "limit 1.06 is worse"),
    ],
)
def test_what_the_exchange_would_refuse(change, cause):
    with pytest.raises(InputError, match=cause):
        estimate_allocation(
            **{"agency_side": "BID", "quantity": 10, "start_price": cents(105), "responses": []} | change
        )


OFFERS = st.lists(
    st.tuples(st.integers(-2, 1), st.integers(1, 150), st.sampled_from([CUSTOMER, QUOTE, OTHER])), max_size=7
)


@settings(max_examples=500, derandomize=True, deadline=None)
@given(st.integers(1, 200), OFFERS, st.sampled_from([{}, LAST, MARKET, limit(0), limit(1)]))
def test_properties_of_a_buyer_stopped_at_a_cent(quantity, offers, options):
    """Net prices may be zero or negative."""
    responses = [Response(f"r{index}", cents(price), *rest) for index, (price, *rest) in enumerate(offers)]
    allocation = estimate_allocation("BID", quantity, cents(1), responses, **options)
    prices, got = [fill.price for fill in allocation.fills], allocation.quantity_of
    assert sum(fill.quantity for fill in allocation.fills) == quantity
    assert all(fill.quantity > 0 for fill in allocation.fills)
    assert prices == sorted(prices)

    def rank(response):
        return response.price, [CUSTOMER, QUOTE, OTHER].index(response.priority)

    contra_prices = [fill.price for fill in allocation.fills if fill.responder is None]
    best_for_contra = cents(-2) if options == MARKET else options.get("limit_price", cents(1))
    assert all(best_for_contra <= price <= cents(1) for price in contra_prices)
    for one in responses:
        assert got(one.responder) <= one.quantity
        if got(one.responder) < one.quantity:
            assert prices[-1] <= one.price
            assert not any(got(other.responder) for other in responses if rank(other) > rank(one))
            assert one.price not in contra_prices or (one.priority != CUSTOMER and options != LAST)
        for other in responses:
            if rank(one) == rank(other) and one.priority != CUSTOMER and other.quantity < one.quantity <= quantity:
                assert got(other.responder) <= got(one.responder)

    mirror = {name: -value if name == "limit_price" else value for name, value in options.items()}
    sold = estimate_allocation(
        "ASK", quantity, cents(-1), [one._replace(price=-one.price) for one in responses], **mirror
    )
    assert [fill._replace(price=-fill.price) for fill in sold.fills] == list(allocation.fills)


def test_the_manuals_example():
    page = Path(__file__).resolve().parents[2] / "docs" / "prime.md"
    failed, attempted = doctest.testfile(str(page), module_relative=False)
    assert (failed, attempted) == (0, 5)
