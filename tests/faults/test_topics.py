"""An operator changes the topics: they get more partitions, or a `.latest` topic loses its records."""

import re

import pytest
from confluent_kafka import OFFSET_END, TopicPartition
from confluent_kafka.admin import NewPartitions, NewTopic

from bridge.client import Client, LossWarning
from bridge.errors import BridgeError
from bridge.feeds import FEEDS
from bridge.records.checkpoint import Checkpoint
from bridge.records.schemas import topics_of
from tests.faults.rig import OPTIONS, TOM, Rig, declared, kinds
from tests.faults.test_checkpoints import configure, encoded
from tests.support.publishing import publish
from tests.support.service import assert_carried, assert_latest, command, last_values, wait_for_all, wait_until

slow = pytest.mark.slow
TABLES = ["symbols.latest", "quotes.latest", "trades.latest", "trading-status.latest", "system-state.latest"]
# The events are read back in several parts. An earlier release has no such module.
SMALL_WINDOWS = """
import contextlib
with contextlib.suppress(ImportError):
    import bridge.kafka.rebuilding
    bridge.kafka.rebuilding._WINDOW = 150
"""
# The process is killed once it has committed a part of what it rebuilt.
KILL_IN_REBUILD = """
import os
from bridge.kafka.publisher import Publisher
commit = Publisher.commit

def commit_and_die(self, records, *rest):
    commit(self, records, *rest)
    if records:
        os.kill(os.getpid(), 9)

Publisher.commit = commit_and_die
"""


def drop_headers(rig: Rig) -> None:
    """Write each checkpoint again with no headers, as release 0.1.0 would."""
    for channel in rig.exchange:
        old = Checkpoint.from_record(rig.at(channel))
        publish(rig.kafka, [(rig.topic("checkpoints"), encoded(old), b"%d" % channel.number, channel.number - 1)])


def stopped(rig: Rig, *, by_old_release: bool = False, messages: int = 300) -> None:
    assert rig.running(messages).stop() == 0
    if by_old_release:
        drop_headers(rig)


def add_partitions(rig: Rig, count: int) -> None:
    def existing() -> dict[str, int]:
        topics = rig.admin.list_topics(timeout=30).topics
        return {name: len(one.partitions) for name, one in topics.items() if name.startswith(rig.topic(""))}

    requests = [NewPartitions(name, count) for name in existing() if name != rig.topic("checkpoints")]
    for answer in rig.admin.create_partitions(requests).values():
        answer.result(30)
    wait_until(lambda: min(existing().values()) == count, "the partitions")


def delete(rig: Rig, *names: str) -> None:
    for answer in rig.admin.delete_topics([rig.topic(name) for name in names]).values():
        answer.result(30)


def make_again(rig: Rig, *names: str) -> None:
    delete(rig, *names)
    count = rig.mapping["topics"]["partitions"]
    topics = [NewTopic(rig.topic(name), count, config={"cleanup.policy": "compact"}) for name in names]
    for answer in rig.admin.create_topics(topics).values():
        answer.result(30)
    # The controller answers before the broker knows of them.
    wait_until(lambda: {one.topic for one in topics} <= rig.admin.list_topics(timeout=30).topics.keys(), "the topics")


def empty(rig: Rig, *names: str) -> None:
    for name in names:
        first = [TopicPartition(rig.topic(name), 0, OFFSET_END)]
        configure(rig, name, {"cleanup.policy": "delete"})
        wait_until(lambda first=first: not next(iter(rig.admin.delete_records(first).values())).exception(30), name)
        if topics_of(FEEDS[rig.channel.feed])[name].compacted:
            configure(rig, name, {"cleanup.policy": "compact"})


def held(rig: Rig) -> dict:
    return last_values(rig.records())


def outgrown(make_rig, *, by_old_release: bool = False) -> Rig:
    """Two channels have shared one partition, and now the topics and the configuration have two."""
    rig = make_rig({TOM: [1, 2]})
    rig.mapping["topics"]["partitions"] = 1
    stopped(rig, by_old_release=by_old_release)
    add_partitions(rig, 2)
    rig.mapping["topics"]["partitions"] = 2
    return rig


@pytest.mark.parametrize("by_old_release", [False, pytest.param(True, marks=slow)])
def test_a_channel_that_more_partitions_would_move_is_refused(make_rig, by_old_release):
    rig = outgrown(make_rig, by_old_release=by_old_release)
    bridge = rig.start()
    rig.exchange.send(100)
    rig.catch_up(rig.channel)
    wait_until(lambda: bridge.metric("commits_total", channel=2) or "partition 0" in bridge.log, "channel 2's turn")
    assert {record["partition"] for record in rig.records()} == {0}
    assert "channel 2 has its records in partition 0" in bridge.log
    if not by_old_release:  # Its checkpoints do not say where the records are.
        with pytest.raises(BridgeError, match="channel 2 has its records in partition 0"):
            Client.from_config(rig.config).snapshot(TOM)


