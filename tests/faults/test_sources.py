"""Lines and servers that lag, are dead, or belong to another channel."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

import pytest

from bridge.simulator.channel import Scenario
from bridge.simulator.connection import Connection
from bridge.simulator.line import Conditions
from tests.faults.rig import TOM, Rig, declared, kinds
from tests.support.service import assert_carried, wait_until

slow = pytest.mark.slow


def wired_to_neighbour(rig: Rig) -> tuple[dict, dict]:
    """The settings of channel 1, which is now the bridge's only one, and those of channel 2."""
    channels = rig.mapping["feeds"][TOM]["channels"]
    return channels[0], channels.pop()


def judge_first_channel(rig: Rig) -> list[dict]:
    rig.exchange.pause()
    rig.catch_up(rig.channel)
    events = assert_carried(rig.records(), TOM, 1, rig.channel.sessions)
    rig.verify()
    return events


@pytest.mark.parametrize("lag_s", [4, pytest.param(60, marks=slow)])
def test_a_line_that_lags_from_the_start_makes_no_second_session(make_rig, lag_s):
    rig = make_rig(scenario=Scenario(b=Conditions(delay_ms=lag_s * 1000)))
    bridge = rig.start().ready()
    rig.channel.play(rate=200)
    rig.flowing()
    wait_until(lambda: bridge.metric("line_datagrams_total", line="B") > 200, "line B", lag_s + 60)
    assert kinds(rig.judge()) == ["SESSION_STARTED"]


def test_another_channels_backup_is_set_aside_while_the_primary_is_down(make_rig):
    rig = make_rig({TOM: [1, 2]})
    own, other = wired_to_neighbour(rig)
    own["retransmission"][1] = other["retransmission"][1]
    bridge = rig.start().ready()
    rig.exchange.send(300)
    rig.catch_up(rig.channel)
    rig.channel.primary.up = False
    rig.channel.drop_next(5)
    rig.exchange.play(rate=100)
    wait_until(lambda: rig.exchange.channel(TOM, 2).backup.fills, "a request to the wrong server")
    time.sleep(3)
    rig.channel.primary.up = True
    assert kinds(judge_first_channel(rig)) == ["SESSION_STARTED", "GAP_FILLED"]
    assert "backup" in bridge.log
    assert "set aside" in bridge.log


@pytest.mark.parametrize(
    "since", ["midday", pytest.param("the start", marks=slow), pytest.param("joining", marks=slow)]
)
def test_a_line_that_carries_a_faster_channel_is_set_aside(make_rig, since):
    rig = make_rig({TOM: [1, 2]})
    own, other = wired_to_neighbour(rig)
    own["b"], neighbour = other["b"], rig.exchange.channel(TOM, 2)
    neighbour.b.up = since != "midday"
    if since == "joining":
        rig.channel.send(1000)
        neighbour.send(1100)
    bridge = rig.start().ready()
    neighbour.play(rate=220)
    rig.channel.play(rate=200)
    rig.flowing(rig.channel)
    neighbour.send(20)
    neighbour.b.up = True
    wait_until(lambda: bridge.metric("line_datagrams_total", line="B") > 200, "line B")
    assert declared(judge_first_channel(rig)) == []
    assert "set aside" in bridge.log


def test_with_both_lines_dead_the_server_brings_the_session_to_its_end(make_rig):
    rig = make_rig()
    rig.running()
    rig.channel.a.up = rig.channel.b.up = False
    logins, since_s = rig.channel.primary.logins, time.monotonic()
    for _ in range(2):
        rig.channel.send(100)
        rig.catch_up(timeout_s=30)
    assert rig.channel.primary.logins - logins <= 2 + (time.monotonic() - since_s), "that is not a polite pace"
    assert declared(rig.judge()) == []


@contextmanager
def one_login_at_a_time(rig: Rig) -> Iterator[None]:
    """All of the exchange's servers refuse a login while any of them has one open."""
    servers, judge_login = (
        [one for channel in rig.exchange for one in (channel.primary, channel.backup)],
        Connection._judge_login,
    )

    def judge(connection: Connection, body: bytes, engines: int) -> bytes:
        return b"L" if any(server.logged_in for server in servers) else judge_login(connection, body, engines)

    with patch.object(Connection, "_judge_login", judge):
        yield


def test_channels_that_join_late_take_turns_at_one_login(make_rig):
    """The first channel to fetch is held for longer than the others' recovery timeout."""
    rig = make_rig({TOM: [1, 2, 3]}, recovery_timeout_ms=3000)
    rig.exchange.send(4000)
    with one_login_at_a_time(rig):
        for channel in rig.exchange:
            channel.set_servers(stall_after=10)
        rig.exchange.play(rate=20)
        rig.start().ready()
        for count in range(20, 100, 10):
            time.sleep(1)
            for channel in rig.exchange:
                channel.set_servers(stall_after=count)
        assert sum(channel.primary.refusals for channel in rig.exchange) > 2
        for channel in rig.exchange:
            channel.set_servers(stall_after=None)
        rig.judge()
