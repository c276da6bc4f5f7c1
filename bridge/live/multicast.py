"""A channel's multicast sockets, read into batches in order of arrival."""

import errno
import fcntl
import ipaddress
import socket
import struct

from bridge import native
from bridge.channel.clock import Clock
from bridge.config import Address, ChannelSettings, FeedSettings
from bridge.errors import BridgeError, InputError
from bridge.sequencing.steps import MILLISECOND, NEVER
from bridge.wire.batch import datagram_at, pack_datagram

# Linux's numbers, which the socket module does not name.
_IP_MULTICAST_ALL, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS, _SO_RXQ_OVFL, _SIOCGIFADDR = 49, 33, 35, 40, 0x8915

_ENOUGH_BYTES = 1 << 17  # From one socket, before other channels have their turn.
_STAMP_SLACK_NS = 100 * MILLISECOND  # Datagrams go on arriving while the sockets are read.


def interface_index(interface: str) -> int:
    """Of the interface with this name or IPv4 address."""
    known = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        for index, name in socket.if_nameindex():
            try:
                address = socket.inet_ntoa(fcntl.ioctl(probe, _SIOCGIFADDR, struct.pack("256s", name.encode()))[20:24])
            except OSError:
                address = "no address"
            if interface in (name, address):
                return index
            known.append(f"{name} ({address})")
    raise InputError(f"this machine has no interface {interface!r}; set it to one of {', '.join(known)}")


def join(group: Address, interface: str, buffer_bytes: int) -> socket.socket:
    """A non-blocking socket that hears this group, on this interface, and nothing else."""
    index = interface_index(interface)
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        for option in (socket.SO_REUSEADDR, _SO_TIMESTAMPNS, _SO_RXQ_OVFL):
            sock.setsockopt(socket.SOL_SOCKET, option, 1)
        try:
            sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, buffer_bytes)
        except PermissionError:  # Without CAP_NET_ADMIN, rmem_max caps it silently.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes)
        sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        sock.bind(group)  # The group's address, or channels that share a port would mix.
        if ipaddress.ip_address(group.host).is_multicast:
            membership = struct.pack("4s4si", socket.inet_aton(group.host), bytes(4), index)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    except OSError as error:
        sock.close()
        advice = {
            errno.ENOBUFS: "raise net.ipv4.igmp_max_memberships and net.core.optmem_max",
            errno.EADDRINUSE: "another program holds the port for itself",
        }.get(error.errno or 0, "check the line's address and the interface")
        raise BridgeError(f"cannot join {group} on {interface} ({error.strerror}): {advice}") from None
    return sock


def granted_bytes(sock: socket.socket) -> int:
    """Linux reports twice what it granted, the rest being for its own bookkeeping."""
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2


class Receiver:
    """The kernel stamps datagrams with wall time, and a batch has steady time."""

    def __init__(self, feed: FeedSettings, channel: ChannelSettings, clock: Clock) -> None:
        self.sockets: dict[int, socket.socket] = {}
        self.kernel_drops = [0, 0]
        self._clock, self._drained_ns = clock, clock.now_ns
        self._early = [b"", b""]  # Read, but later than what the other socket may still hold.
        self._receive = native.compiled.receive if native.ENABLED else _receive
        self._merge = native.compiled.merge_lines if native.ENABLED else _merge_lines
        try:
            for line, (group, interface) in enumerate([(channel.a, feed.interface.a), (channel.b, feed.interface.b)]):
                if group:
                    self.sockets[line] = join(group, interface, feed.receive_buffer_bytes)
        except BridgeError:
            self.close()
            raise

    def close(self) -> None:
        for sock in self.sockets.values():
            sock.close()

    def read(self) -> tuple[bytes, bool]:
        """A batch, and whether it is all that has arrived. If not, no hole's wait may be judged by the clock yet."""
        until_ns, early, now_ns = NEVER, self._early, self._clock.now_ns
        times = self._clock.offset_ns, self._drained_ns - _STAMP_SLACK_NS, now_ns, now_ns + _STAMP_SLACK_NS
        for line, sock in self.sockets.items():
            if len(early[line]) >= _ENOUGH_BYTES:
                until_ns = min(until_ns, _last_time_ns(early[line]))
                continue
            batch, cut_at_ns, drops = self._receive(sock.fileno(), line, _ENOUGH_BYTES, times)
            early[line] += batch
            until_ns = min(until_ns, cut_at_ns or until_ns)
            self.kernel_drops[line] = drops or self.kernel_drops[line]
        batch, early[0], early[1] = self._merge(early[0], early[1], until_ns)
        if until_ns == NEVER:
            self._drained_ns = now_ns
        elif not batch:  # A socket's times are out of order, which a step of the clock can cause.
            batch, early[0], early[1] = self._merge(early[0], early[1], NEVER)
        return batch, until_ns == NEVER


def _last_time_ns(batch: bytes) -> int:
    time_ns = offset = 0
    while offset < len(batch):
        time_ns, _, _, offset = datagram_at(batch, offset)
    return time_ns


def _receive(fd: int, line: int, enough_bytes: int, times: tuple[int, int, int, int]) -> tuple[bytes, int, int]:
    """A batch; its last receive time if more may wait, else 0; and the kernel's count of drops, or 0.

    A stamp outside the times at which the datagram can have arrived was made before the clock was set, and is replaced.
    """
    offset_ns, earliest_ns, now_ns, latest_ns = times
    packed, size, drops, time_ns = [], 0, 0, 0
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM, 0, fd)
    try:
        while size < enough_bytes:
            payload, controls, _, _ = sock.recvmsg(65535, 128, socket.MSG_DONTWAIT)
            time_ns = now_ns
            for _, kind, data in controls:
                if kind == _SO_TIMESTAMPNS:
                    seconds, nanoseconds = struct.unpack("ll", data)
                    if earliest_ns <= (stamp_ns := seconds * 10**9 + nanoseconds - offset_ns) <= latest_ns:
                        time_ns = stamp_ns
                elif kind == _SO_RXQ_OVFL:
                    (drops,) = struct.unpack("I", data)
            packed.append(pack_datagram(time_ns, line, payload))
            size += len(packed[-1])
    except BlockingIOError:
        time_ns = 0
    finally:
        sock.detach()
    return b"".join(packed), time_ns, drops


def _merge_lines(a: bytes, b: bytes, until_ns: int) -> tuple[bytes, bytes, bytes]:
    """The datagrams that came by `until_ns`, in order of arrival, and what is left of each batch."""
    batches, offsets = (a, b), [0, 0]
    merged: list[bytes] = []
    while True:
        heads = [(*datagram_at(batches[i], offsets[i]), i) for i in (0, 1) if offsets[i] < len(batches[i])]
        time_ns, _, _, end, index = min(heads, key=lambda head: head[0], default=(NEVER, 0, b"", 0, -1))
        if index < 0 or time_ns > until_ns:
            return b"".join(merged), a[offsets[0] :], b[offsets[1] :]
        merged.append(batches[index][offsets[index] : end])
        offsets[index] = end
