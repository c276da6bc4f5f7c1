"""Channels moving between instances and workers."""

import os
import signal
import time
from collections import Counter
from pathlib import Path

import pytest

from bridge.feeds import FEEDS
from bridge.kafka.ownership import token_of
from tests.faults.rig import EMERALD, OPTIONS, QUICK, TOM, Rig, kinds, ranges
from tests.support.service import Bridge, wait_until

DEAF_TO_THE_GROUP = """
from bridge.kafka.ownership import Ownership

join = Ownership.__init__
Ownership.__init__ = lambda self, kafka, names, acquired, _: join(self, kafka, names, acquired, lambda *_: None)
"""


def is_alive(pid: int) -> bool:
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def freeze_in_a_transaction(rig: Rig, bridge: Bridge) -> None:
    def caught() -> bool:
        bridge.signal(signal.SIGSTOP)
        time.sleep(0.3)  # What it had sent arrives.
        feed = rig.channel.feed
        if len(rig.records(f"{feed}.quotes", committed=False)) > len(rig.records(f"{feed}.quotes")):
            return True
        bridge.signal(signal.SIGCONT)
        return False

    wait_until(caught, "an open transaction")


def test_a_frozen_owner_is_replaced_and_its_open_transaction_ended(make_rig):
    rig = make_rig(settings=QUICK | {"transaction_timeout_ms": 600_000, "commit_interval_ms": 500})
    frozen = rig.running()
    rig.exchange.play(rate=500)
    freeze_in_a_transaction(rig, frozen)
    heir = rig.start()
    rig.flowing(by=lambda pid: pid == heir.process.pid, timeout_s=60)
    frozen.signal(signal.SIGCONT)
    frozen.logged("no longer the owner")
    rig.flowing()
    assert heir.stop() == 0
    rig.flowing(by=lambda pid: pid == frozen.process.pid)
    assert "GAP_FILLED" in kinds(rig.judge())
    assert rig.aborted()


def test_a_thawed_owner_does_not_write_over_its_heir(make_rig, delivery):
    """At least once, nothing fences it, so it must notice by itself that it was away."""
    rig = make_rig()
    frozen = rig.running()
    frozen.signal(signal.SIGSTOP)
    rig.channel.send(50)  # These wait in its sockets.
    rig.channel.a.up = rig.channel.b.up = False
    rig.channel.send(1000)
    heir = rig.start().ready()
    rig.catch_up()
    frozen.signal(signal.SIGCONT)
    frozen.logged("no longer the owner")
    wait_until(lambda: frozen.metric("channel_owned") + heir.metric("channel_owned") == 1, "one owner")
    assert "GAP_FILLED" in kinds(rig.judge())
    sequences = [value["sequence"] for value in rig.values("quotes")]
    assert sequences == sorted(set(sequences))


@pytest.mark.slow
def test_an_owner_frozen_for_longer_than_the_recovery_timeout_loses_nothing(make_rig, delivery):
    settings = {"session_timeout_ms": 120_000, "transaction_timeout_ms": 120_000}
    rig = make_rig(settings=settings, recovery_timeout_ms=3000)
    bridge = rig.running()
    bridge.signal(signal.SIGSTOP)
    rig.channel.drop_next(20)
    rig.exchange.play(rate=50, count=600)
    rig.exchange.wait()
    bridge.signal(signal.SIGCONT)
    assert ranges(rig.judge(), "GAP_FILLED")[0] == (301, 320)
    assert bridge.metric("commit_failures_total") == 0


def test_an_owner_that_never_hears_of_its_heir_is_fenced_and_does_not_fence_back(make_rig):
    rig = make_rig(settings={"session_timeout_ms": 6000})
    zombie = rig.start(prelude=DEAF_TO_THE_GROUP).ready()
    rig.exchange.play(rate=500)
    rig.flowing()
    heir = rig.start().ready()  # The assignor gives a newcomer the first partitions.
    wait_until(lambda: heir.metric("messages_total") > 1000, "the heir to commit")
    rig.judge()
    assert "fenced" in zombie.log
    zombie.logged("does not confirm it")
    assert rig.owner() == heir.process.pid
    assert heir.metric("commit_failures_total") == 0


def test_a_rolling_restart_of_two_instances_aborts_and_repeats_nothing(make_rig, delivery):
    rig = make_rig({OPTIONS: [1, 2]}, settings={})
    bridges = [rig.running(), rig.start().ready()]
    rig.exchange.play(rate=300)
    for _ in range(2):
        rig.flowing()
        assert bridges.pop(0).stop() == 0
        rig.flowing(by=lambda pid: pid == bridges[0].process.pid)
        bridges.append(rig.start().ready())
    rig.flowing()
    assert "GAP_FILLED" in kinds(rig.judge())
    assert rig.aborted() == rig.repeated() == 0


