"""Which channels this instance hears, whether or not it owns them.

It takes one datagram a second from each channel, so the cost does not grow with the traffic. A socket that is bound to
no port keeps each membership meanwhile, so that the switches see no coming and going.
"""

import logging
import select
import socket
import threading
import time

from bridge.config import Address, Config
from bridge.errors import BridgeError
from bridge.live.membership import Membership, Network
from bridge.live.multicast import bind

log = logging.getLogger(__name__)

_ROUND_S = 1.0
_HEARD_S = 3.0  # A round may begin just after a heartbeat.
_BUFFER_BYTES = 1 << 18  # For what arrives before the socket is closed again.


class _Line:
    def __init__(self, key: tuple[str, int], name: str, group: Address, interface: str) -> None:
        self.sampler: socket.socket | None = None
        self._name, self._group, self._interface = name, group, interface
        self._log = logging.LoggerAdapter(log, {"feed": key[0], "channel": key[1]})
        self._holder = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._membership, self._has_joined = Membership(self._holder, group, interface), False

    def open(self, network: Network) -> None:
        """A line that cannot be joined is not heard. Whoever carries or records it says why."""
        try:
            joins = self._membership.ensure(network)
            if joins and self._has_joined:  # This can mend the line's other sockets too, before they notice.
                self._log.warning("line %s joined %s again on %s", self._name, self._group, self._interface)
            self._has_joined = True
            if joins or self.sampler is None:
                self.close()
                self.sampler = bind(self._group, self._interface, _BUFFER_BYTES)
                Membership(self.sampler, self._group, self._interface).ensure(network)
        except (BridgeError, OSError):
            self.close()

    def close(self) -> None:
        if self.sampler:
            self.sampler.close()
        self.sampler = None


class Hearing:
    """It listens on a thread of its own until the process ends."""

    def __init__(self, config: Config) -> None:
        self._lines = {
            (name, channel.channel): [
                _Line((name, channel.channel), line, group, interface)
                for line, group, interface in (("A", channel.a, feed.interface.a), ("B", channel.b, feed.interface.b))
                if group and channel.is_multicast
            ]
            for name, feed in config.feeds.items()
            for channel in feed.channels
        }
        self._heard_s = dict.fromkeys(self._lines, -_HEARD_S)
        threading.Thread(target=self._run, name="hearing", daemon=True).start()

    def heard(self, feed: str) -> tuple[int, ...]:
        since_s = time.monotonic() - _HEARD_S
        return tuple(sorted(key[1] for key, heard_s in self._heard_s.items() if key[0] == feed and heard_s > since_s))

    def _run(self) -> None:
        while True:
            network, end_s = Network(), time.monotonic() + _ROUND_S
            with select.epoll() as epoll:
                keys = {}
                for key, lines in self._lines.items():
                    for line in lines:
                        line.open(network)
                        if line.sampler:
                            epoll.register(line.sampler, select.EPOLLIN)
                            keys[line.sampler.fileno()] = key
                    self._take(epoll, keys, 0)
                while (left_s := end_s - time.monotonic()) > 0:
                    self._take(epoll, keys, left_s)

    def _take(self, epoll: select.epoll, keys: dict[int, tuple[str, int]], timeout_s: float) -> None:
        for key in {keys[descriptor] for descriptor, _ in epoll.poll(timeout_s)}:
            self._heard_s[key] = time.monotonic()
            for line in self._lines[key]:
                line.close()
