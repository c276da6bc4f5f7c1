"""Snapshots, look-ups and exports."""

from datetime import date
from decimal import Decimal

import pyarrow
import pyarrow.parquet
import pytest

from bridge.client import InputError, LossWarning, Snapshot
from bridge.client.trading import can_trade
from tests.client.stage import AIS, SECOND_NS, TOM, lines, message, take, trade, values_of
from tests.support.publishing import OPENING_NS


@pytest.mark.parametrize("moment", ["before", "after"])
@pytest.mark.parametrize("new_session", [False, True])
def test_commits_while_the_last_values_are_read_leave_no_hole_or_repeat(tom, monkeypatch, moment, new_session):
    channel, load = tom.channel().trade(500).send([trade(1)]).write(), Snapshot._load

    def write():
        if new_session:
            channel.start_session().clear()
        channel.send([trade(1, 1), trade(1, 1, "trade_cancel")]).trade(300).write()

    def racing_load(self, channels):
        if moment == "before":
            write()
        values = load(self, channels)
        if moment == "after":
            write()
        return values

    monkeypatch.setattr(Snapshot, "_load", racing_load)
    snapshot = tom.client.snapshot(TOM, channels=[channel.channel])
    assert values_of(snapshot) == channel.last_values()
    seen = len(channel.committed)
    channel.trade(200).write()
    assert lines(snapshot.follow(end="now")) == channel.committed[seen:]
    assert values_of(snapshot) == channel.last_values()


def test_the_last_sale_follows_corrections_and_cancels(tom):
    channel = tom.channel().send([trade(1), trade(2)]).write()
    snapshot = tom.client.snapshot(f"{TOM}.trades", channels=[channel.channel])
    channel.send([trade(1, 1), trade(2, 1), trade(1, 1, "trade_cancel"), trade(2, 1, "trade_cancel")]).write()
    held = [snapshot.get("trades", f"7@{channel.channel}") for _ in snapshot.follow(end="now")]
    assert [record and record.value["sequence"] for record in held] == [2, 4, 4, None]


def test_keys_that_wait_for_their_tombstones_are_left_out(tom):
    channel = tom.channel().trade(300).write()
    channel.start_session().translator.clear(3)
    assert channel.write().checkpoint.clearing
    assert values_of(tom.client.snapshot(TOM, channels=[channel.channel])) == {}


def test_following_brings_what_a_refresh_changed(tom):
    channel = tom.channel().trade(300).write()
    snapshot = tom.client.snapshot(f"{TOM}.quotes", channels=[channel.channel])
    assert snapshot.find(7) == []
    quote = message("wide_quote", bid_price=1, bid_size=2, offer_price=3, offer_size=4)
    channel.lose(10).refresh(305, quote).translator.event("REFRESHED", OPENING_NS, "")
    channel.write()
    with snapshot.follow() as stream:
        lost, refreshed, (topic, _, value) = take(stream, 3)
    assert (lost[2]["kind"], refreshed[2]["kind"]) == ("GAP_LOST", "REFRESHED")
    assert (topic, value["source"], value["sequence"]) == ("quotes", "REFRESH", 305)
    assert [record.value for record in snapshot.find(7)] == [value]


def test_look_up_by_ticker_osi_symbol_or_id(history):
    stage, channels = history
    snapshot = stage.client.snapshot(AIS)
    assert values_of(snapshot) == {key: value for channel in channels for key, value in channel.last_values().items()}
    series = [record for record in snapshot.records("series") if record.value["osi_symbol"]]
    one = series[0].value
    assert snapshot.find(one["osi_symbol"].replace(" ", ""), "series") == [series[0]]
    assert snapshot.find(one["product_id"], f"{AIS}.series") == [series[0]]
    assert {"series", "underlying-status"} <= {record.topic for record in snapshot.find(one["underlying_symbol"])}
    assert snapshot.to_pandas("series")["product_id"].is_unique

    answers = {snapshot.can_trade(record, time_ns=OPENING_NS + 3600 * SECOND_NS).reason for record in series}
    assert "open" in answers
    assert not snapshot.can_trade(one["osi_symbol"], time_ns=OPENING_NS - SECOND_NS)
    assert snapshot.can_trade("NONE").reason == "the series is not defined in this session"
    with pytest.raises(InputError, match="matches"):
        snapshot.can_trade(one["underlying_symbol"])
    with pytest.raises(InputError, match="no last values of quotes"):
        snapshot.find("AAPL", "quotes")


