from dataclasses import replace

import pytest

from bridge.errors import InputError
from bridge.feeds import FEEDS, codec
from bridge.simulator.markets import Market

NOW = 1_800_000_000 * 10**9
each_feed = pytest.mark.parametrize("feed", FEEDS)


def read(feed, messages):
    """Each message's name and values. An unlisted code fails."""
    layouts = [FEEDS[feed].by_type[raw[0]] for raw in messages]
    return [(m.name, codec.decode(m, raw, pytest.fail)) for m, raw in zip(layouts, messages, strict=True)]


def tickers(events):
    return {v.get("underlying_symbol") or v["symbol"] for name, v in events if name in ("series", "symbol")}


def definitions(events):
    return {v.get("product_id") or v["symbol_id"]: v for name, v in events if name in ("series", "symbol")}


@each_feed
@pytest.mark.parametrize("instruments", [1, 2, 7, 24])
def test_every_type_comes_soon_and_only_for_what_is_defined(feed, instruments):
    for seed in range(8):
        events = read(feed, Market(FEEDS[feed], seed=seed, instruments=instruments).take(300, NOW))
        assert {name for name, _ in events} == set(FEEDS[feed].by_name)
        assert len(definitions(events)) == instruments
        defined = {("product_id", 0)}
        for name, values in events:
            ids = {(key, item[key]) for item in (values, *values.get("legs", ())) for key in item if key in _IDS}
            if name in ("series", "symbol", "strategy"):
                key = FEEDS[feed].by_name[name].key
                defined.add((key, values[key]))
            assert ids <= defined


_IDS = ("product_id", "symbol_id", "strategy_id")


@each_feed
def test_a_seed_fixes_the_bytes(feed):
    first, again, other = (Market(FEEDS[feed], seed=seed).take(300, NOW) for seed in (1, 1, 2))
    assert first == again != other


@each_feed
def test_a_ticker_is_on_one_channel(feed):
    count = 1500 if "series" in FEEDS[feed].by_name else 50
    markets = [Market(FEEDS[feed], number, instruments=count) for number in (1, 2, FEEDS[feed].channels)]
    listed = [tickers(read(feed, market.take(count + 2, NOW))) for market in markets]
    assert {"AAPL", "SPY"} < listed[0]
    assert len(set.union(*listed)) == sum(map(len, listed))


@pytest.mark.parametrize("step_ns", [10**6, 4 * 10**8, 3 * 10**9])
def test_time_rises_and_each_system_time_has_a_message(step_ns):
    events = read("options-ais", Market(FEEDS["options-ais"]).take(1500, NOW, step_ns))
    times, previous = [], None
    for index, (name, values) in enumerate(events):
        if name == "system_time":
            assert previous != name
            second = values["seconds"]
        else:
            times.append(second * 10**9 + values["nanoseconds"])
            assert 0 <= NOW + index * step_ns - times[-1] <= step_ns
        previous = name
    assert times == sorted(times)


@each_feed
def test_a_test_session_gives_production_ids_to_other_instruments(feed):
    events = read(feed, Market(FEEDS[feed], test_every=100).take(200, NOW))
    states = {values["status"]: index for index, (name, values) in enumerate(events) if name == "system_state"}
    before = events[: states["START_OF_TEST_SESSION"]]
    during = events[states["START_OF_TEST_SESSION"] : states["END_OF_TEST_SESSION"]]
    assert set() < definitions(during).keys() <= definitions(before).keys()
    assert not tickers(during) & tickers(before)


def test_a_feed_without_a_market_is_named():
    with pytest.raises(InputError, match="no market for sapphire-ais"):
        Market(replace(FEEDS["options-ais"], name="sapphire-ais"))
