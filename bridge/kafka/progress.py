"""Following every configured channel's committed checkpoints, whichever instance writes them."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

from confluent_kafka import Consumer, Message, TopicPartition

from bridge.errors import BridgeError
from bridge.kafka import clients
from bridge.kafka.cluster import Cluster
from bridge.kafka.reading import end_offsets, is_lasting, partition_of
from bridge.kafka.restore import checkpoint_in, last_checkpoints
from bridge.records.checkpoint import Checkpoint
from bridge.records.schemas import CHECKPOINTS
from bridge.threads import on_a_thread

log = logging.getLogger(__name__)

_INTERVAL_S = 0.25
_RETRY_S = 2
_MOST_MESSAGES = 10_000


class Seen(NamedTuple):
    checkpoint: Checkpoint
    seen_s: float  # When it came, on the monotonic clock. For one that was there before, its own time has to do.
    was_there: bool = False

    @property
    def age_ns(self) -> int:
        return int((time.monotonic() - self.seen_s) * 1e9)


class CheckpointWatch:
    """It runs on a thread of its own until the process ends. `changed` is given the channels' newest checkpoints."""

    def __init__(
        self,
        cluster: Cluster,
        channels: Mapping[str, list[int]],
        changed: Callable[[dict[tuple[str, int], Seen]], None],
    ) -> None:
        self.newest: dict[tuple[str, int], Seen] = {}
        self.has_read = threading.Event()  # Once it has, a channel that is not in `newest` has no checkpoint.
        self.has_tried = threading.Event()
        self._cluster, self._channels, self._changed = cluster, channels, changed
        self._keys = {
            (cluster.names(feed).topic(CHECKPOINTS), number - 1): (feed, number)
            for feed, numbers in channels.items()
            for number in numbers
        }
        threading.Thread(target=self._run, name="checkpoints", daemon=True).start()

    def _run(self) -> None:
        while True:
            try:
                self._follow()
            except Exception as error:  # The channels themselves report an outage, or a checkpoint that is unreadable.
                log.debug("cannot follow the checkpoints: %s", error)
            self.has_tried.set()
            time.sleep(_RETRY_S)

    def _follow(self) -> None:
        cluster = self._cluster
        # A fetch waits out its time, so that a busy channel's commits do not each wake this process.
        patient = {"fetch.wait.max.ms": int(_INTERVAL_S * 1000), "fetch.min.bytes": 1 << 20}
        fixed = {"isolation_level": "read_committed", "auto_offset_reset": "earliest"}
        consumer = clients.consumer(cluster.kafka, cluster.names(next(iter(self._channels))).group, patient, **fixed)
        offset_s = time.time() - time.monotonic()
        try:
            self._start(consumer)
            # A clock that is set back can put a consumer to sleep, so another takes its place.
            while time.time() - time.monotonic() > offset_s - 1:
                time.sleep(_INTERVAL_S)  # With a timeout, the consumer would wait by wall time.
                self._take(consumer.consume(_MOST_MESSAGES, 0))
        finally:
            on_a_thread(consumer.close)

    def _start(self, consumer: Consumer) -> None:
        cluster, found = self._cluster, dict[tuple[str, int], Seen]()
        clients.find_leaders(consumer, {topic for topic, _ in self._keys})
        ends = end_offsets(cluster.admin, self._keys, cluster.request_timeout_s, committed=True)
        consumer.assign([TopicPartition(*partition, offset) for partition, offset in ends.items()])
        for feed, numbers in self._channels.items():
            with cluster.log_reader(feed) as reader:
                last = last_checkpoints(reader, cluster.decoder, cluster.names(feed), numbers, waits=False)
            for number, checkpoint in last.items():
                age_s = max(0, time.time_ns() - checkpoint.time_ns) / 1e9
                found[feed, number] = Seen(checkpoint, time.monotonic() - age_s, was_there=True)
        self.newest = found
        self.has_read.set()
        self.has_tried.set()
        self._changed(found)

    def _take(self, messages: list[Message]) -> None:
        last: dict[tuple[str, int], Message] = {}
        for message in messages:
            if (error := message.error()) and is_lasting(error):
                raise BridgeError(error.str())
            if not error and message.value() and message.key() == b"%d" % (key := self._keys[partition_of(message)])[1]:
                last[key] = message
        if last:
            now_s = time.monotonic()
            found = {key: Seen(checkpoint_in(message, self._cluster.decoder), now_s) for key, message in last.items()}
            self.newest = self.newest | found
            self._changed(found)
