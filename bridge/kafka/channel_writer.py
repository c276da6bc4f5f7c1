"""A channel's side of Kafka, for `run` and `ingest`: all that can block is done on a thread of the channel's own."""

import logging
import os
import socket
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from confluent_kafka import ThrottleEvent

from bridge.config import Config
from bridge.kafka.cluster import Cluster, Headers
from bridge.kafka.publisher import Publisher
from bridge.kafka.restore import load_last_values, starting_checkpoint
from bridge.records.schemas import full_name
from bridge.records.state import ChannelState, OutgoingRecord

log = logging.getLogger(__name__)

T = TypeVar("T")

_CLOSE_TIMEOUT_S = 5
_THROTTLE_LOG_INTERVAL_S = 60


def owner_name() -> str:
    return f"{socket.gethostname()}/{os.getpid()}"


class ChannelWriter:
    """A `bridge.channel.driver.Writer`. Each attempt has a new producer and thread, since the old ones may be stuck.

    `confirm` runs before each fencing, and raises if the channel is not ours. `wake` is called when a job ends.
    With `records_ahead`, it favours throughput, and takes that many records while a commit is in flight.
    """

    def __init__(
        self,
        config: Config,
        cluster: Cluster,
        headers: Headers,
        feed: str,
        channel: int,
        confirm: Callable[[], None],
        wake: Callable[[], None],
        records_ahead: int = 0,
    ) -> None:
        self.owner = owner_name()
        self.is_transactional = config.delivery_of(feed) == "exactly-once"
        self.closed: Future[None] = Future()  # Done when the last attempt can write nothing more.
        self.closed.set_result(None)
        self._cluster, self._headers, self._names, self._channel = cluster, headers, cluster.names(feed), channel
        self._auction_ms = config.feeds[feed].auction_ms
        self._confirm, self._wake, self._records_ahead = confirm, wake, records_ahead
        self._thread: ThreadPoolExecutor | None = None
        self._throttled_until_s = self._quiet_until_s = 0.0

    @property
    def has_room(self) -> bool:
        publisher = self._publisher
        return not (publisher.paused or publisher.backlog) or len(publisher.backlog) < self._records_ahead

    @property
    def is_congested(self) -> bool:
        return bool(self._publisher.backlog) and not self._publisher.paused

    @property
    def throttled_for_ns(self) -> int:
        return max(0, int((self._throttled_until_s - time.monotonic()) * 1e9))

    def fence(self) -> Future[None]:
        self._thread = ThreadPoolExecutor(1, f"{self._names.feed.name} {self._channel}")
        self._publisher = Publisher(
            self._cluster.kafka,
            self._names,
            self._channel,
            transactional=self.is_transactional,
            bulk=self._records_ahead > 0,
            throttled=self._note_throttling,
        )
        return self._start(self._fence, self._publisher, self.closed)

    def reload(self) -> Future[ChannelState]:
        return self._start(self._reload, self._publisher)

    def send(self, records: list[OutgoingRecord]) -> None:
        self._publisher.send(records)

    def commit(self, last_values: list[OutgoingRecord], checkpoint: OutgoingRecord) -> Future[None]:
        return self._start(self._publisher.commit, self._publisher.seal(last_values), checkpoint)

    def close(self) -> None:
        if self._thread:
            self._publisher.interrupt()
            self.closed = self._start(self._publisher.close)
            self._thread.shutdown(wait=False)
            self._thread = None

    def _note_throttling(self, event: ThrottleEvent) -> None:
        """librdkafka calls it for each response in which a broker asks for a pause."""
        now_s = time.monotonic()
        self._throttled_until_s = max(self._throttled_until_s, now_s + event.throttle_time)
        if event.throttle_time and now_s >= self._quiet_until_s:
            self._quiet_until_s = now_s + _THROTTLE_LOG_INTERVAL_S
            text = "broker %d is throttling %s channel %d, by %.1f s: raise the quota of this user or client.id"
            log.warning(text, event.broker_id, self._names.feed.name, self._channel, event.throttle_time)

    def _start(self, work: Callable[..., T], *arguments: Any) -> Future[T]:
        assert self._thread is not None
        job = self._thread.submit(work, *arguments)
        job.add_done_callback(lambda _: self._wake())
        return job

    def _fence(self, publisher: Publisher, earlier_closed: Future[None]) -> None:
        wait([earlier_closed], _CLOSE_TIMEOUT_S)  # Without transactions, its records could follow the new ones.
        self._confirm()
        publisher.fence()

    def _reload(self, publisher: Publisher) -> ChannelState:
        cluster, names, headers = self._cluster, self._names, self._headers
        with cluster.log_reader(names.feed.name) as log:
            checkpoint = starting_checkpoint(cluster, log, names, self._channel)
            state = ChannelState(
                names, lambda topic, schema: headers[topic, full_name(schema)], checkpoint, self._auction_ms
            )
            load_last_values(log, cluster.decoder, state, publisher.check_not_interrupted)
        return state
