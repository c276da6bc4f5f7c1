"""Line A's interface is deleted and made again. It is one end of a veth pair, which leads nowhere else."""

import socket
import threading
from contextlib import contextmanager, suppress

import pytest

from bridge.config import parse_config
from bridge.errors import BridgeError
from bridge.live.multicast import join
from bridge.simulator.sockets import multicast_sender
from tests.faults.rig import TOM, kinds
from tests.support.interfaces import ip, making, veth
from tests.support.service import wait_until

NAME, ADDRESS = "miax-a", "10.78.0.2"
DELETE = f"link delete {NAME}"


@pytest.fixture(autouse=True)
def interface():
    with veth(NAME, ADDRESS):
        yield


@contextmanager
def relay(rig):
    """The simulator sends on loopback. This repeats line A on the interface, whenever that exists."""
    group, stopping = parse_config(rig.mapping).feeds[TOM].channels[0].a, threading.Event()

    def repeat():
        while not stopping.is_set():
            with suppress(OSError, BridgeError):
                datagram = source.recv(65535)
                with multicast_sender(NAME, ttl=0) as sender:
                    sender.sendto(datagram, group)

    with join(group, "lo", 1 << 20) as source:
        source.settimeout(0.1)
        thread = threading.Thread(target=repeat)
        thread.start()
        try:
            yield
        finally:
            stopping.set()
            thread.join()


def is_member():
    return "239.255." in ip(f"maddress show dev {NAME}")


def hears_a(bridge):
    """More datagrams than can have been waiting, or missing from the last report."""
    before = bridge.metric("line_datagrams_total", line="A")
    wait_until(lambda: bridge.metric("line_datagrams_total", line="A") > before + 10, "line A to be heard", 20)


def joins_again(bridge, *commands):
    joins = bridge.log.count("line A joined")
    ip(*commands)
    wait_until(is_member, "line A to be joined again", 20)
    wait_until(lambda: bridge.log.count("line A joined") > joins, "the log to say so", 20)
    hears_a(bridge)


@pytest.mark.parametrize("given_as", [NAME, pytest.param(ADDRESS, marks=pytest.mark.slow)])
def test_an_interface_that_is_made_again_is_joined_again(make_rig, given_as):
    rig = make_rig(interface={"a": given_as, "b": "lo"}, servers=0)
    with relay(rig):
        bridge = rig.running()
        rig.channel.play(200)
        joins_again(bridge, DELETE, *making(NAME, ADDRESS, index=socket.if_nametoindex(NAME)))
        ip(DELETE)
        bridge.logged(f"the interface {given_as} is gone", 20)
        rig.flowing()
        joins_again(bridge, *making(NAME, ADDRESS))
        assert kinds(rig.judge()) == ["SESSION_STARTED"]
    assert bridge.metric("commit_failures_total") == 0


@pytest.mark.slow
def test_a_channel_that_starts_without_one_interface_runs_on_the_other(make_rig):
    rig = make_rig(interface={"a": NAME, "b": "lo"})
    with relay(rig):
        owner = rig.running()
        standby = rig.start().ready()
        rig.channel.play(200)
        ip(DELETE)
        heir, other = (standby, owner) if rig.owner() == owner.process.pid else (owner, standby)
        other.stop()
        rig.flowing(by=lambda pid: pid == heir.process.pid, timeout_s=30)
        joins_again(heir, *making(NAME, ADDRESS))
        rig.judge()


@pytest.mark.slow
def test_the_socket_never_runs_out_of_memberships(make_rig):
    """Linux allows a socket 20, and counts those of interfaces that are gone."""
    rig = make_rig(interface={"a": NAME, "b": "lo"})
    bridge = rig.running()
    for _ in range(22):
        ip(DELETE, *making(NAME, ADDRESS))
        wait_until(is_member, "line A to be joined again", 20)
    with relay(rig):
        rig.channel.play(200)
        hears_a(bridge)
