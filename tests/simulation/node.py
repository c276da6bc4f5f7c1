"""One process with one channel. `ChannelLife` decides, as in production; only the sockets and Kafka are simulated."""

import random
from collections import Counter
from collections.abc import Callable

from bridge.channel.clock import Clock
from bridge.channel.driver import Driver
from bridge.channel.life import ChannelLife, State
from bridge.channel.pacing import CommitPolicy
from bridge.channel.pipeline import Pipeline, live_sequencer
from bridge.config import Address, ChannelSettings, FeedSettings, KafkaSettings, Login
from bridge.records.state import ChannelState
from bridge.sequencing.sequencer import Sequencer
from bridge.sequencing.steps import NEVER, Step
from bridge.simulator.connection import Connection
from bridge.simulator.server import Server
from bridge.wire.batch import pack_datagram
from tests.simulation.log import Log
from tests.simulation.oracle import require
from tests.simulation.plan import MS, Plan
from tests.simulation.writer import SimulatedError, SimulatedWriter

LOGIN = Login(username="USER", computer_id="COMPUTER", application_protocol="PROTO")
_READ_BYTES = 1 << 14
_LATE_NS = MS // 4  # A real loop never wakes on the dot.


class Node(Driver):
    """Its methods take the world's time, which is wall time. The bridge's steady time is far from that."""

    def __init__(
        self,
        plan: Plan,
        servers: list[Server],
        log: Log,
        rng: random.Random,
        marks: Counter[str],
        world_ns: Callable[[], int],
        begins_to_listen: Callable[[], None],
    ) -> None:
        self.steps: list[Step] = []
        self.sequencer: Sequencer | None = None
        self.is_listening = False
        self.due_ns = booted_ns = world_ns()
        self._plan, self._servers, self._rng, self._marks = plan, servers, rng, marks
        self._begins_to_listen = begins_to_listen
        self._clock = Clock(lambda: world_ns() - booted_ns, world_ns)
        self._writer = SimulatedWriter(plan, log, rng, marks, world_ns)
        kafka = KafkaSettings.model_construct(
            max_transaction_records=plan.transaction_records, transaction_timeout_ms=plan.transaction_timeout_ms
        )
        self.life = ChannelLife(self, self._writer, CommitPolicy(kafka, live=True), self._clock)
        self._batch: list[bytes] = []
        self._batch_ns = self._link_ns = NEVER
        self._request = self._connection = None
        self._unread = b""

    @property
    def is_idle(self) -> bool:
        return self.life.is_level and not (self._batch or self.sequencer.is_recovering or self.sequencer.request)

    def hear(self, time_ns: int, line: int, datagram: bytes) -> None:
        self._batch.append(pack_datagram(time_ns - self._clock.offset_ns, line, datagram))
        self._batch_ns = min(self._batch_ns, time_ns + self._plan.batch_ns)
        if self.life.is_running:
            self.due_ns = min(self.due_ns, self._batch_ns)

    def crash(self) -> None:
        self._hang_up()
        self._writer.crash()

    def turn(self, now_ns: int) -> None:
        life, offset_ns = self.life, self._clock.offset_ns
        self._clock.read()
        if life.is_running:
            self._feed_sequencer(now_ns)
        life.advance()
        self.due_ns = min(life.due_ns + offset_ns, self._writer.due_ns)
        if life.is_running:
            if self._request and self._link_ns == NEVER and self.sequencer.wants_server_data:
                self._link_ns = now_ns + MS
            deadline_ns = self.sequencer.deadline_ns + offset_ns + _LATE_NS
            self.due_ns = min(self.due_ns, deadline_ns, self._link_ns, self._batch_ns)

    def _feed_sequencer(self, now_ns: int) -> None:
        sequencer, steady_ns = self.sequencer, self._clock.now_ns
        if self._batch:
            for batch in [b"".join(self._batch)] if self._plan.batched else self._batch:
                sequencer.receive(batch, steady_ns)
            self._batch, self._batch_ns = [], NEVER
        if now_ns >= self._link_ns and self._request is sequencer.request:
            self._serve(now_ns)
        if steady_ns >= sequencer.deadline_ns:
            sequencer.tick(steady_ns)
        require(sequencer.deadline_ns > steady_ns, "the sequencer's deadline has passed: a busy loop")
        if self._request is not sequencer.request:
            self._hang_up()
            self._request, self._link_ns = sequencer.request, now_ns + MS if sequencer.request else NEVER
        limit_bytes = self._plan.buffer_bytes * 5 // 4 + 4 * _READ_BYTES
        require(sequencer.buffered_bytes <= limit_bytes, f"{sequencer.buffered_bytes} bytes are held")

    def fenced(self) -> None:
        self.is_listening = True
        self._begins_to_listen()

    def reloaded(self, state: ChannelState) -> Pipeline:
        plan = self._plan
        servers = tuple(Address("127.0.0.1", 1 + index) for index in range(plan.servers))
        settings = FeedSettings.model_construct(
            login=LOGIN,
            late_join=plan.late_join,
            buffer_bytes=plan.buffer_bytes,
            recovery_timeout_ms=plan.recovery_timeout_ms,
            stall_timeout_ms=plan.stall_timeout_ms,
        )
        channel = ChannelSettings.model_construct(
            channel=1, retransmission=servers, a=0 in plan.lines, b=1 in plan.lines
        )
        for name in ("clearing", "test_sequence", "refresh_due", "ended"):
            self._marks[f"resumed with {name}"] += bool(getattr(state.checkpoint, name))
        self.sequencer = live_sequencer(state, settings, channel, self._clock)
        return Pipeline(self.sequencer, state, self.steps.append, self._clock)

    def dropped(self) -> None:
        self._hang_up()
        self.sequencer = self._request = None
        self.is_listening, self._batch, self._batch_ns, self._link_ns = False, [], NEVER, NEVER

    def failed(self, error: Exception, timed_out: bool) -> None:
        """`life` survives any error, so one that the simulation did not plant must be raised again."""
        if "a commit did not end" in str(error):
            require(self._writer.hangs, "a commit was given up before its time")
            self._marks["commit that never ended"] += 1
        elif not isinstance(error, SimulatedError):
            raise error
        self._marks["transaction shrunk"] += timed_out
        require(self.life.state is State.WAITING, "a failed channel is", self.life.state)

    def _serve(self, now_ns: int) -> None:
        sequencer, server = self.sequencer, self._servers[self._request.server.index]
        self._link_ns = now_ns + MS // 2
        if self._connection is None:
            if not server.up:
                sequencer.server_closed("connection refused", self._clock.now_ns)
                return
            self._connection = Connection(server, now_ns)
            self._connection.receive(sequencer.recovery.servers.login, now_ns)
        elif not sequencer.wants_server_data:
            self._marks["fill paced by the log"] += 1
            self._link_ns = NEVER
        elif unread := self._unread or self._connection.output(now_ns):
            size = self._rng.choice((40, 700, _READ_BYTES, _READ_BYTES))
            self._unread = unread[size:]
            if reply := sequencer.server_data(unread[:size], self._clock.now_ns):
                self._connection.receive(reply, now_ns)
        elif self._connection.closed:
            sequencer.server_closed("it closed the connection", self._clock.now_ns)
        elif not self._connection.working:
            self._link_ns = now_ns + 400 * MS
        if server.babble and self._connection and not self._unread and self._request.login:
            self._link_ns = max(self._link_ns, now_ns + 400 * MS)

    def _hang_up(self) -> None:
        if self._connection:
            self._connection.drop()
        self._connection, self._unread = None, b""
