"""The clock, and all that it moves: exchange, network, bridge and log."""

import random
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from bridge.records.checkpoint import Checkpoint
from bridge.records.state import OutgoingRecord
from bridge.sequencing.request import Probe
from bridge.sequencing.sequencer import Sequencer
from bridge.sequencing.steps import NEVER
from bridge.sequencing.stretch import Stretch
from bridge.simulator.channel import Channel, Scenario
from bridge.wire import mach
from tests.simulation.intake import LOGIN
from tests.simulation.log import Log
from tests.simulation.network import Network
from tests.simulation.node import Node
from tests.simulation.oracle import Oracle, Values, require
from tests.simulation.plan import MS, RESTARTING, SECOND, Plan
from tests.simulation.recorder import Recorder

MORNING_NS = int(datetime(2027, 1, 15, 14, tzinfo=UTC).timestamp()) * SECOND
MIDNIGHT_NS = MORNING_NS + 15 * 3600 * SECOND  # In New York.
_MAX_TURNS = 200_000
_FAILURES = ("stalled", "refused with", "connection refused", "has only", "closed", "goodbye", "is in session")
_LOSSES = ("no progress", "buffer was full", "neither line", "ended first", "was away", "is refresh", "all of this")


class World:
    def __init__(self, plan: Plan, trace: Callable[[str], None] | None = None, journal: Path | None = None) -> None:
        self.plan, self.trace = plan, trace
        self.rng = random.Random(f"{plan.seed}/script")
        self.marks: Counter[str] = Counter()
        # With no server to say otherwise, a bridge that starts on another date takes the session to be a new one.
        may_span_midnight = not plan.troubles & set(RESTARTING)
        self.start_ns = MIDNIGHT_NS - 2 * SECOND if may_span_midnight and self.rng.random() < 0.2 else MORNING_NS
        self.now_ns = self.start_ns = self.start_ns + self.rng.randrange(SECOND)
        self.exchange = Channel(plan.feed, 1, Scenario(plan.seed, instruments=3), self.now_ns, plan.lines, LOGIN)
        # Another channel of the feed, to which a line or a server can be wired by mistake.
        self.neighbour = Channel(plan.feed, 2, Scenario(plan.seed, instruments=3), self.now_ns, plan.lines, LOGIN)
        self.servers = list(self.exchange.servers)
        self.network = Network(self.exchange, self.neighbour, plan, self.marks)
        self.oracle = Oracle(self.exchange, self._judge_loss, self.marks)
        self.log = Log(self._commit)
        self.recorder = journal and Recorder(plan, journal, self.servers, self.marks, lambda: self.now_ns)
        self.node: Node | None = None
        self.heard: list[tuple[int, int, bytes]] = []
        self.faulty_until_ns = [0] * plan.servers
        self.foreign_server: int | None = None
        self.crash_in_turns = self.restart_ns = NEVER
        self._spare_crashes = 2 * ("crashes" in plan.troubles)  # For the moments that chance seldom hits.
        self.ended_ns: dict[int, int] = {}  # By session.
        self._node_rng = random.Random(f"{plan.seed}/node")
        self._turns, self._state = 0, ""

    def note(self, text: object) -> None:
        if self.trace:
            self.trace(f"{(self.now_ns - self.start_ns) / MS:12.3f} ms  {text}")

    def cross_server(self, index: int | None) -> None:
        """That server's port is the neighbour's, and the other's is put right."""
        self.note(f"the foreign server is {index}")
        if self.foreign_server is not None:  # The bridge leaves a server that it has set aside alone for a time.
            until_ns = self.faulty_until_ns[self.foreign_server]
            self.faulty_until_ns[self.foreign_server] = max(until_ns, self.now_ns + 5 * SECOND)
        self.foreign_server, self.servers[:] = index, self.exchange.servers
        if index is not None:
            self.servers[index] = self.neighbour.servers[index]

    def start(self) -> None:
        self.note("the bridge starts")
        self.restart_ns = NEVER
        if self.recorder and not self.recorder.is_running:
            self.recorder.start()
            self.network.note_journal_gap()
        parts = self.plan, self.servers, self.log, self._node_rng, self.marks
        self.node = node = Node(*parts, lambda: self.now_ns, self._begin_listening, self.recorder)
        for _ in ("fence", "listen"):  # With no delay, so that a start misses nothing that is sent at once.
            node.turn(self.now_ns)

    def _begin_listening(self) -> None:
        self.note("the bridge listens")
        if self.recorder:
            self.network.has_resumed |= bool(self.oracle.checkpoint)
        else:
            self.network.forget(max(self.oracle.candidates, default=-1), self.oracle.checkpoint)

    def _commit(self, records: list[OutgoingRecord]) -> None:
        self.oracle.commit(records)
        if self.recorder:
            self.recorder.note_checkpoint(Checkpoint.from_record(self.oracle.checkpoint))

    def crash(self, *, with_recorder: bool = True) -> None:
        self.note("the bridge crashes" if with_recorder else "the owner crashes")
        if self.recorder and with_recorder:
            self.recorder.stop()
        self.crash_in_turns = self.restart_ns = NEVER
        if self.node:
            self.node.crash()
        self.node = None

    def hear(self, time_ns: int, line: int, datagram: bytes) -> None:
        if is_listening := self.node and self.node.intake.is_listening:
            self.heard.append((time_ns, line, datagram))
            self.node.hear(time_ns, line, datagram)
        if self.recorder:
            self.recorder.hear(time_ns, line, datagram)
        if self.trace and (is_listening or (self.recorder and self.recorder.is_running)):
            self.note(f"    {'AB'[line]} {_describe(datagram)}")

    def run(self, duration_ns: int, until: Callable[[], object] = lambda: False) -> None:
        end_ns = self.now_ns + duration_ns
        while not until():
            next_ns = min(self.network.next_due_ns, self.node.due_ns if self.node else self.restart_ns)
            next_ns = min(next_ns, self.recorder.due_ns) if self.recorder else next_ns
            self.now_ns = max(self.now_ns, min(next_ns, end_ns))
            if next_ns > end_ns:
                return
            if self.now_ns >= self.restart_ns:
                self.start()
            if self.now_ns >= self.network.next_due_ns:
                for arrival in self.network.poll(self.now_ns):
                    self.hear(*arrival)
            if self.recorder and self.now_ns >= self.recorder.due_ns:
                self._count_turn()
                self.recorder.turn(self.now_ns)
            if self.node and self.now_ns >= self.node.due_ns:
                self._turn(self.node)

    def _count_turn(self) -> None:
        self._turns += 1
        require(self._turns < _MAX_TURNS, "the bridge is in a busy loop")

    def _turn(self, node: Node) -> None:
        self._count_turn()
        recovery = node.sequencer and node.sequencer.recovery
        request, state = recovery and recovery.request, node.life.state
        failed, session = (recovery.requests_failed, node.sequencer._context.session) if recovery else (0, None)
        node.turn(self.now_ns)
        if node.life.state is not state:
            self.note(f"  {node.life.state.name}")
        if recovery and (new := recovery.request) and new is not request:
            self.marks["probe"] += isinstance(new, Probe)
            self.marks["request to the backup"] += new.server.index
            self.note(f"  asks server {new.server.index}: {type(new).__name__} {new.first}..{new.last}")
        if recovery and recovery.requests_failed > failed:
            self.marks.update(f"failure: {cause}" for cause in _FAILURES if cause in recovery.error)
            self.note(f"  {recovery.error}")
        if node.sequencer and self.trace and (state := _state_of(node.sequencer)) != self._state:
            self._state = state
            self.note(f"        {state}")
        begun = node.sequencer._context.session if recovery and node.sequencer else None
        if (
            begun
            and begun is not session
            and not self.recorder
            and not any(line.held or line.session is begun for line in node.sequencer.lines)
        ):
            self.marks["session change shown by a server"] += 1
            self.network.shown_by_a_server()
        for name in node.sequencer.set_aside if node.sequencer else ():
            self.marks[f"{'line' if name in 'AB' else 'server'} set aside"] += 1
        for step in node.steps if self.trace else ():
            self.note(f"  -> {(step.first, step.last) if hasattr(step, 'tail') else str(step)[:150]}")
        node.steps.clear()
        is_delicate = self.oracle.checkpoint.get("clearing") or self.oracle.checkpoint.get("refresh_due")
        if is_delicate and self._spare_crashes and self._node_rng.random() < 0.2:
            self._spare_crashes, self.crash_in_turns = self._spare_crashes - 1, 1
        self.crash_in_turns -= 1
        if not self.crash_in_turns:
            self.crash()
            self.restart_ns = self.now_ns + self._node_rng.choice((MS, 200 * MS, 4 * SECOND))

    def _judge_loss(self, event: Values) -> None:
        plan, cause, time_ns = self.plan, event["detail"], event["time_ns"]
        self.marks.update(f"loss: {name}" for name in _LOSSES if name in cause)
        if event["last_sequence"] is None and self.network.has_been_silent:
            return  # A possible loss, which the silence explains.
        require(not plan.is_harmless, "a loss, though the lines brought everything:", event)
        if "is refresh" in cause:
            require(plan.late_join == "refresh" and event["kind"] == "HISTORY_SKIPPED", "not a late join:", event)
        elif all(self.ended_ns.get(index, NEVER) > time_ns for index in self.oracle.candidates):
            # The session was still being served. Each server's last attempt is at most this long ago.
            window_ns = (2 * min(plan.stall_timeout_ms, plan.recovery_timeout_ms) + 9000) * MS
            window_ns += plan.recovery_timeout_ms * MS
            working = [index for index, until_ns in enumerate(self.faulty_until_ns) if until_ns < time_ns - window_ns]
            require(not set(working) - {self.foreign_server}, f"servers {working} had what was declared lost:", event)


def _state_of(sequencer: Sequencer) -> str:
    session = sequencer._context.session
    lines = (
        f"{line.name} {line.trust.name} at {line.mark if line.session is session else None} "
        + " ".join(map(_describe_stretch, line.held))
        for line in sequencer.lines
    )
    return f"{session and session.state.name}; {'; '.join(lines)} {sequencer.set_aside or ''}"


def _describe_stretch(stretch: Stretch) -> str:
    kind = stretch.kind.name + " break" * stretch.is_break + " lone" * (not stretch.is_firm)
    return f"[{stretch.number}: {stretch.first}..{stretch.last} {kind}]"


def _describe(datagram: bytes) -> str:
    packets = mach.unpack(datagram)[0]
    if not packets:
        return "damaged"
    first, last = packets[0], packets[-1]
    return f"{'HSEM?'[min(first.type, 4)]} session {first.session}: {first.sequence}..{last.sequence}"
