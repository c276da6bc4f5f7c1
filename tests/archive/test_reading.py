"""An archive, alone or before Kafka, gives what Kafka alone does."""

import json
import random
import shutil
from datetime import date
from itertools import islice

import duckdb
import pandas
import polars
import pyarrow
import pytest

from bridge.archiver import commits
from bridge.client import BridgeError, Client, InputError, Offset, Position, Record
from bridge.client.archive.store import Store
from tests.archive.story import by_channel
from tests.client.stage import AIS, TOM, Stage, lines, take, trade, values_of

pytestmark = pytest.mark.filterwarnings("ignore::bridge.client.QueryWarning", "ignore::bridge.client.LossWarning")

CHANNELS = {"channels": [1, 2, 3]}
RANGES = [
    {},
    {"start": "2027-01-14T09:30:05.5", "end": "09:30:08.25"},
    {"start": "2027-01-14T12:00", "end": "2027-01-16T09:30:03"},
    {"start": "2027-01-15T09:30:06", "end": "2027-01-17T09:30:01.5"},
    {"start": "2027-01-16T09:30:03.5"},
    {"start": "2027-01-16T09:30:08", "end": "2027-01-17"},
    {"start": "09:30:01", "end": "09:30:02"},
    {"start": "2027-01-01", "end": "2027-01-15"},
    {"start": Position(date(2027, 1, 14), 1, 610), "end": Position(date(2027, 1, 14), 2, 7)},
    {"start": Position(date(2027, 1, 16), 1, 300)},
]


@pytest.mark.parametrize("where", RANGES, ids=str)
def test_every_range_is_the_same_in_all_three(story, where):
    symbol = story.channels[1].committed[5][2]["symbol"].lower()
    for topics, options in ([TOM], {"refreshed": True}), ([f"{TOM}.quotes"], {"symbols": [symbol, 9015, 7]}):
        expected, *others = (
            by_channel(client.read(*topics, **CHANNELS, **options, **{"end": "now"} | where))
            for client in (story.kafka, story.archive, story.joined)
        )
        assert expected != {}
        assert others == [expected, expected]
    order = [(name, "ascending") for name in ("channel", "trading_date", "session", "sequence")]
    expected, *others = (
        client.to_arrow(f"{TOM}.quotes", **CHANNELS, **where).sort_by(order)
        for client in (story.kafka, story.archive, story.joined)
    )
    assert others == [expected, expected]


def test_the_whole_archive_is_what_was_written(story):
    items = list(story.archive.read(TOM))
    assert [lines(items, channel) for channel in story.channels] == [one.committed for one in story.channels]
    assert {"test-session", "undecoded", "trade-cancels"} <= {topic for topic, _, _ in lines(items)}
    expected = {key: value for channel in story.channels for key, value in channel.last_values().items()}
    assert values_of(story.archive.snapshot(TOM)) == values_of(story.joined.snapshot(TOM)) == expected
    assert story.archive.feeds() == story.joined.feeds() == [TOM]


def test_the_options_records_come_back_with_their_legs_and_second_records(history_of_options, tmp_path):
    stage, channel = history_of_options
    archive = stage.archive(tmp_path / "archive")
    assert lines(archive.read(AIS)) == channel.committed
    assert archive.to_arrow(f"{AIS}.prime-auctions") == stage.client.to_arrow(f"{AIS}.prime-auctions")
    assert any(archive.to_arrow(f"{AIS}.prime-auctions")["legs"].to_pylist())


@pytest.fixture
def history_of_options(kafka, prefix):
    stage = Stage(kafka, prefix, AIS, partitions=1)
    return stage, stage.channel().trade(3000).write()


@pytest.mark.parametrize("name", ["archive", "joined"])
def test_interleaving_keeps_to_event_time_even_where_channels_leave_the_archive_apart(story, name):
    items = list(getattr(story, name).read(TOM, end="now", interleave=True))
    assert [lines(items, channel) for channel in story.channels] == [one.committed for one in story.channels]
    timed = [
        (one.value["event_time_ns"], one.channel) for one in items if isinstance(one, Record) and one.key[:2] != "7@"
    ]
    times = [time_ns for time_ns, _ in timed if time_ns]
    assert times == sorted(times)


