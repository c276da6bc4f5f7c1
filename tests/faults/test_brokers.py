"""Brokers that die, freeze or forget, each in a cluster of this module's own."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce

import pytest
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from bridge.devkafka import Cluster, Node
from tests.faults.rig import EMERALD, QUICK, TOM, Rig, kinds
from tests.support.service import memory_bytes, wait_until

pytestmark = pytest.mark.timeout(400)


@contextmanager
def killed(node: Node) -> Iterator[None]:
    node.kill()
    yield
    node.start()


@pytest.mark.parametrize("outage", [killed, Node.frozen])
def test_a_broker_that_was_away_is_caught_up_with_by_gap_fill(make_rig, broker, node, outage, delivery):
    """The recovery timeout is shorter than the outage: waiting for Kafka loses nothing."""
    settings = QUICK | {"transaction_timeout_ms": 2000}
    rig = make_rig(
        {TOM: [1], EMERALD: [1]}, kafka=broker.bootstrap_servers, settings=settings, recovery_timeout_ms=3000
    )
    bridge = rig.running()
    rig.exchange.play(rate=200)
    rig.flowing()
    with outage(node):
        wait_until(lambda: bridge.metric("channel_state", state="LIVE") == 0, "the channels to notice")
        time.sleep(4)
        assert bridge.get("/healthz")[0] == 200
    rig.flowing()
    assert "GAP_FILLED" in kinds(rig.judge())


@pytest.mark.slow
def test_memory_stays_bounded_while_the_broker_is_frozen(make_rig, broker, node, delivery):
    """Long timeouts keep the channel running, so that only its limits stand between it and 150 MB of messages."""
    settings = {"session_timeout_ms": 300_000, "transaction_timeout_ms": 300_000, "max_transaction_records": 5000}
    options = {"buffer_bytes": 2 << 20, "recovery_timeout_ms": 5000, "lines": "a"}
    rig = make_rig(kafka=broker.bootstrap_servers, settings=settings, **options)
    bridge = rig.running()
    before = peak = memory_bytes(bridge.process.pid)
    with node.frozen():
        rig.channel.play(rate=12_000, messages=(b"?" + b"%01249d" % index for index in range(120_000)))
        while rig.channel.playing:
            peak = max(peak, memory_bytes(bridge.process.pid))
            time.sleep(0.05)
        wait_until(lambda: bridge.metric("open_gaps"), "messages to be dropped")
        assert bridge.metric("line_datagrams_total") > 80_000, "the kernel dropped them, not the bridge"
        assert 1 << 20 < bridge.metric("buffered_bytes") < 4 << 20
    print(f"grew by {(peak - before) / 1e6:.0f} MB")
    assert peak - before < 60e6
    assert "GAP_FILLED" in kinds(rig.judge())
    assert bridge.metric("commit_failures_total") == 0


@pytest.mark.slow
def test_a_stop_while_the_broker_is_down_does_not_hang(make_rig, broker, node, delivery):
    rig = make_rig(kafka=broker.bootstrap_servers, settings={})
    bridge = rig.running()
    rig.exchange.play(rate=200)
    rig.flowing()
    node.kill()
    assert bridge.stop() == 0
    node.start()
    rig.start().ready()
    assert "GAP_FILLED" in kinds(rig.judge())


def leader(rig: Rig, topic: str, partition: int) -> int:
    return rig.admin.list_topics(topic, timeout=30).topics[topic].partitions[partition].leader


def coordinator(rig: Rig, log: str, name: str) -> int:
    """Kafka gives a name to a partition of its log by Java's hash."""
    code = reduce(lambda code, letter: (31 * code + ord(letter)) % 2**32, name, 0)
    return leader(rig, log, code % 2)  # Of two partitions, so the sign does not matter.


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_of_three_brokers_the_leader_and_each_coordinator_is_killed(make_rig, prefix):
    with Cluster(3) as cluster:
        rig = make_rig(kafka=cluster.bootstrap_servers, settings={})
        rig.running()
        rig.exchange.play(rate=100)
        group = f"{prefix}.bridge.{TOM}"
        roles = (
            lambda: leader(rig, rig.topic("quotes"), 0),
            lambda: coordinator(rig, "__transaction_state", f"{group}.1"),
            lambda: coordinator(rig, "__consumer_offsets", group),
        )

        def in_sync() -> bool:
            topics = rig.admin.list_topics(timeout=30).topics.values()
            return all(len(partition.isrs) == 3 for topic in topics for partition in topic.partitions.values())

        for role in roles:
            wait_until(in_sync, "three replicas of everything", 120)
            victim = cluster.nodes[role() - 1]
            victim.kill()
            rig.flowing(timeout_s=120)
            wait_until(lambda role=role, victim=victim: role() not in (victim.id, -1), "the role to move")
            if role is not roles[-1]:
                victim.start()
        rig.judge()


@pytest.mark.slow
def test_a_transactional_id_that_expires_under_a_frozen_owner_is_taken_up_again(make_rig, prefix):
    forgetful = {
        "transactional.id.expiration.ms": "3000",
        "transaction.remove.expired.transaction.cleanup.interval.ms": "500",
    }
    with Cluster(properties=forgetful) as cluster:
        settings = {"session_timeout_ms": 120_000, "transaction_timeout_ms": 2000}
        rig = make_rig(kafka=cluster.bootstrap_servers, settings=settings)
        bridge = rig.running()
        rig.exchange.play(rate=200)
        rig.flowing()
        bridge.signal(signal.SIGSTOP)
        log = Consumer({"bootstrap.servers": rig.kafka, "group.id": "test", "enable.auto.commit": False})
        log.assign([TopicPartition("__transaction_state", partition, OFFSET_BEGINNING) for partition in (0, 1)])
        name = f"{prefix}.bridge.{TOM}.1".encode()
        wait_until(
            lambda: any(name in one.key() and one.value() is None for one in log.consume(1000, 0.1) if one.key()),
            "the broker to forget the id",
        )
        log.close()
        bridge.signal(signal.SIGCONT)
        bridge.logged("starting again from Kafka")
        assert "GAP_FILLED" in kinds(rig.judge())
        assert "no longer the owner" not in bridge.log
