"""One channel's producer: events, last values and the checkpoint, in one transaction.

Any failure is final for a `Publisher`. The caller closes it, and starts the channel again from what Kafka holds.

A quiet channel's commit takes five round trips, and none can be left out:

- It adds the data's partitions to the transaction. KIP-890 would do that along with the writing, but librdkafka lacks
  it.
- It writes the events and last values, to all their partitions at once.
- It adds the checkpoint's partition, which librdkafka does only when it is given a record for it.
- It writes the checkpoint, which must follow the acknowledgement of all the rest.
- It commits.

A busy channel has sent most of its events before the seal, so it makes the first two again for its last values.
"""

import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import starmap
from operator import length_hint
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer, ThrottleEvent

from bridge.config import KafkaSettings
from bridge.errors import BridgeError
from bridge.kafka import clients
from bridge.records.names import Names
from bridge.records.schemas import CHECKPOINTS
from bridge.records.state import OutgoingRecord

TUNING = {
    "compression.type": "lz4",
    "linger.ms": 1,
    "batch.num.messages": 50_000,
    "queue.buffering.max.messages": 250_000,
    "queue.buffering.max.kbytes": 32_768,
    "retry.backoff.ms": 10,
    "socket.nagle.disable": True,
}
# With five of a partition's records in flight, an idempotent producer sends no more, and its thread spins for as long
# as the next batch is ready. Where nobody waits for a record, a long linger avoids that. Elsewhere, `send` holds the
# next batch back until the last is acknowledged, unless it grows large.
BULK_TUNING = TUNING | {"linger.ms": 50}
_MOST_IN_FLIGHT, _MOST_HELD_BACK = 5, 5000
_RETRY_NS = 1_000_000, 20_000_000  # The least and the most, between two looks for that acknowledgement.
# A broker goes on writing a commit's markers after it has answered. A transaction that begins meanwhile is refused
# with CONCURRENT_TRANSACTIONS, and librdkafka then waits for a fixed 20 ms. A shorter wait of our own avoids most
# of those. The markers take about half as long as the three replicated writes that end the commit.
_LONGEST_SETTLING_NS = 8_000_000
_UNPAUSED_FLUSH_S = 0.05
_SLICE = 2000  # Records produced before other threads and channels have their turn.


class PublishError(BridgeError):
    pass


def producer_properties(kafka: KafkaSettings, transactional_id: str | None, defaults: dict[str, Any]) -> dict[str, Any]:
    if transactional_id:
        safety = {"transactional_id": transactional_id, "transaction_timeout_ms": kafka.transaction_timeout_ms}
    else:  # No record then follows one that a broker has refused.
        safety = {"enable_gapless_guarantee": True, "message_timeout_ms": 0}
    return clients.properties(
        kafka,
        defaults,
        enable_idempotence=True,
        delivery_report_only_error=True,  # A call into Python for every record would be costly.
        **safety,
    )


def _note_failure(failures: list[str], error: KafkaError, message: Message) -> None:
    if not failures:
        failures.append(f"{message.topic()} partition {message.partition()}: {error.str()}")


def _arguments(record: OutgoingRecord, headers: dict[str, bytes], callback: object = None) -> tuple[object, ...]:
    """For `produce`, which takes `on_delivery` and `timestamp` between the callback and the headers."""
    return *record, callback, None, 0, headers


