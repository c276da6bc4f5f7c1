"""Prices each PRIME auction against its option's current quote, and estimates what the response would get.

python examples/auction_responder.py --config bridge.yaml

The auctions come on AIS and the quotes on Top of Market. Each feed has its own product ids, so `osi_symbol` joins them.
One snapshot holds both feeds, so one stream and one thread serve both.
"""

import argparse
import sys
from decimal import Decimal

from bridge.client import Auction, AuctionTracker, BridgeError, Client, Notice, Response, Snapshot, estimate_allocation

CENT = Decimal("0.01")
QUOTE_FEEDS = ("options-tom", "pearl-options-tom", "emerald-tom", "sapphire-tom")


def respond(auction: Auction, snapshot: Snapshot, quotes_topic: str) -> str:
    """It answers a cent better than the start price, if that is inside the quote and on its own side of the middle."""
    [symbol] = auction.options.values()
    found = snapshot.find(symbol, quotes_topic) if symbol else []
    quote = found[0].value if found else {}
    if not (quote.get("bid_size") and quote.get("offer_size")):  # A side is null if unknown, and of size 0 if empty.
        return "pass: no two-sided quote"
    if {quote["bid_condition"], quote["offer_condition"]} & {"HALTED", "NOT_FIRM"}:
        return "pass: no firm quote"
    market = f"{quote['bid_price']} x {quote['offer_price']}"
    sign = 1 if auction.agency_side == "BID" else -1  # The responder sells to an agency order that buys.
    price = auction.start_price - sign * CENT
    if not quote["bid_price"] <= price <= quote["offer_price"]:
        return f"pass: outside the market on {market}"
    if sign * (price - (quote["bid_price"] + quote["offer_price"]) / 2) <= 0:
        return f"pass: no edge on {market}"
    responses = [Response("us", price, auction.quantity)]
    allocation = estimate_allocation(
        auction.agency_side, auction.quantity, auction.start_price, responses, submission="AUTO_MATCH_MARKET"
    )
    return f"respond on {market}: {price} would get {allocation.quantity_of('us')}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--config", required=True)
    parser.add_argument("--auctions", default="options-ais", metavar="FEED")
    parser.add_argument("--quotes", default="options-tom", choices=QUOTE_FEEDS)
    arguments = parser.parse_args()

    auctions, quotes = arguments.auctions, f"{arguments.quotes}.quotes"
    snapshot = Client.from_config(arguments.config).snapshot(f"{auctions}.series", f"{auctions}.prime-auctions", quotes)
    snapshot.find("", quotes)  # The first look-up builds an index, which must not delay an auction.
    tracker = AuctionTracker()
    # A commit takes five round trips to Kafka, which a responder may not have to spare.
    with snapshot.follow(committed=False) as stream:
        print("ready", flush=True)
        for item in stream:
            if isinstance(item, Notice):
                print(item, file=sys.stderr)
            auction = tracker.update(item) if item.feed == auctions else None
            if auction and auction.kind == "SIMPLE" and auction.quantity and auction.agency_side in ("BID", "ASK"):
                terms = f"{auction.event_id}: {auction.agency_side} {auction.quantity} at {auction.start_price}"
                print(f"{terms}; {respond(auction, snapshot, quotes)}", flush=True)


if __name__ == "__main__":
    try:
        main()
    except BridgeError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
