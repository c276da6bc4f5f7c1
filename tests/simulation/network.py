"""The exchange's datagrams on their way to the bridge, less the cases that no receiver could tell apart.

Those are the limits in docs/sequencing.md, and all concern a restart under the same number:

- A line whose first packets of the new session would pass for the old one's also gets the start that it lost.
- A start just after a checkpoint may be a lagging line's. So with no sure server, a line that would skip the
  checkpoint's message also gets the new session's at that sequence.
- A line brings nothing of the old session after the new one's first packet.
- A line that has just come up brings nothing while the other is on the far side of the restart.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from bridge.simulator.channel import Channel
from bridge.wire import mach
from tests.simulation.oracle import Values
from tests.simulation.plan import SECOND, Plan

HEAD = 256


@dataclass
class _Seen:
    """What a line has brought to this run of the bridge."""

    session: int = -1
    time_ns: int = 0
    sequences: set[int] = field(default_factory=set)
    started: bool = False  # Of a restart that it has yet to show.
    held: list[bytes] = field(default_factory=list)  # Until it is known whether they show it.
    held_session: int = -1
    differing: set[int] = field(default_factory=set)


class Network:
    def __init__(self, exchange: Channel, neighbour: Channel, plan: Plan, marks: Counter[str]) -> None:
        self.helps = True  # False while a server is there to tell sessions apart.
        self.foreign_line: int | None = None  # It carries the neighbour's traffic in place of its own.
        self.has_resumed = False
        self.has_been_silent = False  # For over three seconds, on all lines or while the bridge was down.
        # For each session and line, the datagrams that this run of the bridge was given, by their last packet.
        self.brought: dict[tuple[int, int], set[tuple[int, int]]] = defaultdict(set)
        # A line that lags by seconds, and has yet to be heard, is taken as dead. No session's end waits for it.
        self._sent_when_first_heard: dict[int, int] = {}
        self._neighbour, self._arrived_ns = neighbour, 0
        self._exchange, self._plan, self._marks = exchange, plan, marks
        self._seen = {line: _Seen() for line in plan.lines}
        self._resumed, self._anchor = -1, 0  # The checkpoint's session, and its message.
        self._origin: dict[int, tuple[int, bytes]] = {}
        for line in exchange.lines.values():
            line.inject = self._tagging(line.inject)

    def _tagging(self, inject):
        def tagged(datagram: bytes, due_ns: int) -> None:
            own = bytes(bytearray(datagram))  # An object of its own, known by its id.
            self._origin[id(own)] = len(self._exchange.sessions) - 1, own
            inject(own, due_ns)

        return tagged

    def forget(self, session: int, checkpoint: Values) -> None:
        """The bridge starts again, in this session."""
        self._resumed, self._anchor = session, checkpoint.get("anchor_sequence", 0)
        self.has_resumed = bool(checkpoint)
        self.has_been_silent |= self.has_resumed
        self.brought.clear()
        self._sent_when_first_heard.clear()
        self._seen = {line: _Seen(session) for line in self._seen}

    def note_journal_gap(self) -> None:
        """The journal may lack anything that was brought so far."""
        self.has_been_silent = self.has_resumed = self.has_been_silent or bool(self._arrived_ns)
        self.brought.clear()
        self._sent_when_first_heard.clear()

    def shown_by_a_server(self) -> None:
        """The bridge has moved to the current session, so a line that has brought nothing yet needs no help."""
        for seen in self._seen.values():
            if not seen.time_ns:
                seen.session = len(self._exchange.sessions) - 1

    @property
    def has_shown_the_session(self) -> bool:
        """Until every line has, one may yet be given a start that it lost."""
        return all(seen.session == len(self._exchange.sessions) - 1 for seen in self._seen.values())

    @property
    def next_due_ns(self) -> int:
        due_ns = self._exchange.next_due_ns
        return due_ns if self.foreign_line is None else min(due_ns, self._neighbour.next_due_ns)

    def cross(self, line: int | None, now_ns: int) -> None:
        self._neighbour.poll(now_ns)
        self.foreign_line = line

    def poll(self, now_ns: int) -> list[tuple[int, int, bytes]]:
        arrived = self._poll_exchange(now_ns)
        if self.foreign_line is not None:
            arrived += [one for one in self._neighbour.poll(now_ns) if one[1] == self.foreign_line]
            arrived.sort(key=lambda arrival: arrival[0])
        self.has_been_silent |= 0 < self._arrived_ns < now_ns - 3 * SECOND
        self._arrived_ns = now_ns if arrived else self._arrived_ns
        return arrived

    def _poll_exchange(self, now_ns: int) -> list[tuple[int, int, bytes]]:
        arrived = []
        for time_ns, line, datagram in self._exchange.poll(now_ns):
            index, _ = self._origin.pop(id(datagram))
            _, _, kind, number = mach.HEADER.unpack_from(datagram)
            if line == self.foreign_line or (kind == mach.HEARTBEAT and not self._plan.heartbeats):
                continue
            has_lagged = self._exchange.lines[line].conditions.delay_ms > 1000
            self._sent_when_first_heard.setdefault(line, (len(self._exchange.sessions) - 1) * has_lagged)
            if number == 0:
                arrived.append((time_ns, line, datagram))
                continue
            for one in self._pass(line, index, datagram, time_ns):
                arrived.append((time_ns, line, one))
                if index >= self._sent_when_first_heard[line]:
                    self.brought[index, line].add((one[10], mach.unpack(one)[0][-1].sequence))
        return arrived

    def _pass(self, line: int, index: int, datagram: bytes, now_ns: int) -> list[bytes]:
        seen, other = self._seen[line], self._seen.get(1 - line)
        is_new = now_ns - seen.time_ns > 3 * SECOND
        if index < seen.session and (is_new or self._twins(index, seen.session)):
            return []
        if index < seen.session:
            return [datagram]
        if seen.held and index == seen.session:
            return []
        if seen.held and seen.held_session != index:
            seen.held, seen.started, seen.differing = [], False, set()
        seen.held_session = index
        if is_new and other and now_ns - other.time_ns < SECOND and self._twins(index, other.session):
            return []
        seen.time_ns, packets, help_ = now_ns, mach.unpack(datagram)[0], []
        if self.helps and self._twins(seen.session, index):
            verdict = self._shows_restart(seen, index, packets)
            if verdict is None:
                seen.held.append(datagram)
                return []
            # A harmless plan loses nothing, so it also gets what was held back.
            help_ = seen.held if verdict else self._opening(index) + seen.held * self._plan.is_harmless
            self._marks["restart with its start lost"] += verdict and not seen.started
        if index != seen.session:
            self._seen[line] = seen = _Seen(index, now_ns)
        help_ = help_ + self._skipped_anchor(seen, index, packets[0])
        seen.sequences.update(packet.sequence for packet in packets if packet.type == mach.MESSAGE)
        return [*help_, datagram]

    def _twins(self, one: int, other: int) -> bool:
        sessions = self._exchange.sessions
        return one != other and min(one, other) >= 0 and sessions[one].number == sessions[other].number

    def _shows_restart(self, seen: _Seen, index: int, packets: list[mach.Packet]) -> bool | None:
        """None if it may yet, and False if this datagram would pass for the old session's."""
        old, first = self._exchange.sessions[seen.session].messages, packets[0]
        if first.type == mach.START_OF_SESSION:
            seen.started = True
            return None
        if self._plan.journal and not seen.started:  # A replay does not know the old session's first messages.
            return False
        if first.type != mach.MESSAGE or any(p.sequence not in seen.sequences or p.sequence > HEAD for p in packets):
            return False
        if any(old[packet.sequence - 1] != packet.message for packet in packets):
            seen.differing.add(first.sequence)
        return len(seen.differing) + seen.started >= 2 or None

    def _opening(self, index: int) -> list[bytes]:
        session = self._exchange.sessions[index]
        packets = [mach.Packet(mach.START_OF_SESSION, session.number, 0)]
        packets += [mach.Packet(mach.MESSAGE, session.number, n, raw) for n, raw in enumerate(session.messages[:3], 1)]
        return [mach.pack(packet) for packet in packets]

    def _skipped_anchor(self, seen: _Seen, index: int, first: mach.Packet) -> list[bytes]:
        is_twin = self.helps and index > self._resumed and self._twins(self._resumed, index)
        is_skipped = 0 < self._anchor < first.sequence + (first.type != mach.MESSAGE)
        if self._plan.has_sure_servers or not (is_twin and is_skipped) or self._anchor in seen.sequences:
            return []
        seen.sequences.add(self._anchor)
        session = self._exchange.sessions[index]
        return [mach.pack(mach.Packet(mach.MESSAGE, session.number, self._anchor, session.messages[self._anchor - 1]))]
