"""Trades and bars, against a plain computation over what was written."""

import csv
import io
import warnings
from datetime import timedelta
from decimal import Decimal

import orjson
import pyarrow.parquet
import pytest

from bridge.client import InputError, LossWarning
from bridge.client.history import quoting
from bridge.client.history.export import plain_rows
from bridge.client.times import nanoseconds
from tests.client.stage import AIS, SECOND_NS, TOM, Stage, quote, trade

pytestmark = pytest.mark.filterwarnings("ignore::bridge.client.LossWarning")

RANGES = [
    {},
    {"start": "2027-01-14T09:30:02.5", "end": "2027-01-14T09:30:04.75"},
    {"start": "2027-01-15T09:30:03", "end": "2027-01-16T09:30:01.9"},
    {"end": "2027-01-15T02:00"},
]
SIDES = ("bid_price", "bid_size", "offer_price", "offer_size")


def plain_trades(committed, start_ns=0, end_ns=2**63) -> list[dict]:
    """One channel's, each with the quote before it."""
    trades, by_id, quotes = [], {}, {}
    for topic, key, value in committed:
        identity = value["trading_date"], value.get("trade_id")
        if topic == "feed-events" and value["kind"] == "SESSION_STARTED":
            quotes = {}
        elif topic == "quotes":
            quotes[key] = value
        elif topic == "trades" and value["correction_number"] == 0:
            before = quotes.get(key, {})
            sides = {name: before[name] if before.get(name.split("_")[0] + "_size") else None for name in SIDES}
            trades.append(value | sides | {"quote_time_ns": before.get("event_time_ns")})
            by_id[identity] = trades[-1]
        elif topic == "trades" and identity in by_id:
            by_id[identity] |= {name: value[name] for name in ("correction_number", "price", "size", "sip_reportable")}
        elif topic == "trade-cancels" and identity in by_id:
            trades.remove(by_id.pop(identity))
    return [one for one in trades if one["event_time_ns"] is None or start_ns <= one["event_time_ns"] < end_ns]


def plain_bars(trades: list[dict], length_ns: int) -> list[dict]:
    groups = {}
    for one in (one for one in trades if one["event_time_ns"]):
        start_ns = one["event_time_ns"] // length_ns * length_ns
        groups.setdefault((start_ns, one["symbol"] or "~", one["symbol_id"]), []).append(one)
    return [
        {"symbol_id": symbol_id, "symbol": its[0]["symbol"], "start_time_ns": start_ns}
        | {"open": its[0]["price"], "high": max(one["price"] for one in its), "low": min(one["price"] for one in its)}
        | {"close": its[-1]["price"], "volume": sum(one["size"] for one in its), "trades": len(its)}
        for (start_ns, _, symbol_id), its in sorted(groups.items())
    ]


def without_quotes(trades: list[dict]) -> list[dict]:
    return [{name: value for name, value in one.items() if name not in (*SIDES, "quote_time_ns")} for one in trades]


@pytest.mark.parametrize("name", ["kafka", "archive", "joined"])
@pytest.mark.parametrize("where", RANGES, ids=str)
def test_trades_quotes_and_bars_equal_a_plain_computation(story, name, where, monkeypatch):
    monkeypatch.setattr(quoting, "_MOST_HELD", 300)
    client, window = getattr(story, name), {f"{bound}_ns": nanoseconds(text) for bound, text in where.items()}
    expected = [plain_trades(channel.committed, **window) for channel in story.channels]
    if "start" in where:  # Those with no event time are at the start of a day that the range leaves out.
        expected = [[one for one in its if one["event_time_ns"]] for its in expected]
    found = [
        one
        for one in plain_rows(client.trades(TOM, quotes=True, **where))
        if one["event_time_ns"] or "start" not in where
    ]
    assert [[one for one in found if one["channel"] == number] for number in (1, 2, 3)] == expected
    assert any(one["correction_number"] for one in found)
    times = [one["event_time_ns"] for one in found if one["event_time_ns"] and one["trade_id"] != 1]
    assert times == sorted(times)
    every = [one for its in expected for one in its]
    assert list(plain_rows(client.bars(TOM, "2s", **where))) == plain_bars(every, 2 * SECOND_NS)
    symbol = every[0]["symbol"]
    chosen = [one for one in every if one["symbol"] == symbol]
    assert list(plain_rows(client.bars(TOM, timedelta(minutes=1), symbols=[symbol], **where))) == plain_bars(
        chosen, 60 * SECOND_NS
    )


