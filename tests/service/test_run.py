"""`run`, end to end: the simulator's multicast and servers, a real process, and Apache Kafka."""

import time

import pytest

from bridge.config import parse_config
from bridge.simulator.exchange import Exchange
from tests.support.exchange import EACH_FAMILY, config_mapping, free_port, lossy, write_config
from tests.support.service import (
    Bridge,
    assert_carried,
    assert_latest,
    command,
    read_topics,
    wait_for_all,
    wait_until,
)

FEW_PARTITIONS = {"partitions": 2}


def test_a_late_start_on_lossy_lines_that_share_a_port_carries_every_feed_whole(kafka, prefix, tmp_path):
    feeds = {name: [1, 2] for name in EACH_FAMILY}
    mapping = config_mapping(feeds, kafka=kafka, shared_port=True) | {"topics": {"prefix": prefix} | FEW_PARTITIONS}
    with Exchange(parse_config(mapping), lossy(0.08, test_every=900)) as exchange:
        exchange.play(rate=5000, count=500)
        exchange.wait()
        with Bridge(mapping, tmp_path) as bridge:
            assert bridge.ready().get("/healthz")[0] == 200
            exchange.play(rate=1000, count=2500)
            exchange.wait()
            wait_for_all(kafka, prefix, exchange, feeds)
            assert bridge.stop() == 0
        records = read_topics(kafka, prefix)
        for feed, numbers in feeds.items():
            assert_latest(records, exchange, feed)
            for number in numbers:
                channel = exchange.channel(feed, number)
                events = assert_carried(records, feed, number, channel.sessions)
                assert {event["kind"] for event in events} == {"SESSION_STARTED", "GAP_FILLED"}
                assert events[1]["first_sequence"] == 1
                assert len(events) > 2, "no hole but the late join was filled"
        assert exchange.faults == []
    assert {r["value"].get("source") for r in records if r["value"]} == {"A", "B", "GAP_FILL", None}


def test_sigterm_commits_and_a_restart_resumes_with_its_definitions(kafka, prefix, tmp_path):
    feeds = {"pearl-equities-tom": [3]}
    mapping = config_mapping(feeds, kafka=kafka) | {"topics": {"prefix": prefix} | FEW_PARTITIONS}
    mapping["kafka"]["commit_interval_ms"] = 1000
    with Exchange(parse_config(mapping)) as exchange:
        channel = exchange.channel("pearl-equities-tom", 3)
        with Bridge(mapping, tmp_path) as bridge:
            bridge.ready()
            channel.send(300)
            time.sleep(0.1)  # The lines' last datagrams.
            assert bridge.stop() == 0
        assert_carried(read_topics(kafka, prefix), "pearl-equities-tom", 3, channel.sessions)
        channel.send(200)
        with Bridge(mapping, tmp_path) as bridge:
            bridge.ready()
            channel.send(100)
            wait_for_all(kafka, prefix, exchange, feeds)
        records = read_topics(kafka, prefix)
        events = assert_carried(records, "pearl-equities-tom", 3, channel.sessions)
        assert {event["kind"] for event in events} == {"SESSION_STARTED", "GAP_FILLED"}
        assert_latest(records, exchange, "pearl-equities-tom")
    quotes = [record for record in records if record["topic"].endswith(".quotes")]
    assert all(quote["value"]["symbol"] and quote["value"]["event_time_ns"] for quote in quotes)
    assert {quote["partition"] for quote in quotes} == {0}


def test_a_refused_login_is_one_clear_line_and_is_not_hammered(kafka, prefix, tmp_path):
    mapping = config_mapping({"emerald-ais": [1]}, kafka=kafka, servers=1) | {
        "topics": {"prefix": prefix} | FEW_PARTITIONS
    }
    with Exchange(parse_config(mapping)) as exchange, Bridge(mapping, tmp_path) as bridge:
        channel = exchange.channel("emerald-ais", 1)
        channel.primary.refuse = "X"
        bridge.ready()
        channel.send(20)
        channel.drop_next(5)
        channel.send(20)
        wait_until(lambda: "correct login.username and login.computer_id" in bridge.log, "the refusal in the log")
        time.sleep(2)
        assert channel.primary.connections == 1
        assert "Traceback" not in bridge.log
        assert "BRIDGE01" not in bridge.log


@pytest.mark.parametrize(
    ("interface", "status", "advice"),
    [("lo", 1, "check kafka.bootstrap_servers"), ("eth99", 2, "feeds.emerald-ais.interface: this machine has no")],
)
def test_no_broker_or_a_wrong_interface_is_one_line(tmp_path, interface, status, advice):
    mapping = config_mapping({"emerald-ais": [1]}, kafka=f"127.0.0.1:{free_port()}", interface=interface)
    mapping["kafka"]["connect_timeout_ms"] = 500
    result = command("run", "--config", write_config(mapping, tmp_path))
    assert result.returncode == status
    assert advice in result.stderr
    assert len(result.stderr.splitlines()) == 1
