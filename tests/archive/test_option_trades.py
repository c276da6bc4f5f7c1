"""Trades and bars of the options feeds, against a plain computation."""

import random

import pyarrow
import pytest

from bridge.client.history.amending import Amending
from bridge.client.history.export import plain_rows
from bridge.feeds import FEEDS
from tests.client.stage import SECOND_NS, Stage, lines, values_of

_TERMS = (
    "trade_id",
    "correction_number",
    "reference_trade_id",
    "reference_correction_number",
    "price",
    "size",
    "condition",
)
_SIDES = ("bid_price", "bid_size", "offer_price", "offer_size")


def plain_trades(committed) -> list[dict]:
    """A cancel removes only the version that it names, so what stands is known only at the end."""
    trades, by_id, cancelled, quotes = [], {}, set(), {}
    for topic, key, value in committed:
        if topic == "quotes":
            quotes[key] = value
        elif topic == "trade-cancels":
            if trade := by_id.get(value["trade_id"]):
                cancelled.add((id(trade), value["trade_id"], value["correction_number"]))
        elif topic == "trades" and value.get("reference_trade_id"):
            by_id[value["trade_id"]] = trade = by_id.get(value["reference_trade_id"], {})
            trade |= {name: value[name] for name in _TERMS}
        elif topic == "trades":
            before = quotes.get(key, {})
            sides = {name: before[name] if before.get(name.split("_")[0] + "_size") else None for name in _SIDES}
            trades.append(value | sides | {"quote_time_ns": before.get("event_time_ns")})
            by_id[value["trade_id"]] = trades[-1]
    return [one for one in trades if (id(one), one["trade_id"], one.get("correction_number")) not in cancelled]


@pytest.mark.parametrize(("feed", "name"), [("options-tom", "osi_symbol"), ("sapphire-ctom", "underlying_symbol")])
def test_records_trades_and_bars_from_kafka_and_from_the_archive(kafka, prefix, tmp_path, feed, name):
    stage = Stage(kafka, prefix, feed, partitions=1)
    channel = stage.channel().trade(5000).write()
    expected, key = plain_trades(channel.committed), "product_id" if name == "osi_symbol" else "strategy_id"
    assert any(one.get("reference_trade_id", 0) not in (0, one["trade_id"]) for one in expected) == (
        feed == "options-tom"
    )
    groups = {}
    for one in expected:
        groups.setdefault((one[key], one[name], one["event_time_ns"] // SECOND_NS // 10 * 10), []).append(one)
    for client in stage.client, stage.archive(tmp_path / "archive"):
        assert lines(client.read(feed, end="now")) == channel.committed
        assert values_of(client.snapshot(feed, at="23:00")) == channel.last_values()
        assert list(plain_rows(client.trades(feed, quotes=True))) == expected
        bars = {
            (bar[key], bar[name], bar["start_time_ns"] // SECOND_NS): bar
            for bar in plain_rows(client.bars(feed, "10s"))
        }
        assert {group: (bar["open"], bar["low"], bar["close"], bar["volume"]) for group, bar in bars.items()} == {
            group: (
                its[0]["price"],
                min(one["price"] for one in its),
                its[-1]["price"],
                sum(one["size"] for one in its),
            )
            for group, its in groups.items()
        }


@pytest.mark.parametrize("seed", range(40))
def test_an_id_that_is_used_again_names_its_latest_trade(seed):
    """Five ids serve for three sessions, so trades, corrections and cancels meet in every order."""
    rng, committed = random.Random(seed), []
    for place in range(60):
        topic = "trade-cancels" if place % 5 == 4 else "trades"
        numbers = rng.randint(1, 5), rng.randint(0, 1), rng.choice((0, rng.randint(1, 5))), 0, place, place, ""
        value = {"session": place // 20, "sequence": place % 20, **dict(zip(_TERMS, numbers, strict=True))}
        committed.append((topic, "1", value))
    trades, cancels = (
        pyarrow.Table.from_pylist([value for topic, _, value in committed if topic == name])
        for name in ("trades", "trade-cancels")
    )
    standing = Amending.of(FEEDS["options-tom"], "trades").standing(trades, [cancels[:5], cancels[5:]])
    expected = [{name: one[name] for name in trades.column_names} for one in plain_trades(committed)]
    assert standing.to_pylist() == expected != []
