import itertools
import random
import time
from datetime import date
from decimal import Decimal

from bridge.client import AuctionTracker, Notice, Record

FEED, MS = "options-ais", 10**6
SEQUENCES = itertools.count(1)


def record(topic, start_ms, **fields):
    common = {"channel": 1, "trading_date": date(2027, 1, 14), "session": 1, "sequence": next(SEQUENCES), "source": "A"}
    times = {"event_time_ns": start_ms * MS, "receive_time_ns": (start_ms + 1) * MS}
    return Record(FEED, topic, "", common | times | {"event_id": 1, "underlying_symbol": "AAPL"} | fields)


def legs(*products):
    return [{"product_id": product, "osi_symbol": f"OPTION{product}" if product else None} for product in products]


def auction(start_ms, *products, **fields):
    what = {"kind": "COMPLEX", "legs": legs(*products)} if products[1:] else {"kind": "SIMPLE", **legs(*products)[0]}
    terms = {"agency_side": "BID", "quantity": 10, "start_price": Decimal(1), "end_time_ns": (start_ms + 100) * MS}
    return record("prime-auctions", start_ms, **what | terms | fields)


def test_an_auction_blocks_its_option_or_its_legs_until_it_ends():
    tracker = AuctionTracker()
    simple, strategy = tracker.update(auction(1000, 7)), tracker.update(auction(1030, 8, 9, 0))
    assert tracker.open_auctions(1099 * MS) == [simple, strategy]
    assert tracker.blocked(FEED, 1099 * MS) == {7: simple, 8: strategy, 9: strategy}
    assert tracker.blocked("emerald-ais", 1099 * MS) == {}
    assert tracker.open_auctions(1100 * MS) == [strategy]
    assert (simple.time_left_ns(1110 * MS), strategy.time_left_ns(1110 * MS)) == (0, 20 * MS)
    assert strategy.options == {8: "OPTION8", 9: "OPTION9"}


def test_the_clock_is_the_default_time():
    tracker, now_ms = AuctionTracker(), time.time_ns() // MS
    past, coming = tracker.update(auction(1000, 7)), tracker.update(auction(now_ms + 10**7, 8))
    assert (tracker.open_auctions(), past.time_left_ns()) == ([coming], 0)


def test_with_no_event_time_only_a_live_copy_says_when_it_ends():
    tracker, unknown = AuctionTracker(auction_ms=50), {"event_time_ns": None, "end_time_ns": None}
    assert tracker.update(auction(1000, 7, **unknown)).end_time_ns == 1051 * MS
    assert tracker.update(auction(1000, 8, source="GAP_FILL", **unknown)) is None


def test_a_new_session_ends_its_channels_auctions():
    tracker = AuctionTracker()
    tracker.update(auction(1000, 7))
    other = tracker.update(auction(1000, 8, channel=2))
    assert tracker.update(Notice(FEED, 1, "FEED_SILENT", 0)) is None
    tracker.update(Notice(FEED, 1, "SESSION_STARTED", 0, record=record("feed-events", 1010, session=2)))
    assert tracker.update(auction(1020, 9)) is None
    assert tracker.open_auctions(1030 * MS) == [other]


def test_complex_auctions_block_only_when_their_length_is_given():
    terms = {"side": "ASK", "price": Decimal(1), "matched_quantity": 2, "imbalance_quantity": 3, "strategy_id": 5}
    items = [
        record("strategies", 1, strategy_id=5, legs=legs(7, 8)),
        record("complex-liquidity-events", 1000, event_type="COMPLEX_AUCTION", **terms),
        record("complex-liquidity-events", 1100, event_type="LIQUIDITY_EXPOSURE", **terms),
    ]
    told, untold = AuctionTracker(complex_auction_ms=200), AuctionTracker()
    for item in items:
        told.update(item)
        assert untold.update(item) is None
    assert (set(told.blocked(FEED, 1199 * MS)), told.blocked(FEED, 1200 * MS)) == ({7, 8}, {})


def test_against_the_whole_history_with_repeats_and_early_ends():
    rng, tracker, history, now_ms, early_ends = random.Random(1), AuctionTracker(), [], 1000, 0
    for _ in range(1000):
        now_ms += rng.randrange(1, 40)
        products = rng.sample(range(1, 15), rng.randrange(1, 4))
        history.append((now_ms, set(products), auction(now_ms, *products)))
        assert tracker.update(history[-1][2])
        assert tracker.update(rng.choice(history[-5:])[2]) is None
        recent = [entry for entry in history if entry[0] + 100 > now_ms]
        expected = [
            item
            for index, (_, options, item) in enumerate(recent)
            if not any(options & later for _, later, _ in recent[index + 1 :])
        ]
        early_ends += len(recent) - len(expected)
        assert [one.record for one in tracker.open_auctions(now_ms * MS)] == expected
    assert early_ends
