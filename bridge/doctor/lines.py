"""Joining every line as the bridge would, and listening for a while."""

import selectors
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import groupby

from bridge.config import Address, Config
from bridge.doctor.finding import Finding, some
from bridge.doctor.sample import ENOUGH_MESSAGES, Sample
from bridge.errors import BridgeError, InputError
from bridge.live import multicast
from bridge.live.membership import Network
from bridge.wire import mach

_ENOUGH_DATAGRAMS = 2000  # A busy line is left early, so as to take little CPU from a bridge on the same cores.


@dataclass
class Reception:
    """What arrived on one line while the doctor listened."""

    feed: str
    channel: int
    letter: str
    group: Address
    interface: str  # Its name, even if the configuration gives its address.
    asked_bytes: int = 0  # For its receive buffer.
    join_error: str = ""
    granted_bytes: int = 0
    datagrams: int = 0
    damaged: int = 0
    clock_ahead_s: float | None = None  # The least by which a System Time came after the second that it names.
    sample: Sample = field(init=False)

    def __post_init__(self) -> None:
        self.sample = Sample(self.feed, self.channel, self.letter)

    def __str__(self) -> str:
        return f"{self.feed} {self.channel}{self.letter} ({self.group})"

    def observe(self, datagram: bytes, other: Sample) -> None:
        """`other` is the sample of the channel's other line. This line keeps the messages that it has kept."""
        packets, whole = mach.unpack(datagram)
        self.datagrams += 1
        self.damaged += not (whole and packets)
        sample = self.sample
        for packet in packets if whole else ():
            if not packet.session:
                continue
            if packet.session != sample.session or packet.type == mach.START_OF_SESSION:
                sample.begin(packet.session, packet.sequence)
            sample.last = max(sample.last, packet.sequence)
            if packet.type == mach.MESSAGE:
                sample.add(packet.sequence, packet.message, other.hashes)
                if (seconds := sample.seconds_in(packet.message)) is not None:
                    ahead_s = time.time() - seconds
                    self.clock_ahead_s = ahead_s if self.clock_ahead_s is None else min(ahead_s, self.clock_ahead_s)

    def has_enough(self, other: Sample) -> bool:
        """A comparison needs two System Times, and a line that lags must reach where the other began."""
        sample = self.sample
        has_overlap = sample.last > other.first + ENOUGH_MESSAGES
        return self.datagrams >= _ENOUGH_DATAGRAMS and (not sample.session or (len(sample.times) > 1 and has_overlap))


def configured(config: Config) -> Iterator[Reception]:
    """A blank reception for each line, with its interface as the configuration gives it."""
    for name, feed in config.feeds.items():
        for channel in feed.channels:
            for letter, group, interface in (("A", channel.a, feed.interface.a), ("B", channel.b, feed.interface.b)):
                if group:
                    yield Reception(name, channel.channel, letter, group, interface, feed.receive_buffer_bytes)


def listen(config: Config, seconds: float) -> list[Reception]:
    receptions = []
    with ExitStack() as stack, selectors.DefaultSelector() as selector:
        for line in configured(config):
            try:
                line.interface = socket.if_indextoname(Network().index_of(line.interface))
                sock = stack.enter_context(multicast.join(line.group, line.interface, line.asked_bytes))
                line.granted_bytes = multicast.granted_bytes(sock)
                selector.register(sock, selectors.EVENT_READ, (sock, line))
            except InputError:  # There is no such interface, and the check of interfaces has said so.
                continue
            except (BridgeError, OSError) as error:
                line.join_error = str(error)
            receptions.append(line)
        samples = {(line.feed, line.channel, line.letter): line.sample for line in receptions}
        deadline_s = time.monotonic() + seconds
        while selector.get_map() and (left_s := deadline_s - time.monotonic()) > 0:
            for key, _ in selector.select(left_s):
                sock, line = key.data
                other = samples.get((line.feed, line.channel, "B" if line.letter == "A" else "A"), line.sample)
                with suppress(BlockingIOError):
                    line.observe(sock.recv(65535), other)
                if line.has_enough(other):
                    selector.unregister(sock)
                    sock.close()
    return receptions


def joins(receptions: list[Reception]) -> Iterator[Finding]:
    for line in receptions:
        if line.join_error:
            yield Finding("FAIL", "join", f"{line.feed} {line.channel}: {line.join_error}")
    if joined := sum(not line.join_error for line in receptions):
        yield Finding("ok", "join", f"joined {joined} line(s)")


def traffic(receptions: list[Reception], seconds: float) -> Iterator[Finding]:
    joined = [line for line in receptions if not line.join_error]
    for (feed, channel), pair in groupby(joined, key=lambda line: (line.feed, line.channel)):
        if lines := [line for line in pair if line.datagrams]:
            yield _channel_finding(f"{feed} {channel}", lines)
    for interface in dict.fromkeys(line.interface for line in joined):
        lines = [line for line in joined if line.interface == interface]
        if silent := [str(line) for line in lines if not line.datagrams]:
            advice = (
                "other lines arrive there, so check these addresses against MIAX's list"
                if len(silent) < len(lines)
                else "check the interface, the addresses, the firewall and the switch's IGMP, or try in market hours"
            )
            yield Finding("FAIL", "packets", f"nothing in {seconds:g} s on {interface} from {some(silent)}: {advice}")


def _channel_finding(name: str, lines: list[Reception]) -> Finding:
    for line in lines:
        if line.damaged * 2 > line.datagrams:
            return Finding("FAIL", "packets", f"{line} carries something other than MACH: check the address")
    counts = ", ".join(f"{line.letter} {line.datagrams} datagram(s)" for line in lines)
    position = next((f"at {line.sample.session}:{line.sample.last}" for line in lines if line.sample.session), "")
    return Finding("ok", "packets", f"{name}: {counts}; {position or 'no session yet'}")