@pytest.mark.slow
def test_a_standby_is_ready_writes_nothing_and_takes_over(make_rig, delivery):
    rig = make_rig({EMERALD: [1]}, settings={})
    bridges = [rig.running(), rig.start().ready()]
    rig.exchange.play(rate=300)
    wait_until(lambda: sorted(bridge.metric("channel_owned") for bridge in bridges) == [0, 1], "one owner")
    standby, owner = sorted(bridges, key=lambda bridge: bridge.metric("channel_owned"))
    rig.flowing(by=lambda pid: pid == owner.process.pid)
    assert standby.get("/readyz")[0] == 200
    seen = len(rig.history)
    rig.flowing()
    assert {value["owner"] for _, value in rig.history[seen:]} == {rig.at()["owner"]}
    owner.kill()
    rig.flowing(by=lambda pid: pid == standby.process.pid)
    assert "GAP_FILLED" in kinds(rig.judge())


def test_workers_share_four_channels_evenly_and_a_killed_one_is_replaced(make_rig, delivery):
    rig = make_rig({TOM: [1, 2, 3, 4]})
    bridge = rig.running(workers=2)
    rig.exchange.play(rate=100)
    wait_until(lambda: list(Counter(rig.owners()).values()) == [2, 2], "two channels a worker")
    killed = rig.owner()
    os.kill(killed, signal.SIGKILL)
    bridge.logged("ended with status -9; starting another")
    rig.flowing(by=lambda pid: pid != killed)
    wait_until(lambda: len(set(rig.owners())) == 2, "the new worker to take its share")
    assert bridge.ready().metric("worker_restarts_total") == 1
    rig.judge()
    workers = rig.owners()
    bridge.process.terminate()
    assert bridge.process.wait(30) == 0
    assert not any(map(is_alive, workers))


def test_a_frozen_worker_loses_its_channels_and_is_replaced(make_rig, delivery):
    rig = make_rig({TOM: [1, 2]})
    bridge = rig.start(2, "from bridge.live import supervisor; supervisor._HUNG_AFTER_S = 12").ready()
    rig.exchange.play(rate=200)
    rig.flowing()
    os.kill(frozen := rig.owner(), signal.SIGSTOP)
    rig.flowing(by=lambda pid: pid != frozen)
    bridge.logged("hung; starting another")
    assert not is_alive(frozen)
    bridge.ready()
    rig.judge()


def test_the_workers_of_a_killed_supervisor_stop(make_rig, delivery):
    rig = make_rig({TOM: [1, 2]})
    bridge = rig.running(workers=2)
    rig.exchange.play(rate=200)
    wait_until(lambda: len(set(rig.owners())) == 2, "both workers to commit")
    workers = rig.owners()
    bridge.process.kill()
    wait_until(lambda: not any(map(is_alive, workers)), "the orphans to stop")
    heir = rig.start()
    rig.flowing(by=lambda pid: pid == heir.process.pid)
    assert "GAP_FILLED" in kinds(rig.judge())
    assert rig.aborted() == rig.repeated() == 0


@pytest.mark.slow
def test_a_channel_that_waits_for_a_stalled_server_holds_up_no_other(make_rig):
    rig = make_rig({OPTIONS: [1, 2]}, recovery_timeout_ms=120_000)
    rig.mapping["topics"]["partitions"] = 1
    bridge = rig.running()
    rig.channel.set_servers(stall_after=3)
    rig.channel.drop_next(50)
    rig.exchange.play(rate=300)
    wait_until(lambda: bridge.metric("recovery_stalled_seconds", channel=1) > 2, "the fill to stall")
    rig.flowing(rig.exchange.channel(OPTIONS, 2))
    assert rig.at()["sequence"] < 350
    assert rig.at()["state"] == "RECOVERING"
    rig.channel.set_servers(stall_after=None)
    rig.judge()


def test_every_channel_has_a_token_of_its_own_in_an_order_that_releases_share():
    for channels in {feed.channels for feed in FEEDS.values()} | {1, 19, 38}:
        assert sorted(token_of(one, channels) for one in range(1, channels + 1)) == list(range(channels))
    assert [token_of(one, 24) for one in (1, 2, 3, 4)] == [0, 19, 14, 9]
    assert [token_of(one, 12) for one in (1, 2, 3, 4)] == [0, 7, 2, 9]
