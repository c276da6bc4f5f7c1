"""Last values fetched in place of history."""

import warnings

import pytest

from bridge.client import Client, LossWarning
from bridge.feeds import FEEDS
from tests.client.stage import folded, values_of
from tests.faults.rig import EMERALD, OPTIONS, TOM, Rig, declared, kinds
from tests.support.exchange import EACH_FAMILY
from tests.support.service import last_values, wait_until

EVERY_FEED = {feed: [1] for feed in EACH_FAMILY}


def assert_refreshed(rig: Rig, first: int, last: int) -> None:
    """Every kind that each feed offers brought a value from that range, and only to `.latest` and `refreshes`."""
    refreshed = [record for record in rig.judged if record["value"] and record["value"].get("source") == "REFRESH"]
    kept = [record["value"] for record in refreshed if record["topic"].endswith(".refreshes")]
    refreshed = [record for record in refreshed if not record["topic"].endswith(".refreshes")]
    assert {record["topic"] for record in refreshed if first <= record["value"]["sequence"] <= last} == {
        f"{rig.prefix}.{feed}.{name}.latest" for feed in rig.feeds for name in FEEDS[feed].refresh_kinds.values()
    }
    assert all(record["topic"].endswith(".latest") for record in refreshed)
    assert all(record["value"]["event_time_ns"] is None for record in refreshed)
    assert {repr(record["value"]) for record in refreshed} <= set(map(repr, kept))


def lose_and_refresh(rig: Rig) -> None:
    rig.channel.set_servers(up=False)
    rig.channel.a.up = rig.channel.b.up = False
    rig.channel.send(500)
    rig.channel.a.up = rig.channel.b.up = True
    wait_until(lambda: rig.at()["refresh_due"], "the loss")
    rig.channel.set_servers(up=True)
    rig.catch_up()
    rig.channel.send(20)
    rig.catch_up()


def test_a_late_join_refreshes_every_kind_on_every_feed(make_rig, delivery):
    rig = make_rig({OPTIONS: [1]} | EVERY_FEED, late_join="refresh")
    rig.exchange.send(1000)
    rig.start().ready()
    rig.catch_up()
    rig.exchange.send(300)
    events = rig.judge(may_lose=True)
    assert kinds(events) == ["SESSION_STARTED", "HISTORY_SKIPPED", "REFRESHED"]
    assert declared(events) == [(1, 1000)]
    assert_refreshed(rig, 1, 1000)
    assert all(value["osi_symbol"] for value in rig.values("simple-liquidity-events"))


def test_a_declared_loss_is_followed_by_a_refresh_even_across_a_kill(make_rig, delivery):
    rig = make_rig(EVERY_FEED, recovery_timeout_ms=1000)
    bridge = rig.running(10)
    for channel in rig.exchange:
        channel.set_servers(up=False)
        channel.a.up = channel.b.up = False
        channel.send(1000)
        channel.start_test()  # So that a system state is lost too.
        channel.end_test()
        channel.a.up = channel.b.up = True
    wait_until(lambda: all(rig.at(channel)["refresh_due"] for channel in rig.exchange), "the losses")
    bridge.kill()
    for channel in rig.exchange:
        channel.set_servers(up=True)
    rig.start().ready()
    events = rig.judge(may_lose=True)
    assert kinds(events) == ["SESSION_STARTED", "GAP_LOST", "REFRESHED"]
    assert declared(events) == [(11, rig.channel.counts.sent)]
    assert_refreshed(rig, 11, 1100)


def test_a_stream_resumed_from_a_snapshot_adds_up_to_a_new_snapshot(make_rig):
    rig = make_rig(recovery_timeout_ms=1000)
    rig.running(10)
    client = Client.from_config(rig.config)
    before = client.snapshot(TOM, channels=[1])
    lose_and_refresh(rig)
    after = values_of(client.snapshot(TOM, channels=[1]))
    assert any(value["source"] == "REFRESH" for value in after.values())
    with warnings.catch_warnings(action="error", category=LossWarning):
        assert folded(values_of(before), client.read(TOM, resume=before.token, end="now")) == after


