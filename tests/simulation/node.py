"""One process with one channel. `ChannelLife` decides, as in production; only the sockets and Kafka are simulated."""

import random
from collections import Counter
from collections.abc import Callable

from bridge.channel.clock import Clock
from bridge.channel.driver import Driver
from bridge.channel.life import ChannelLife, State
from bridge.channel.load import WorkerLoad
from bridge.channel.pacing import CommitPolicy
from bridge.channel.pipeline import Pipeline
from bridge.config import KafkaSettings
from bridge.records.state import ChannelState
from bridge.sequencing.sequencer import Sequencer
from bridge.sequencing.steps import Step
from bridge.simulator.server import Server
from tests.simulation.intake import Intake, OverflowingError
from tests.simulation.log import Log
from tests.simulation.oracle import require
from tests.simulation.plan import Plan
from tests.simulation.recorder import Recorder
from tests.simulation.writer import SimulatedError, SimulatedWriter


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
        recorder: Recorder | None,
    ) -> None:
        self.steps: list[Step] = []
        self.due_ns = booted_ns = world_ns()
        self._marks, self._begins_to_listen = marks, begins_to_listen
        self._clock = Clock(lambda: world_ns() - booted_ns, world_ns)
        self._writer = SimulatedWriter(plan, log, rng, marks, world_ns)
        self.intake = Intake(plan, servers, rng, marks, self._clock, recorder)
        kafka = KafkaSettings.model_construct(
            max_transaction_records=plan.transaction_records, transaction_timeout_ms=plan.transaction_timeout_ms
        )
        self.life = ChannelLife(self, self._writer, CommitPolicy(kafka, WorkerLoad(kafka)), self._clock)

    @property
    def sequencer(self) -> Sequencer | None:
        return self.intake.sequencer

    @property
    def is_idle(self) -> bool:
        is_waiting = self.intake.batch or self.intake.catch_up
        return self.life.is_level and not (is_waiting or self.sequencer.is_recovering or self.sequencer.request)

    def hear(self, time_ns: int, line: int, datagram: bytes) -> None:
        self.intake.hear(time_ns, line, datagram)
        if self.life.is_running:
            self.due_ns = min(self.due_ns, self.intake.batch_ns)

    def crash(self) -> None:
        self.intake.hang_up()
        self._writer.crash()

    def turn(self, now_ns: int) -> None:
        life, offset_ns = self.life, self._clock.offset_ns
        self._clock.read()
        try:
            if life.is_running:
                self.intake.turn(now_ns)
        except OverflowingError as error:
            self._marks["overflow left to the journal"] += 1
            life.fail(error)
        life.advance(has_unread=self.intake.catch_up is not None)
        self.due_ns = min(life.due_ns + offset_ns, self._writer.due_ns)
        if life.is_running:
            self.due_ns = min(self.due_ns, self.intake.prepare_to_wait(now_ns))

    def fenced(self) -> None:
        self.intake.listen()
        self._begins_to_listen()

    def reloaded(self, state: ChannelState) -> Pipeline:
        for name in ("clearing", "test_sequence", "refresh_due", "ended"):
            self._marks[f"resumed with {name}"] += bool(getattr(state.checkpoint, name))
        sequencer = self.intake.attach(state.checkpoint, state.latest["system-state"].values)
        return Pipeline(sequencer, state, self.steps.append, self._clock)

    def dropped(self) -> None:
        self.intake.close()

    def failed(self, error: Exception, timed_out: bool) -> None:
        """`life` survives any error, so one that the simulation did not plant must be raised again."""
        if "a commit did not end" in str(error):
            require(self._writer.hangs, "a commit was given up before its time")
            self._marks["commit that never ended"] += 1
        elif not isinstance(error, SimulatedError | OverflowingError):
            raise error
        self._marks["transaction shrunk"] += timed_out
        require(self.life.state is State.WAITING, "a failed channel is", self.life.state)
