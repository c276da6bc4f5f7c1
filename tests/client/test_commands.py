"""`tail`, `replay` and `latest`."""

import csv
import io
import re
import signal
import subprocess
import sys
import time
from decimal import Decimal

import orjson
import pyarrow.parquet
import pytest

from bridge.cli._formats import Csv, Table
from bridge.client import Client, Record
from bridge.errors import BridgeError
from bridge.records.text import json_line
from tests.client.stage import AIS, TOM, lines, values_of
from tests.support.exchange import config_mapping, write_config
from tests.support.service import wait_until

COMMAND = [sys.executable, "-m", "bridge"]


@pytest.fixture
def replay(call, history, tmp_path):
    return lambda *arguments, **options: call("replay", "--config", history[0].config(tmp_path), *arguments, **options)


def as_json(stage, expected):
    return b"".join(json_line(f"{stage.prefix}.{stage.feed}.{topic}", *rest) for topic, *rest in expected).decode()


def test_latest_and_replay_print_what_decode_prints_of_an_ingested_capture(call, kafka, prefix, tmp_path):
    mapping = config_mapping({TOM: [1, 2], "emerald-ais": [3]}, kafka=kafka, prefix=prefix)
    mapping["topics"]["partitions"] = 1
    config, capture = ["--config", write_config(mapping, tmp_path)], tmp_path / "day.pcap"
    story = ["--messages", 1500, "--rate", 500, "--test-every", 600, "--start", "2024-03-04T09:30"]
    call("simulate", *config, "--capture", capture, *story)
    call("ingest", capture, *config)
    latest = call("latest", *config).out.splitlines()
    assert latest == call("decode", capture, *config, "--latest").out.splitlines() != []

    def by_channel(text):
        records = map(orjson.loads, text.splitlines())
        return sorted(records, key=lambda record: record["value"]["channel"])

    decoded = by_channel(call("decode", capture, *config).out)
    assert by_channel(call("replay", *config).out) == decoded
    start_ns = 1_709_562_601 * 10**9
    second = [record for record in decoded if 0 <= (record["value"].get("event_time_ns") or 0) - start_ns < 10**9]
    assert by_channel(call("replay", *config, "--from", "09:30:01", "--to", "09:30:02").out) == second != []

    symbol = next(record["value"]["symbol"] for record in decoded if record["topic"].endswith(".quotes"))
    [quote] = call("latest", *config, "--topic", "quotes", "--symbol", symbol, "--channel", "1,2").out.splitlines()
    assert quote in latest
    assert f'"{symbol}"' in quote


def test_replay_filters_and_tells_of_a_loss_that_the_filter_hides(replay, history):
    stage, [channel, *_] = history
    symbol = next(value["underlying_symbol"] for topic, _, value in channel.committed if topic == "series")
    out, err = replay("--channel", 1, "--symbol", symbol, "--from-position", "2027-01-14/1/4000", "--to", "09:31")
    expected = [line for line in channel.committed if line[2].get("underlying_symbol") == symbol]
    assert out == as_json(stage, (line for line in expected if 4000 <= line[2]["sequence"] <= 6040))
    assert err == "miax-bridge: options-ais channel 1: GAP_LOST 4051 to 4090 (planted)\n"


def test_replay_is_never_ahead_of_the_pace(replay):
    began = time.monotonic()
    out = replay("--topic", "system-time", "--from", "09:30:10", "--to", "09:30:31", "--speed", 10).out
    assert time.monotonic() - began >= 2
    times = [orjson.loads(line)["value"]["event_time_ns"] for line in out.splitlines()]
    assert (len(times), times) == (63, sorted(times))


