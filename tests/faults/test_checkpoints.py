"""What a restart finds in Kafka: strangers, markers, compaction, or nothing."""

import json
from dataclasses import replace
from datetime import date
from pathlib import Path

import pytest
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource, ResourceType

from bridge.config import parse_config
from bridge.errors import BridgeError
from bridge.kafka.cluster import Cluster
from bridge.kafka.restore import starting_checkpoint
from bridge.records.checkpoint import CHECKPOINT_SCHEMA, Checkpoint
from bridge.records.framing import Codec, single_object_header
from tests.faults.rig import QUICK, TOM, Rig, declared, kinds
from tests.support.service import wait_until

STORED = Path(__file__).with_name("checkpoint-v1")


def configure(rig: Rig, name: str, settings: dict[str, str]) -> None:
    entries = [ConfigEntry(key, value, incremental_operation=AlterConfigOpType.SET) for key, value in settings.items()]
    resource = ConfigResource(ResourceType.TOPIC, rig.topic(name), incremental_configs=entries)
    rig.admin.incremental_alter_configs([resource])[resource].result(30)


def open_transaction(rig: Rig, name: str, values: list[bytes], key: bytes, topic: str = "checkpoints") -> Producer:
    producer = Producer({"bootstrap.servers": rig.kafka, "transactional.id": name, "transaction.timeout.ms": 300_000})
    producer.init_transactions(30)
    producer.begin_transaction()
    for value in values:
        producer.produce(rig.topic(topic), value, key, 0)
    assert producer.flush(30) == 0
    return producer


def encoded(checkpoint: Checkpoint) -> bytes:
    return Codec(CHECKPOINT_SCHEMA).encode(single_object_header(CHECKPOINT_SCHEMA), vars(checkpoint))


@pytest.mark.slow
def test_a_strangers_open_transaction_is_waited_out_and_stalls_only_its_channel(make_rig, delivery):
    rig = make_rig({TOM: [1, 2]}, settings=QUICK | {"transaction_timeout_ms": 3000})
    bridge = rig.running()
    stranger = open_transaction(rig, f"{rig.prefix}.stranger", [b"noise"], b"stranger")
    rig.exchange.play(rate=100)
    wait_until(lambda: bridge.metric("channel_sequence", channel=1) > 500, "commits behind the stranger's record")
    assert rig.at()["sequence"] == 300, "a committed reader should be held at an old checkpoint"
    bridge.kill()
    heir = rig.start()
    heir.logged("another producer holds a transaction open")
    rig.flowing(rig.exchange.channel(TOM, 2))
    assert heir.metric("messages_total", channel=1) == 0
    stranger.abort_transaction(30)
    assert "GAP_FILLED" in kinds(rig.judge())


@pytest.mark.slow
def test_a_reload_slower_than_the_recovery_timeout_loses_nothing(make_rig):
    """The datagrams that wait in the kernel meanwhile carry times that are long past."""
    rig = make_rig(recovery_timeout_ms=3000)
    assert rig.running().stop() == 0
    stranger = open_transaction(rig, f"{rig.prefix}.stranger", [b"noise"], b"stranger", "symbols.latest")
    rig.exchange.play(rate=50)
    bridge = rig.start()
    wait_until(lambda: bridge.metric("channel_owned_seconds") > 15, "a long reload")
    assert bridge.metric("commits_total") == 0
    stranger.abort_transaction(30)
    assert "GAP_FILLED" in kinds(rig.judge())
    assert "retransmission failed" not in bridge.log


@pytest.mark.slow
def test_a_reload_that_is_stuck_says_so_although_a_neighbour_keeps_its_other_topics_busy(make_rig):
    rig = make_rig({TOM: [1, 2]}, settings=QUICK | {"transaction_timeout_ms": 3000})
    rig.mapping["topics"]["partitions"] = 1
    rig.running()
    rig.exchange.play(rate=200)
    cluster = Cluster.of(parse_config(rig.mapping))
    stranger = open_transaction(rig, f"{rig.prefix}.stranger", [b"noise"], b"stranger", "symbols.latest")
    with cluster.log_reader(TOM) as log, pytest.raises(BridgeError, match=r"symbols\.latest partition 0 to its end"):
        list(log.read(log.spans([(rig.topic(name), 0) for name in ("quotes.latest", "symbols.latest")])))
    stranger.abort_transaction(30)


@pytest.mark.slow
def test_a_checkpoint_topic_that_ends_in_aborted_records_and_a_marker_is_read_past_them(make_rig):
    rig = make_rig()
    assert rig.running().stop() == 0
    ahead = encoded(replace(Checkpoint.from_record(rig.at()), sequence=450, anchor_sequence=0))
    open_transaction(rig, f"{rig.prefix}.bridge.{TOM}.1", [ahead] * 1000, b"1").abort_transaction(30)
    assert rig.records(f"{TOM}.checkpoints", committed=False)[-1]["value"]["sequence"] == 450
    rig.channel.send(200)
    rig.start().logged("sequence 300")
    assert "GAP_FILLED" in kinds(rig.judge())


