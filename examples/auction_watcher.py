"""Prints each PRIME and cPRIME auction as it starts, with what a response one cent better would get.

python examples/auction_watcher.py --config bridge.yaml --feed options-ais
"""

import argparse
import sys
from decimal import Decimal

from bridge.client import Auction, AuctionTracker, BridgeError, Client, Notice, Response, estimate_allocation

CENT = Decimal("0.01")


def estimate(auction: Auction) -> str:
    """For a response of the whole size, if the contra order auto-matches and nobody else answers."""
    price = auction.start_price + (-CENT if auction.agency_side == "BID" else CENT)
    allocation = estimate_allocation(
        auction.agency_side,
        auction.quantity,
        auction.start_price,
        [Response("us", price, auction.quantity)],
        kind=auction.kind,
        submission="AUTO_MATCH_MARKET",
    )
    return f"{price} would get {allocation.quantity_of('us')}"


def describe(auction: Auction, tracker: AuctionTracker) -> str:
    options = " + ".join(symbol or f"product {product}" for product, symbol in auction.options.items())
    can_respond = auction.quantity and auction.agency_side in ("BID", "ASK")
    return (
        f"{auction.kind} {auction.event_id}: {auction.agency_side} {auction.quantity} at {auction.start_price} "
        f"in {options or 'an unknown strategy'}; {auction.time_left_ns() // 10**6} ms left; "
        f"{len(tracker.blocked(auction.feed))} options blocked; {estimate(auction) if can_respond else 'no estimate'}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", required=True)
    parser.add_argument("--feed", default="options-ais")
    parser.add_argument("--start", default="now", help="now, earliest, or a time")
    arguments = parser.parse_args()

    tracker = AuctionTracker()
    client = Client.from_config(arguments.config)
    # A commit takes five round trips to Kafka, which a responder may not have to spare.
    with client.read(f"{arguments.feed}.prime-auctions", start=arguments.start, committed=False) as stream:
        for item in stream:
            if isinstance(item, Notice):
                print(item, file=sys.stderr)
            if auction := tracker.update(item):
                print(describe(auction, tracker), flush=True)


if __name__ == "__main__":
    try:
        main()
    except BridgeError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
