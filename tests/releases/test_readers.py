"""A reader's place, kept by one release's client and taken up by the other's."""

from typing import Any

import pytest

from tests.faults.rig import OPTIONS, Rig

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
