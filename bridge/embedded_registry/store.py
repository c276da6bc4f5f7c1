"""Keeping the registry's contents level with the schemas topic, which any instance or `ingest` may add to.

An instance serves its own release's schemas even while Kafka is away. For an id that it cannot check then, the answer
is 503 and not 404.
"""

import threading
import time
from concurrent.futures import Future

from bridge.config import Config
from bridge.embedded_registry.contents import Contents
from bridge.errors import BridgeError
from bridge.kafka.cluster import Cluster
from bridge.kafka.plan import TopicPlan
from bridge.kafka.reading import offset_spans
from bridge.kafka.schemas import stored_schemas
from bridge.records.own import Schema
from bridge.threads import on_a_thread

_SPACING_S = 0.25  # Between two reads, so that no client can keep the instance or Kafka busy.
_PATIENCE_S = 5  # Well within the time that the HTTP server gives a connection.


class Store:
    """For any number of threads."""

    def __init__(self, config: Config) -> None:
        plan = TopicPlan(config.topics)
        self._prefix, self._topic = config.topics.prefix, plan.schemas.name
        self._topics = {topic.name for topic in plan.all(config.feeds)}
        self._stored: dict[bytes, Schema] = {}
        self._span: range | None = None
        self.contents = Contents(self._prefix, self._topics, self._stored)
        self._cluster: Cluster | None = None
        self._reading, self._queueing = threading.Lock(), threading.Lock()
        self._next_read: Future[None] | None = None  # It has not begun yet.
        self._next_read_s = 0.0

    def attach(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._queue_read(cluster)

    def catch_up(self) -> None:
        """Wait until `contents` has all that Kafka had when this was called. Raises `BridgeError` if that fails."""
        if self._cluster is None:
            raise BridgeError("this instance has not reached Kafka yet")
        try:
            self._queue_read(self._cluster).result(_PATIENCE_S)
        except TimeoutError:
            raise BridgeError("Kafka does not answer") from None

    def _queue_read(self, cluster: Cluster) -> "Future[None]":
        """A read that has begun may miss the newest schema, so all who come meanwhile share the one after it."""
        with self._queueing:
            if self._next_read is None:
                self._next_read = on_a_thread(lambda: self._read_in_turn(cluster))
            return self._next_read

    def _read_in_turn(self, cluster: Cluster) -> None:
        with self._reading:
            time.sleep(max(0, self._next_read_s - time.monotonic()))
            with self._queueing:
                self._next_read = None
            try:
                self._read(cluster)
            finally:
                self._next_read_s = time.monotonic() + _SPACING_S

    def _read(self, cluster: Cluster) -> None:
        """Nothing is ever forgotten, so a schemas topic that is deleted takes no schema from a running instance."""
        cluster.refresh_metadata()
        topics = self._topics | {name for name in cluster.metadata.topics if name.startswith(f"{self._prefix}.")}
        (span,) = offset_spans(cluster.admin, [(self._topic, 0)], cluster.request_timeout_s).values()
        if span != self._span:
            self._stored |= stored_schemas(cluster.kafka, cluster.admin, self._prefix)
        if (topics, span) != (self._topics, self._span):
            self.contents = Contents(self._prefix, topics, self._stored)
            self._topics, self._span = topics, span
