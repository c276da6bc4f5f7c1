"""A channel's multicast sockets, read into batches in order of arrival."""

import logging
import socket
import struct

from bridge import native
from bridge.channel.clock import Clock
from bridge.config import Address, ChannelSettings, FeedSettings
from bridge.errors import BridgeError, InputError
from bridge.live.membership import Membership, Network, cannot_join
from bridge.sequencing.steps import MILLISECOND, NEVER
from bridge.wire.batch import datagram_at, pack_datagram

# Linux's numbers, which the socket module does not name.
_IP_MULTICAST_ALL, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS, _SO_RXQ_OVFL = 49, 33, 35, 40

_ENOUGH_BYTES = 1 << 17  # From one socket, before other channels have their turn.
_STAMP_SLACK_NS = 100 * MILLISECOND  # Datagrams go on arriving while the sockets are read.


def join(group: Address, interface: str, buffer_bytes: int) -> socket.socket:
    """A non-blocking socket that hears this group, on this interface, and nothing else."""
    sock = bind(group, interface, buffer_bytes)
    try:
        Membership(sock, group, interface).ensure(Network())
    except BridgeError:
        sock.close()
        raise
    return sock


def bind(group: Address, interface: str, buffer_bytes: int) -> socket.socket:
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
    except OSError as error:
        sock.close()
        raise cannot_join(group, interface, error) from None
    return sock


def granted_bytes(sock: socket.socket) -> int:
    """Linux reports twice what it granted, the rest being for its own bookkeeping."""
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2


class Receiver:
    """The kernel stamps datagrams with wall time, and a batch has steady time.

    A line that cannot be joined, as when its interface is gone, does not stop the other. `keep_joined` tries it again.
    """

    def __init__(
        self, feed: FeedSettings, channel: ChannelSettings, clock: Clock, log: "logging.LoggerAdapter[logging.Logger]"
    ) -> None:
        self.sockets: dict[int, socket.socket] = {}
        self.kernel_drops = [0, 0]
        self.heard_ns = [0, 0]  # When each line's socket last had anything.
        self._clock, self._drained_ns, self._log = clock, clock.now_ns, log
        self._early = [b"", b""]  # Read, but later than what the other socket may still hold.
        self._receive = native.compiled.receive if native.ENABLED else _receive
        self._merge = native.compiled.merge_lines if native.ENABLED else _merge_lines
        self._memberships: dict[int, Membership] = {}
        self._checked_ns = clock.now_ns  # By `keep_joined`.
        self._unjoined: set[int] = set()  # The lines whose failure to join is in the log.
        try:
            for line, (group, interface) in enumerate([(channel.a, feed.interface.a), (channel.b, feed.interface.b)]):
                if group:
                    self.sockets[line] = bind(group, interface, feed.receive_buffer_bytes)
                    self._memberships[line] = Membership(self.sockets[line], group, interface)
                    self._join(line, Network())
        except BridgeError:
            self.close()
            raise
        self.socket_bytes = min(map(granted_bytes, self.sockets.values()))

    def keep_joined(self, network: Network) -> None:
        """Call it about once a second. A line that is being heard is left alone."""
        for line, membership in self._memberships.items():
            if (self.heard_ns[line] <= self._checked_ns or line in self._unjoined) and self._join(line, network):
                self._log.warning("line %s joined %s again on %s", "AB"[line], membership.group, membership.interface)
        self._checked_ns = self._clock.now_ns

    def _join(self, line: int, network: Network) -> bool:
        """Returns whether the line was without its group, and now has it."""
        membership, had_failed = self._memberships[line], line in self._unjoined
        try:
            has_joined = membership.ensure(network)
        except (BridgeError, OSError) as error:
            if not had_failed:
                cause = f"the interface {membership.interface} is gone" if isinstance(error, InputError) else str(error)
                self._log.error("line %s cannot be heard, and is tried again each second: %s", "AB"[line], cause)
            self._unjoined.add(line)
            return False
        self._unjoined.discard(line)
        return has_joined or had_failed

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
            if batch:
                early[line] += batch
                self.heard_ns[line] = now_ns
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
