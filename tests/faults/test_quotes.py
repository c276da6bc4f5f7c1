"""A one-sided quote comes out whole after a restart, a failover and a refresh. `Rig.judge` compares both sides."""

import pytest

from bridge.client import Client
from tests.client.stage import values_of
from tests.faults.rig import declared
from tests.support.exchange import QUOTE_FEEDS, lossy
from tests.support.service import last_values, wait_until

FEEDS = {feed: [1] for feed in QUOTE_FEEDS}


@pytest.mark.long
def test_through_a_kill_and_a_failover(make_rig, delivery):
    rig = make_rig(FEEDS, lossy(0.03, test_every=1500))
    first = rig.running()
    rig.exchange.play(rate=300)
    rig.flowing()
    first.kill()
    second = rig.start()
    rig.flowing(by=second.process.pid.__eq__)
    third = rig.start().ready()
    second.kill()
    rig.flowing(by=third.process.pid.__eq__)
    rig.judge()
    assert {value["updated"] for value in rig.values("quotes")} == {"BID", "OFFER", "BOTH"}


@pytest.mark.long
def test_through_a_refresh_that_comes_after_live_messages(make_rig, delivery):
    rig = make_rig(FEEDS, recovery_timeout_ms=1000)
    rig.running()
    client = Client.from_config(rig.config)
    snapshot = client.snapshot(*FEEDS, channels=[1])
    for channel in rig.exchange:
        channel.set_servers(up=False)
        channel.drop_next(600)
        channel.send(600)
    rig.exchange.send(10)
    wait_until(lambda: all(rig.at(channel)["refresh_due"] for channel in rig.exchange), "the losses")
    rig.exchange.send(30)  # These carry stale sides over.
    wait_until(lambda: all(rig.at(one)["sequence"] == one.counts.sent for one in rig.exchange), "the live messages")
    for channel in rig.exchange:
        channel.set_servers(up=True)
    assert declared(rig.judge(may_lose=True)) == [(301, 900)]
    mended = [value for (topic, _), value in last_values(rig.judged).items() if topic.endswith(".quotes.latest")]
    assert any(value["source"] == "REFRESH" and value["sequence"] > 900 for value in mended)
    list(snapshot.follow(end="now"))
    for taken in snapshot, client.snapshot(*FEEDS, channels=[1], at="2200-01-01"):
        assert values_of(taken) == values_of(client.snapshot(*FEEDS, channels=[1]))
