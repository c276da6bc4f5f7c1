"""A channel's producer on the simulated log: commits that are slow, throttled, refused, in doubt or never answered."""

import random
from collections import Counter
from collections.abc import Callable
from typing import Any

from bridge.errors import BridgeError
from bridge.kafka.restore import load_last_values
from bridge.records.checkpoint import Checkpoint
from bridge.records.framing import single_object
from bridge.records.names import Names
from bridge.records.schemas import topics_of
from bridge.records.state import ChannelState, OutgoingRecord
from bridge.sequencing.steps import NEVER
from tests.simulation.log import Log
from tests.simulation.oracle import DECODER, require
from tests.simulation.plan import MS, Plan


class SimulatedError(BridgeError):
    pass


class SimulatedWriter:
    """A `bridge.channel.driver.Writer`. It is also its own job, since only one is ever in flight."""

    owner = "simulation"
    retry_after_ns = 0
    throttled_for_ns = 0
    settling_ns = 3 * MS

    def __init__(
        self, plan: Plan, log: Log, rng: random.Random, marks: Counter[str], world_ns: Callable[[], int]
    ) -> None:
        self.hangs = False
        self._plan, self._log, self._rng, self._marks, self._world_ns = plan, log, rng, marks, world_ns
        self._event_topics = [name for name, spec in topics_of(plan.feed).items() if not spec.compacted]
        self._records: list[OutgoingRecord] = []
        self._opened_ns = self._ends_ns = self._times_out_ns = NEVER
        self._finish: Callable[[], Any] | None = None

    @property
    def has_room(self) -> bool:
        return self._finish is None

    @property
    def due_ns(self) -> int:
        """When the job in flight ends."""
        return min(max(self._ends_ns, self._log.stalled_until_ns), self._times_out_ns)

    def done(self) -> bool:
        return self._world_ns() >= self.due_ns

    def result(self) -> Any:
        finish, timed_out = self._finish, self.due_ns == self._times_out_ns
        self._finish, self._ends_ns, self._times_out_ns = None, NEVER, NEVER
        if timed_out:
            raise SimulatedError("Kafka did not take the records")
        return finish()

    def fence(self) -> "SimulatedWriter":
        self.hangs = False
        return self._start(0, lambda: None)

    def reload(self) -> "SimulatedWriter":
        return self._start(self._plan.round_trip_ns, self._reload)

    def send(self, records: list[OutgoingRecord]) -> None:
        require(self.has_room or not records, "records were sent during a commit")
        if records:
            self._opened_ns = min(self._opened_ns, self._world_ns())
        self._records += records

    def commit(self, last_values: list[OutgoingRecord], checkpoint: OutgoingRecord) -> "SimulatedWriter":
        self._check_additions()
        self.send([*last_values, checkpoint])
        fault, self._log.next_fault = self._log.next_fault, ""
        if fault == "hangs":
            self.hangs = True
            return self._start(NEVER, lambda: None)
        self._times_out_ns = self._opened_ns + self._plan.transaction_timeout_ms * MS
        round_trips_ns = self._rng.randrange(self._plan.round_trip_ns * 3, self._plan.round_trip_ns * 7)
        return self._start(round_trips_ns + (len(self._records) - 1) * self._log.record_ns, lambda: self._land(fault))

    def close(self) -> None:
        self._records, self._finish = [], None
        self._opened_ns = self._ends_ns = self._times_out_ns = NEVER

    def crash(self) -> None:
        """A commit that is in flight may land or not."""
        if self._times_out_ns != NEVER and self._rng.random() < 0.5:
            self._marks["crash with a commit that landed"] += 1
            self._log.commit(self._records)
        elif self._records:
            self._marks["crash with a transaction aborted"] += 1

    def _check_additions(self) -> None:
        """A reader that is told of too little would hand records out of order, and one told of too much would wait."""
        if additions := self._state.checkpoint.additions:
            names, last = self._state.names, {topic: value for topic, value, _, _ in self._records}
            events = {name: last[names.topic(name)] for name in self._event_topics if names.topic(name) in last}
            written = {name: DECODER.decode(value).get("sequence") for name, value in events.items()}
            before = DECODER.decode(self._log.topics[names.topic("checkpoints")][-1][1])
            require(additions == (before["time_ns"], written), "a checkpoint tells of", additions, "and not", written)

    def _start(self, takes_ns: int, finish: Callable[[], Any]) -> "SimulatedWriter":
        require(self._finish is None, "two jobs are in flight")
        self._ends_ns, self._finish = self._world_ns() + takes_ns, finish
        return self

    def _land(self, fault: str) -> None:
        if fault != "is refused":
            self._log.commit(self._records)
        self._records, self._opened_ns = [], NEVER
        if fault:
            self._marks[f"commit that {fault}"] += 1
            raise SimulatedError(f"the commit {fault}")

    def _reload(self) -> ChannelState:
        names = Names("miax", self._plan.feed)
        stored = self._log.topics[names.topic("checkpoints")]
        checkpoint = Checkpoint.from_record(DECODER.decode(stored[-1][1])) if stored else Checkpoint(1)
        self._state = state = ChannelState(names, single_object, checkpoint, 100)
        load_last_values(self._log, DECODER, state, lambda: None)
        return state
