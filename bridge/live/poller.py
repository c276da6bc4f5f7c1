"""epoll for a worker's loop: which of its channels have something to do."""

import os
import select
import socket
from collections import deque
from typing import Generic, TypeVar

T = TypeVar("T")


class Poller(Generic[T]):
    def __init__(self) -> None:
        self._epoll = select.epoll()  # This and the bell are made before any socket, so `select` can take them.
        self._owners: dict[int, T] = {}
        self._links: dict[T, tuple[socket.socket, int, int]] = {}  # The socket, its descriptor, and the events.
        self._woken: deque[T] = deque()
        self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._epoll.register(self._bell, select.EPOLLIN)

    def wake(self, owner: T | None = None) -> None:
        """From any thread, or a signal handler."""
        if owner is not None:
            self._woken.append(owner)
        os.eventfd_write(self._bell, 1)

    def watch(self, owner: T, sock: socket.socket, events: int) -> None:
        """It may be called again, with other events."""
        try:
            self._epoll.modify(sock, events)
        except FileNotFoundError:
            self._epoll.register(sock, events)
        self._owners[sock.fileno()] = owner

    def watch_link(self, owner: T, sock: socket.socket | None, events: int) -> None:
        """An owner's one changing socket. The one before it may be closed already, which took it out of epoll."""
        if watched := self._links.get(owner):
            old, descriptor, old_events = watched
            if old is sock and old_events == events:
                return
            del self._links[owner]
            if old.fileno() >= 0:
                self._epoll.unregister(old)
            if self._owners.get(descriptor) is owner:
                del self._owners[descriptor]
        if sock and events:
            self.watch(owner, sock, events)
            self._links[owner] = sock, sock.fileno(), events

    def forget(self, owner: T) -> None:
        """The owner is about to close its sockets."""
        self._links.pop(owner, None)
        self._owners = {descriptor: other for descriptor, other in self._owners.items() if other is not owner}

    def rest(self, timeout_s: float) -> None:
        """Sleep through datagrams, but not through a wake."""
        select.select([self._bell], [], [], timeout_s)

    def wait(self, timeout_s: float) -> tuple[set[T], set[int]]:
        """The owners that were woken or have a socket ready, and the ready descriptors."""
        if 0 < timeout_s < 0.001:  # epoll counts in whole milliseconds.
            select.select([self._epoll], [], [], timeout_s)
            timeout_s = 0
        ready = {descriptor for descriptor, _ in self._epoll.poll(timeout_s)}
        owners = {self._owners[descriptor] for descriptor in ready if descriptor in self._owners}
        if self._bell in ready:
            os.eventfd_read(self._bell)
            while self._woken:
                owners.add(self._woken.popleft())
        return owners, ready
