"""The TCP connection that a sequencer's current request wants. It never blocks."""

import os
import select
import socket
import threading
from collections.abc import Sequence
from contextlib import suppress

from bridge.config import Address
from bridge.sequencing.request import Request
from bridge.sequencing.sequencer import Sequencer

_READ_BYTES = 1 << 17


class Resolver:
    """Host names to addresses. Look-ups can block, so they run on a thread, and again after each failure."""

    def __init__(self, servers: Sequence[Address]) -> None:
        self._servers = servers
        self._busy = threading.Lock()
        self.found = {index: one.host for index, one in enumerate(servers) if one.host.replace(".", "").isdecimal()}

    def look_up(self) -> None:
        if self._busy.acquire(blocking=False):
            for index, server in enumerate(self._servers):
                with suppress(OSError, UnicodeError):
                    self.found[index] = socket.gethostbyname(server.host)
            self._busy.release()

    def look_up_later(self) -> None:
        if any(self.found.get(index) != server.host for index, server in enumerate(self._servers)):
            threading.Thread(target=self.look_up, name="resolver", daemon=True).start()


class ServerLink:
    def __init__(self, sequencer: Sequencer, servers: Sequence[Address], resolver: Resolver) -> None:
        self.socket: socket.socket | None = None
        self.sequencer, self._servers, self._resolver = sequencer, servers, resolver
        self._request: Request | None = None
        self._connecting = False

    @property
    def events(self) -> int:
        """What to wait for on `socket`."""
        if self._connecting:
            return select.EPOLLOUT
        return select.EPOLLIN if self.sequencer.wants_server_data else 0

    def follow(self, now_ns: int) -> None:
        """Open or close, so that the connection is the current request's."""
        while self._request is not self.sequencer.request:
            self.close()
            self._request = self.sequencer.request
            if self._request:
                self._connect(self._request.server.index, now_ns)

    def serve(self, now_ns: int) -> None:
        """The socket is ready."""
        if self.socket is None or self._request is not self.sequencer.request:
            return
        assert self.sequencer.recovery is not None
        try:
            if self._connecting:
                if code := self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                    raise OSError(code, os.strerror(code))
                self.socket.sendall(self.sequencer.recovery.servers.login)  # It fits any socket's buffer.
                self._connecting = False
            elif not (data := self.socket.recv(_READ_BYTES)):
                self.sequencer.server_closed("it closed the connection", now_ns)
            elif reply := self.sequencer.server_data(data, now_ns):
                self.socket.sendall(reply)
        except BlockingIOError:
            pass
        except OSError as error:
            if self._request is self.sequencer.request:
                self._fail(error.strerror or str(error), now_ns)

    def close(self) -> None:
        if self.socket:
            self.socket.close()
        self.socket = self._request = None

    def _connect(self, server: int, now_ns: int) -> None:
        if server not in self._resolver.found:
            self._fail("its name does not resolve", now_ns)
            return
        try:
            self.socket, self._connecting = socket.socket(), True
            self.socket.setblocking(False)
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.socket.connect((self._resolver.found[server], self._servers[server].port))
        except BlockingIOError:
            pass
        except OSError as error:
            self._fail(error.strerror or str(error), now_ns)

    def _fail(self, cause: str, now_ns: int) -> None:
        self._resolver.look_up_later()
        self.sequencer.server_closed(cause, now_ns)
