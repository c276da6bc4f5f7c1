"""Which underlyings opened most out of balance? It needs the arrow extra.

python examples/opening_imbalances.py --config bridge.yaml --from 09:25 --to 09:35
"""

import argparse
import sys

import pandas

from bridge.client import BridgeError, Client


def study(events: pandas.DataFrame) -> pandas.DataFrame:
    """Each underlying's contracts left to buy and to sell, by the last word on each of its series."""
    imbalances = events[events["event_type"] == "OPENING_IMBALANCE"]
    # An id lasts one session of one channel, and each channel's rows are in the exchange's order.
    last = imbalances.drop_duplicates(["channel", "trading_date", "session", "product_id"], keep="last")
    quantity = last["imbalance_quantity"]
    last = last.assign(buy=quantity.where(last["side"] == "BID", 0), sell=quantity.where(last["side"] == "ASK", 0))
    summary = last.groupby("underlying_symbol", dropna=False).agg(
        series=("product_id", "count"), buy=("buy", "sum"), sell=("sell", "sum"), highest_price=("price", "max")
    )
    summary["net"] = summary["buy"] - summary["sell"]
    return summary.sort_values("net", key=abs, ascending=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", required=True)
    parser.add_argument("--feed", default="options-ais")
    parser.add_argument("--from", dest="start", default="09:25", help="US Eastern, on the last trading date")
    parser.add_argument("--to", dest="end", default="09:35")
    arguments = parser.parse_args()

    client = Client.from_config(arguments.config)
    events = client.to_pandas(f"{arguments.feed}.simple-liquidity-events", start=arguments.start, end=arguments.end)
    summary = study(events)
    print(summary.to_string() if len(summary) else "No opening imbalance in that time.")


if __name__ == "__main__":
    try:
        main()
    except BridgeError as error:
        sys.exit(str(error))
