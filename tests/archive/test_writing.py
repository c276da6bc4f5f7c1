"""Each record reaches the archive once, or the archive says that it is missing."""

import itertools
import shutil
from pathlib import Path

import duckdb
import pytest

from bridge.archiver import writer
from bridge.archiver.commits import Committer, archive_for
from bridge.client import BridgeError, Client, LossWarning, Notice, QueryWarning, RetentionError
from bridge.client.archive.store import Store
from bridge.client.reading import fetching
from bridge.records.text import json_line
from tests.archive.story import by_channel
from tests.client.stage import TOM, Stage, lines
from tests.support.exchange import config_mapping, write_config
from tests.support.service import delete_topics

STORED = Path(__file__).with_name("format-1")


@pytest.fixture
def stage(kafka, prefix):
    return Stage(kafka, prefix, TOM, partitions=1)


@pytest.fixture
def archive(call, stage, tmp_path):
    arguments = ["archive", "--config", stage.config(tmp_path), "--to", tmp_path / "archive"]
    return lambda *more, **options: call(*arguments, *more, **options).err


def rows_and_distinct_rows(folder: Path) -> tuple[int, int]:
    """As a reader sees them that knows nothing of the index."""
    files = f"read_parquet('{folder}/**/*.parquet', union_by_name = true)"
    return duckdb.sql(f"select count(*), count(distinct (topic, channel, kafka_offset)) from {files}").fetchall()[0]


def losses(items) -> list[tuple]:
    notices = (one for one in items if isinstance(one, Notice) and one.is_loss)
    return [(str(one.record.position.trading_date), one.first_sequence, one.last_sequence) for one in notices]


def test_a_writer_that_dies_at_any_step_leaves_nothing_twice_and_the_next_completes_it(
    archive, stage, tmp_path, monkeypatch
):
    folder, channel = tmp_path / "archive", stage.channel().trade(100).write()
    archive()
    channel.trade(100).next_day().trade(30).write()
    before, creating = len(lines(Client.from_archive(folder).read(TOM))), Store.creating
    for fatal in itertools.count():
        steps = itertools.count()

        def dying(store, name, draft, fatal=fatal, steps=steps):
            if next(steps) == fatal:
                raise BridgeError("planted")
            return creating(store, name, draft)

        monkeypatch.setattr(Store, "creating", dying)
        try:
            archive()
            break
        except AssertionError:  # Its exit status is not 0.
            assert lines(Client.from_archive(folder).read(TOM)) == channel.committed[:before]
            rows, distinct = rows_and_distinct_rows(folder)
            assert rows == distinct >= before
    assert fatal > 10
    assert lines(Client.from_archive(folder).read(TOM)) == channel.committed
    assert rows_and_distinct_rows(folder) == (len(channel.committed),) * 2
    files = sorted(folder.rglob("*.parquet"))
    assert "added 0 records" in archive()
    assert sorted(folder.rglob("*.parquet")) == files


def test_a_backlog_goes_in_several_commits_and_repeats_and_aborted_records_stay_out(
    archive, stage, tmp_path, monkeypatch
):
    monkeypatch.setattr(writer, "COMMIT_ROWS", 1000)
    monkeypatch.setattr(fetching, "BATCH", 500)
    monkeypatch.setattr(fetching, "SOFT_LIMIT", 1000)  # Or one late partition could release all the rest as one batch.
    one, two = stage.channel(), stage.channel()
    for channel in (one, two) * 3:
        records = channel.trade(3000).lose(2).answer(channel.checkpoint.sequence).end_refresh().commit()
        channel.begin(records)
        channel.abort()
        channel.write(records)
    archive()
    assert len(list((tmp_path / "archive").glob("*/topic=quotes/*/*"))) > 2
    archived, options = Client.from_archive(tmp_path / "archive"), {"end": "now", "refreshed": True}
    assert by_channel(archived.read(TOM, **options)) == by_channel(stage.client.read(TOM, **options))


def test_falling_behind_retention_is_an_error_until_the_loss_is_declared(archive, stage, tmp_path, kafka):
    channel = stage.channel().trade(100).write()
    archive()
    channel.trade(100).next_day().trade(100).write()
    stage.delete_records(channel, "quotes")
    channel.next_day().trade(100).write()
    for flags in [], ["--follow"]:
        assert "quotes partition 0 that the archive lacks" in archive(*flags, status=1)
    with pytest.raises(RetentionError):
        list(Client(kafka, prefix=stage.prefix, archive=tmp_path / "archive").read(TOM, end="now"))
    assert "declared a possible loss after 2027-01-14/1/100" in archive("--declare-loss")
    channel.next_day().trade(100).write()
    archive()
    client = Client.from_archive(tmp_path / "archive")
    items = list(client.read(TOM))
    assert losses(items)[:2] == [("2027-01-14", 101, None), ("2027-01-15", 1, None)]
    assert "2027-01-17" not in str(losses(items))
    gone = [line for line in channel.committed[101:302] if line[0] == "quotes"]
    assert [line for line in lines(items) if line[2].get("kind") != "GAP_LOST"] == [
        line for line in channel.committed if line not in gone
    ]
    with pytest.warns(LossWarning, match="before it could be archived"):
        client.to_arrow(f"{TOM}.quotes", start="2027-01-15T09:30:00.5", end="2027-01-15T10:00")