@pytest.mark.slow
def test_the_bridge_runs_without_refreshes_where_it_may_not_create_the_topic(make_rig):
    rig = make_rig(recovery_timeout_ms=1000)
    rig.start().ready().stop()
    rig.admin.delete_topics([rig.topic("refreshes")])[rig.topic("refreshes")].result(30)
    wait_until(lambda: rig.topic("refreshes") not in rig.admin.list_topics(timeout=30).topics, "the deletion")
    rig.mapping["topics"]["create"] = False
    rig.running(10).logged(f"running without {rig.topic('refreshes')}")
    client = Client.from_config(rig.config)
    before = client.snapshot(TOM, channels=[1])
    lose_and_refresh(rig)
    with pytest.warns(LossWarning, match="refreshes is missing"):
        held = folded(values_of(before), client.read(TOM, resume=before.token, end="now"))
    assert held == values_of(client.snapshot(TOM, channels=[1]))
    rig.judge(may_lose=True)
    assert rig.topic("refreshes") not in rig.admin.list_topics(timeout=30).topics


@pytest.mark.slow
@pytest.mark.parametrize("may_create", [True, False])
def test_refreshes_that_is_deleted_under_a_running_bridge_is_made_again_or_done_without(make_rig, may_create):
    rig = make_rig(recovery_timeout_ms=1000)
    rig.start().ready().stop()
    rig.mapping["topics"]["create"] = may_create
    bridge = rig.running(10)
    rig.admin.delete_topics([rig.topic("refreshes")])[rig.topic("refreshes")].result(30)
    bridge.logged(f"topic {rig.topic('refreshes')} was deleted", timeout_s=30)
    rig.channel.send(10)
    rig.catch_up()
    lose_and_refresh(rig)
    assert "REFRESHED" in kinds(rig.judge(may_lose=True))
    assert any(record["topic"] == rig.topic("refreshes") for record in rig.records()) is may_create
    assert (f"running without {rig.topic('refreshes')}" in bridge.log) is not may_create


@pytest.mark.slow
def test_a_refresh_under_live_traffic_never_replaces_a_newer_value(make_rig, delivery):
    rig = make_rig(recovery_timeout_ms=1000)
    rig.running()
    rig.channel.set_servers(up=False)
    rig.channel.drop_next(300)
    rig.exchange.play(rate=500)
    wait_until(lambda: rig.at()["refresh_due"], "the loss")
    rig.channel.set_servers(up=True, stall_after=10)
    wait_until(lambda: rig.channel.primary.refreshes + rig.channel.backup.refreshes > 1, "a stalled refresh")
    rig.flowing()
    rig.exchange.pause()
    rig.channel.set_servers(stall_after=None)
    events = rig.judge(may_lose=True)
    assert declared(events) == [(301, 600)]
    assert "REFRESHED" in kinds(events)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("feed", "events", "symbol"),
    [(TOM, "quotes", "symbol"), *((feed, "simple-liquidity-events", "osi_symbol") for feed in (OPTIONS, EMERALD))],
    ids=[TOM, OPTIONS, EMERALD],
)
def test_a_refresh_during_a_test_session_keeps_the_test_out_of_production(make_rig, feed, events, symbol):
    rig = make_rig({feed: [1]}, late_join="refresh")
    rig.channel.send(500)
    rig.channel.start_test()
    began = rig.channel.counts.sent
    rig.channel.send(100)
    rig.start().ready()
    rig.catch_up()
    rig.channel.send(100)
    rig.catch_up()
    held = last_values(rig.records())
    assert held[rig.topic("system-state.latest"), "1"]["status"] == "START_OF_TEST_SESSION"
    assert max(value["sequence"] for value in held.values()) == began
    rig.channel.end_test()
    rig.catch_up()
    rig.channel.send(500)
    assert declared(rig.judge(may_lose=True)) == [(1, began + 100)]
    tested = [value[symbol] for value in rig.values("test-session") if symbol in value]
    assert tested
    assert all(tested)
    assert min(value["sequence"] for value in rig.values(events)) > began + 200
    assert all(value[symbol] and value[symbol] not in tested for value in rig.values(events))
