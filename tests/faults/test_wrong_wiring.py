"""What an operator is told when a running bridge is given the wrong addresses."""

import json

import pytest

from bridge.wire import mach
from tests.faults.rig import EMERALD, OPTIONS, TOM
from tests.support.service import command, wait_until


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


def with_a_foreign_line_b(make_rig, **settings):
    """The bridge is given only channel 1, with channel 2's line B."""
    rig = make_rig({TOM: [1, 2]}, **settings)
    one, two = rig.mapping["feeds"][TOM]["channels"]
    rig.mapping["feeds"][TOM]["channels"] = [one | {"b": two["b"]}]
    return rig


def test_a_line_that_is_set_aside_shows_everywhere(make_rig):
    rig = with_a_foreign_line_b(make_rig)
    bridge = rig.start().ready()
    rig.exchange.play(200)
    rig.flowing(rig.channel)
    sources = {"A": 0, "B": 1, "primary": 0, "backup": 0}
    wait_until(lambda: {name: bridge.metric("source_set_aside", source=name) for name in sources} == sources, "B", 20)
    (shown,) = page(bridge)
    assert (shown["health"], list(shown["set_aside"])) == ("DEGRADED", ["B"])
    assert f"line B is set aside: {shown['set_aside']['B']}" in errors(bridge)
    status = command("status", "--config", rig.config)
    assert (status.returncode, "SET ASIDE" in status.stdout) == (1, True), status.stdout + status.stderr
    assert f"{TOM} 1: line B is set aside: {shown['set_aside']['B']}" in status.stdout


@pytest.mark.slow
def test_two_lines_that_differ_with_no_server_show_as_stopped(make_rig):
    rig = with_a_foreign_line_b(make_rig, servers=0)
    bridge = rig.start().ready()
    rig.exchange.play(200)
    wait_until(lambda: bridge.metric("channel_stopped"), "the channel to stop", 20)
    assert [(one["state"], one["health"]) for one in page(bridge)] == [("STOPPED", "FAULT")]
    assert any("nothing is published" in error for error in errors(bridge))
    status = command("status", "--config", rig.config)
    assert (status.returncode, "STOPPED" in status.stdout, "nothing is published" in status.stdout) == (1, True, True)


@pytest.mark.slow
def test_a_line_that_matches_again_is_believed_again(make_rig):
    rig = make_rig()
    bridge, channel = rig.running(), rig.channel

    def send_other_bytes_on_b():
        channel.send(5)
        for sequence in range(channel.counts.sent - 4, channel.counts.sent + 1):
            channel.send_stray(mach.pack(mach.Packet(mach.MESSAGE, 1, sequence, b"foreign")), "b")
        return "line B is set aside" in bridge.log

    channel.b.up = False
    wait_until(send_other_bytes_on_b, "line B to be set aside", 20)
    channel.b.up = True
    channel.play(200)
    bridge.logged("line B is believed again", 20)
    wait_until(lambda: page(bridge)[0]["health"] == "OK", "the page to recover")
    assert bridge.metric("source_set_aside") == 0
    assert command("status", "--config", rig.config).returncode == 0
