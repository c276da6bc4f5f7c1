"""A real bridge and a real archiver, both killed, in a folder and on S3. The simulator is the judge."""

import random
import subprocess
import time

import duckdb
import pyarrow.fs
import pytest

from bridge.archiver import lease
from bridge.archiver.commits import Committer, archive_for
from bridge.client import BridgeError, Client, InputError
from tests.archive import s3
from tests.archive.story import by_channel
from tests.client.stage import TOM, lines
from tests.faults.rig import OPTIONS, Rig
from tests.support.exchange import lossy
from tests.support.service import assert_carried, command, delete_topics, wait_until, with_prelude

FEEDS = {TOM: [1, 2], OPTIONS: [1]}
# A lease expires sooner, and each file takes long enough that most kills fall inside a commit.
ARCHIVER = with_prelude("""
import time
from bridge.archiver import commits, lease
lease.RENEWAL_S, write = 0.25, commits.Committer._write
commits.Committer._write = lambda *given: (write(*given), time.sleep(0.03))
""")


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in s3.ENVIRONMENT.items():
            patch.setenv(name, value)
        with s3.s3_server(tmp_path_factory.mktemp("s3") / "server") as url:
            yield url


@pytest.fixture(params=["folder", "s3"])
def place(request, tmp_path):
    return str(tmp_path / "archive") if request.param == "folder" else request.getfixturevalue("bucket")


def commit_of(place: str) -> int:
    try:
        return Client.from_archive(place)._catalog.archive.index(TOM).head.commit
    except InputError:
        return 0


@pytest.mark.timeout(400)
@pytest.mark.long
def test_the_archive_equals_what_was_sent_through_kills_and_outlives_the_topics(kafka, prefix, tmp_path, place):
    chance, settings = random.Random(place[:2]), {"session_timeout_ms": 1200}
    with Rig(kafka, prefix, tmp_path, FEEDS, lossy(0.02, test_every=700), settings) as rig:
        arguments = ["archive", "--config", str(rig.config), "--to", place]
        bridge = rig.start()
        rig.exchange.play(rate=100)
        for turn in range(4):
            before = commit_of(place)
            with subprocess.Popen([*ARCHIVER, *arguments, "--follow", "--every", "0.2"]) as archiver:
                try:
                    wait_until(lambda: commit_of(place) > before or archiver.poll(), "a commit", 90)  # noqa: B023
                    if turn == 1:
                        bridge.kill()
                        bridge = rig.start()
                    time.sleep(chance.uniform(0, 0.8))
                    assert archiver.poll() is None
                    if turn == 2:
                        archiver.terminate()
                        assert archiver.wait(10) == 0
                finally:
                    archiver.kill()
        rig.flowing(by=bridge.process.pid.__eq__)
        rig.judge()
        rig.channel.new_session()
        rig.exchange.send(200)
        rig.catch_up()
        assert (result := command(*arguments, program=ARCHIVER)).returncode == 0, result.stderr
        in_kafka = {feed: by_channel(Client.from_config(rig.config).read(feed, end="now")) for feed in FEEDS}
        bridge.kill()
        delete_topics(rig.admin, prefix)

    client, counts = Client.from_archive(place), {}
    for feed, channels in FEEDS.items():
        items = list(client.read(feed))
        assert by_channel(items) == in_kafka[feed]
        records = [{"topic": f"{prefix}.{feed}.{topic}", "value": value} for topic, _, value in lines(items)]
        for number in channels:
            assert_carried(records, feed, number, rig.exchange.channel(feed, number).sessions)
        sequences = {(one.topic, one.key): one.value["sequence"] for one in client.snapshot(feed).records()}
        assert sequences == rig.exchange.expected_latest(feed)
        counts[feed] = len(items)
    if "://" in place:  # DuckDB would have to download an extension to reach S3 itself.
        (tmp_path / "archive").mkdir()
        files, root = pyarrow.fs.FileSystem.from_uri(place)
        for info in files.get_file_info(pyarrow.fs.FileSelector(root, recursive=True)):
            if info.is_file:
                (path := tmp_path / "archive" / info.path).parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(files.open_input_stream(info.path).read())
    everything = f"read_parquet('{tmp_path}/archive/**/*.parquet', union_by_name = true)"
    assert dict(duckdb.sql(f"select feed, count(*) from {everything} group by feed").fetchall()) == counts


def test_on_s3_a_second_writer_is_refused_and_one_that_was_replaced_stops(bucket, monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL_S", 0.2)
    archive = archive_for(bucket.replace("/miax?", "/leases?"), "miax")
    first = Committer(archive, TOM)
    with pytest.raises(BridgeError, match=f"is writing {TOM}"):
        Committer(archive, TOM)
    first._lease._released.set()  # It renews no more, as if its process were frozen.
    second = Committer(archive, TOM)
    with pytest.raises(BridgeError, match=f"is writing {TOM}"):
        first.commit({}, {})
    first.close()
    second.commit({}, {})
    second.close()
    assert archive.index(TOM).head.commit == 1


def test_a_wrong_login_is_an_error_and_no_empty_archive(bucket, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    with pytest.raises(BridgeError, match=r"cannot read _index/archive\.json in the archive s3://market/miax"):
        Client.from_archive(bucket)
