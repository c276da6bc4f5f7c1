"""Sessions that change under the bridge, or behind its back."""

import time
from pathlib import Path

import pytest

from bridge.config import parse_config
from bridge.devkafka import Cluster
from bridge.feeds import FEEDS
from bridge.simulator.channel import Channel, Scenario, groups_of
from bridge.simulator.log import SessionLog
from bridge.wire.capture import pcap
from tests.faults.rig import OPTIONS, QUICK, TOM, Rig, declared
from tests.support.service import assert_latest, command, last_values, wait_until


def sessions(events: list[dict]) -> list[int]:
    return [event["session"] for event in events if event["kind"] == "SESSION_STARTED"]


def tombstones(rig: Rig, name: str) -> list[str]:
    return [record["key"] for record in rig.judged if record["topic"] == rig.topic(name) and not record["value"]]


@pytest.mark.parametrize(
    "announced", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["with its start", "with its start lost"]
)
def test_a_restart_under_the_same_number_is_a_new_session(make_rig, announced, delivery):
    rig = make_rig({OPTIONS: [1]})
    rig.running(1000)
    rig.channel.new_session(1, end=False, start=announced)
    rig.channel.play(rate=100, count=400)
    rig.exchange.wait()
    events = rig.judge(may_lose=not announced)
    assert sessions(events) == [1, 2]
    assert set(declared(events)) <= {(1001, None)}
    assert len(tombstones(rig, "series.latest")) == 24


@pytest.mark.parametrize(
    ("number", "length"),
    [(1, 900), *(pytest.param(*case, marks=pytest.mark.slow) for case in ((1, 100), (2, 900), (2, 100)))],
)
def test_a_change_of_session_while_down_is_never_spliced(make_rig, number, length, delivery):
    """The server no longer has the checkpoint's session. In the first case only the bytes can tell."""
    rig = make_rig()
    rig.running(300).kill()
    rig.channel.send(50)
    rig.channel.new_session(number)
    rig.channel.send(length)
    rig.start().ready()
    events = rig.judge(may_lose=True)
    assert sessions(events) == [1, 2]
    assert declared(events) == [(301, None)]
    assert len(tombstones(rig, "symbols.latest")) == 24
    assert_latest(rig.judged, rig.exchange, TOM)


@pytest.mark.slow
def test_a_restart_between_sessions_waits_for_the_next(make_rig):
    rig = make_rig(recovery_timeout_ms=2000)
    rig.running(300).kill()
    rig.channel.send(50)
    rig.channel.end_session()
    rig.start().ready()
    wait_until(lambda: rig.channel.primary.refusals and rig.at()["state"] != "RECOVERING", "the bridge to rest")
    rig.channel.new_session(1)
    rig.channel.send(500)
    events = rig.judge(may_lose=True)
    assert sessions(events) == [1, 2]
    assert declared(events) == [(301, None)]


def capture_yesterday(rig: Rig, path: Path, *, ended: bool) -> list[SessionLog]:
    now_ns = time.time_ns() - 26 * 3600 * 10**9
    channel = Channel(FEEDS[TOM], 1, Scenario(seed=7, instruments=40), now_ns)
    channel.send(300, now_ns)
    channel.end_session(now_ns, end=ended)
    groups = groups_of(parse_config(rig.mapping).feeds[TOM].channels[0])
    frames = [pcap.write_datagram(time_ns, groups[line], data) for time_ns, line, data in channel.poll(now_ns + 10**8)]
    path.write_bytes(pcap.write_header() + b"".join(frames))
    return channel.sessions


@pytest.mark.slow
@pytest.mark.parametrize(("ended", "servers"), [(True, 2), (False, 2), (False, 0)])
def test_a_new_day_under_the_same_number_is_a_new_session(make_rig, tmp_path, ended, servers):
    rig = make_rig(servers=servers)
    yesterday = capture_yesterday(rig, tmp_path / "yesterday.pcap", ended=ended)
    result = command("ingest", tmp_path / "yesterday.pcap", "--config", rig.config)
    assert result.returncode == 0, result.stderr
    wait_until(lambda: rig.at()["sequence"] == 300, "the planted checkpoint")
    day = rig.at()["trading_date"]
    if servers:
        rig.channel.send(500)
    rig.running(500)
    events = rig.judge(may_lose=not ended, earlier=yesterday)
    assert sessions(events) == [1, 1]
    assert rig.at()["trading_date"] > day
    assert declared(events) == ([] if ended else [(301, None)])
    assert len(tombstones(rig, "symbols.latest")) == 40