@slow
def test_a_moved_channel_is_refused_without_its_checkpoint_too_and_a_new_prefix_serves_as_advised(make_rig):
    rig = outgrown(make_rig)
    delete(rig, "checkpoints")  # The controller answers before the broker has heard.
    wait_until(lambda: rig.topic("checkpoints") not in rig.admin.list_topics(timeout=30).topics, "the deletion")
    bridge = rig.start()
    bridge.logged("run the bridge and its readers under a new topics.prefix")
    assert bridge.stop() == 0
    rig.prefix = rig.mapping["topics"]["prefix"] = f"{rig.prefix}-new"
    rig.start().ready()
    rig.exchange.send(100)
    wait_for_all(rig.kafka, rig.prefix, rig.exchange, rig.feeds)
    for channel in rig.exchange:
        assert declared(assert_carried(rig.records(), TOM, channel.number, channel.sessions)) == []
    assert_latest(rig.records(), rig.exchange, TOM)
    assert len(list(Client.from_config(rig.config).snapshot(TOM).records())) == len(held(rig))
    rig.verify()


@slow
@pytest.mark.parametrize("by_old_release", [False, True])
def test_more_partitions_that_move_no_channel_are_taken_as_the_error_advises(make_rig, by_old_release):
    rig = make_rig({TOM: [1, 2]})
    stopped(rig, by_old_release=by_old_release)
    add_partitions(rig, 5)
    refusal = command("run", "--config", rig.config).stderr
    rig.mapping["topics"]["partitions"] = int(re.findall(r"set topics.partitions to (\d+)", refusal)[0])
    rig.running()
    rig.judge()
    snapshot = Client.from_config(rig.config).snapshot(TOM)
    assert len(list(snapshot.records())) == len(held(rig))


@slow
def test_the_advice_on_partitions_holds_for_all_feeds_at_once(make_rig):
    rig = make_rig({TOM: [1], OPTIONS: [1]})
    stopped(rig, messages=20)
    add_partitions(rig, 4)
    assert "set topics.partitions to 4" in command("run", "--config", rig.config).stderr
    rig.mapping["topics"]["partitions"] = 4
    refusal = command("run", "--config", rig.config).stderr
    assert f"{rig.prefix}.{OPTIONS}." in refusal
    assert f"set topics.partitions to 1 (or feeds.{OPTIONS}.partitions, for this feed alone)" in refusal
    rig.mapping["feeds"][OPTIONS]["partitions"] = 1
    rig.running()
    rig.judge()


@slow
def test_an_event_topic_that_is_deleted_under_a_running_bridge_is_reported_and_made_again(make_rig):
    rig = make_rig()
    bridge = rig.running()
    delete(rig, "quotes")
    bridge.logged(f"{rig.topic('quotes')} was deleted, with its records", timeout_s=40)
    rig.channel.send(100)
    rig.catch_up()
    assert min(record["value"]["sequence"] for record in rig.records(f"{TOM}.quotes")) > 300


def test_a_snapshot_warns_of_last_values_that_are_lost(make_rig):
    rig = make_rig()
    stopped(rig)
    count = len(list(Client.from_config(rig.config).snapshot(TOM).records("symbols")))
    make_again(rig, "symbols.latest")
    with pytest.warns(LossWarning, match=f"symbols.latest has 0 of channel 1's {count} last values") as warned:
        Client.from_config(rig.config).snapshot(TOM)
    assert [warning.filename for warning in warned] == [__file__]


@slow
def test_partitions_that_are_added_under_a_running_bridge_stop_only_the_channel_that_they_move(make_rig, delivery):
    rig = make_rig({TOM: [1, 2]})
    rig.mapping["topics"]["partitions"] = 1
    bridge = rig.running()
    add_partitions(rig, 2)
    bridge.logged("channel 2 has its records in partition 0", timeout_s=30)
    rig.exchange.send(100)
    rig.catch_up(rig.channel)
    assert rig.at(rig.exchange.channel(TOM, 2))["sequence"] == 300
    assert bridge.metric("commit_failures_total", channel=1) == 0
    assert bridge.stop() == 0
    rig.mapping["topics"]["partitions"] = 2
    assert "channel 2 has its records in partition 0" in command("doctor", "--config", rig.config).stdout


