"""A channel on real sockets and the real clock, with the controls that a test needs. Any thread may call them."""

import itertools
import socket
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from bridge.config import Address
from bridge.errors import BridgeError, InputError
from bridge.simulator.channel import Channel, Counts
from bridge.simulator.line import Conditions
from bridge.wire.batch import LINE_A, LINE_B

_MESSAGES_A_STEP = 200
_MAX_CATCH_UP_NS = 10**9


@dataclass
class _Play:
    rate: float
    left: int | None
    messages: Iterator[bytes] | None
    due_ns: int


class SendingChannel:
    """One channel of an `Exchange`. The first message starts a session.

    `primary` and `backup` are its servers, whose knobs `Server` describes. `sessions` has each session's MACH `number`
    and its `messages` from sequence 1. `faults` has the breaches of protocol that the servers have seen.
    """

    def __init__(
        self,
        core: Channel,
        outlets: Mapping[int, tuple[socket.socket, Address]],
        clock: Callable[[], int],
        wake: threading.Event,
    ) -> None:
        self.feed, self.number = core.feed.name, core.number
        self.primary, self.backup = core.servers
        self.sessions, self.faults = core.sessions, core.faults
        self._core, self._outlets, self._clock, self._wake = core, outlets, clock, wake
        self._lock = threading.RLock()
        self._play: _Play | None = None

    @property
    def a(self) -> Conditions:
        """Line A's conditions, which may be changed at any time."""
        return self._core.lines[LINE_A].conditions

    @property
    def b(self) -> Conditions:
        """Line B's conditions, which may be changed at any time."""
        return self._core.lines[LINE_B].conditions

    @property
    def counts(self) -> Counts:
        with self._lock:
            return self._core.counts

    @property
    def playing(self) -> bool:
        return self._play is not None

    def expected_latest(self) -> dict[tuple[str, str], int]:
        """The sequence that `.latest` must hold for each (topic's name, key), once all that was sent is in."""
        with self._lock:
            return self._core.expected_latest()

    def set_servers(self, **knobs: object) -> None:
        """Set knobs on the primary and the backup alike."""
        for server, (name, value) in itertools.product(self._core.servers, knobs.items()):
            setattr(server, name, value)

    def send(self, count: int) -> None:
        """The market's next `count` messages, now."""
        for start in range(0, count, _MESSAGES_A_STEP):
            with self._sending() as now_ns:
                self._core.send(min(_MESSAGES_A_STEP, count - start), now_ns)

    def send_raw(self, messages: Sequence[bytes]) -> None:
        """These messages, now, in place of the market's."""
        for start in range(0, len(messages), _MESSAGES_A_STEP):
            with self._sending() as now_ns:
                self._core.send_raw(messages[start : start + _MESSAGES_A_STEP], now_ns)

    def send_stray(self, datagram: bytes, line: Literal["a", "b"] = "a") -> None:
        """A datagram that is no part of the session."""
        with self._sending() as now_ns:
            self._core.lines[{"a": LINE_A, "b": LINE_B}[line]].inject(datagram, now_ns)

    def play(self, rate: float, count: int | None = None, messages: Iterable[bytes] | None = None) -> None:
        """Send `rate` a second in the background: the market's or `messages`, until `count` or `pause`.

        Messages that were made beforehand by `Market.take` allow higher rates.
        """
        if not rate > 0:
            raise InputError(f"a rate is above 0, not {rate}")
        with self._sending() as now_ns:
            self._play = _Play(rate, count, None if messages is None else iter(messages), now_ns)
        self._wake.set()

    def pause(self) -> None:
        """No message is sent after this returns. Heartbeats and servers go on."""
        with self._lock:
            self._play = None

    def drop_next(self, count: int) -> None:
        """The next `count` messages reach the servers, but no line."""
        with self._lock:
            self._core.drop_next(count)

    def new_session(self, number: int | None = None, *, end: bool = True, start: bool = True) -> None:
        """By default under the next number. `end` and `start` say whether those packets are sent."""
        with self._sending() as now_ns:
            self._core.new_session(now_ns, number, end=end, start=start)

    def end_session(self, *, end: bool = True) -> None:
        """The servers refuse logins from now on, so let holes fill first. `end` says whether that packet is sent."""
        with self._sending() as now_ns:
            self._play = None
            self._core.end_session(now_ns, end=end)

    def end_hours(self) -> None:
        """Send the system state that closes the day."""
        with self._sending() as now_ns:
            self._core.end_hours(now_ns)

    def start_test(self) -> None:
        """Send the system state that starts a test. Test tickers such as ZVZZT then take production's ids."""
        with self._sending() as now_ns:
            self._core.set_test(True, now_ns)

    def end_test(self) -> None:
        """Send the system state that ends a test."""
        with self._sending() as now_ns:
            self._core.set_test(False, now_ns)

    def step(self) -> int:
        """Send what is due, and return when more will be. The exchange's own thread calls this."""
        with self._lock:
            now_ns = self._clock()
            if self._play and self._play.due_ns <= now_ns:
                self._burst(self._play, now_ns)
            if self._core.next_due_ns <= now_ns:
                self._flush(now_ns)
            return min(self._core.next_due_ns, self._play.due_ns) if self._play else self._core.next_due_ns

    def _burst(self, play: _Play, now_ns: int) -> None:
        count = self._core.burst(play.rate)
        if play.left is not None:
            count = min(count, play.left)
            play.left -= count
        if play.messages is None:
            self._core.send(count, now_ns)
        else:
            messages = list(itertools.islice(play.messages, count))
            self._core.send_raw(messages, now_ns)
            play.left = 0 if len(messages) < count else play.left
        self._flush(now_ns)
        play.due_ns = max(play.due_ns, now_ns - _MAX_CATCH_UP_NS) + int(count * 1e9 / play.rate)
        if play.left == 0:
            self._play = None

    @contextmanager
    def _sending(self) -> Iterator[int]:
        with self._lock:
            now_ns = self._clock()
            yield now_ns
            self._flush(now_ns)
            if any(line.in_flight for line in self._core.lines.values()):
                self._wake.set()

    def _flush(self, now_ns: int) -> None:
        for _, line, datagram in self._core.poll(now_ns):
            sender, group = self._outlets[line]
            try:
                sender.sendto(datagram, group)
            except OSError as error:
                raise BridgeError(f"cannot send to {group}: {error.strerror}. Is the interface up?") from None