def test_replay_as_csv_table_and_parquet(replay, history, tmp_path):
    name = "complex-liquidity-events"
    prices = [value["price"] for topic, _, value in history[1][1].committed if topic == name]
    replay("--channel", 2, "--topic", name, "--format", "csv", "--output", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        assert [Decimal(row["price"]) for row in csv.DictReader(file)] == prices
    heading, first, *_ = replay("--channel", 2, "--topic", name, "--format", "table").out.splitlines()
    assert first.startswith("2027-01-14 09:30:0")
    assert first[heading.index("price") :].split()[0] == str(prices[0])
    replay("--channel", 2, "--topic", f"{name},series,undecoded", "--format", "parquet", "--output", tmp_path / "all")
    complex_events, _, undecoded = sorted((tmp_path / "all").iterdir())
    assert pyarrow.parquet.read_table(undecoded).shape == (0, 9)
    assert pyarrow.parquet.read_table(complex_events)["price"].to_pylist() == prices


def test_the_name_of_the_output_gives_its_format_unless_one_is_chosen(replay, tmp_path):
    series = "--channel", 1, "--topic", "series"
    for name, form in ("a.CSV", "csv"), ("a.jsonl", "json"), ("a", "json"):
        replay(*series, "--output", tmp_path / name)
        assert (tmp_path / name).read_text().splitlines() == replay(*series, "--format", form).out.splitlines()
    replay(*series, "--output", tmp_path / "a.parquet")
    replay(*series, "--output", tmp_path / "json.csv", "--format", "json")
    assert (tmp_path / "json.csv").read_text() == (tmp_path / "a.jsonl").read_text()
    assert len(pyarrow.parquet.read_table(tmp_path / "a.parquet")) == (tmp_path / "a").read_text().count("\n") > 0


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_export_leaves_the_old_file(history, tmp_path, stop):
    (output := tmp_path / "out" / "day.csv").parent.mkdir()
    output.write_text("yesterday")
    arguments = ["replay", "--config", history[0].config(tmp_path), "--speed", "1", "--output", output]
    with subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.PIPE, text=True) as export:
        wait_until(lambda: any(draft.stat().st_size for draft in output.parent.glob(".*")), "the first records")
        export.send_signal(stop)
        assert (export.wait(20), output.read_text(), list(output.parent.iterdir())) == (130, "yesterday", [output])
        assert f"{output} is left as it was" in export.stderr.read()


def test_a_folder_of_parquet_files_is_replaced_as_a_whole(replay, tmp_path, monkeypatch):
    def fail_at_the_second(client, topic, path, **where):
        if written:
            raise BridgeError("the broker has gone")
        written.append(to_parquet(client, topic, path, **where))

    arguments = "--topic", "series,strategies", "--format", "parquet", "--output", tmp_path / "all"
    replay(*arguments, "--channel", 1)
    before, written, to_parquet = {one: one.read_bytes() for one in (tmp_path / "all").iterdir()}, [], Client.to_parquet
    monkeypatch.setattr(Client, "to_parquet", fail_at_the_second)
    replay(*arguments, "--channel", 2, status=1)
    assert written
    assert {one: one.read_bytes() for one in (tmp_path / "all").iterdir()} == before


@pytest.mark.parametrize("topics", ["complex-liquidity-events", "series,complex-liquidity-events,feed-events"])
def test_a_table_fits_the_terminal_and_says_what_it_leaves_out(replay, monkeypatch, topics):
    arguments = "--channel", 2, "--topic", topics, "--format", "table"
    whole = replay(*arguments).out
    assert max(map(len, whole.splitlines())) > 120
    for width in 60, 80, 120:
        monkeypatch.setenv("COLUMNS", str(width))
        out, err = replay(*arguments)
        assert max(map(len, out.splitlines())) <= width
        assert "2027-01-14" in out.splitlines()
        assert len(re.findall(r"(?m)^(\d\d:\d\d:\d\d\.\d{3}|-) ", out)) == whole.count("\n") - 1
        assert "price" in out or width < 80
        assert re.search("leaves out .*sequence.*; --wide shows all", err)
    assert replay(*arguments, "--wide").out == whole


def test_a_table_of_eighty_columns_has_an_options_whole_quote():
    prices = {"bid_price": Decimal("12.35"), "offer_price": Decimal("12.45"), "bid_size": 40, "offer_size": 75}
    value = {"channel": 1, "trading_date": None, "session": 1, "sequence": 9, "osi_symbol": "AAPL  270115C00150000"}
    table = Table(out := io.BytesIO(), [("options-tom", "quotes")], width=80)
    table.write(
        Record("options-tom", "quotes", "7@1", value | prices | {"underlying_symbol": "AAPL", "updated": "BID"})
    )
    table.flush()
    assert out.getvalue().split()[-5:] == b"AAPL270115C00150000 12.35 40 12.45 75".split()


