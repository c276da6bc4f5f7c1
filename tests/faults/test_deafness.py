"""Each instance hears the lines on an interface of its own, one end of a veth pair, and its cable can be cut."""

import select
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import pytest

from bridge.config import parse_config
from bridge.devkafka import Cluster
from bridge.live.multicast import join
from bridge.simulator.sockets import multicast_sender
from tests.faults.rig import QUICK, TOM, Rig, kinds
from tests.support.interfaces import veth
from tests.support.service import Bridge, wait_until

pytestmark = pytest.mark.timeout(300)

INTERFACES = {"miax-one": "10.78.1.2", "miax-two": "10.78.2.2"}


@contextmanager
def cables(rig: Rig, only: int = 0) -> Iterator[set[str]]:
    """The simulator sends on loopback. This repeats every line on each interface that is in the set.

    With `only`, the other channels are repeated whatever is in it.
    """
    plugged, stopping = set(INTERFACES), threading.Event()
    groups = {group: one.channel for one in parse_config(rig.mapping).feeds[TOM].channels for group in (one.a, one.b)}

    def repeat() -> None:
        while not stopping.is_set():
            for source in select.select(sources, [], [], 0.1)[0]:
                datagram = source.recv(65535)
                for name in tuple(plugged if only in (0, groups[sources[source]]) else INTERFACES):
                    senders[name].sendto(datagram, sources[source])

    with ExitStack() as cleanup:
        for name, address in INTERFACES.items():
            cleanup.enter_context(veth(name, address))
        sources = {cleanup.enter_context(join(group, "lo", 1 << 22)): group for group in groups}
        senders = {name: cleanup.enter_context(multicast_sender(name, ttl=0)) for name in INTERFACES}
        thread = threading.Thread(target=repeat)
        thread.start()
        cleanup.callback(thread.join)
        cleanup.callback(stopping.set)
        yield plugged


def start_both(rig: Rig, *, journal: bool = False) -> list[Bridge]:
    bridges = []
    for name in INTERFACES:
        rig.mapping["feeds"][TOM]["interface"] = name
        bridges.append(rig.start(journal=name * journal).ready())
    wait_until(lambda: set(rig.owners()) == {one.process.pid for one in bridges}, "the channels to be shared")
    return bridges


@pytest.mark.parametrize("journal", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["plain", "journal"])
def test_the_peer_carries_the_channels_of_an_owner_whose_lines_are_cut(make_rig, journal):
    """It is printed how long that takes, with default settings."""
    rig = make_rig({TOM: [1, 2, 3, 4]}, None, {})
    with cables(rig) as plugged:
        deaf, peer = start_both(rig, journal=journal)
        rig.exchange.play(rate=100)
        rig.flowing()
        plugged.remove("miax-one")
        cut_s = time.monotonic()
        rig.flowing(by=lambda pid: pid == peer.process.pid)
        print(f"The peer carried every channel {time.monotonic() - cut_s:.1f} s after the cut.")
        assert "it does not hear channels 1, 2, 3, 4" in deaf.get("/readyz")[1]
        plugged.add("miax-one")
        deaf.logged("it has only just become fit again")
        assert not deaf.metric("channel_owned")
        wait_until(lambda: deaf.process.pid in rig.owners(), "it to take part again")
        rig.judge()


@pytest.mark.slow
def test_nothing_moves_while_the_market_is_closed_or_both_are_deaf(make_rig):
    rig = make_rig({TOM: [1, 2, 3, 4]})
    with cables(rig) as plugged:
        bridges = start_both(rig)
        rig.exchange.send(100)
        rig.catch_up()
        owners, rig.history = rig.owners(), []
        plugged.clear()
        time.sleep(12)
        plugged.update(INTERFACES)
        time.sleep(6)
        assert rig.owners() == owners
        assert len({(checkpoint["channel"], checkpoint["owner"]) for _, checkpoint in rig.history}) == 4
        assert not any("giving way" in bridge.log for bridge in bridges)
        assert kinds(rig.judge()) == ["SESSION_STARTED"]


@pytest.mark.slow
def test_an_owner_that_was_deaf_to_one_channel_while_kafka_was_away_yields_to_its_peer(make_rig):
    with Cluster() as cluster:
        settings = QUICK | {"transaction_timeout_ms": 2000}
        rig = make_rig({TOM: [1, 2, 3, 4]}, None, settings, kafka=cluster.bootstrap_servers, servers=0)
        with cables(rig, only=1) as plugged:
            bridges = dict(zip(INTERFACES, start_both(rig, journal=True), strict=True))
            rig.exchange.play(rate=50)
            rig.flowing()
            (name,) = (name for name, bridge in bridges.items() if bridge.process.pid == rig.owner())
            cluster.nodes[0].kill()
            plugged.remove(name)
            time.sleep(6)
            plugged.add(name)
            cluster.nodes[0].start()
            rig.flowing()
            assert kinds(rig.judge()) == ["SESSION_STARTED"]