@pytest.mark.parametrize("seed", range(3))
def test_a_token_goes_on_in_any_of_the_three_wherever_the_stream_is_cut(story, seed):
    chance, options = random.Random(seed), CHANNELS | {"end": "now", "refreshed": True}
    expected = list(story.kafka.read(TOM, **options))
    items, token = [], None
    while len(items) < len(expected):
        client = chance.choice([story.kafka, story.archive, story.joined, story.joined])
        with client.read(TOM, resume=token, interleave=chance.random() < 0.5, **options) as stream:
            items += islice(stream, chance.choice([1, 400, 1500]))
            token = stream.token
    assert by_channel(items) == by_channel(expected)
    assert list(story.joined.read(TOM, resume=token, **options)) == []


def test_a_token_between_two_answers_of_a_refresh(story):
    options = {"channels": [1], "end": Position(date(2027, 1, 14), 1, 633), "refreshed": True}
    start = Position(date(2027, 1, 14), 1, 600)
    expected = list(story.kafka.read(TOM, start=start, **options))
    for count in range(1, len(expected)):
        for first in story.kafka, story.archive:
            with first.read(TOM, start=start, **options) as stream:
                items = list(islice(stream, count))
            assert items + list(story.archive.read(TOM, resume=stream.token, **options)) == expected


def test_one_stream_runs_from_what_kafka_has_forgotten_into_live_data(kafka, prefix, tmp_path):
    stage = Stage(kafka, prefix, TOM, partitions=1)
    channel = stage.channel().trade(300).write()
    token = stage.client.snapshot(TOM).token
    seen = len(channel.committed)
    stage.archive(tmp_path / "archive")
    channel.next_day().trade(300).write()
    stage.archive(tmp_path / "archive")
    for name in {topic for topic, _, _ in channel.committed}:
        stage.delete_records(channel, name)
    channel.trade(300).write()
    client = Client(kafka, prefix=prefix, archive=tmp_path / "archive")
    with (
        client.read(TOM) as stream,
        client.read(TOM, resume=token) as resumed,
        client.read(TOM, group=prefix) as member,
    ):
        first = take(stream, len(channel.committed))
        channel.trade(20).write()
        assert first + take(stream, 20) == take(member, len(channel.committed)) == channel.committed
        assert take(resumed, len(channel.committed) - seen) == channel.committed[seen:]


def test_a_query_for_one_symbol_and_minute_reads_little_of_a_day(call, tmp_path, monkeypatch):
    monkeypatch.setattr(commits, "GROUP_ROWS", 4096)
    (config := tmp_path / "bridge.yaml").write_text(call("init", "--feed", TOM).out)
    day = ["--messages", 120_000, "--rate", 20, "--start", "2027-01-14T09:30", "--capture", tmp_path / "day.pcap"]
    call("simulate", "--config", config, *day)
    call("decode", tmp_path / "day.pcap", "--config", config, "--archive", tmp_path / "archive")
    sizes, open_file = [], Store.open

    class Counted:
        def __init__(self, file):
            self.file = file

        def read(self, size):
            sizes.append(size)
            return self.file.read(size)

        def __getattr__(self, name):
            if name == "read_buffer":
                raise AttributeError(name)
            return getattr(self.file, name)

    monkeypatch.setattr(Store, "open", lambda *given: pyarrow.PythonFile(Counted(open_file(*given)), "r"))
    client, where = Client.from_archive(tmp_path / "archive"), {"symbols": ["AAPL"], "start": "10:15", "end": "10:16"}
    whole = sum(path.stat().st_size for path in (tmp_path / "archive").rglob("*.parquet"))
    for read in client.to_arrow, client.read:
        sizes.clear()
        assert len(list(read(f"{TOM}.quotes", **where))) > 10
        assert 0 < sum(sizes) < whole / 8


def test_duckdb_polars_and_pandas_read_it_with_no_help(story):
    quotes = [value for channel in story.channels for topic, _, value in channel.committed if topic == "quotes"]
    expected = sorted((one["trading_date"], one["channel"], one["receive_time_ns"], one["bid_price"]) for one in quotes)
    columns, folder = (
        ["trading_date", "channel", "receive_time_ns", "bid_price"],
        story.folder / f"feed={TOM}/topic=quotes",
    )
    assert sorted(duckdb.sql(f"select {', '.join(columns)} from '{folder}/*/*.parquet'").fetchall()) == expected
    assert sorted(polars.read_parquet(folder).select(columns).rows()) == expected
    assert sorted(pandas.read_parquet(folder)[columns].itertuples(index=False, name=None)) == expected
    everything = f"read_parquet('{story.folder}/**/*.parquet', union_by_name = true)"
    counts = dict(duckdb.sql(f"select topic, count(*) from {everything} where feed = '{TOM}' group by 1").fetchall())
    assert counts.pop("refreshes.quotes") == 4
    assert sum(counts.values()) == sum(len(channel.committed) for channel in story.channels)