@pytest.mark.parametrize("text", ["=1+1", "+SUM(A1)", "-2", "@x", "\t=1"])
def test_feed_text_is_never_a_formula_and_prices_stay_numbers(text):
    out = io.BytesIO()
    value = {"underlying_symbol": text, "price": Decimal("-1.2500")}
    name = "complex-liquidity-events"
    Csv(out, [(AIS, name)], "miax").write(Record(AIS, name, f"{text}@1", value))
    [row] = csv.DictReader(io.StringIO(out.getvalue().decode()))
    assert (row["key"], row["underlying_symbol"], row["price"]) == (f"'{text}@1", f"'{text}", "-1.2500")


def test_a_table_shows_control_characters_as_escapes(history):
    topic, key, value = next(line for line in history[1][0].committed if line[0] == "series")
    table = Table(out := io.BytesIO(), [(AIS, topic), (AIS, "strategies")])
    table.write(Record(AIS, topic, key, value | {"underlying_symbol": "\x1b[2J"}))
    table.flush()
    assert rb"underlying_symbol=\x1b[2J" in out.getvalue()


def test_replay_into_another_prefix_can_be_read_as_the_first(replay, history, prefix):
    stage, channels = history
    replay("--channel", "1,2", "--into", prefix)
    copy = Client(stage.kafka, prefix=prefix)
    items = list(copy.read(AIS, end="now"))
    assert [lines(items, channel) for channel in channels] == [channels[0].committed, channels[1].committed, []]
    assert values_of(copy.snapshot(AIS)) == channels[0].last_values() | channels[1].last_values()
    assert "already holds" in replay("--into", stage.prefix, status=2).err


def test_tail_prints_new_records_and_ends_quietly_when_its_pipe_closes(tom, tmp_path):
    channel = tom.channel().trade(100).write()
    seen, arguments = len(channel.committed), ["--config", tom.config(tmp_path), "--channel", str(channel.channel)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, "tail", *arguments], **pipes) as tail:
        try:
            assert "waiting" in tail.stderr.readline()
            channel.trade(20).write()
            assert "".join(tail.stdout.readline() for _ in range(20)) == as_json(tom, channel.committed[seen:])
            tail.stdout.close()
            assert tail.wait(60) == 0
            assert all("BRIDGE_SILENT" in line for line in tail.stderr)
        finally:
            tail.kill()


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--from", "noon"], 2, "not a time"),
        (["--from-position", "1/2"], 2, "not a position"),
        (["--from-offset", 0], 2, "belongs to one topic"),
        (["--topic", "quotes"], 2, "there is no topic 'quotes'"),
        (["--feed", "nasdaq"], 2, "there is no feed"),
        (["--feed", TOM], 1, "there are no topics for pearl-equities-tom"),
        (["--channel", 0], 2, "from 1 to 24"),
        (["--format", "parquet"], 2, "needs --output"),
        (["--format", "parquet", "--output", "all.parquet"], 2, "holds one topic"),
        (["--output", "no/such/folder"], 2, "cannot write no/such/folder"),
        (["--output", "day.xlsx"], 2, "name a .jsonl, .csv or .parquet file"),
        (["--output", "day.csv.gz"], 2, "nothing is compressed"),
        (["--from", "09:30 EDT"], 2, "keeps EST"),
        (["--into", "a b"], 2, "--into"),
    ],
)
def test_a_wrong_call_gets_one_line(replay, arguments, status, message):
    out, err = replay(*arguments, status=status)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_a_reader_needs_no_feeds_in_its_configuration_and_other_commands_do(call, replay, history, tmp_path):
    stage, [channel, *_] = history
    expected = replay("--channel", channel.channel, "--topic", "series")
    config = write_config({"kafka": {"bootstrap_servers": stage.kafka}, "topics": {"prefix": stage.prefix}}, tmp_path)
    assert Client.from_config(config).feeds() == [AIS]
    assert call("replay", "--config", config, "--channel", channel.channel, "--topic", "series") == expected
    assert expected.out
    assert "feeds: is required" in call("verify", "--config", config, status=2).err
