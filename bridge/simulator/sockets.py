"""The simulator's sockets: multicast out, and the retransmission servers' listeners and connections."""

import contextlib
import ipaddress
import selectors
import socket
import struct
from collections.abc import Callable
from dataclasses import dataclass

from bridge.config import Address
from bridge.errors import BridgeError, InputError
from bridge.simulator.connection import Connection
from bridge.simulator.server import Server

_PRIVATE_GROUPS = ipaddress.ip_network("239.0.0.0/8")
_MAX_CLIENTS = 256
_LINGER_NS = 5 * 10**9
_STUCK_NS = 60 * 10**9


def check_group(group: Address, where: str) -> None:
    with contextlib.suppress(ValueError):
        if ipaddress.ip_address(group.host) in _PRIVATE_GROUPS:
            return
    raise InputError(f"{where} is {group}: the simulator sends only to groups in {_PRIVATE_GROUPS}, never to MIAX's")


def multicast_sender(interface: str, ttl: int) -> socket.socket:
    """`interface` is a name or an address."""
    if not 0 <= ttl <= 255:
        raise InputError(f"a TTL is 0 to 255, not {ttl}")
    sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        try:
            address, index = ipaddress.IPv4Address(interface).packed, 0
        except ValueError:
            address, index = bytes(4), socket.if_nametoindex(interface)
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, struct.pack("4s4si", bytes(4), address, index))
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 1)
    except OSError:
        sender.close()
        names = ", ".join(name for _, name in socket.if_nameindex())
        raise InputError(f"cannot send on interface {interface!r}: give one of {names}, or its address") from None
    return sender


@dataclass(eq=False)
class _Listener:
    server: Server
    address: Address
    sock: socket.socket | None = None


@dataclass(eq=False)
class _Client:
    sock: socket.socket
    server: Server
    connection: Connection
    deadline_ns: int
    unsent: bytes = b""
    shut: bool = False


class ServerSockets:
    """Every server of an exchange on one selector. Only one thread at a time may use it."""

    def __init__(self, clock: Callable[[], int]) -> None:
        self._clock = clock
        self._selector = selectors.DefaultSelector()
        self._listeners: list[_Listener] = []
        self._clients: list[_Client] = []

    def add(self, server: Server, address: Address) -> None:
        self._listeners.append(_Listener(server, address))
        self._follow_knob(self._listeners[-1])

    def step(self) -> None:
        """Wait briefly, then do what can be done."""
        for listener in self._listeners:
            self._follow_knob(listener)
        busy = [self._write(client) for client in list(self._clients)]
        ready = self._selector.select(0 if any(busy) else 0.005 if self._clients else 0.02)
        for key, events in ready:
            if isinstance(key.data, _Listener):
                self._accept(key.data)
            elif events & selectors.EVENT_READ:
                self._read(key.data)

    def close(self) -> None:
        for client in list(self._clients):
            self._discard(client)
        for listener in self._listeners:
            if listener.sock:
                listener.sock.close()
        self._selector.close()

    def _follow_knob(self, listener: _Listener) -> None:
        if listener.server.up and listener.sock is None:
            listener.sock = _listen(listener.address)
            self._selector.register(listener.sock, selectors.EVENT_READ, listener)
        elif not listener.server.up and listener.sock:
            self._selector.unregister(listener.sock)
            listener.sock.close()
            listener.sock = None

    def _accept(self, listener: _Listener) -> None:
        assert listener.sock
        try:
            sock, _ = listener.sock.accept()
        except (BlockingIOError, ConnectionError):
            return
        if len(self._clients) >= _MAX_CLIENTS:
            sock.close()
            return
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        now_ns = self._clock()
        client = _Client(sock, listener.server, Connection(listener.server, now_ns), now_ns + _STUCK_NS)
        self._clients.append(client)
        self._selector.register(sock, selectors.EVENT_READ, client)

    def _read(self, client: _Client) -> None:
        try:
            data = client.sock.recv(65_536)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if data:
            client.connection.receive(data, self._clock())
        else:
            self._discard(client)

    def _write(self, client: _Client) -> bool:
        """Returns whether there is more to do at once."""
        connection, now_ns = client.connection, self._clock()
        client.unsent = client.unsent or connection.output(now_ns)
        try:
            if connection.reset or not client.server.up:
                client.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                raise ConnectionResetError
            if now_ns > client.deadline_ns:
                raise TimeoutError
            if client.unsent:
                client.unsent = client.unsent[client.sock.send(client.unsent) :]
                client.deadline_ns = now_ns + _STUCK_NS
                return True
            if connection.closed and not client.shut:
                # Go on reading: a client's late packet is a fault to record, and unread it would cause a reset.
                client.sock.shutdown(socket.SHUT_WR)
                client.shut, client.deadline_ns = True, now_ns + _LINGER_NS
        except BlockingIOError:
            return False
        except OSError:
            self._discard(client)
        return connection.working

    def _discard(self, client: _Client) -> None:
        client.connection.drop()
        self._clients.remove(client)
        self._selector.unregister(client.sock)
        client.sock.close()


def _listen(address: Address) -> socket.socket:
    try:
        sock = socket.create_server(address, family=socket.AF_INET6 if ":" in address.host else socket.AF_INET)
    except OSError as error:
        reason = str(error.strerror).split(" (while")[0]
        raise BridgeError(
            f"a retransmission server cannot listen on {address}: {reason}. "
            "Give each a free port; if the host is not this machine's, use --listen 0.0.0.0"
        ) from None
    sock.setblocking(False)
    return sock
