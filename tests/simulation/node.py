"""One run of the bridge on one channel: the real pipeline, driven as `service.channel` and `service.link` do."""

import random
from collections import Counter
from functools import partial
from unittest.mock import patch

from bridge.channel import pipeline
from bridge.config import Address, ChannelSettings, FeedSettings, Login
from bridge.kafka.restore import load_last_values
from bridge.records.checkpoint import Checkpoint
from bridge.records.framing import single_object
from bridge.records.names import Names
from bridge.records.state import ChannelState, OutgoingRecord
from bridge.records.translator import Translator
from bridge.sequencing.sequencer import Sequencer
from bridge.sequencing.steps import NEVER, Step
from bridge.simulator.channel import Channel
from bridge.simulator.connection import Connection
from bridge.wire.batch import pack_datagram
from tests.simulation.log import Log
from tests.simulation.oracle import DECODER, require
from tests.simulation.plan import MS, SECOND, Plan

LOGIN = Login(username="USER", computer_id="COMPUTER", application_protocol="PROTO")
_COMMIT_INTERVAL_NS = 100 * MS
_IDLE_CHECKPOINT_NS = 5 * SECOND  # Longer than the service's, since they all say the same.
_READ_BYTES = 1 << 14
_LATE_NS = MS // 4  # A real loop never wakes on the dot.


def _start_pipeline(plan: Plan, log: Log, observe) -> pipeline.Pipeline:
    servers = tuple(Address("127.0.0.1", 1 + index) for index in range(plan.servers))
    channel = ChannelSettings.model_construct(channel=1, retransmission=servers)
    settings = FeedSettings.model_construct(
        login=LOGIN,
        late_join=plan.late_join,
        buffer_bytes=plan.buffer_bytes,
        recovery_timeout_ms=plan.recovery_timeout_ms,
        stall_timeout_ms=plan.stall_timeout_ms,
    )
    names = Names("miax", plan.feed)
    stored = log.topics[names.topic("checkpoints")]
    at = Checkpoint.from_record(DECODER.decode(stored[-1][1])) if stored else Checkpoint(1)
    state = ChannelState(names, single_object, at, settings.auction_ms)
    load_last_values(log, DECODER, state, lambda: None)
    paths = {kind.__name__: partial(kind, compiled=plan.compiled) for kind in (Sequencer, Translator)}
    with patch.multiple(pipeline, **paths):
        return pipeline.Pipeline(pipeline.live_sequencer(plan.feed, settings, channel, at), state, observe)


