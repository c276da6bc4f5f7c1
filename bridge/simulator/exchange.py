"""A live exchange for a configuration: every channel's lines and servers, on two threads."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Self

from bridge.config import Address, Config, Interfaces
from bridge.errors import BridgeError
from bridge.feeds import FEEDS
from bridge.simulator.channel import Channel, Counts, Scenario, groups_of
from bridge.simulator.live import SendingChannel
from bridge.simulator.server import Fault
from bridge.simulator.sockets import ServerSockets, check_group, multicast_sender


class Exchange:
    """A context manager. It sends only heartbeats until a channel is told to `send` or `play`.

    The configuration's `interface` is the receiver's, and is not used: multicast leaves loopback only if
    `interface` is given here. `listen` replaces the host of every retransmission server.

    `send`, `play` and `pause` act on every channel. `channel` gives one, with the other controls.
    """

    def __init__(
        self,
        config: Config,
        scenario: Scenario | None = None,
        *,
        interface: str | Interfaces = "127.0.0.1",
        ttl: int = 0,
        listen: str | None = None,
    ) -> None:
        for name, feed in config.feeds.items():
            for settings in feed.channels:
                for line, group in groups_of(settings).items():
                    check_group(group, f"{name} channel {settings.channel} line {'AB'[line]}")
        self.channels: dict[tuple[str, int], SendingChannel] = {}
        self._config, self._scenario, self._ttl, self._listen = config, scenario or Scenario(), ttl, listen
        self._interfaces = (interface, interface) if isinstance(interface, str) else (interface.a, interface.b)
        self._epoch_ns = time.time_ns() - time.monotonic_ns()
        self._stop, self._wake = threading.Event(), threading.Event()
        self._error: Exception | None = None
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            servers = ServerSockets(self._now_ns)
            cleanup.callback(servers.close)
            self._open_channels(cleanup, servers)
            for name, step in (("lines", self._step_lines), ("servers", servers.step)):
                thread = threading.Thread(target=self._repeat, args=(step,), name=f"simulator-{name}", daemon=True)
                thread.start()
                cleanup.callback(self._join, thread)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()
        self.check()

    def __iter__(self) -> Iterator[SendingChannel]:
        return iter(self.channels.values())

    def channel(self, feed: str, number: int = 1) -> SendingChannel:
        return self.channels[feed, number]

    @property
    def counts(self) -> Counts:
        return Counts(*map(sum, zip(*(channel.counts for channel in self), strict=True)))

    @property
    def faults(self) -> list[Fault]:
        return [fault for channel in self for fault in channel.faults]

    def expected_latest(self, feed: str) -> dict[tuple[str, str], int]:
        """The sequence that the feed's `.latest` topics must hold for each (topic's name, key)."""
        return dict(item for channel in self if channel.feed == feed for item in channel.expected_latest().items())

    def send(self, count: int) -> None:
        for channel in self:
            channel.send(count)

    def play(self, rate: float, count: int | None = None) -> None:
        for channel in self:
            channel.play(rate, count)

    def pause(self) -> None:
        for channel in self:
            channel.pause()

    def wait(self, timeout_s: float = 120) -> None:
        """Until every `play` has reached its count."""
        deadline = time.monotonic() + timeout_s
        while any(channel.playing for channel in self):
            self.check()
            if time.monotonic() > deadline:
                raise BridgeError(f"the simulator was still sending after {timeout_s:g} s")
            time.sleep(0.01)

    def check(self) -> None:
        """Raise whatever stopped the background threads."""
        if self._error:
            raise self._error

    def _now_ns(self) -> int:
        return self._epoch_ns + time.monotonic_ns()

    def _open_channels(self, cleanup: ExitStack, servers: ServerSockets) -> None:
        senders = [cleanup.enter_context(multicast_sender(interface, self._ttl)) for interface in self._interfaces]
        for name, feed in self._config.feeds.items():
            for settings in feed.channels:
                outlets = {line: (senders[line], group) for line, group in groups_of(settings).items()}
                core = Channel(FEEDS[name], settings.channel, self._scenario, self._now_ns(), list(outlets), feed.login)
                self.channels[name, settings.channel] = SendingChannel(core, outlets, self._now_ns, self._wake)
                # Under `listen`, a backup that differs from its primary only by host is the same socket.
                addresses = dict.fromkeys(Address(self._listen or host, port) for host, port in settings.retransmission)
                for server, address in zip(core.servers, addresses, strict=False):
                    servers.add(server, address)

    def _step_lines(self) -> None:
        self._wake.clear()
        wait_ns = min((channel.step() for channel in self), default=0) - self._now_ns()
        if wait_ns <= 0:
            time.sleep(0)  # Locks are not fair: let a caller that waits for a channel have it.
        elif not self._stop.is_set():
            self._wake.wait(wait_ns / 1e9)

    def _repeat(self, step: Callable[[], None]) -> None:
        try:
            while not self._stop.is_set():
                step()
        except Exception as error:
            self._error = error

    def _join(self, thread: threading.Thread) -> None:
        self._stop.set()
        self._wake.set()
        thread.join(10)
