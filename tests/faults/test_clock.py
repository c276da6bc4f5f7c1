"""The bridge's wall clock is set while it runs. No wait may depend on that clock."""

import time

import pytest

from bridge.devkafka import Cluster
from tests.faults.rig import QUICK, declared, kinds
from tests.support.clock import SettableClock
from tests.support.service import wait_until

HOUR_S = 3600
# The first consumer's `commit` returns only once a file exists, like one whose thread sleeps by wall time.
# The short poll interval has it drop out of the group meanwhile, as one that is really asleep does.
STUCK_COMMIT = """
import itertools, os, sys, time
from bridge.kafka import clients

class Consumer(clients.Consumer):
    commits, was_stuck = itertools.count(), False

    def __init__(self, settings):
        self.is_member = "max.poll.interval.ms" in settings
        if self.is_member:
            settings["max.poll.interval.ms"] = 3000
        super().__init__(settings)

    def commit(self, **options):
        if self.is_member and next(self.commits) == 0:
            self.was_stuck = True
            print("the commit is stuck", file=sys.stderr, flush=True)
            while not os.path.exists({wake!r}):
                time.sleep(0.05)
        return super().commit(**options)

    def close(self):
        super().close()
        if self.was_stuck:
            print("the stuck consumer has closed", file=sys.stderr, flush=True)

clients.Consumer = Consumer
"""


@pytest.fixture
def clock(tmp_path) -> SettableClock:
    return SettableClock(tmp_path)


@pytest.mark.parametrize("session_ms", [6000, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.long
def test_a_failed_channel_starts_again_although_the_clock_was_set_back(make_rig, clock, session_ms, delivery):
    """With the longer session, the channel is asking its group to confirm it. With the shorter, it has been let go."""
    with Cluster() as cluster:
        settings = {"session_timeout_ms": session_ms, "transaction_timeout_ms": 2000}
        rig = make_rig(kafka=cluster.bootstrap_servers, settings=settings)
        bridge = rig.start(program=clock.program).ready()
        rig.exchange.play(rate=200)
        rig.flowing()
        cluster.nodes[0].kill()
        wait_until(lambda: bridge.metric("channel_state", state="LIVE") == 0, "the channel to notice")
        time.sleep(1.5)
        clock.set(ahead_s=-HOUR_S)
        cluster.nodes[0].start()
        rig.flowing(timeout_s=90)
        clock.set(ahead_s=0)
        assert "GAP_FILLED" in kinds(rig.judge())


def test_a_group_consumer_that_is_stuck_when_the_clock_is_set_back_is_replaced(make_rig, clock, tmp_path):
    rig, wake = make_rig(), tmp_path / "wake"
    bridge = rig.start(prelude=STUCK_COMMIT.format(wake=str(wake)), program=clock.program)
    bridge.logged("the commit is stuck")
    clock.set(ahead_s=-HOUR_S)
    rig.exchange.play(rate=200)
    rig.flowing(timeout_s=45)
    clock.set(ahead_s=0)
    handovers = bridge.log.count("no longer the owner")
    wake.touch()
    bridge.logged("the stuck consumer has closed")
    assert declared(rig.judge()) == []
    assert bridge.log.count("no longer the owner") == handovers, "the abandoned consumer should have no say"


def test_a_running_channel_keeps_its_owner_and_its_lines_when_the_clock_is_set_back(make_rig, clock):
    """With no retransmission server, a restart of the channel would be a loss."""
    rig = make_rig(servers=0)
    bridge = rig.start(program=clock.program).ready()
    rig.exchange.play(rate=200)
    rig.flowing()
    owner = rig.owner()
    clock.set(ahead_s=-HOUR_S)
    bridge.logged("clock was set by -3600 s", timeout_s=20)
    rig.exchange.pause()
    time.sleep(2 * QUICK["session_timeout_ms"] / 1000)
    commits = bridge.metric("commits_total")
    wait_until(lambda: bridge.metric("commits_total") > commits + 1, "a quiet channel's checkpoints", 20)
    assert len(rig.admin.describe_consumer_groups([rig.group])[rig.group].result().members) == 1
    rig.exchange.play(rate=200)
    rig.flowing(timeout_s=20)
    clock.set(ahead_s=0)
    assert declared(rig.judge()) == []
    assert (rig.owner(), bridge.metric("commit_failures_total")) == (owner, 0)


def test_no_commit_hangs_when_the_clock_is_set_back_under_quiet_channels(make_rig, clock, delivery):
    """A producer's timers stop with the step. Whether a commit needs one is a race, so there are several of each."""
    rig = make_rig({"options-ais": [1, 2, 3, 4]}, servers=0)
    bridge = rig.start(program=clock.program).ready()
    for step in range(1, 5):
        clock.set(ahead_s=-step * HOUR_S)
        time.sleep(0.6)
        rig.exchange.send(50)
        wait_until(lambda: all(rig.at(one)["sequence"] == one.counts.sent for one in rig.exchange), "the messages", 30)
    clock.set(ahead_s=0)
    assert declared(rig.judge()) == []
    assert bridge.metric("commit_failures_total") == 0


def test_a_short_outage_of_the_servers_loses_nothing_when_the_clock_is_set_forward(make_rig, clock, delivery):
    rig = make_rig()
    bridge = rig.start(program=clock.program).ready()
    rig.exchange.send(300)
    rig.catch_up()
    rig.channel.set_servers(up=False)
    rig.channel.drop_next(5)
    rig.channel.play(rate=200)
    bridge.logged("retransmission failed")
    clock.set(ahead_s=60)
    time.sleep(1)
    rig.channel.set_servers(up=True)
    events = rig.judge(may_lose=True)
    assert declared(events) == []
    assert "GAP_FILLED" in kinds(events)


@pytest.mark.parametrize(("ahead_s", "words"), [(-HOUR_S, "s behind"), (60, "s ahead of")])
def test_a_clock_that_is_far_from_the_exchanges_is_reported(make_rig, clock, ahead_s, words):
    rig = make_rig()
    bridge = rig.start(program=clock.program).ready()
    rig.exchange.play(rate=200)
    rig.flowing()
    assert "System Time" not in bridge.log
    clock.set(ahead_s=ahead_s)
    bridge.logged("the exchange's System Time", timeout_s=20)
    assert words in bridge.log
    wait_until(lambda: abs(bridge.metric("clock_ahead_seconds") - ahead_s) < 3, "the metric", 20)
