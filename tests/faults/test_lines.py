"""Dead lines, and retransmission servers that are down or grudging."""

import pytest

from tests.faults.rig import EMERALD, OPTIONS, declared, kinds, ranges
from tests.support.service import wait_until


def test_one_dead_line_needs_no_fill_and_two_need_one(make_rig, delivery):
    rig = make_rig({OPTIONS: [1]})
    bridge, channel = rig.running(), rig.channel
    for line in (channel.a, channel.b):
        line.up = False
        channel.send(200)
        rig.catch_up()
        line.up = True
    channel.a.up = channel.b.up = False
    channel.set_servers(up=False)  # Otherwise they would be asked, as test_sources.py shows.
    channel.send(400)
    wait_until(lambda: rig.at()["state"] == "SILENT", "the silence to show")
    assert rig.at()["sequence"] == 700
    channel.a.up = channel.b.up = True  # Only heartbeats show the hole.
    channel.set_servers(up=True)
    assert ranges(rig.judge(), "GAP_FILLED") == [(701, 1100)]
    sources = {value["sequence"]: value["source"] for value in rig.values("simple-liquidity-events")}
    for first, last, source in ((301, 500, "B"), (501, 700, "A"), (701, 1100, "GAP_FILL")):
        assert {sources[sequence] for sequence in sources if first <= sequence <= last} == {source}
    assert bridge.metric("commit_failures_total") == 0


@pytest.mark.parametrize(
    "fault",
    [
        {"up": False},
        *(
            pytest.param(one, marks=pytest.mark.slow)
            for one in ({"stall_after": 5}, {"cut_after": 0}, {"babble": "garbage"})
        ),
    ],
    ids=str,
)
def test_the_backup_fills_what_a_broken_primary_cannot(make_rig, fault, delivery):
    rig = make_rig({EMERALD: [1]}, stall_timeout_ms=1000)
    bridge, channel = rig.running(), rig.channel
    for knob, value in fault.items():
        setattr(channel.primary, knob, value)
    channel.drop_next(100)
    channel.send(200)
    assert ranges(rig.judge(), "GAP_FILLED") == [(301, 400)]
    if "stall_after" in fault:  # An answer that brought something is a success, so that server is asked again.
        assert channel.primary.fills > 1
    else:
        assert channel.backup.retransmitted >= 100
        wait_until(lambda: bridge.metric("requests_failed_total") >= 1, "the worker's next report")


@pytest.mark.slow
def test_fills_of_ten_messages_complete_a_channel_that_has_gone_quiet(make_rig):
    rig = make_rig()
    rig.running()
    rig.channel.set_servers(max_messages=10)
    rig.channel.drop_next(500)
    rig.channel.send(500)
    filled = ranges(rig.judge(), "GAP_FILLED")
    assert [sequence for first, last in filled for sequence in range(first, last + 1)] == list(range(301, 801))
    assert rig.channel.primary.fills + rig.channel.backup.fills >= 50


@pytest.mark.slow
def test_any_number_of_separate_gaps_is_filled(make_rig):
    rig = make_rig(settings={"commit_interval_ms": 10})
    rig.running()
    for index in range(120):
        rig.channel.primary.up, rig.channel.backup.up = index % 2 == 0, index % 2 == 1  # Each needs a second try.
        rig.channel.drop_next(3)
        rig.channel.send(10)
        wait_until(lambda: rig.at()["sequence"] == rig.channel.counts.sent, "the fill")
    assert ranges(rig.judge(), "GAP_FILLED") == [(first, first + 2) for first in range(301, 1501, 10)]


@pytest.mark.slow
def test_with_no_server_what_a_restart_missed_is_declared(make_rig, delivery):
    rig = make_rig(servers=0)
    rig.running().kill()
    rig.channel.send_raw([b"?"] * 200)  # They hold no last value, which nothing could repair.
    rig.running()
    events = rig.judge(may_lose=True)
    assert kinds(events) == ["SESSION_STARTED", "GAP_LOST"]
    assert declared(events) == [(301, 500)]
