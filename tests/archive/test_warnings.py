"""No answer is empty or short without a word, and a good question gets no warning."""

import uuid
import warnings
from datetime import date

import pytest

from bridge.client import InputError, Position, QueryWarning
from tests.client.stage import AIS, TOM, Stage, message
from tests.series_file.test_kafka import SAMPLE

DAY = date(2027, 1, 14)


def told(read) -> list[str]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        read()
    assert {one.filename for one in caught} <= {__file__}
    return [str(one.message) for one in caught if one.category is QueryWarning]


@pytest.mark.parametrize("name", ["kafka", "archive", "joined"])
@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"start": "2027-01-15T09:30:01", "end": "09:30:01"}, "empty, since its end is not included"),
        ({"start": "now"}, "can hold no message"),
        ({"start": Position(DAY, 1, 90), "end": Position(DAY, 1, 50)}, "can hold no message"),
        ({"channels": [9]}, "can hold no message"),
        ({"start": "2027-01-14T21:30", "end": "22:00"}, "the next is 2027-01-15 09:30:00 US Eastern"),
        ({"start": "2027-03-01"}, "no event time in the range: the last second before it is 2027-01-17 09:30:02"),
        ({"start": "2026-01-14T09:31"}, "is before the data, which begins at 2027-01-14 09:30:00"),
        ({"end": "2027-01-13"}, "the end, 2027-01-13 00:00:00 US Eastern, is before the data"),
        (
            {"symbols": ["AAPL", "APPL"], "channels": [1]},
            "APPL is no symbol of pearl-equities-tom on channel 1; the nearest is AAPL",
        ),
        ({"symbols": []}, "the list of symbols is empty"),
        ({"start": "2027-01-15T09:30:01.5", "end": "09:30:01.6"}, None),
        ({"start": "2027-01-15T09:30:01", "end": "09:30:01.000001", "symbols": ["aapl", 3]}, None),
    ],
    ids=str,
)
def test_a_stream_and_a_table_warn_alike(story, name, where, expected):
    client, where = getattr(story, name), {"channels": [1, 2, 3], "end": "now"} | where
    found = told(lambda: list(client.read(f"{TOM}.quotes", **where)))
    assert found == told(lambda: client.to_arrow(f"{TOM}.quotes", **where))
    assert [expected in text for text in found] == [True] * bool(expected)


@pytest.fixture(scope="module")
def stage(kafka):
    return Stage(kafka, f"warnings-{uuid.uuid4().hex[:12]}", TOM)


def test_every_way_of_naming_a_symbol_is_told_the_nearest(stage, call, tmp_path):
    listing = {
        "test_security": False,
        "lot_size": 1,
        "opening_time": "",
        "closing_time": "",
        "primary_market_code": "N",
    }
    stage.channel().trade(50).send([message("symbol", symbol="BRK.B", **listing)]).write()
    expected, client = ["BRK-B is no symbol of pearl-equities-tom; the nearest is BRK.B"], stage.client
    assert told(lambda: client.read(TOM, symbols=["BRK-B", "BRK.B"], start="now").close()) == expected
    assert told(lambda: client.snapshot(f"{TOM}.quotes", symbols=["brk-b"])) == expected
    assert told(lambda: client.snapshot(TOM, symbols=["BRK-B"], at="10:00")) == expected
    assert told(lambda: client.bars(TOM, "1min", symbols=["BRK-B", "BRK.B"])) == expected
    for words in ["replay"], ["latest"], ["trades"], ["replay", "--format", "parquet", "--output", tmp_path / "all"]:
        assert call(*words, "--config", stage.config(tmp_path), "--symbol", "BRK-B") == (
            "",
            f"miax-bridge: {expected[0]}\n",
        )


def test_a_range_that_retention_has_cut_and_an_end_before_a_snapshot(stage):
    channel = stage.channel().trade(300).write()
    snapshot = stage.client.snapshot(TOM, channels=[channel.channel])
    assert told(lambda: list(snapshot.follow(end="now"))) == []
    [text] = told(lambda: list(snapshot.follow(end="09:30:01")))
    assert "the end, 09:30:01, is before the place from which the stream goes on" in text
    stage.delete_records(channel, "trading-status")
    [text] = told(lambda: list(stage.client.read(TOM, end="now")))
    assert "retention has deleted the oldest records of pearl-equities-tom.trading-status, so" in text
    assert told(lambda: list(stage.read(channel, "quotes", end="now"))) == []


def test_the_series_file_is_read_when_it_is_named(kafka, prefix, call, tmp_path):
    stage = Stage(kafka, prefix, AIS, partitions=1)
    stage.channel().trade(50).write()
    config = ["--config", stage.config(tmp_path)]
    assert "`miax-bridge series import` makes it" in call("replay", *config, "--topic", "series-file", status=1).err
    for _ in range(2):
        call("series", "import", SAMPLE, *config, "--date", DAY)
    rows = list(stage.client.read(f"{AIS}.series-file"))
    ids = [int(line.split(",")[1]) for line in SAMPLE.read_text().splitlines() if line[0].isdigit()]
    assert [row.key for row in rows] == [f"{number}@{DAY}" for number in ids] != []
    assert stage.client.to_arrow(f"{AIS}.series-file", symbols=ids[:1])["product_id"].to_pylist() == ids[:1]
    for words in ["replay"], ["latest"], ["replay", "--format", "csv"], ["replay", "--format", "table"]:
        assert call(*words, *config, "--topic", "series-file").out.count(rows[0].value["osi_symbol"]) == 1
    assert "series-file" not in call("replay", *config).out
    with pytest.raises(InputError, match="read it by itself"):
        stage.client.read(f"{AIS}.series", f"{AIS}.series-file")