def test_the_rules_one_by_one(kafka, prefix, tmp_path):
    stage = Stage(kafka, prefix, TOM, partitions=1)
    channel = stage.channel()
    channel.send(channel.market.take(1, channel.clock_ns))
    channel.send([trade(1), quote(7, bid_size=0, bid_price=0), trade(2), trade(3), quote(7), trade(9, 1), trade(4)])
    channel.clock_ns += 3600 * SECOND_NS
    channel.market.forget_second()
    channel.send([*channel.market.set_test(False, channel.clock_ns), trade(2, 1, price=11), trade(2, 2, size=6)])
    channel.send([trade(3, 1), trade(3, 1, "trade_cancel"), trade(3, 2)]).start_session().clear()
    channel.send([trade(4, 0, "trade_cancel"), trade(1, price=12), trade(1, 1, price=13)]).next_day()
    channel.send([trade(2, 0, "trade_cancel")]).write()
    for client in stage.client, stage.archive(tmp_path / "archive"):
        with warnings.catch_warnings(action="error"):
            rows = list(plain_rows(client.trades(TOM, end="2027-01-14T10:00", quotes=True)))
        names = "trade_id", "sequence", "correction_number", "price", "size", "bid_price", "bid_size", "offer_price"
        assert [tuple(row[name] for name in names) for row in rows] == [
            (1, 2, 0, 10, 5, None, None, None),
            (2, 4, 2, 10, 6, None, None, 3),
        ]
        table = client.trades(TOM)
        assert table.schema == client.to_arrow(f"{TOM}.trades").schema
        assert list(plain_rows(table)) == without_quotes(plain_trades(channel.committed))
        with pytest.warns(LossWarning, match="1 of the trades have no event time"):
            [bar] = plain_rows(client.bars(TOM, "1d"))
        assert (bar["start_time_ns"], bar["volume"]) == (nanoseconds("2027-01-14"), 11)


def test_only_a_loss_in_the_range_warns(story):
    with pytest.warns(LossWarning, match="the trades of pearl-equities-tom may lack records: .* GAP_LOST 601 to 630"):
        story.archive.trades(TOM, end="2027-01-15")
    with pytest.warns(LossWarning, match="the bars of pearl-equities-tom may lack records"):
        story.kafka.bars(TOM, "1min", start="2027-01-16", end="2027-01-17")
    with warnings.catch_warnings(action="error"):
        assert len(story.archive.bars(TOM, "1min", end="2027-01-14T09:30:03"))


def test_with_no_trade_the_tables_still_have_their_columns(story):
    where = {"symbols": [9015], "channels": [1]}
    with warnings.catch_warnings(action="ignore"):
        trades, bars = story.archive.trades(TOM, quotes=True, **where), story.archive.bars(TOM, "1s", **where)
    assert (len(trades), len(bars)) == (0, 0)
    assert trades.schema == story.archive.trades(TOM, quotes=True).schema
    assert bars.schema == story.archive.bars(TOM, "1s").schema


@pytest.mark.parametrize(("feed", "interval"), [(AIS, "1min"), (TOM, "1month"), (TOM, "0s"), (TOM, "2d"), (TOM, 60)])
def test_a_wrong_feed_or_interval_is_refused(story, feed, interval):
    with pytest.raises(InputError, match=r"no feed with trades|not an interval"):
        story.archive.bars(feed, interval)


def test_the_commands_in_each_format(story, call, tmp_path):
    source, table = (
        ["--archive", story.folder, "--from", "2027-01-17T09:30"],
        story.archive.bars(TOM, "1s", start="2027-01-17T09:30"),
    )
    first = next(plain_rows(table))
    out, err = call("bars", *source, "--interval", "1s")
    assert (orjson.loads(out.splitlines()[0])["open"], len(out.splitlines()), err) == (
        str(first["open"]),
        len(table),
        "",
    )
    row = next(csv.DictReader(io.StringIO(call("bars", *source, "--interval", "1s", "--format", "csv").out)))
    assert (Decimal(row["close"]), int(row["start_time_ns"])) == (first["close"], first["start_time_ns"])
    assert "2027-01-17 09:30:00.000000000" in call("bars", *source, "--format", "table").out
    call("trades", *source, "--quotes", "--format", "parquet", "--output", tmp_path / "out")
    assert pyarrow.parquet.read_table(tmp_path / "out") == story.archive.trades(
        TOM, quotes=True, start="2027-01-17T09:30"
    )
    assert "GAP_LOST 601 to 630" in call("trades", "--archive", story.folder).err
    assert "not an interval" in call("bars", *source, "--interval", "often", status=2).err


def test_pandas_multiplies_exact_prices_and_gives_the_nearest_floats(story):
    quotes = [value for topic, _, value in story.channels[0].committed if topic == "quotes"]
    frame = story.kafka.to_pandas(f"{TOM}.quotes", channels=[1])
    assert list(frame["bid_price"]) == [one["bid_price"] for one in quotes]
    assert list(frame["bid_price"] * frame["bid_size"]) == [one["bid_price"] * one["bid_size"] for one in quotes]
    middles = [(one["bid_price"] + one["offer_price"]) / 2 for one in quotes]
    assert list((frame["bid_price"] + frame["offer_price"]) / 2) == middles
    floats = story.archive.to_pandas(f"{TOM}.quotes", channels=[1], prices="float")
    assert (floats["bid_price"].dtype, list(floats["bid_price"])) == (
        "float64",
        [float(one["bid_price"]) for one in quotes],
    )
    assert floats["receive_time_ns"].equals(frame["receive_time_ns"])
    assert story.kafka.snapshot(TOM).to_pandas("quotes", prices="float")["offer_price"].dtype == "float64"
    with pytest.raises(InputError, match='"exact" or "float"'):
        story.kafka.to_pandas(f"{TOM}.quotes", prices="double")
