"""Every configured channel's view from Kafka alone, whichever instance owns it.

A channel's rate follows its checkpoints' sequence here, so a lost range counts too.
"""

import threading
import time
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
from bridge.monitor.following import FeedFollower
from bridge.monitor.instances import InstanceView, instance_views
from bridge.monitor.overview import OWNERLESS_S, ChannelKey, ChannelView, Rates, apply_history, blank_views
from bridge.records.schemas import CHECKPOINTS

_POLL_S = 2.0
_UNWATCHED_S = 15.0  # Reading stops when nobody has asked for this long.
_STALE_S = 30.0  # Older views are not shown.


class KafkaOverview(ExitStack):
    """A context manager that only reads. Rates appear from the second `read` on."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._config = config
        self._cluster = Cluster.of(config)
        self._followers = {
            feed: FeedFollower(
                self.enter_context(self._cluster.log_reader(feed)),
                self._cluster.decoder,
                self._cluster.names(feed),
                [channel.channel for channel in settings.channels],
            )
            for feed, settings in config.feeds.items()
        }
        self._rates = Rates()

    def read(self) -> dict[ChannelKey, ChannelView]:
        views = blank_views(self._config)
        try:
            topics = self._cluster.admin.list_topics(timeout=self._cluster.request_timeout_s).topics
            for feed in self._followers:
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
        for feed, follower in self._followers.items():
            with Board(self._cluster.kafka, self._cluster.names(feed)) as board:
                reports = list(filter(None, map(Report.parse, board.read().values())))
            since_ns = time.time_ns() - OWNERLESS_S * 1e9
            recent = newest_of_each(Peer(one) for one in reports if one.time_ns > since_ns)
            checkpoints = (history.checkpoint for history in follower.histories.values())
            older = older_releases(one for one in checkpoints if one and one.time_ns > since_ns)
            living[feed] = [*(peer.report for peer in recent), *older]
        return instance_views(living)

    def _read_feed(self, feed: str, views: dict[int, ChannelView]) -> None:
        now_ns, follower = time.time_ns(), self._followers[feed]
        follower.read()
        for channel, view in views.items():
            history, system_state = follower.histories[channel], follower.system_states.get(channel, b"")
            in_hours = history.checkpoint is not None and is_in_hours(history.checkpoint, [system_state])
            apply_history(view, history, in_hours, now_ns, self._rates)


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
