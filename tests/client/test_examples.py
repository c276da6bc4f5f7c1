"""The examples and the benchmark, as a user runs them."""

import subprocess
import sys
from collections import Counter
from pathlib import Path

from benchmarks.client import measure

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def test_the_quote_board_starts_from_the_state_and_keeps_up(tom, tmp_path):
    channel = tom.channel().trade(300).write()
    key, first = next((key, value) for (topic, key), value in channel.last_values().items() if topic == "quotes")

    def expected():
        quote, sale = channel.last_values()["quotes", key], channel.last_values().get(("trades", key))
        return [quote["symbol"], str(quote["bid_size"]), str(quote["offer_size"]), str(sale["price"]) if sale else "-"]

    call = [sys.executable, EXAMPLES / "quote_board.py", "--config", tom.config(tmp_path), first["symbol"]]
    with subprocess.Popen(call, stdout=subprocess.PIPE, text=True) as board:
        try:
            rows = ([*cells[:2], *cells[4:6]] for cells in map(str.split, board.stdout))
            assert (before := expected()) in rows
            channel.trade(300).write()
            assert expected() != before
            assert expected() in rows
        finally:
            board.kill()


def test_the_imbalance_study_sums_the_last_imbalance_of_each_series(history, tmp_path):
    stage, channels = history
    call = [sys.executable, EXAMPLES / "opening_imbalances.py", "--config", stage.config(tmp_path)]
    printed = subprocess.run(call, capture_output=True, text=True, check=True).stdout
    events = [value for channel in channels for _, _, value in channel.committed]
    imbalances = (event for event in events if event.get("event_type") == "OPENING_IMBALANCE")
    net = Counter()
    for event in {(event["session"], event["product_id"]): event for event in imbalances}.values():
        net[event["underlying_symbol"]] += event["imbalance_quantity"] * (1 if event["side"] == "BID" else -1)
    assert len(net) >= 3
    assert {cells[0]: int(cells[-1]) for cells in map(str.split, printed.splitlines()[2:])} == net


def test_the_benchmarks_three_readers_get_the_same_number_of_records(kafka):
    rates = measure(kafka, records=1000, runs=1)
    assert rates.records >= 1000
    assert "target 10x" in str(rates)