@pytest.mark.parametrize(
    ("series", "underlying", "system", "tradable", "reason"),
    [
        ({}, {}, {}, True, "open"),
        ({}, {"status": "WILL_RESUME"}, {"status": "END_OF_TEST_SESSION"}, True, "open"),
        ({"restricted": True}, {}, {}, True, "only to close"),
        ({"active": False}, {}, {}, False, "inactive"),
        ({"expiration_date": date(2027, 1, 13)}, {}, {}, False, "expired"),
        ({"trading_date": date(2027, 1, 13)}, {}, {}, False, "those of 2027-01-13"),
        ({"closing_time": "09:30:00"}, {}, {}, False, "trades from"),
        ({}, None, {}, False, "has not opened"),
        ({}, {"status": "HALTED", "expected_event_time_ns": None}, {}, False, "HALTED"),
        ({}, {"expected_event_time_ns": OPENING_NS + 1}, {}, False, "has not come"),
        ({}, {}, None, False, "not started"),
        ({}, {}, {"status": "START_OF_TEST_SESSION"}, False, "START_OF_TEST_SESSION"),
        ({}, {}, {"status": "END_OF_SYSTEM_HOURS"}, False, "END_OF_SYSTEM_HOURS"),
    ],
)
def test_what_stops_a_series_from_trading(series, underlying, system, tradable, reason):
    day = date(2027, 1, 14)
    usual = {"trading_date": day, "expiration_date": day, "active": True, "restricted": False}
    answer = can_trade(
        usual | {"opening_time": "09:30:00", "closing_time": "16:00:00"} | series,
        None if underlying is None else {"status": "WILL_OPEN", "expected_event_time_ns": OPENING_NS} | underlying,
        None if system is None else {"status": "START_OF_SYSTEM_HOURS"} | system,
        OPENING_NS,
    )
    assert bool(answer) is tradable
    assert reason in answer.reason


def test_exports_keep_decimals_nanoseconds_and_nulls_and_warn_of_a_loss(history, tmp_path):
    stage, [channel, *_] = history
    name = "complex-liquidity-events"
    expected = [value for topic, _, value in channel.committed if topic == name]
    with pytest.warns(LossWarning, match="GAP_LOST 4051 to 4090"):
        frame = stage.client.to_pandas(f"{AIS}.{name}", channels=[1])
    with pytest.warns(LossWarning):
        assert stage.client.to_parquet(f"{AIS}.{name}", tmp_path / "out", channels=[1]) == len(expected)
    table = pyarrow.parquet.read_table(tmp_path / "out")
    assert table.schema.field("price").type == pyarrow.decimal128(19, 4)
    assert table.schema.field("event_time_ns").type == pyarrow.timestamp("ns", "UTC")
    assert table["event_time_ns"].cast("int64").to_pylist() == [value["event_time_ns"] for value in expected]
    assert table["price"].to_pylist() == list(frame["price"]) == [value["price"] for value in expected]
    assert isinstance(frame["price"].min(), Decimal)
    assert frame["price"].min() < 0
    assert frame["receive_time_ns"][0].value == expected[0]["receive_time_ns"]


def test_an_empty_export_has_its_columns(history):
    table = history[0].client.to_arrow(f"{AIS}.strategies", channels=[9])
    assert (len(table), table.schema.field("legs").type.value_type.field("ratio").type) == (0, pyarrow.int32())
    with pytest.raises(InputError, match="one topic"):
        history[0].client.to_arrow(AIS)