def test_a_first_run_keeps_what_retention_has_left_and_declares_the_rest(archive, stage, tmp_path):
    channel = stage.channel().trade(100).write().next_day().trade(100).write()
    stage.delete_records(channel, "quotes", before=5)
    assert "declared a possible loss after 2027-01-14/1/0" in archive()
    items = list(Client.from_archive(tmp_path / "archive").read(TOM))
    assert losses(items) == [("2027-01-14", 1, None)]
    assert len(items) == len(channel.committed) - 5 + 1


def test_topics_that_were_made_again_are_not_read_by_the_old_offsets(archive, stage, tmp_path, kafka):
    old = stage.channel().trade(100).write()
    archive()
    delete_topics(stage.cluster.admin, stage.prefix)
    client = Client(kafka, prefix=stage.prefix, archive=tmp_path / "archive")
    with pytest.warns(QueryWarning, match="only the archive is read"):
        assert lines(client.read(TOM, end="now")) == old.committed
    new = Stage(kafka, stage.prefix, TOM, partitions=1).channel()
    new.translator.take_records()
    new.next_day().trade(500).write()
    with pytest.warns(LossWarning, match="whatever was sent in between is in neither"):
        assert lines(client.read(TOM, end="now")) == old.committed + new.committed
    assert "have been made again" in archive(status=1)
    archive("--declare-loss")
    items = list(client.read(TOM, end="now"))
    assert losses(items) == [("2027-01-14", 101, None)]
    assert lines(items[:101] + items[102:]) == old.committed + new.committed


def test_one_writer_at_a_time_and_one_prefix_an_archive(archive, stage, tmp_path):
    stage.channel().trade(10).write()
    holder = Committer(archive_for(str(tmp_path / "archive"), stage.prefix), TOM)
    assert f"is writing {TOM} to the archive" in archive(status=1)
    holder.close()
    archive()
    shutil.rmtree(tmp_path / "archive/_index")
    assert "has lost their index" in archive(status=1)
    archive_for(str(tmp_path / "other"), "other")
    assert "holds the prefix other" in archive("--to", tmp_path / "other", status=2)
    assert "is a file" in archive("--to", tmp_path / "bridge.yaml", status=2)


@pytest.fixture
def captures(call, kafka, prefix, tmp_path):
    """A configuration, and a capture of each of three days."""
    mapping = config_mapping({TOM: [1, 2], "emerald-ais": [1]}, kafka=kafka, prefix=prefix)
    mapping["topics"]["partitions"] = 1
    config, paths = ["--config", write_config(mapping, tmp_path)], [tmp_path / f"{day}.pcap" for day in (4, 5, 6)]
    for path in paths:
        story = ["--messages", 900, "--rate", 300, "--test-every", 400, "--start", f"2024-03-0{path.stem}T09:30"]
        call("simulate", *config, "--capture", path, *story)
    return config, paths


def in_any_order(text: str) -> list[str]:
    return sorted(text.splitlines())


def test_decode_adds_days_in_any_order_each_once(call, captures, tmp_path, monkeypatch):
    (config, paths), into = captures, ["--archive", tmp_path / "archive"]
    (short := tmp_path / "short.pcap").write_bytes(paths[1].read_bytes()[:40_000])
    monkeypatch.setattr(writer, "COMMIT_ROWS", 500)
    for path in paths[2], short, paths[0]:
        assert call("decode", path, *config, *into).out == ""
    assert "were there already" in call("decode", paths[1], *config, *into).err
    assert "Added 0 records" in call("decode", *paths, *config, *into).err
    assert in_any_order(call("replay", *into).out) == in_any_order(call("decode", *paths, *config).out)
    assert call("latest", *into).out == call("decode", *paths, *config, "--latest").out
    call("simulate", *config, "--capture", short, "--messages", 50, "--start", "2024-03-05T11:00")
    assert "has other records of" in call("decode", short, *config, *into, status=2).err


def test_kafka_goes_on_from_decoded_captures(call, captures, tmp_path):
    (config, paths), folder = captures, tmp_path / "archive"
    call("decode", *paths[:2], *config, "--archive", folder)
    call("ingest", *paths[1:], *config)
    expected = in_any_order(call("decode", *paths, *config).out)
    out, err = call("replay", *config, "--archive", folder)
    assert (in_any_order(out), err) == (expected, "")
    call("archive", *config, "--to", folder)
    assert in_any_order(call("replay", "--archive", folder).out) == expected
    assert "is being written from Kafka" in call("decode", paths[2], *config, "--archive", folder, status=2).err


def test_a_day_in_kafka_that_a_decoded_archive_has_skipped_is_not_passed_over_in_silence(call, captures, tmp_path):
    (config, paths), folder = captures, tmp_path / "archive"
    call("decode", paths[0], paths[2], *config, "--archive", folder)
    call("ingest", *paths, *config)
    both = [*config, "--archive", folder, "--feed", TOM]
    assert "lacks what Kafka has of pearl-equities-tom channel 1 after 2024-03-05/1/0" in call("trades", *both).err
    assert "the archive lacks events before" in call("latest", *both, "--at", "2024-03-05T10:00").err
    assert call("trades", *both, "--from", "2024-03-06").err == ""
    assert "Archive Kafka into a new place first" in call("archive", *config, "--to", folder, status=2).err
    call("archive", *config, "--to", folder, "--declare-loss")
    assert "GAP_LOST 1 to the session's end" in call("trades", *both, "--from", "2024-03-05", "--to", "2024-03-06").err


def test_an_archive_of_format_1_opens_whole():
    items = Client.from_archive(STORED / "archive").read(TOM, channels=[1], refreshed=True)
    assert b"".join(json_line(*line) for line in lines(items)) == (STORED / "records.jsonl").read_bytes()