def test_a_restart_in_a_test_session_keeps_both_sets_of_definitions(make_rig):
    rig = make_rig()
    bridge = rig.running()
    rig.channel.start_test()
    rig.channel.send(100)
    rig.catch_up()
    killed_at = rig.at()["sequence"]
    bridge.kill()
    rig.running(100)
    rig.channel.end_test()
    rig.channel.send(500)
    rig.judge()
    tested = {value["symbol_id"]: value["symbol"] for value in rig.values("test-session") if "lot_size" in value}
    real = {value["symbol_id"]: value["symbol"] for value in rig.values("symbols")}
    assert all(real[one] != tested[one] for one in tested)
    resumed = [value for value in rig.values("test-session") if value["sequence"] > killed_at]
    assert len(resumed) > 50
    assert all(value["symbol"] == tested[value["symbol_id"]] for value in resumed)
    assert all(value["symbol"] == real[value["symbol_id"]] for value in rig.values("quotes"))


@pytest.mark.slow
def test_tombstones_span_many_commits_and_survive_a_kill(make_rig):
    rig = make_rig({OPTIONS: [1]}, Scenario(instruments=6000), settings=QUICK | {"max_transaction_records": 50})
    bridge = rig.running(6200)
    old = last_values(rig.records())
    rig.channel.new_session()
    rig.channel.send(100)
    wait_until(lambda: rig.at()["clearing"], "the first tombstones")
    bridge.kill()
    assert 0 < len(last_values(rig.records())) < len(old), "the kill did not come in the middle"
    rig.start().ready()
    assert sessions(rig.judge()) == [1, 2]
    assert sorted(tombstones(rig, "series.latest")) == sorted(key for at, key in old if at.endswith("series.latest"))
    assert len({value["owner"] for _, value in rig.history if value["clearing"]}) == 2
    assert sum(value["clearing"] for _, value in rig.history) > 50


def test_a_session_that_passes_whole_while_the_bridge_is_down_is_declared(make_rig):
    rig = make_rig()
    bridge = rig.running(300)
    rig.channel.end_session()
    wait_until(lambda: rig.at()["ended"], "the end of session 1")
    bridge.kill()
    for _ in range(2):
        rig.channel.new_session()
        rig.channel.send(200)
    rig.start().ready()
    rig.catch_up()
    events = [record["value"] for record in rig.records(f"{TOM}.feed-events")]
    assert [(event["session"], event["kind"]) for event in events[1:4]] == [
        (1, "SESSION_ENDED"),
        (2, "GAP_LOST"),
        (3, "SESSION_STARTED"),
    ]
    assert (declared(events), events[2]["after_sequence"]) == ([(1, None)], 0)
    rig.verify()


@pytest.mark.long
def test_an_end_that_passes_while_kafka_is_away_is_declared_without_waiting_for_the_next_session(make_rig):
    with Cluster() as cluster:
        rig = make_rig(kafka=cluster.bootstrap_servers, settings=QUICK | {"transaction_timeout_ms": 2000})
        bridge = rig.running(300)
        with cluster.nodes[0].frozen():
            wait_until(
                lambda: bridge.metric("channel_state", state="FAILED") or not bridge.metric("channel_owned"), "it"
            )
            rig.channel.send(50)
            rig.channel.end_session()
        wait_until(lambda: declared([one["value"] for one in rig.records(f"{TOM}.feed-events")]), "the loss", 90)
        bridge.kill()
        rig.start().ready()
        rig.channel.new_session()
        rig.channel.send(100)
        assert declared(rig.judge(may_lose=True)) == [(301, None)]