class Publisher:
    """`send` and `seal` never block. The other calls do, and run on another thread.

    What is sent waits in `backlog` while a commit has `paused` the producer, while earlier records are in flight, and
    while the producer's queue is full.
    """

    def __init__(
        self,
        kafka: KafkaSettings,
        names: Names,
        channel: int,
        *,
        transactional: bool,
        bulk: bool,
        throttled: Callable[[ThrottleEvent], None],
    ) -> None:
        self.transactional = transactional
        self.settling_ns = 0  # After the last commit.
        self.paused = False
        self.backlog: list[OutgoingRecord] = []
        self._name, self._checkpoints = f"{names.feed.name} channel {channel}", names.topic(CHECKPOINTS)
        self._timeout_s = kafka.transaction_timeout_ms / 1000
        self._interrupted, self._most_held_back, self._produced_ns = False, 0 if bulk else _MOST_HELD_BACK, 0
        self._failures: list[str] = []  # Why a record was not delivered, once one has failed.
        # librdkafka fails a record by itself if its topic or partition is out of sight, and only a report shows that.
        reports = {"on_delivery": partial(_note_failure, self._failures), "throttle_cb": throttled}
        transactional_id = names.transactional_id(channel) if transactional else None
        self._properties = producer_properties(kafka, transactional_id, (BULK_TUNING if bulk else TUNING) | reports)

    def fence(self) -> None:
        """Shut out every earlier producer of this channel, and end the transaction that one left open."""
        self.check_not_interrupted()
        with self._failing("create a producer"):
            self._producer = Producer(self._properties)
        with self._failing("take over"):
            # Unless a broker is connected, librdkafka waits half a second before it asks for a producer's id. The first
            # answer comes from a bootstrap server, whose connection is then dropped, so it takes a second request.
            clients.find_leaders(self._producer, [self._checkpoints] * 2)
            if self.transactional:
                self._producer.init_transactions(max(self._timeout_s, 20))
                self._producer.begin_transaction()

    @property
    def has_room(self) -> bool:
        return not self.paused and len(self.backlog) <= self._most_held_back

    @property
    def retry_after_ns(self) -> int:
        """The longer an answer has taken, the less often it is looked for."""
        if self.paused or not self.backlog:
            return 0
        return min(max((time.monotonic_ns() - self._produced_ns) // 4, _RETRY_NS[0]), _RETRY_NS[1])

    def send(self, records: list[OutgoingRecord], *, at_once: bool = False) -> None:
        """It may keep and change the list of `records`, so the caller must not use it again."""
        if self.backlog:
            self.backlog += records
        else:
            self.backlog = records  # A copy would touch each record twice more.
        if self.paused or not self.backlog:
            return
        try:
            # Only a poll frees delivered records, and it takes the GIL anew for each. On the committing thread, that
            # would be a wait for this one each time.
            self._producer.poll(0)
            if at_once or len(self.backlog) > self._most_held_back or len(self._producer) < _MOST_IN_FLIGHT:
                self.backlog, self._produced_ns = self._produce(self.backlog), time.monotonic_ns()
        except clients.ERRORS as error:
            raise self._error("publish", error) from None

    def seal(self, last_values: list[OutgoingRecord]) -> list[OutgoingRecord]:
        """On the sending thread, before `commit`: returns what that has left to send."""
        # Sent here, they join the transaction in the same request as the records just before them. And without
        # transactions sending can then go on, since no tombstone can overtake them.
        if len(last_values) <= _SLICE:
            self.send(last_values, at_once=True)
            last_values = []
        records, self.backlog = self.backlog + last_values, []
        self.paused = self.transactional or bool(records)
        return records

    def commit(self, records: list[OutgoingRecord], checkpoint: OutgoingRecord, headers: dict[str, bytes]) -> None:
        """The checkpoint is written only once all else is acknowledged.

        librdkafka lacks KIP-890, so a delayed request can end the next transaction early (KAFKA-17754). In this
        order that leaves repeats, which positions reveal, and never a checkpoint ahead of its data.
        """
        deadline = time.monotonic() + self._timeout_s
        self.paused |= self.transactional
        with self._failing("commit"):
            self._produce_all(records, deadline)
            if not self.paused and self._producer.flush(_UNPAUSED_FLUSH_S):
                self.paused = True  # The queue never runs empty by itself.
            while self.paused and len(self._producer) and self._producer.flush(min(0.25, self._left_s(deadline))):
                pass
            self._require_no_failure()  # A record that has failed leaves the queue too, so `flush` does not tell.
            if self.transactional:
                began_ns = time.monotonic_ns()
                self._produce_all([_arguments(checkpoint, headers)], deadline)
                self._producer.commit_transaction(self._left_s(deadline))
                self.settling_ns = min((time.monotonic_ns() - began_ns) // 2, _LONGEST_SETTLING_NS)
                self._producer.begin_transaction()
                self.paused = False
            else:
                self._deliver(checkpoint, headers, deadline)

    def wake(self) -> None:
        """From any thread, after the clock was set back.

        librdkafka runs a producer's timers on a thread that sleeps by wall time, and a flush can need one of them.
        That thread also handles the answer to a request for metadata, and then goes back to sleep by the new time.
        """
        if (producer := getattr(self, "_producer", None)) is not None:
            threading.Thread(target=clients.find_leaders, args=(producer, [self._checkpoints]), daemon=True).start()

    def interrupt(self) -> None:
        """From any thread: have a commit give up, where it still can."""
        self._interrupted = True

    def check_not_interrupted(self) -> None:
        if self._interrupted:
            raise PublishError(f"{self._name} has been given up")

    def close(self) -> None:
        """A transaction left open is aborted by the next owner, or by its timeout."""
        self.backlog = []
        if hasattr(self, "_producer"):
            with suppress(*clients.ERRORS):
                self._producer.purge(blocking=False)
                self._producer.poll(0)
            del self._producer

    def _deliver(self, record: OutgoingRecord, headers: dict[str, bytes], deadline: float) -> None:
        """Wait for this one record's acknowledgement, while others go on being sent.

        A callback is not called on success. But the producer lets go of it as soon as the record's fate is known.
        """
        callback = partial(_note_failure, self._failures)
        is_pending = weakref.ref(callback)
        self._produce_all([_arguments(record, headers, callback)], deadline)
        del callback
        self.paused = False
        while is_pending():
            self._producer.poll(min(0.02, self._left_s(deadline)))
        self._require_no_failure()

    def _require_no_failure(self) -> None:
        if self._failures:
            raise PublishError(f"{self._name} cannot write to {self._failures[0]}")

    def _produce(self, records: list[Any]) -> list[Any]:
        """Each record is the arguments of `produce`. Returns those that did not fit."""
        self._require_no_failure()
        remaining = iter(records)
        try:
            deque(starmap(self._producer.produce, remaining), maxlen=0)  # The loop runs in C.
        except BufferError:
            self._producer.poll(0)  # Delivered records leave the queue only when polled.
            return records[-length_hint(remaining) - 1 :]
        except KafkaException as error:
            raise self._error(f"publish to {records[-length_hint(remaining) - 1][0]}", error) from None
        return []

    def _produce_all(self, records: list[Any], deadline: float) -> None:
        for start in range(0, len(records), _SLICE):
            part = records[start : start + _SLICE]
            while part := self._produce(part):
                self._producer.poll(min(0.005, self._left_s(deadline)))

    def _left_s(self, deadline: float) -> float:
        self.check_not_interrupted()
        if (left_s := deadline - time.monotonic()) <= 0.001:
            raise PublishError(f"{self._name} cannot commit: Kafka did not take the records in {self._timeout_s:g} s")
        return left_s

    @contextmanager
    def _failing(self, action: str) -> Iterator[None]:
        try:
            yield
        except clients.ERRORS as error:
            raise self._error(action, error) from None

    def _error(self, action: str, error: Exception) -> PublishError:
        cause = clients.describe(error).replace("Local: Erroneous state", "the transaction has failed or timed out")
        return PublishError(f"{self._name} cannot {action}: {cause}")