def empty_checkpoints(rig: Rig) -> None:
    first = TopicPartition(rig.topic("checkpoints"), 0, -1)
    configure(rig, "checkpoints", {"cleanup.policy": "delete"})
    wait_until(lambda: not next(iter(rig.admin.delete_records([first]).values())).exception(30), "the deletion")
    configure(rig, "checkpoints", {"cleanup.policy": "compact"})


def delete_checkpoints(rig: Rig) -> None:
    topic = rig.topic("checkpoints")
    rig.admin.delete_topics([topic])[topic].result(30)
    wait_until(lambda: topic not in rig.admin.list_topics(timeout=30).topics, "the deletion")


@pytest.mark.parametrize("damage", [empty_checkpoints, pytest.param(delete_checkpoints, marks=pytest.mark.slow)])
def test_lost_checkpoints_are_reported_and_nothing_is_republished_unasked(make_rig, damage, delivery):
    rig = make_rig()
    assert rig.running().stop() == 0
    before = rig.records()
    damage(rig)
    bridge = rig.start()
    bridge.logged("has no checkpoint for channel 1")
    rig.channel.send(100)
    wait_until(lambda: bridge.metric("commit_failures_total") >= 3, "further tries")
    assert bridge.metric("channel_state", state="FAILED") == 1
    assert bridge.get("/readyz")[0] == 503
    assert bridge.stop() == 0
    assert len(rig.records()) == len(before)

    rig.mapping["kafka"]["missing_checkpoint"] = "republish"
    bridge = rig.start()
    wait_until(lambda: bridge.metric("channel_sequence") == 400, "the session to be published afresh")
    sequences = [record["value"]["sequence"] for record in rig.records(f"{TOM}.system-state")]
    assert sequences == [sequences[0]] * 2


@pytest.mark.slow
def test_a_restart_after_compaction_has_every_definition_and_last_value(make_rig):
    rig = make_rig()
    bridge = rig.running()
    names = ["checkpoints", "symbols.latest", "quotes.latest", "trades.latest", "trading-status.latest"]
    for name in names:
        configure(rig, name, {"segment.ms": "200", "min.cleanable.dirty.ratio": "0.01", "delete.retention.ms": "100"})
    rig.channel.new_session()
    for _ in range(3):  # A segment is closed by the write after it.
        rig.channel.send(500)
        rig.catch_up()
    rig.exchange.play(rate=200)

    def compacted() -> bool:
        left = rig.records(*(f"{TOM}.{name}" for name in ("checkpoints", "quotes.latest")))
        return all(record["value"] and record["value"]["session"] == 2 for record in left)

    wait_until(compacted, "the first session's values, and their tombstones, to be compacted away", 120)
    bridge.kill()
    rig.start().ready()
    rig.flowing()
    rig.judge()
    rig.channel.new_session()  # Only keys that were reloaded can get their tombstones.
    rig.channel.send(10)
    rig.judge()


def test_a_stored_version_1_checkpoint_opens(make_rig):
    """The bytes, and the schema that they were written with, must never be changed."""
    rig = make_rig()
    cluster = Cluster.of(parse_config(rig.mapping))
    cluster.prepare(TOM)
    stored, producer = STORED.with_suffix(".bin").read_bytes(), Producer({"bootstrap.servers": rig.kafka})
    schema = json.dumps(json.loads(STORED.with_suffix(".avsc").read_text()))
    producer.produce(f"{rig.prefix}.schemas", schema, stored[2:10].hex())
    producer.produce(rig.topic("checkpoints"), stored, b"1", 0)
    assert producer.flush(30) == 0
    with cluster.log_reader(TOM) as log:
        at = starting_checkpoint(cluster, log, cluster.names(TOM), 1)
    assert (at.format_version, *at.position, at.mach_session) == (1, date(2024, 1, 12), 3, 4200, 2)
    assert (at.anchor_sequence, at.anchor_message, at.system_time_s) == (4200, b"\x31\x10\x5b\xa1\x65", 1705073424)
    assert (at.test_sequence, at.refreshed_sequence, at.refresh_due, at.clearing, at.ended) == (
        4100,
        90,
        True,
        False,
        False,
    )

    rig.start().logged("running from 2024-01-12 session 3, sequence 4200")
    rig.channel.send(100)
    rig.catch_up()
    events = [record["value"] for record in rig.records(f"{TOM}.feed-events")]
    lost = events[: kinds(events).index("SESSION_STARTED")]
    assert declared(events) == declared(lost) == [(4201, None)] + [(1, None)] * (len(lost) - 1)
    assert [event["trading_date"] for event in lost[:2]] == [date(2024, 1, 12), date(2024, 1, 16)]


@pytest.mark.slow
def test_a_checkpoint_of_a_later_format_is_refused(make_rig):
    rig = make_rig()
    assert rig.running().stop() == 0
    later = encoded(replace(Checkpoint.from_record(rig.at()), format_version=2))
    open_transaction(rig, f"{rig.prefix}.bridge.{TOM}.1", [later], b"1").commit_transaction(30)
    rig.start().logged("run the newer release that wrote it")
    assert rig.at()["format_version"] == 2