@pytest.mark.parametrize(
    ("damage", "by_old_release"),
    [
        (delete, False),
        pytest.param(delete, True, marks=slow),
        pytest.param(make_again, False, marks=slow),
        pytest.param(empty, False, marks=slow),
    ],
)
def test_lost_last_values_are_rebuilt_from_the_events(make_rig, damage, by_old_release, delivery):
    """The events hold an earlier session too, whose values must not come back."""
    rig = make_rig(servers=0)
    bridge = rig.running(1500)
    rig.channel.new_session()
    rig.channel.send(1000)
    rig.catch_up()
    assert bridge.stop() == 0
    if by_old_release:
        drop_headers(rig)
    before = held(rig)
    assert rig.records(f"{TOM}.trade-cancels")
    damage(rig, *TABLES)
    bridge = rig.start(prelude=SMALL_WINDOWS).ready()
    assert held(rig) == before
    assert f"{rig.topic('symbols.latest')} has lost last values of channel 1" in bridge.log
    rig.channel.send(200)
    rig.judge()


@slow
@pytest.mark.parametrize("by_old_release", [False, True])
def test_last_values_whose_events_have_expired_come_from_a_refresh(make_rig, by_old_release):
    rig = make_rig()
    stopped(rig, by_old_release=by_old_release)
    empty(rig, "symbols")
    delete(rig, "symbols.latest")
    rig.start().ready()
    rig.catch_up()
    assert_latest(rig.records(), rig.exchange, TOM)
    assert "REFRESHED" in kinds([record["value"] for record in rig.records(f"{TOM}.feed-events")])
    rig.channel.send(100)
    rig.catch_up()
    assert all(record["value"]["symbol"] for record in rig.records(f"{TOM}.quotes"))


@slow
def test_last_values_that_came_from_a_refresh_come_from_another(make_rig):
    rig = make_rig(late_join="refresh")
    rig.channel.send(1000)
    stopped(rig, messages=20)
    delete(rig, "quotes.latest", "symbols.latest")
    rig.running(20)
    assert kinds(rig.judge(may_lose=True)).count("REFRESHED") == 2


@slow
def test_ingest_rebuilds_too(make_rig, tmp_path):
    rig, capture = make_rig(), tmp_path / "capture.pcap"
    assert command("simulate", "--config", rig.config, "--capture", capture, "--messages", 1000).returncode == 0
    assert command("ingest", capture, "--config", rig.config).returncode == 0
    before = held(rig)
    delete(rig, *TABLES)
    assert "has lost last values" in command("ingest", capture, "--config", rig.config).stderr
    assert held(rig) == before
    rig.verify()


@slow
def test_last_values_that_nothing_can_bring_back_are_reported(make_rig):
    rig = make_rig()
    stopped(rig)
    empty(rig, "trades")
    delete(rig, "trades.latest")
    rig.start().ready().logged("No refresh can be had", timeout_s=10)


@slow
@pytest.mark.parametrize("damage", [delete, make_again, empty])
def test_running_instances_rebuild_a_topic_that_they_are_not_writing_to(make_rig, damage, delivery):
    rig = make_rig({TOM: [1, 2]})
    rig.running()
    rig.start().ready()
    wait_until(lambda: len(set(rig.owners())) == 2, "each instance to have a channel")
    before = held(rig)
    damage(rig, "symbols.latest")
    wait_until(lambda: any("rebuilt" in log.read_text() for log in rig.directory.glob("bridge-*.log")), "a rebuild", 40)
    wait_until(lambda: held(rig) == before, "the last values", 40)
    rig.exchange.send(100)
    rig.judge()


@slow
@pytest.mark.parametrize("by_old_release", [False, True])
def test_a_rebuild_that_is_killed_is_finished_by_the_next_owner(make_rig, by_old_release, delivery):
    rig = make_rig()
    stopped(rig, by_old_release=by_old_release)
    before = held(rig)
    delete(rig, "symbols.latest")
    rig.mapping["kafka"]["max_transaction_records"] = 3
    assert rig.start(prelude=KILL_IN_REBUILD).process.wait(60) == -9
    assert len(rig.records(f"{TOM}.symbols.latest")) == 3
    rig.start().ready()
    assert held(rig) == before


@slow
@pytest.mark.parametrize("by_old_release", [False, True])
def test_a_table_that_is_rightly_empty_is_not_rebuilt(make_rig, by_old_release):
    rig = make_rig({OPTIONS: [1]})
    stopped(rig, by_old_release=by_old_release, messages=5)
    assert rig.records(f"{OPTIONS}.strategies.latest") == []
    bridge = rig.running()
    assert "REFRESHED" not in kinds(rig.judge())
    assert "has lost" not in bridge.log
