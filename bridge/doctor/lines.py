"""Joining every line as the bridge would, and listening for a while."""

import selectors
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import groupby

from bridge.config import Address, Config
from bridge.doctor.finding import Finding, some
from bridge.errors import BridgeError, InputError
from bridge.feeds import FEEDS
from bridge.live import multicast
from bridge.wire import mach

_ENOUGH_DATAGRAMS = 2000  # Then it stops reading that line, to take little from a bridge on the same cores.


@dataclass
class Heard:
    feed: str
    channel: int
    line: str
    group: Address
    interface: str  # Its name, even if the configuration gives its address.
    error: str = ""  # Why it could not be joined.
    granted_bytes: int = 0
    datagrams: int = 0
    damaged: int = 0
    first: mach.Packet | None = None
    last: mach.Packet | None = None
    clock_ahead_s: float | None = None  # The least by which a System Time came after the second that it names.

    def __str__(self) -> str:
        return f"{self.feed} {self.channel}{self.line} ({self.group})"


def listen(config: Config, seconds: float) -> list[Heard]:
    """Lines on an interface that does not exist are left out."""
    heard = list(_lines(config))
    with ExitStack() as stack, selectors.DefaultSelector() as selector:
        for one in heard:
            asked_bytes = config.feeds[one.feed].receive_buffer_bytes
            try:
                sock = stack.enter_context(multicast.join(one.group, one.interface, asked_bytes))
            except (BridgeError, OSError) as error:
                one.error = str(error)
                continue
            one.granted_bytes = multicast.granted_bytes(sock)
            selector.register(sock, selectors.EVENT_READ, (sock, one))
        deadline_s = time.monotonic() + seconds
        while selector.get_map() and (left_s := deadline_s - time.monotonic()) > 0:
            for key, _ in selector.select(left_s):
                sock, one = key.data
                with suppress(BlockingIOError):
                    _note(one, sock.recv(65535))
                if one.datagrams >= _ENOUGH_DATAGRAMS:
                    selector.unregister(sock)
                    sock.close()
    return heard


def _lines(config: Config) -> Iterator[Heard]:
    for name, feed in config.feeds.items():
        for channel in feed.channels:
            for line, group, interface in (("A", channel.a, feed.interface.a), ("B", channel.b, feed.interface.b)):
                with suppress(InputError):
                    if group:
                        interface = socket.if_indextoname(multicast.interface_index(interface))
                        yield Heard(name, channel.channel, line, group, interface)


def _note(heard: Heard, datagram: bytes) -> None:
    packets, whole = mach.unpack(datagram)
    heard.datagrams += 1
    heard.damaged += not (whole and packets)
    system_time = FEEDS[heard.feed].message_of("system-time").type
    for packet in packets if whole else ():
        if packet.session:
            heard.first, heard.last = heard.first or packet, packet
        if packet.type == mach.MESSAGE and len(packet.message) >= 5 and packet.message[0] == system_time:
            ahead_s = time.time() - int.from_bytes(packet.message[1:5], "little")
            heard.clock_ahead_s = ahead_s if heard.clock_ahead_s is None else min(ahead_s, heard.clock_ahead_s)


def joins(heard: list[Heard]) -> Iterator[Finding]:
    yield from (Finding("FAIL", "join", f"{one.feed} {one.channel}: {one.error}") for one in heard if one.error)
    if joined := sum(not one.error for one in heard):
        yield Finding("ok", "join", f"joined {joined} line(s)")


def traffic(heard: list[Heard], seconds: float) -> Iterator[Finding]:
    joined = [one for one in heard if not one.error]
    for (feed, channel), group in groupby(joined, key=lambda one: (one.feed, one.channel)):
        if lines := [one for one in group if one.datagrams]:
            yield _channel(f"{feed} {channel}", lines)
    for interface in dict.fromkeys(one.interface for one in joined):
        lines = [one for one in joined if one.interface == interface]
        if silent := [str(one) for one in lines if not one.datagrams]:
            advice = (
                "other lines arrive there, so check these addresses against MIAX's list"
                if len(silent) < len(lines)
                else "check the interface, the addresses, the firewall and the switch's IGMP, or try in market hours"
            )
            yield Finding("FAIL", "packets", f"nothing in {seconds:g} s on {interface} from {some(silent)}: {advice}")


def _channel(name: str, lines: list[Heard]) -> Finding:
    for one in lines:
        if one.damaged * 2 > one.datagrams:
            return Finding("FAIL", "packets", f"{one} carries something other than MACH: check the address")
    spans = [(one.first, one.last) for one in lines if one.first and one.last]
    if len(spans) == 2 and all(first.session == last.session for first, last in spans):
        (a_first, a_last), (b_first, b_last) = spans
        apart = max(a_first.sequence - b_last.sequence, b_first.sequence - a_last.sequence)
        if a_last.session != b_last.session or apart > 1000:
            places = f"A is at {a_last.session}:{a_last.sequence}, and B at {b_last.session}:{b_last.sequence}"
            return Finding("FAIL", "packets", f"{name}: {places}: check that both addresses are this channel's")
    counts = ", ".join(f"{one.line} {one.datagrams} datagram(s)" for one in lines)
    place = f"at {spans[0][1].session}:{spans[0][1].sequence}" if spans else "no session yet"
    return Finding("ok", "packets", f"{name}: {counts}; {place}")
