"""One channel of an exchange: its market, sessions, lines and servers. It is told the time, and does no I/O."""

import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from bridge.config import Address, ChannelSettings, Login
from bridge.errors import InputError
from bridge.feeds import Feed
from bridge.simulator.line import Conditions, Line
from bridge.simulator.log import LastValues, SessionLog
from bridge.simulator.markets import DEFAULT_INSTRUMENTS, Market
from bridge.simulator.server import Fault, Server
from bridge.wire import mach
from bridge.wire.batch import LINE_A, LINE_B

MAX_MESSAGE_BYTES = 65_507 - mach.HEADER.size  # What UDP can carry.
_STEP_NS = 100


@dataclass(frozen=True)
class Scenario:
    """How every channel begins. With `session_messages`, a full session gives way to the next and is forgotten."""

    seed: int = 0
    instruments: int = DEFAULT_INSTRUMENTS
    test_every: int = 0
    a: Conditions = field(default_factory=Conditions)
    b: Conditions = field(default_factory=Conditions)
    session_messages: int | None = None


class Counts(NamedTuple):
    """Messages. `lost_both` were on none of the channel's lines."""

    sent: int = 0
    lost_a: int = 0
    lost_b: int = 0
    lost_both: int = 0
    retransmitted: int = 0


def groups_of(settings: ChannelSettings) -> dict[int, Address]:
    return {line: group for line, group in ((LINE_A, settings.a), (LINE_B, settings.b)) if group}


class Channel:
    """Call `poll` at `next_due_ns`, and after anything that sends. The first message starts a session."""

    def __init__(
        self,
        feed: Feed,
        number: int,
        scenario: Scenario,
        now_ns: int,
        lines: Sequence[int] = (LINE_A, LINE_B),
        login: Login | None = None,
    ) -> None:
        self.feed, self.number = feed, number
        self.market = Market(
            feed, number, seed=scenario.seed, instruments=scenario.instruments, test_every=scenario.test_every
        )
        seed = f"{scenario.seed}/{feed.name}/{number}"
        conditions = {LINE_A: scenario.a, LINE_B: scenario.b}
        self.lines: Mapping[int, Line] = {
            line: Line(replace(conditions[line]), f"{seed}/line {line}", now_ns) for line in lines
        }
        self.sessions: list[SessionLog] = []
        self.faults: list[Fault] = []
        self.servers = tuple(Server(feed, login, self.sessions, self.faults) for _ in ("primary", "backup"))
        self._session_messages = scenario.session_messages
        self._rng = random.Random(f"{seed}/bursts")
        self._generation = self._sent = self._lost_both = self._to_drop = 0

    @property
    def session(self) -> SessionLog | None:
        return self.servers[0].session

    @property
    def counts(self) -> Counts:
        lost_a, lost_b = (self.lines[line].lost if line in self.lines else 0 for line in (LINE_A, LINE_B))
        return Counts(self._sent, lost_a, lost_b, self._lost_both, sum(each.retransmitted for each in self.servers))

    @property
    def next_due_ns(self) -> int:
        return min(line.next_due_ns for line in self.lines.values())

    def expected_latest(self) -> dict[tuple[str, str], int]:
        """The sequence that `.latest` must hold for each (topic's name, key), once all that was sent is in."""
        if not self.sessions:
            return {}
        values = LastValues(self.feed, self.sessions[-1])
        values.advance(len(values.log.messages))
        return values.by_key(self.number)

    def burst(self, rate: float) -> int:
        """How many messages to send together at `rate` a second. Without bursts, no datagram would hold two."""
        return self._rng.randint(1, min(200, max(1, int(rate / 25))))

    def poll(self, now_ns: int) -> list[tuple[int, int, bytes]]:
        """The time, line and payload of each datagram that is due, in order."""
        session = self.session
        number, last = (session.number, len(session.messages)) if session else (0, 0)
        arrived = [
            (time_ns, index, datagram)
            for index, line in self.lines.items()
            for time_ns, datagram in line.poll(number, last, now_ns)
        ]
        arrived.sort(key=lambda arrival: arrival[0])
        return arrived

    def send(self, count: int, now_ns: int) -> None:
        """The market's next `count` messages, stamped just before now."""
        if self._session_messages and self.session and len(self.session.messages) >= self._session_messages:
            self.new_session(now_ns)
            self.sessions[:-1] = [SessionLog(self.sessions[-2].number, ended=True)]
        self._publish(self._open(now_ns), self.market.take(count, now_ns - count * _STEP_NS, _STEP_NS), now_ns)

    def send_raw(self, messages: Sequence[bytes], now_ns: int) -> None:
        if max(map(len, messages), default=0) > MAX_MESSAGE_BYTES:
            raise InputError(f"a message holds at most {MAX_MESSAGE_BYTES} bytes")
        self._publish(self._open(now_ns), messages, now_ns)
        self.market.forget_second()

    def drop_next(self, count: int) -> None:
        """The next `count` messages reach the servers, but no line."""
        self._to_drop += count

    def set_test(self, on: bool, now_ns: int) -> None:
        self._publish(self._open(now_ns), self.market.set_test(on, now_ns), now_ns)

    def new_session(self, now_ns: int, number: int | None = None, *, end: bool = True, start: bool = True) -> None:
        """By default under the next number. `end` and `start` say whether those packets are sent."""
        if number is None:
            number = self.sessions[-1].number % 255 + 1 if self.sessions else 1
        if not 1 <= number <= 255:
            raise InputError(f"a session's number is 1 to 255, not {number}")
        previous = self.session
        if previous and end:
            self._control(mach.Packet(mach.END_OF_SESSION, previous.number, len(previous.messages)), now_ns)
        self.sessions.append(SessionLog(number))
        if previous:
            previous.ended = True
        self.market.begin_session(number, self._generation)
        self._generation += 1
        if start:
            self._control(mach.Packet(mach.HEARTBEAT, 0, 0), now_ns)
            self._control(mach.Packet(mach.START_OF_SESSION, number, 0), now_ns)

    def end_hours(self, now_ns: int) -> None:
        """Send the system state that closes the day."""
        self._publish(self._open(now_ns), self.market.end_hours(now_ns), now_ns)

    def end_session(self, now_ns: int, *, end: bool = True) -> None:
        """From now on the servers refuse logins, and heartbeats carry session 0."""
        if session := self.session:
            session.ended = True
            if end:
                self._control(mach.Packet(mach.END_OF_SESSION, session.number, len(session.messages)), now_ns)

    def _open(self, now_ns: int) -> SessionLog:
        if self.session is None:
            self.new_session(now_ns)
        return self.sessions[-1]

    def _control(self, packet: mach.Packet, now_ns: int) -> None:
        for line in self.lines.values():
            line.send_control(packet, now_ns)

    def _publish(self, session: SessionLog, messages: Sequence[bytes], now_ns: int) -> None:
        if not messages:
            return
        dropped = min(self._to_drop, len(messages))
        first = len(session.messages) + 1 + dropped
        session.messages.extend(messages)
        pack, size, number = mach.HEADER.pack, mach.HEADER.size, session.number
        packets = [
            pack(sequence, size + len(raw), mach.MESSAGE, number) + raw
            for sequence, raw in enumerate(messages[dropped:], first)
        ]
        lost = [line.send(first, packets, now_ns) for line in self.lines.values()]
        for line in self.lines.values():
            line.lost += dropped
        self._to_drop -= dropped
        self._sent += len(messages)
        self._lost_both += dropped + len(set.intersection(*lost))
