"""How did one stock trade, and what did its takers pay? It ends in a chart, and needs matplotlib and the arrow extra.

python examples/candlesticks.py --archive archive AAPL --interval 1min --output aapl.png
"""

import argparse
import sys

import matplotlib.dates
import pandas
from matplotlib.figure import Figure

from bridge.client import BridgeError, Client

FEED = "pearl-equities-tom"


def summary(trades: pandas.DataFrame) -> str:
    """The prices are exact decimals, so the sums are too."""
    value, volume = (trades["price"] * trades["size"]).sum(), trades["size"].sum()
    quoted = trades.dropna(subset=["bid_price", "offer_price"])
    spreads = 2 * (quoted["price"] - (quoted["bid_price"] + quoted["offer_price"]) / 2).abs()
    text = f"{len(trades):,} trades, {volume:,} shares, VWAP {value / volume:.4f}"
    return text + (f", effective spread {spreads.sum() / len(quoted):.4f}" if len(quoted) else "")


def chart(bars: pandas.DataFrame, interval: pandas.Timedelta, title: str) -> Figure:
    times = pandas.DatetimeIndex(bars["start_time_ns"]).tz_convert("America/New_York").tz_localize(None) + interval / 2
    colours = (bars["close"] >= bars["open"]).map({True: "#1a7f5a", False: "#c23b3b"})
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    prices, volumes = figure.subplots(2, sharex=True, height_ratios=(4, 1))
    prices.vlines(times, bars["low"], bars["high"], colours, linewidth=1)
    prices.bar(times, bars["close"] - bars["open"], interval * 0.7, bars["open"], color=colours, edgecolor=colours)
    volumes.bar(times, bars["volume"], interval * 0.7, color=colours)
    prices.use_sticky_edges = False
    prices.set(title=title, ylabel="price")
    volumes.set(xlabel="US Eastern", ylabel="shares")
    volumes.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(volumes.xaxis.get_major_locator()))
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("symbol")
    parser.add_argument("--archive", required=True)
    parser.add_argument("--interval", default="1min")
    parser.add_argument("--output", default="candlesticks.png")
    arguments = parser.parse_args()

    client, symbols = Client.from_archive(arguments.archive), [arguments.symbol]
    trades = client.trades(FEED, symbols=symbols, quotes=True)
    if not len(trades):
        sys.exit(f"{arguments.symbol} has no trades")
    print(title := f"{arguments.symbol}: {summary(client.frame(trades))}")
    bars = client.frame(client.bars(FEED, arguments.interval, symbols=symbols), prices="float")
    chart(bars, pandas.Timedelta(arguments.interval), title).savefig(arguments.output, dpi=100)


if __name__ == "__main__":
    try:
        main()
    except BridgeError as error:
        sys.exit(str(error))
