"""A reader's place, kept by one release's client and taken up by the other's."""

from typing import Any

import pytest

from bridge.client import Client, LossWarning, Record
from tests.client.stage import folded, values_of
from tests.faults.rig import OPTIONS, TOM, Rig
from tests.faults.test_refresh import lose_and_refresh

CHANNELS = [1, 2]


def by_channel(items: list[list[Any]]) -> list[list[Any]]:
    """Order holds only within a channel, and the sort is stable."""
    return sorted(items, key=lambda item: item[0])


@pytest.fixture
def rig(make_rig, old) -> Rig:
    """Two channels on one partition, each with two sessions, and the earlier release still running."""
    rig = make_rig({OPTIONS: CHANNELS})
    rig.mapping["topics"]["partitions"] = 1
    rig.start(program=old.command).ready()
    rig.exchange.send(200)
    rig.catch_up()
    for channel in rig.exchange:
        channel.new_session()
    rig.exchange.send(300)
    rig.catch_up()
    return rig


@pytest.mark.parametrize("place", ["token", "group"])
def test_each_release_goes_on_from_where_the_other_stopped(rig, old, new, place):
    stream = {"config": str(rig.config), "feed": OPTIONS, "channels": CHANNELS}
    whole = old.ask("read", **stream)["items"]
    assert len(whole) >= 1000
    where, items = {"group": f"{rig.prefix}.readers"} if place == "group" else {}, []
    for side, count in ((old, 150), (new, 300), (old, 300), (new, None)):
        part = side.ask("read", count=count, **stream, **where)
        assert len(part["items"]) == (count or len(whole) - len(items))
        items += part["items"]
        where = where if place == "group" else {"resume": part["token"]}
    assert by_channel(items) == by_channel(whole)


def test_each_release_goes_on_from_the_others_snapshot(rig, old, new):
    stream = {"config": str(rig.config), "feed": OPTIONS}
    tokens = [side.ask("snapshot_token", **stream) for side in (old, new)]
    before = old.ask("read", **stream)["items"]
    rig.exchange.send(100)
    rig.catch_up()
    after = [item for item in old.ask("read", **stream)["items"] if item not in before]
    assert len(after) >= 200
    for side, token in zip((new, old), tokens, strict=True):
        assert by_channel(side.ask("read", resume=token, **stream)["items"]) == by_channel(after)


@pytest.mark.slow
def test_refreshes_by_either_release_reach_this_ones_readers_and_do_not_disturb_the_others(make_rig, old):
    rig = make_rig(recovery_timeout_ms=1000)
    bridge = rig.running(10)
    client, stream = Client.from_config(rig.config), {"config": str(rig.config), "feed": TOM, "channels": [1]}
    before, old_token = client.snapshot(TOM, channels=[1]), old.ask("snapshot_token", config=str(rig.config), feed=TOM)
    lose_and_refresh(rig)
    items = list(client.read(TOM, channels=[1], resume=old_token, end="now", refreshed=True))
    assert folded(values_of(before), items) == values_of(client.snapshot(TOM, channels=[1]))
    with client.read(TOM, resume=before.token, end="now") as cut:
        assert next(item for item in cut if isinstance(item, Record) and item.value["source"] == "REFRESH")
    whole, rest = (old.ask("read", resume=token, **stream)["items"] for token in (before.token, cut.token))
    assert whole == old.ask("read", resume=old_token, **stream)["items"]
    assert rest == whole[-20:]
    rig.verify(old.command)

    bridge.stop()
    rig.start(program=old.command).ready()
    lose_and_refresh(rig)
    with pytest.warns(LossWarning, match="was not written by the bridge"):
        held = folded(values_of(before), client.read(TOM, resume=before.token, end="now"))
    assert held == values_of(client.snapshot(TOM, channels=[1]))
    rig.judge(may_lose=True)
