"""A sequencer's sockets and its connection to a server, simulated. An owner has one, and so has a mender."""

import random
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from bridge.channel.clock import Clock
from bridge.channel.pipeline import live_sequencer, servers_of
from bridge.config import Address, ChannelSettings, FeedSettings, Login
from bridge.errors import BridgeError
from bridge.journal import mending
from bridge.journal.catch_up import CatchUp, Read, is_overflowing
from bridge.journal.playback import Playback
from bridge.records.checkpoint import Checkpoint
from bridge.sequencing.sequencer import Sequencer
from bridge.sequencing.steps import NEVER
from bridge.simulator.connection import Connection
from bridge.simulator.server import Server
from bridge.wire.batch import pack_datagram
from tests.simulation.oracle import require
from tests.simulation.plan import MS, Plan

if TYPE_CHECKING:
    from tests.simulation.recorder import Recorder

LOGIN = Login(username="USER", computer_id="COMPUTER", application_protocol="PROTO")
_READ_BYTES = 1 << 14
_LATE_NS = MS // 4  # A real loop never wakes on the dot.


class OverflowingError(BridgeError):
    pass


def settings_of(plan: Plan) -> tuple[FeedSettings, ChannelSettings]:
    feed = FeedSettings.model_construct(
        login=LOGIN,
        late_join=plan.late_join,
        buffer_bytes=plan.buffer_bytes,
        recovery_timeout_ms=plan.recovery_timeout_ms,
        stall_timeout_ms=plan.stall_timeout_ms,
    )
    a, b = (Address(f"239.255.{1 + line}.1", 1) if line in plan.lines else None for line in (0, 1))
    servers = tuple(Address("127.0.0.1", 1 + index) for index in range(plan.servers))
    return feed, ChannelSettings.model_construct(channel=1, retransmission=servers, a=a, b=b)


class _Reading:
    """A read of the journal. It is made at once, and its result is held back."""

    def __init__(self, read: Read, clock: Clock, takes_ns: int) -> None:
        self._played, self._clock, self.ends_ns = read(), clock, clock.now_ns + takes_ns

    def done(self) -> bool:
        return self._clock.now_ns >= self.ends_ns

    def result(self):
        return self._played


class Intake:
    """Its methods take the world's time, which is wall time. The bridge's steady time is far from that."""

    def __init__(
        self,
        plan: Plan,
        servers: list[Server],
        rng: random.Random,
        marks: Counter[str],
        clock: Clock,
        recorder: "Recorder | None",
    ) -> None:
        self.sequencer: Sequencer | None = None
        self.catch_up: CatchUp | None = None
        self.is_listening = False
        self.batch: list[bytes] = []
        self.batch_ns = self._link_ns = NEVER
        self._plan, self._servers, self._rng, self._marks = plan, servers, rng, marks
        self._clock, self._recorder = clock, recorder
        self._settings, self._channel = settings_of(plan)
        self._request = self._connection = None
        self._unread = b""
        self._reading = _Reading(list, clock, 0)

    def listen(self) -> None:
        self.is_listening, self._since_ns = True, self._clock.now_ns

    def attach(self, checkpoint: Checkpoint, system_states: Mapping[bytes, bytes], *, mends: bool = False) -> Sequencer:
        settings, channel, clock, recorder = self._settings, self._channel, self._clock, self._recorder
        servers = servers_of(self._plan.feed, settings, channel)
        if servers and recorder:
            servers = replace(servers, keep=lambda fetched: recorder.keep(fetched, clock.offset_ns))
            servers = mending.without_refreshes(servers) if mends else servers
        self.sequencer = live_sequencer(checkpoint, system_states, servers, settings, channel, clock)
        if recorder:
            playback = Playback(recorder.directory, settings, channel, checkpoint, clock.offset_ns)
            self.catch_up = CatchUp(self.sequencer, playback, self._read, clock, self._since_ns, settings.buffer_bytes)
        return self.sequencer

    def close(self) -> None:
        self.hang_up()
        self.sequencer = self._request = self.catch_up = None
        self.is_listening, self.batch, self.batch_ns, self._link_ns = False, [], NEVER, NEVER

    def hear(self, time_ns: int, line: int, datagram: bytes) -> None:
        self.batch.append(pack_datagram(time_ns - self._clock.offset_ns, line, datagram))
        self.batch_ns = min(self.batch_ns, time_ns + self._plan.batch_ns)

    def turn(self, now_ns: int) -> None:
        sequencer, steady_ns = self.sequencer, self._clock.now_ns
        batches = [b"".join(self.batch)] if self._plan.batched and self.batch else self.batch
        self.batch, self.batch_ns = [], NEVER
        if self.catch_up:
            self.catch_up.advance(b"".join(batches))
            self.catch_up = None if self.catch_up.is_over else self.catch_up
            batches = []
        for batch in batches:
            if self._recorder and is_overflowing(sequencer, batch, self._settings):
                raise OverflowingError
            sequencer.receive(batch, steady_ns)
        if self.catch_up and self.catch_up.has_old_datagrams:
            self._link_ns = max(self._link_ns, now_ns + MS)
        if now_ns >= self._link_ns and self._request is sequencer.request:
            self._serve(now_ns)
        if steady_ns >= self._tick_due_ns:
            sequencer.tick(steady_ns)
        require(self._tick_due_ns > steady_ns, "the sequencer's deadline has passed: a busy loop")
        if self._request is not sequencer.request:
            self.hang_up()
            self._request, self._link_ns = sequencer.request, now_ns + MS if sequencer.request else NEVER
        limit_bytes = self._plan.buffer_bytes * 5 // 4 + 4 * _READ_BYTES + (1 << 20) * bool(self._recorder)
        require(sequencer.buffered_bytes <= limit_bytes, f"{sequencer.buffered_bytes} bytes are held")

    def prepare_to_wait(self, now_ns: int) -> int:
        if self._request and self._link_ns == NEVER and self.sequencer.wants_server_data:
            self._link_ns = now_ns + MS
        due_ns = self._tick_due_ns + _LATE_NS
        if self.catch_up:
            is_reading = self._reading.ends_ns > self._clock.now_ns
            due_ns = min(due_ns, self.catch_up.due_ns, self._reading.ends_ns if is_reading else NEVER)
        return min(due_ns + self._clock.offset_ns, self._link_ns, self.batch_ns)

    @property
    def _tick_due_ns(self) -> int:
        return NEVER if self.catch_up and self.catch_up.has_old_datagrams else self.sequencer.deadline_ns

    def _read(self, read: Read) -> _Reading:
        self._reading = _Reading(read, self._clock, self._rng.choice((MS // 10, MS, 30 * MS)))
        return self._reading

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

    def hang_up(self) -> None:
        if self._connection:
            self._connection.drop()
        self._connection, self._unread = None, b""
