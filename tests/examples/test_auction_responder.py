import subprocess
import sys
import time
from decimal import Decimal

import pytest

from bridge.client import BridgeError
from tests.client.stage import AIS, Stage
from tests.client.test_examples import EXAMPLES


def test_it_prices_each_auction_against_the_quote_of_the_same_option_on_another_feed(kafka, prefix, tmp_path):
    ais, tom = (Stage(kafka, prefix, feed, partitions=1) for feed in (AIS, "options-tom"))
    auctions, quotes = ais.channel().trade(100).write(), tom.channel().trade(40).write()
    call = [sys.executable, EXAMPLES / "auction_responder.py", "--config", ais.config(tmp_path)]
    said = set()
    with subprocess.Popen(call, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as responder:
        try:
            assert responder.stdout.readline() == "ready\n"
            for _ in range(2):
                seen = len(auctions.committed)
                auctions.trade(300).write()
                best = {one["osi_symbol"]: one for (topic, _), one in quotes.last_values().items() if topic == "quotes"}
                for topic, _, sent in auctions.committed[seen:]:
                    if topic == "prime-auctions" and sent["kind"] == "SIMPLE":
                        terms, _, answer = responder.stdout.readline().strip().partition("; ")
                        assert terms.startswith(f"{sent['event_id']}: {sent['agency_side']} {sent['quantity']} at")
                        assert answer == expected(sent, best.get(sent["osi_symbol"], {}))
                        said.add(answer.split(" on ")[0])
                quotes.trade(500).write().translator.event("GAP_FILLED", 0, "", 1, 1)
                wait_until_followed(quotes, responder)
        finally:
            responder.kill()
    assert said >= {"respond", "pass: no edge", "pass: outside the market", "pass: no two-sided quote"}


def test_an_option_that_two_feeds_define_needs_its_feed_named(kafka, prefix):
    stages = [Stage(kafka, prefix, feed, partitions=1) for feed in (AIS, "options-tom")]
    for stage in stages:
        stage.channel().trade(100).write()
    snapshot = stages[0].client.snapshot(AIS, "options-tom")
    option = next(iter(snapshot.records(f"{AIS}.series")))
    with pytest.raises(BridgeError, match=f"matches series of {AIS} and options-tom: give a record from `find"):
        snapshot.can_trade(option.value["osi_symbol"])
    assert snapshot.find(option.value["osi_symbol"], f"{AIS}.series") == [option]


def wait_until_followed(quotes, responder) -> None:
    """Topics are not merged in the low-latency mode, so the notice goes in a commit of its own, after a pause."""
    time.sleep(1)
    quotes.write()
    assert any("GAP_FILLED" in line for line in responder.stderr)


def expected(auction: dict, quote: dict) -> str:
    if not (quote.get("bid_size") and quote.get("offer_size")):
        return "pass: no two-sided quote"
    if any(quote[f"{side}_condition"] in ("HALTED", "NOT_FIRM") for side in ("bid", "offer")):
        return "pass: no firm quote"
    assert quote["product_id"] != auction["product_id"]
    market, twice_the_middle = (
        f"{quote['bid_price']} x {quote['offer_price']}",
        quote["bid_price"] + quote["offer_price"],
    )
    is_selling = auction["agency_side"] == "BID"
    price = auction["start_price"] + Decimal("-0.01" if is_selling else "0.01")
    if price < quote["bid_price"] or price > quote["offer_price"]:
        return f"pass: outside the market on {market}"
    if not (2 * price > twice_the_middle if is_selling else 2 * price < twice_the_middle):
        return f"pass: no edge on {market}"
    return f"respond on {market}: {price} would get {auction['quantity'] - round(auction['quantity'] * 0.4)}"