def test_the_commands_read_it_with_or_without_kafka(story, call, tmp_path):
    config = ["--config", story.stage.config(tmp_path)]
    for words in ["replay", "--channel", 1], ["latest"], ["latest", "--at", "2027-01-15/1/500"], ["trades"], ["bars"]:
        expected = call(*words, *config).out
        assert expected.count("\n") > 10
        assert call(*words, "--archive", story.folder).out == expected
        assert call(*words, *config, "--archive", story.partial).out == expected
    assert "give --config" in call("replay", status=2).err
    assert "need Kafka" in call("replay", "--archive", story.folder, "--follow", status=2).err
    assert "holds nothing of options-ais" in call("replay", "--archive", story.folder, "--feed", AIS, status=1).err


def spoil_a_page(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 4 : len(data) // 4 + 200] = bytes(200)
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("pattern", "spoil", "message"),
    [
        ("feed=*/topic=quotes/*/*", lambda path: path.unlink(), r"part-\d+\.parquet in the archive .* is missing"),
        ("feed=*/topic=quotes/*/*", lambda path: path.write_bytes(path.read_bytes()[:-9]), "cannot read feed="),
        ("feed=*/topic=quotes/*/*", spoil_a_page, "cannot read feed="),
        ("_index/*/2027*", lambda path: path.unlink(), r"2027-01-14\.json in the archive .* is missing"),
        ("_index/*/head.json", lambda path: path.write_text("{"), "head.json in the archive .* is damaged"),
        ("_index/archive.json", lambda path: path.write_text(json.dumps({"format_version": 2})), "has format 2"),
    ],
)
def test_damage_is_an_error_that_names_the_file(story, tmp_path, pattern, spoil, message):
    shutil.copytree(story.folder, tmp_path / "copy")
    spoil(min((tmp_path / "copy").glob(pattern)))
    with pytest.raises(BridgeError, match=message):
        list(Client.from_archive(tmp_path / "copy").read(TOM))


def test_a_wrong_place_or_call_says_what_is_wrong(story, tmp_path):
    for place, message in (tmp_path, "there is no archive at"), ("ftp://key:secret@host/a", r"ftp://\[hidden\]@host/a"):
        with pytest.raises(InputError, match=message) as raised:
            Client.from_archive(place)
        assert "secret" not in str(raised.value)
    with pytest.raises(InputError, match=f"holds the prefix {story.stage.prefix}, not miax"):
        Client(story.stage.kafka, archive=story.folder)
    with pytest.raises(InputError, match="an offset belongs to Kafka"):
        story.archive.read(f"{TOM}.quotes", start=Offset(5))
    with pytest.raises(InputError, match="this needs Kafka"):
        story.archive.read(TOM, group="readers")


def test_a_start_past_the_archive_needs_nothing_that_kafka_has_forgotten(kafka, prefix, tmp_path):
    stage = Stage(kafka, prefix, TOM, partitions=1)
    channel = stage.channel().trade(300).write()
    stage.archive(tmp_path / "archive")
    for name in {topic for topic, _, _ in channel.committed}:
        stage.delete_records(channel, name)
    state = channel.trade(200).last_values()
    channel.trade(100).write()
    client = Client(kafka, prefix=prefix, archive=tmp_path / "archive")
    assert lines(client.read(TOM, start="09:30:05", end="now")) == channel.committed[-100:]
    assert values_of(client.snapshot(TOM, at="09:30:05")) == state


@pytest.mark.filterwarnings("error::bridge.client.LossWarning")
def test_a_days_range_has_nothing_of_the_days_beside_it_which_may_be_deleted(kafka, prefix, tmp_path):
    stage = Stage(kafka, prefix, TOM, partitions=1)
    channel = stage.channel().trade(100).lose(5).send([trade(1)]).lose(None).next_day().trade(300)
    channel.next_day().lose(5).send([trade(2)]).trade(100).write()
    archive = stage.archive(tmp_path / "archive")
    for path in (tmp_path / "archive").glob("feed=*/*/date=2027-01-1[46]"):
        shutil.rmtree(path)
    day, where = (
        [line for line in channel.committed if line[2]["trading_date"].day == 15],
        {"start": "2027-01-15", "end": "2027-01-16"},
    )
    for client in stage.client, archive:
        assert lines(client.read(TOM, **where)) == day
        assert client.trades(TOM, **where)["trading_date"].unique().to_pylist() == [date(2027, 1, 15)]
