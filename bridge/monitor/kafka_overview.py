"""Every configured channel's view from Kafka alone, whichever instance owns it."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack

from confluent_kafka import KafkaException

from bridge.channel.hours import is_in_hours
from bridge.config import Config
from bridge.errors import BridgeError
from bridge.fitness.peers import Peer, newest_of_each, older_releases
from bridge.fitness.report import Report
from bridge.kafka.board import Board
from bridge.kafka.clients import describe
from bridge.kafka.cluster import Cluster
from bridge.kafka.restore import last_checkpoints
from bridge.monitor.instances import InstanceView, instance_views
from bridge.monitor.overview import OWNERLESS_S, ChannelKey, ChannelView, Rates, apply_checkpoint, blank_views
from bridge.records.checkpoint import Checkpoint
from bridge.records.names import channel_of
from bridge.records.schemas import CHECKPOINTS, FEED_EVENTS, LATEST

_TAIL_OFFSETS = 64  # How much of a partition's end is read, for each channel that shares it.
_POLL_S = 2.0
_UNWATCHED_S = 15.0  # Reading stops when nobody has asked for this long.
_STALE_S = 30.0  # Older views are not shown.


class KafkaOverview(ExitStack):
    """A context manager that only reads. Rates appear from the second `read` on."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._config = config
        self._cluster = Cluster.of(config)
        self._readers = {feed: self.enter_context(self._cluster.log_reader(feed)) for feed in config.feeds}
        self._rates = Rates()
        self._checkpoints: dict[str, dict[int, Checkpoint]] = {}  # As last read.

    def read(self) -> dict[ChannelKey, ChannelView]:
        views = blank_views(self._config)
        try:
            topics = self._cluster.admin.list_topics(timeout=self._cluster.request_timeout_s).topics
            for feed in self._readers:
                feed_views = {channel: view for (name, channel), view in views.items() if name == feed}
                if (topic := self._cluster.names(feed).topic(CHECKPOINTS)) in topics:
                    self._read_feed(feed, feed_views)
                    continue
                for view in feed_views.values():
                    view.state, view.error = "NO_OWNER", f"{topic} does not exist yet, or is hidden from this login"
        except KafkaException as error:
            raise BridgeError(f"cannot read the channels' state from Kafka: {describe(error)}") from None
        return views

    def instances(self) -> list[InstanceView]:
        """Those that have reported in the last few seconds. Raises `BridgeError` if the boards cannot be read."""
        living: dict[str, list[Report]] = {}
        for feed in self._readers:
            with Board(self._cluster.kafka, self._cluster.names(feed)) as board:
                reports = list(filter(None, map(Report.parse, board.read().values())))
            since_ns = time.time_ns() - OWNERLESS_S * 1e9
            recent = newest_of_each(Peer(one) for one in reports if one.time_ns > since_ns)
            older = older_releases(one for one in self._checkpoints.get(feed, {}).values() if one.time_ns > since_ns)
            living[feed] = [*(peer.report for peer in recent), *older]
        return instance_views(living)

    def _read_feed(self, feed: str, views: dict[int, ChannelView]) -> None:
        now_ns = time.time_ns()
        checkpoints = last_checkpoints(self._readers[feed], self._cluster.decoder, self._cluster.names(feed), [*views])
        self._checkpoints[feed] = checkpoints
        states = dict(self._newest_values(feed, "system-state" + LATEST, views))
        for channel, event in self._newest_values(feed, FEED_EVENTS, views):
            if event:
                views[channel].events.append(self._cluster.decoder.decode(event))
        for channel, view in views.items():
            checkpoint = checkpoints.get(channel)
            in_hours = checkpoint is not None and is_in_hours(checkpoint, [states.get(channel, b"")])
            apply_checkpoint(view, checkpoint, in_hours, now_ns, self._rates)

    def _newest_values(self, feed: str, name: str, views: dict[int, ChannelView]) -> Iterator[tuple[int, bytes]]:
        """The channels' newest values on a topic, oldest first. A deleted value is empty."""
        names, reader = self._cluster.names(feed), self._readers[feed]
        keys = {str(channel).encode() for channel in views}
        spans = reader.spans(sorted({(names.topic(name), names.partition(channel)) for channel in views}))
        tail = _TAIL_OFFSETS * math.ceil(names.feed.channels / names.partitions)
        for batch in reader.read({partition: span[-tail:] for partition, span in spans.items()}):
            for message in batch:
                if (key := message.key()) and key in keys:
                    yield channel_of(key), message.value() or b""


class KafkaWatcher:
    """Reads Kafka on a thread, and only while somebody keeps asking, so that an unwatched page costs nothing."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._lock = threading.Lock()
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None
        self._asked_time_s = self._read_time_s = 0.0
        self._views: dict[ChannelKey, ChannelView] = {}
        self.error = ""

    def views(self) -> dict[ChannelKey, ChannelView]:
        """The views that were last read. It never waits, so there are none at first, nor while Kafka is away."""
        with self._lock:
            self._asked_time_s = time.monotonic()
            if self._config.kafka and not (self._thread and self._thread.is_alive()):
                self._views, self.error = {}, ""
                self._thread = threading.Thread(target=self._watch, name="status-from-kafka", daemon=True)
                self._thread.start()
            return self._views if self._asked_time_s - self._read_time_s < _STALE_S else {}

    def close(self) -> None:
        self._stopping.set()
        if self._thread:
            self._thread.join(1)

    def _watch(self) -> None:
        while self._is_watched():
            try:
                with KafkaOverview(self._config) as overview:
                    while self._is_watched():
                        self._views, self._read_time_s, self.error = overview.read(), time.monotonic(), ""
                        self._stopping.wait(_POLL_S)
            except BridgeError as error:
                self._views, self.error = {}, str(error)
                self._stopping.wait(_POLL_S)

    def _is_watched(self) -> bool:
        return not self._stopping.is_set() and time.monotonic() - self._asked_time_s < _UNWATCHED_S
