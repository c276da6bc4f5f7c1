"""A channel's life as named states. All that changes the state is in this file.

    WAITING -> FENCING -> RELOADING -> ANNOUNCING -> GATHERING <-> COMMITTING -> STOPPED

1. A channel fences every earlier owner before it reads what they committed.
2. It commits a checkpoint before its first record, so no record is ever without one.
3. One job is in flight at a time. `pacing` says when the next commit starts, and how large it may be. After a commit,
   nothing is sent until the writer has *settled*.
4. After any failure, in any state, the channel drops its producer and all that it holds. It waits, for longer after
   each failure in a row and until any throttling is over, and starts again from Kafka. There is no other recovery.
5. A commit that outlasts the transaction timeout has failed, whether or not its job ever ends.
6. Without transactions nothing fences an old owner, so a channel that stood still for long enough to be replaced
   fails too.
7. A channel is *behind* when a message has waited more than three seconds for its commit, or one in the last commit
   did. Its checkpoints then say RECOVERING.
8. A graceful stop makes one last commit, and sends nothing after its seal. Any other stop, or a failure during a
   graceful one, leaves the rest to the next owner.

There is no I/O here. The driver feeds the sequencer, and calls `advance` after that, when a job ends, and by `due_ns`.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from bridge.channel.clock import Clock
from bridge.channel.driver import Driver, Job, Writer
from bridge.channel.pacing import CommitPolicy
from bridge.channel.pipeline import Pipeline
from bridge.errors import BridgeError
from bridge.sequencing.steps import MILLISECOND, NEVER, SECOND, doubling_ns

BEHIND_AFTER_NS = 3 * SECOND
_RECORDS_A_TURN = 2000  # Then the driver's other channels have their turn.
_RETRY_NS = 100 * MILLISECOND, 4 * SECOND  # The first wait, and the longest.
_LONGEST_THROTTLE_NS = 60 * SECOND
_TWO_HEARTBEATS_NS = 2 * SECOND  # Until then, a channel that has started again may not know what it missed.
_JOB_GRACE_NS = 2 * SECOND  # A commit that times out has this long to end with an error of its own.


class State(Enum):
    WAITING = auto()  # For the next attempt.
    FENCING = auto()  # Making sure that the channel is ours, and shutting out its earlier producers.
    RELOADING = auto()  # Reading the checkpoint and the last values.
    ANNOUNCING = auto()  # Committing the first checkpoint.
    GATHERING = auto()  # Sending records into the open transaction.
    COMMITTING = auto()
    STOPPED = auto()


@dataclass
class _Transaction:
    opened_ns: int
    size: int = 0  # In records.
    complete_until_ns: int = 0  # Once it is committed, Kafka has all that was received before this.


class ChannelLife:
    def __init__(
        self, driver: Driver, writer: Writer, policy: CommitPolicy, clock: Clock, longest_standstill_ns: int = NEVER
    ) -> None:
        self.state = State.WAITING
        self.policy = policy
        self.pipeline: Pipeline | None = None
        self.due_ns = 0
        self.failures = 0  # In a row.
        self._driver, self._writer, self._clock = driver, writer, clock
        self._longest_standstill_ns = longest_standstill_ns
        self._job: Job[Any] | None = None
        self._transaction: _Transaction | None = None  # The one that is gathering or committing, if it has begun.
        self._complete_until_ns = self._advanced_ns = clock.now_ns
        self._last_commit_waited_ns = self._unsure_until_ns = self._settled_ns = 0
        self._deadline_ns = 0  # Of the wait for the next attempt, or of the commit in flight.
        self._is_stopping = self._is_last_commit = False

    @property
    def is_running(self) -> bool:
        return self.state in (State.GATHERING, State.COMMITTING)

    @property
    def is_busy(self) -> bool:
        """Whether it has too much traffic for each datagram to have a turn and a commit of its own."""
        return self.pipeline is not None and self.policy.is_busy(self._clock.now_ns, self.pipeline.transaction_size)

    @property
    def is_level(self) -> bool:
        """Whether all that the channel knows of is committed."""
        if not (self.is_running and self.pipeline) or (self._transaction and self._transaction.size):
            return False
        return not (self.pipeline.has_news or self._may_lack_messages(self.pipeline))

    @property
    def behind_ns(self) -> int:
        """The longest that a message may have waited: one in the last commit, or one that is still to be committed."""
        return max(self._last_commit_waited_ns, 0 if self.is_level else self._clock.now_ns - self._complete_until_ns)

    def advance(self, *, has_unread: bool = False) -> None:
        """Do all that is due. `has_unread` says that datagrams still wait in the sockets."""
        away_ns, self._advanced_ns = self._clock.now_ns - self._advanced_ns, self._clock.now_ns
        try:
            if self.is_running and away_ns > self._longest_standstill_ns:
                raise BridgeError(f"the process stood still for {away_ns / 1e9:.0f} s, so the channel may have moved")
            if self._job and self._job.done():
                self._finish_job(self._job.result())
            if self._clock.now_ns >= self._deadline_ns:
                self._pass_deadline()
            self.due_ns = self._deadline_ns
            if self.is_running and self.pipeline and not self._is_last_commit:
                self._publish(self.pipeline, has_unread)
        except Exception as error:
            self.fail(error)

    def fail(self, error: Exception) -> None:
        """The driver calls this too, for an error of its own."""
        if self.state is State.STOPPED:
            return
        now_ns = self._clock.now_ns
        transaction = self._transaction or _Transaction(now_ns)
        # The error does not show a timeout, since the broker ends a slow transaction by fencing its producer.
        timed_out = now_ns - transaction.opened_ns > self.policy.timeout_ns / 2
        if timed_out and transaction.size:
            self.policy.timed_out(now_ns, transaction.size)
        self.failures += 1
        if self._is_stopping:
            self._drop(State.STOPPED, NEVER)
        else:
            throttled_ns = min(self._writer.throttled_for_ns, _LONGEST_THROTTLE_NS)
            self._drop(State.WAITING, now_ns + max(doubling_ns(self.failures, *_RETRY_NS), throttled_ns))
        self._driver.failed(error, timed_out)

    def stop(self, *, gracefully: bool) -> None:
        if gracefully and self.is_running:
            self._is_stopping, self.due_ns = True, 0
        elif self.state is not State.STOPPED:
            self._drop(State.STOPPED, NEVER)

    def _enter(self, state: State, job: Job[Any] | None = None, deadline_ns: int = NEVER) -> None:
        self.state, self._job = state, job
        self.due_ns = self._deadline_ns = deadline_ns

    def _drop(self, state: State, deadline_ns: int) -> None:
        self._writer.close()
        self._driver.dropped()
        self.pipeline = self._transaction = None
        self._enter(state, None, deadline_ns)

    def _pass_deadline(self) -> None:
        if self.state is not State.WAITING:
            raise BridgeError(f"a commit did not end in {self.policy.timeout_ns / 1e9:g} s")
        self._enter(State.FENCING, self._writer.fence())

    def _finish_job(self, result: Any) -> None:
        if self.state is State.FENCING:
            if not self.failures:  # Nothing can have been received before the first attempt listens.
                self._complete_until_ns = self._clock.now_ns
            self._driver.fenced()
            self._enter(State.RELOADING, self._writer.reload())
        elif self.state is State.RELOADING:
            self.pipeline = self._driver.reloaded(result)
            if self.policy.is_live or not self.pipeline.checkpoint.time_ns:
                self._transaction = _Transaction(self._clock.now_ns)
                self._commit(State.ANNOUNCING, self.pipeline)
            else:  # A capture that brings nothing new must leave the checkpoint as it is.
                self._start_running()
        elif self.state is State.ANNOUNCING:
            self._driver.committed()
            self._start_running()
        else:
            self._committed()

    def _start_running(self) -> None:
        self._transaction = None
        if self.failures and self.policy.is_live:
            self._unsure_until_ns = self._clock.now_ns + _TWO_HEARTBEATS_NS
        self._enter(State.GATHERING)
        self._driver.started()

    def _may_lack_messages(self, pipeline: Pipeline) -> bool:
        return pipeline.holds_messages or self._clock.now_ns < self._unsure_until_ns

    def _publish(self, pipeline: Pipeline, has_unread: bool) -> None:
        writer, now_ns = self._writer, self._clock.now_ns
        if now_ns < self._settled_ns and (pipeline.has_work or pipeline.has_news or self._is_stopping):
            self.due_ns = self._settled_ns
            return
        records = pipeline.translate(_RECORDS_A_TURN, self.policy.size_limit) if writer.has_room else []
        if self.state is State.GATHERING and pipeline.has_news:
            self._transaction = self._transaction or _Transaction(now_ns)
            self._transaction.size = pipeline.transaction_size
            self._complete_until_ns = max(self._complete_until_ns, pipeline.first_live_ns)
        writer.send(records)
        if self.state is State.GATHERING and self._is_stopping and not (pipeline.has_news or pipeline.has_work):
            self._drop(State.STOPPED, NEVER)
        elif self.state is State.GATHERING:
            self._seal_if_due(pipeline, has_unread)
        if self.is_running and writer.has_room and pipeline.has_work:
            if pipeline.transaction_size < self.policy.size_limit:
                self.due_ns = 0
        elif self.is_running and (retry_ns := writer.retry_after_ns):
            self.due_ns = min(self.due_ns, now_ns + retry_ns)

    def _seal_if_due(self, pipeline: Pipeline, has_unread: bool) -> None:
        now_ns = self._clock.now_ns
        transaction = self._transaction or _Transaction(now_ns)
        self.due_ns = self.policy.seal_due_ns(pipeline, transaction.opened_ns, now_ns)
        if self._is_stopping and not pipeline.has_work:
            self.due_ns = 0
        if now_ns < self.due_ns:
            return
        self._is_last_commit = self._is_stopping
        is_all = not (has_unread or self._may_lack_messages(pipeline))
        transaction.complete_until_ns = now_ns if is_all else max(self._complete_until_ns, pipeline.last_live_ns)
        if not pipeline.has_news:
            self._complete_until_ns = transaction.complete_until_ns
        self._transaction = transaction
        self._commit(State.COMMITTING, pipeline)

    def _commit(self, state: State, pipeline: Pipeline) -> None:
        now_ns = self._clock.now_ns
        is_behind = self.policy.is_live and self.behind_ns > BEHIND_AFTER_NS
        self.policy.sealed(now_ns, pipeline.transaction_size)
        last_values, checkpoint = pipeline.seal(self._clock.wall_ns, self._writer.owner, is_behind=is_behind)
        self._driver.sealed()
        deadline_ns = now_ns + self.policy.timeout_ns + _JOB_GRACE_NS
        self._enter(state, self._writer.commit(last_values, checkpoint), deadline_ns)

    def _committed(self) -> None:
        transaction, self._transaction, self.failures = self._transaction, None, 0
        assert transaction is not None
        now_ns = self._clock.now_ns
        self.policy.committed(now_ns, transaction.size, transaction.opened_ns)
        self._last_commit_waited_ns = now_ns - self._complete_until_ns if transaction.size else 0
        self._complete_until_ns = transaction.complete_until_ns
        self._settled_ns = now_ns + self._writer.settling_ns
        self._enter(State.GATHERING)
        self._driver.committed()
        if self._is_last_commit:
            self._drop(State.STOPPED, NEVER)
