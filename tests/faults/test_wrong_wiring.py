"""What an operator is told when a running bridge is given the wrong addresses."""

import json

import pytest

from tests.faults.rig import EMERALD, OPTIONS, TOM
from tests.support.service import wait_until


def errors(bridge):
    return [line["message"] for line in map(json.loads, bridge.log.splitlines()) if line["level"] == "error"]


def page(bridge):
    return json.loads(bridge.get("/status.json")[1])["channels"]


@pytest.mark.parametrize(
    ("real", "configured"),
    [
        (TOM, OPTIONS),
        *(pytest.param(*pair, marks=pytest.mark.slow) for pair in ((OPTIONS, EMERALD), (EMERALD, OPTIONS))),
    ],
)
def test_a_wrong_feed_is_named_and_a_new_type_is_not(make_rig, real, configured):
    rig = make_rig({real: [1], configured: [2]}, servers=0)
    feeds = rig.mapping["feeds"]
    feeds[configured]["channels"].insert(0, feeds.pop(real)["channels"][0])
    bridge = rig.start().ready()
    rig.exchange.channel(configured, 2).send_raw([b"Z" + bytes(30)] * 10)
    rig.exchange.send(300)
    cause = f"the traffic looks like {real}, not {configured}"
    bridge.logged(cause, 20)
    wait_until(lambda: bridge.metric("channel_sequence") == 610, "both channels to be carried")
    assert [cause in error for error in errors(bridge)] == [True]
    assert [bridge.metric("channel_wrong_feed", channel=number) for number in (1, 2)] == [1, 0]
    assert [(one["health"] == "FAULT", one["wrong_feed"]) for one in page(bridge)] == [(True, cause), (False, "")]
