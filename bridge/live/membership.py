"""A socket's membership of its multicast group, kept up while interfaces come and go.

Linux ties a membership to the interface, and ends it without a word when that is deleted. A new interface may have the
same name, address and even index. So nothing here waits for a change: it compares what is with what should be.
"""

import errno
import fcntl
import ipaddress
import socket
import struct
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from bridge.config import Address
from bridge.errors import BridgeError, InputError

_SIOCGIFADDR = 0x8915


class Network:
    """This machine's interfaces and their groups. Each is read once, when it is first needed."""

    def index_of(self, interface: str) -> int:
        """Of the interface with this name or IPv4 address."""
        for index, name, address in self._interfaces:
            if interface in (name, address):
                return index
        known = ", ".join(f"{name} ({address})" for _, name, address in self._interfaces)
        raise InputError(f"this machine has no interface {interface!r}; set it to one of {known}")

    def has_joined(self, index: int, group: Address) -> bool:
        """Where the kernel's list is hidden, a membership is taken to last."""
        return self._groups is None or (index, socket.inet_aton(group.host)) in self._groups

    @cached_property
    def _interfaces(self) -> list[tuple[int, str, str]]:
        found = []
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            for index, name in socket.if_nameindex():
                try:
                    answer = fcntl.ioctl(probe, _SIOCGIFADDR, struct.pack("256s", name.encode()))
                    found.append((index, name, socket.inet_ntoa(answer[20:24])))
                except OSError:
                    found.append((index, name, "no address"))
        return found

    @cached_property
    def _groups(self) -> set[tuple[int, bytes]] | None:
        """The file has a heading, and then a row for each interface, followed by an indented row for each group."""
        try:
            rows = Path("/proc/net/igmp").read_bytes().splitlines()[1:]
        except OSError:
            return None
        groups, index = set(), 0
        for row in rows:
            if row.startswith(b"\t"):
                groups.add((index, struct.pack("=I", int(row.split()[0], 16))))
            else:
                index = int(row.split()[0])
        return groups


class Membership:
    """It joins again on the same socket, so the datagrams that wait there are kept."""

    def __init__(self, sock: socket.socket, group: Address, interface: str) -> None:
        self.group, self.interface = group, interface
        self._socket = sock
        self._index = 0  # Of the interface that it last joined on.

    def ensure(self, network: Network) -> bool:
        """Join, unless it is a member already. Returns whether it joined. An InputError means no such interface."""
        index = network.index_of(self.interface)
        if not ipaddress.ip_address(self.group.host).is_multicast:
            return False
        if index == self._index and network.has_joined(index, self.group):
            return False
        if self._index:
            with suppress(OSError):  # The socket remembers a dead membership, which would block the new one.
                self._set(socket.IP_DROP_MEMBERSHIP, self._index)
            self._index = 0
        try:
            self._set(socket.IP_ADD_MEMBERSHIP, index)
        except OSError as error:
            raise cannot_join(self.group, self.interface, error) from None
        self._index = index
        return True

    def _set(self, option: int, index: int) -> None:
        request = struct.pack("4s4si", socket.inet_aton(self.group.host), bytes(4), index)
        self._socket.setsockopt(socket.IPPROTO_IP, option, request)


def cannot_join(group: Address, interface: str, error: OSError) -> BridgeError:
    advice = {
        errno.ENOBUFS: "raise net.ipv4.igmp_max_memberships and net.core.optmem_max",
        errno.EADDRINUSE: "another program holds the port for itself",
    }.get(error.errno or 0, "check the line's address and the interface")
    return BridgeError(f"cannot join {group} on {interface} ({error.strerror}): {advice}")
