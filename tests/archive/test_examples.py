"""The service and the study, as a user runs them."""

import json
import re
import subprocess
import sys
import urllib.request
from contextlib import contextmanager, suppress
from decimal import Decimal

import matplotlib.image

from tests.archive.test_trades import plain_trades
from tests.client.stage import TOM, Stage
from tests.client.test_examples import EXAMPLES
from tests.support.exchange import free_port
from tests.support.service import wait_until


def test_the_quote_service_counts_each_trade_once_across_its_own_kill(kafka, prefix, tmp_path):
    stage, port, state = Stage(kafka, prefix, TOM, partitions=1), free_port(), tmp_path / "volumes.json"
    channel = stage.channel().trade(1000).write()
    call = [sys.executable, EXAMPLES / "quote_service.py", "--config", stage.config(tmp_path), "--state", state]

    def is_level() -> bool:
        best = next(
            one for (topic, _), one in channel.last_values().items() if (topic, one.get("symbol")) == ("quotes", "AAPL")
        )
        volume = sum(one["size"] for one in plain_trades(channel.committed) if one["symbol"] == "AAPL")
        prices = {side: str(best[f"{side}_price"]) if best[f"{side}_size"] else None for side in ("bid", "offer")}
        with suppress(OSError), urllib.request.urlopen(f"http://127.0.0.1:{port}/quotes/aapl", timeout=5) as answer:
            return json.load(answer) == {"symbol": "AAPL", **prices, "volume": volume}
        return False

    @contextmanager
    def service():
        with subprocess.Popen([*call, "--port", str(port)]) as process:
            try:
                wait_until(is_level, "the service to be level")
                yield process
            finally:
                process.kill()

    with service():
        wait_until(lambda: state.exists() and "AAPL" in state.read_text(), "the state to be saved")
        stage.delete_records(channel, "trades", before=20)  # So only the saved state knows of the first trades.
        channel.trade(1000).write()
        wait_until(is_level, "the service to follow")
    channel.trade(1000).write()
    with service() as process:
        process.terminate()
        process.wait(30)


def test_the_study_ends_in_a_chart(story, tmp_path):
    call = [sys.executable, EXAMPLES / "candlesticks.py", "AAPL", "--archive", story.folder, "--interval", "1h"]
    printed = subprocess.run([*call, "--output", tmp_path / "out.png"], capture_output=True, text=True, check=True)
    trades = [one for one in plain_trades(story.channels[0].committed) if one["symbol"] == "AAPL"]
    volume = sum(one["size"] for one in trades)
    assert printed.stdout.startswith(f"AAPL: {len(trades)} trades, {volume:,} shares")
    average = sum(one["price"] * one["size"] for one in trades) / volume
    assert Decimal(re.search(r"VWAP ([\d.]+), effective", printed.stdout)[1]) == round(average, 4)
    red, green, _, _ = matplotlib.image.imread(tmp_path / "out.png").transpose(2, 0, 1)
    assert (abs(red - green) > 0.3).sum() > 500  # Only the candles and the volumes have a colour.
