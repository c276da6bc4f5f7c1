"""Kafka far away, behind a thin link, or under a quota. `make bench ARGS="--only distance"` has the figures."""

import json
import time
from collections.abc import Iterable, Iterator

import pytest

from bridge import native
from bridge.config import parse_config
from bridge.kafka.cluster import Cluster
from bridge.kafka.publisher import Publisher
from tests.faults.rig import TOM, Rig
from tests.support.exchange import write_config
from tests.support.proxy import DistantKafka
from tests.support.publishing import Writer
from tests.support.service import Bridge, command, read_topics, wait_until

pytestmark = pytest.mark.timeout(400)
_NOT_EVENTS = (".latest", ".checkpoints")


@pytest.fixture(scope="module")
def broker() -> Iterator[DistantKafka]:
    with DistantKafka() as kafka:
        yield kafka


@pytest.fixture
def distant(broker) -> DistantKafka:
    broker.link.round_trip_ms = broker.link.bytes_a_second = 0
    return broker


def start_far(rig: Rig, distant: DistantKafka) -> Bridge:
    """Only the bridge goes through the proxy."""
    rig.mapping["kafka"]["bootstrap_servers"] = distant.far
    bridge = rig.start().ready()
    rig.mapping["kafka"]["bootstrap_servers"] = distant.near
    return bridge


@pytest.mark.parametrize("round_trip_ms", [100, pytest.param(20, marks=pytest.mark.slow)])
def test_a_distant_kafka_leaves_the_channel_only_a_few_commits_behind(make_rig, distant, round_trip_ms, delivery):
    rig = make_rig(kafka=distant.near, settings={}, lines="a")
    start_far(rig, distant)
    distant.link.round_trip_ms = round_trip_ms
    rate = 25_000 if native.ENABLED else 5000  # Well within what the path translates, so that only Kafka is slow.
    rig.channel.play(rate=rate, count=rate * 12 // 5)
    rig.exchange.wait()
    ended_ns, last = time.time_ns(), rig.channel.counts.sent
    rig.catch_up()
    sealed_later = [checkpoint["sequence"] for _, checkpoint in rig.history if checkpoint["time_ns"] > ended_ns]
    assert sealed_later.index(last) < 3, sealed_later
    rig.judge()


@pytest.mark.long
def test_a_channel_that_is_behind_says_so_until_it_has_caught_up(make_rig, distant, delivery):
    """The timeout is long, so that no commit fails: the channel is only slow."""
    settings = {"transaction_timeout_ms": 120_000, "session_timeout_ms": 120_000, "max_transaction_records": 1000}
    rig = make_rig(kafka=distant.near, settings=settings)
    bridge = start_far(rig, distant)
    distant.link.bytes_a_second = 15_000
    rig.exchange.play(rate=1500)
    wait_until(lambda: bridge.metric("channel_state", state="RECOVERING"), "the channel to say that it is behind", 30)
    wait_until(lambda: rig.at()["state"] == "RECOVERING", "a checkpoint that says so", 30)
    assert bridge.metric("behind_seconds") > 3
    assert "falling behind" in bridge.log
    distant.link.bytes_a_second = 0
    wait_until(lambda: bridge.metric("channel_state", state="LIVE"), "the channel to be live again")
    bridge.logged("caught up")
    rig.judge()
    assert bridge.metric("commit_failures_total") == bridge.metric("gaps_opened_total") == 0


@pytest.mark.long
def test_a_late_join_over_a_thin_link_shrinks_its_transactions_until_they_fit(make_rig, distant, delivery):
    rig = make_rig(kafka=distant.near, settings={"transaction_timeout_ms": 2000})
    rig.channel.a.up = rig.channel.b.up = False
    rig.channel.send(20_000)
    bridge = start_far(rig, distant)
    distant.link.bytes_a_second = 18_000
    rig.channel.a.up = rig.channel.b.up = True
    wait_until(lambda: rig.at()["sequence"] > 3000, "progress over the thin link", 90)
    assert "slow or throttled, so transactions shrink" in bridge.log
    shrunk = bridge.metric("transaction_limit_records")
    assert 0 < shrunk < 2000
    distant.link.bytes_a_second = 0
    rig.channel.drop_next(10_000)
    rig.channel.send(10_000)
    wait_until(lambda: bridge.metric("transaction_limit_records") > shrunk, "the limit to grow back")
    rig.judge()


def test_a_link_that_turns_thin_loses_nothing_although_there_is_no_server(make_rig, distant, delivery):
    """A timeout would cost the channel all that it holds, so its transactions must shrink before one comes."""
    rig = make_rig(kafka=distant.near, settings={}, servers=0)
    bridge = start_far(rig, distant)
    rig.channel.send(3000)
    rig.catch_up()
    distant.link.bytes_a_second = 30_000
    rig.channel.play(rate=6000, count=18_000)
    rig.exchange.wait()
    rig.judge()
    assert bridge.metric("commit_failures_total") == 0


def test_ingest_finishes_under_a_quota_and_names_it(distant, prefix, tmp_path):
    """The broker allows a burst of eleven seconds' worth, which the capture is well over."""
    distant.set_quota(prefix, 20_000)
    kafka = {"bootstrap_servers": distant.near, "transaction_timeout_ms": 4000, "properties": {"client.id": prefix}}
    mapping = {"feeds": {TOM: {"channels": [{"channel": 1, "a": "239.255.0.1:20001"}]}}, "kafka": kafka}
    config, capture = write_config(mapping | {"topics": {"prefix": prefix, "partitions": 1}}, tmp_path), tmp_path / "c"
    assert command("simulate", "--config", config, "--capture", capture, "--messages", 12_000).returncode == 0
    result = command("ingest", capture, "--config", config, timeout_s=300)
    assert result.returncode == 0, result.stderr
    assert "is throttling" in result.stderr
    assert "transactions shrink" in result.stderr
    decoded = command("decode", capture, "--config", config).stdout.splitlines()
    stored = [record for record in read_topics(distant.near, prefix) if not record["topic"].endswith(_NOT_EVENTS)]
    assert _positions(stored) == _positions(map(json.loads, decoded))
    assert command("verify", "--config", config).returncode == 0


def _positions(records: Iterable[dict]) -> list[tuple[str, int]]:
    return sorted((record["topic"], record["value"].get("sequence", 0)) for record in records)


def test_records_wait_in_the_bridge_for_those_in_flight_and_then_go_without_a_commit(make_rig, distant, delivery):
    """In librdkafka's queue, they would keep its thread spinning for the whole round trip."""
    rig = make_rig(kafka=distant.near)
    cluster = Cluster.of(parse_config(rig.mapping))
    writer = Writer(cluster, cluster.prepare(TOM), TOM, 1).start_session()
    first, second = (writer.on("undecoded", writer.send([b"?"] * 10).commit()) for _ in range(2))
    far, transactional = cluster.kafka.model_copy(update={"bootstrap_servers": distant.far}), delivery == "exactly-once"
    publisher = Publisher(far, cluster.names(TOM), 1, transactional=transactional, bulk=False, throttled=print)
    publisher.fence()
    with distant.node.frozen():
        publisher.send(first)
        publisher.send(second)
        assert (len(publisher.backlog), publisher.has_room) == (10, True)
        assert publisher.retry_after_ns
    wait_until(lambda: publisher.send([]) or not publisher.retry_after_ns, "the first to be acknowledged")
    wait_until(lambda: len(rig.records(f"{TOM}.undecoded", committed=False)) == 20, "both to arrive")
    publisher.close()