class Node:
    def __init__(self, plan: Plan, exchange: Channel, log: Log, rng: random.Random, marks: Counter[str], now_ns: int):
        self.steps: list[Step] = []
        self.pipeline = _start_pipeline(plan, log, self.steps.append)
        self.sequencer = self.pipeline.sequencer
        self.due_ns = now_ns
        self._plan, self._exchange, self._log, self._rng, self._marks = plan, exchange, log, rng, marks
        self._batch: list[bytes] = []
        self._batch_ns = self._commit_ns = self._link_ns = NEVER
        self._open: list[OutgoingRecord] = []  # The transaction; sealed while `_commit_ns` is set.
        self._sealed_ns = now_ns - _COMMIT_INTERVAL_NS
        self._request = self._connection = None
        self._unread = b""
        for name in ("clearing", "test_sequence", "refresh_due", "ended"):
            marks[f"resumed with {name}"] += bool(getattr(self.pipeline.checkpoint, name))

    @property
    def is_idle(self) -> bool:
        busy = self._open or self._batch or self.pipeline.moved or self.pipeline.has_work
        return not (busy or self.sequencer.is_recovering or self.sequencer.request)

    def hear(self, time_ns: int, line: int, datagram: bytes) -> None:
        self._batch.append(pack_datagram(time_ns, line, datagram))
        self._batch_ns = min(self._batch_ns, time_ns + self._plan.batch_ns)
        self.due_ns = min(self.due_ns, self._batch_ns)

    def crash(self) -> None:
        """A commit that is in flight may land or not."""
        self._hang_up()
        if self._commit_ns != NEVER and self._rng.random() < 0.5:
            self._marks["crash with a commit that landed"] += 1
            self._log.commit(self._open)
        elif self._open:
            self._marks["crash with a transaction aborted"] += 1

    def turn(self, now_ns: int) -> None:
        sequencer = self.sequencer
        if self._batch:
            for batch in [b"".join(self._batch)] if self._plan.batched else self._batch:
                sequencer.receive(batch, now_ns)
            self._batch, self._batch_ns = [], NEVER
        if now_ns >= self._link_ns and self._request is sequencer.request:
            self._serve(now_ns)
        if now_ns >= sequencer.deadline_ns:
            sequencer.tick(now_ns)
        require(sequencer.deadline_ns > now_ns, "the sequencer's deadline has passed: a busy loop")
        if self._request is not sequencer.request:
            self._hang_up()
            self._request, self._link_ns = sequencer.request, now_ns + MS if sequencer.request else NEVER
        limit_bytes = self._plan.buffer_bytes * 5 // 4 + 4 * _READ_BYTES
        require(sequencer.buffered_bytes <= limit_bytes, f"{sequencer.buffered_bytes} bytes are held")
        publish_ns = self._publish(now_ns)
        if self._request and self._link_ns == NEVER and sequencer.wants_server_data:
            self._link_ns = now_ns + MS
        self.due_ns = min(sequencer.deadline_ns + _LATE_NS, self._link_ns, publish_ns)

    def _publish(self, now_ns: int) -> int:
        """Returns when there is more to do."""
        pipeline, limit = self.pipeline, self._plan.transaction_records
        if self._commit_ns != NEVER:
            if now_ns < (lands_ns := max(self._commit_ns, self._log.stalled_until_ns)):
                return lands_ns
            self._log.commit(self._open)
            self._open, self._commit_ns = [], NEVER
        while pipeline.has_work and pipeline.transaction_size < limit:
            self._open += pipeline.translate(limit)
        due_ns = self._sealed_ns + (_COMMIT_INTERVAL_NS if pipeline.moved else _IDLE_CHECKPOINT_NS)
        if now_ns < due_ns and pipeline.transaction_size < limit:
            return due_ns
        last_values, checkpoint = pipeline.seal(now_ns, "simulation")
        self._open += [*last_values, checkpoint]
        self._sealed_ns, self._commit_ns = now_ns, now_ns + self._rng.randrange(MS, 8 * MS)
        return self._commit_ns

    def _serve(self, now_ns: int) -> None:
        sequencer, server = self.sequencer, self._exchange.servers[self._request.server]
        self._link_ns = now_ns + MS // 2
        if self._connection is None:
            if not server.up:
                sequencer.server_closed("connection refused", now_ns)
                return
            self._connection = Connection(server, now_ns)
            self._connection.receive(sequencer.recovery.servers.login, now_ns)
        elif not sequencer.wants_server_data:
            self._marks["fill paced by the log"] += 1
            self._link_ns = NEVER
        elif unread := self._unread or self._connection.output(now_ns):
            size = self._rng.choice((40, 700, _READ_BYTES, _READ_BYTES))
            self._unread = unread[size:]
            if reply := sequencer.server_data(unread[:size], now_ns):
                self._connection.receive(reply, now_ns)
        elif self._connection.closed:
            sequencer.server_closed("it closed the connection", now_ns)
        elif not self._connection.working:
            self._link_ns = now_ns + 400 * MS
        if server.babble and self._connection and not self._unread and self._request.login:
            self._link_ns = max(self._link_ns, now_ns + 400 * MS)

    def _hang_up(self) -> None:
        if self._connection:
            self._connection.drop()
        self._connection, self._unread = None, b""
