"""A live board of quotes and last sales: the state now, kept up to date with no hole and no repeat.

python examples/quote_board.py --config bridge.yaml AAPL MSFT
"""

import argparse
import sys
import time
from itertools import islice

from bridge.client import BridgeError, Client, Notice, Record, Snapshot

FEED = "pearl-equities-tom"
FRAME_S = 0.25
ROW = "{:<12}{:>10}{:>16}{:>16}{:>10}{:>16}  {}"


def row(snapshot: Snapshot, quote: Record) -> str:
    sale, status = snapshot.get("trades", quote.key), snapshot.get("trading-status", quote.key)
    best = quote.value
    return ROW.format(
        best["symbol"] or quote.key,
        best["bid_size"],
        best["bid_price"] if best["bid_size"] else "-",
        best["offer_price"] if best["offer_size"] else "-",
        best["offer_size"],
        sale.value["price"] if sale else "-",
        status.value["status"] if status else "-",
    )


def board(snapshot: Snapshot, symbols: list[str], rows: int) -> str:
    named = [quote for symbol in symbols for quote in snapshot.find(symbol, "quotes")]
    quotes = named if symbols else islice(snapshot.records("quotes"), rows)
    heading = ROW.format("symbol", "size", "bid", "offer", "size", "last", "status")
    return "\n".join([heading, *(row(snapshot, quote) for quote in quotes)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", required=True)
    parser.add_argument("--rows", type=int, default=30, help="how many to show, if no symbol is named")
    parser.add_argument("symbols", nargs="*")
    arguments = parser.parse_args()

    client = Client.from_config(arguments.config)
    snapshot = client.snapshot(f"{FEED}.quotes", f"{FEED}.trades", f"{FEED}.trading-status")
    clear, shown, news = "\033[H\033[J" if sys.stdout.isatty() else "", "", ""
    with snapshot.follow() as stream:
        while True:
            if (frame := board(snapshot, arguments.symbols, arguments.rows) + news) != shown:
                print(clear + (shown := frame), end="\n\n", flush=True)
            next_frame = time.monotonic() + FRAME_S
            while (left_s := next_frame - time.monotonic()) > 0:
                if isinstance(item := stream.poll(left_s), Notice):  # Records are applied to the snapshot.
                    news = f"\n* {item}"


if __name__ == "__main__":
    try:
        main()
    except BridgeError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
