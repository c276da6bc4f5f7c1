"""Noticing that a feed's topics were changed under a running channel.

A producer does not notice by itself. It may write nothing to a topic all day, it only times out on one that was
deleted, and it goes on writing to one that was emptied, or made again, or given more partitions.
"""

import logging
import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AclOperation

from bridge.errors import BridgeError
from bridge.kafka import clients
from bridge.kafka.cluster import Cluster
from bridge.kafka.layout import MovedError
from bridge.kafka.reading import Spans, offset_spans
from bridge.records.names import Names
from bridge.records.schemas import CHECKPOINTS, LATEST, REFRESHES, topics_of

log = logging.getLogger(__name__)

_INTERVAL_S = 5


@dataclass
class TopicsView:
    """A feed's topics, but for its checkpoints, at one moment. A topic that is hidden from this login is left out."""

    names: Names
    taken_s: float = field(default_factory=time.monotonic)
    ids: dict[str, str | None] = field(default_factory=dict)  # None for a missing topic.
    partitions: dict[str, int] = field(default_factory=dict)  # Of the event and `.latest` topics.
    spans: Spans = field(default_factory=dict)  # Of the `.latest` topics.
    can_write_refreshes: bool = False

    def require_same_partition(self, channel: int) -> None:
        own = self.names.partition(channel)
        for count in self.partitions.values():
            if count > self.names.partitions and (channel - 1) % count != own:
                raise MovedError(self.names, channel, own, count)

    def require_nothing_lost(self, channel: int, earlier: "TopicsView") -> None:
        """Raise if a topic of the earlier view was deleted, or the channel's part of a `.latest` topic emptied."""
        for topic in self.ids.keys() & earlier.ids.keys():
            partition = topic, self.names.partition(channel)
            if earlier.ids[topic] not in (None, self.ids[topic]):
                raise BridgeError(f"topic {topic} was deleted")
            held, holds = earlier.spans.get(partition), self.spans.get(partition)
            if held and holds is not None and holds.start >= held.stop:
                raise BridgeError(f"topic {topic} was emptied")


def look_at_topics(cluster: Cluster, names: Names, channels: Iterable[int], *, rights: bool = False) -> TopicsView:
    """The login's `rights` cost a broker more to work out."""
    view, timeout_s = TopicsView(names), cluster.request_timeout_s
    if cluster.metadata.controller_id not in cluster.metadata.brokers:  # The demo's mock cluster describes nothing.
        return view
    topics = TopicCollection([names.topic(name) for name in (*topics_of(names.feed), REFRESHES) if name != CHECKPOINTS])
    answers = cluster.admin.describe_topics(topics, include_authorized_operations=rights, request_timeout=timeout_s)
    for topic, answer in answers.items():
        try:
            description = answer.result()
        except KafkaException as error:
            if error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                continue
            if error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise BridgeError(f"cannot ask Kafka about topic {topic}: {clients.describe(error)}") from None
            description = None
        view.ids[topic] = str(description.topic_id) if description else None
        if topic != names.topic(REFRESHES):
            view.partitions[topic] = len(description.partitions) if description else 0
        elif description and len(description.partitions) == names.partitions:
            granted = description.authorized_operations
            view.can_write_refreshes = granted is None or AclOperation.WRITE in granted
    numbers, tables = set(map(names.partition, channels)), (one for one in view.ids if one.endswith(LATEST))
    existing = [(topic, number) for topic in tables for number in numbers if number < view.partitions[topic]]
    view.spans = offset_spans(cluster.admin, existing, timeout_s)
    return view


class TopicWatch:
    """Looks at a feed's topics every few seconds, on a thread of its own, for as long as any channel asks."""

    def __init__(self, cluster: Cluster, names: Names) -> None:
        self._cluster, self._names = cluster, names
        self._view = TopicsView(names)
        self._due_s = self._view.taken_s + _INTERVAL_S

    def newest_view(self) -> TopicsView:
        """It never blocks."""
        if time.monotonic() >= self._due_s:
            self._due_s = float("inf")
            threading.Thread(target=self._look, name=f"watching {self._names.feed.name}", daemon=True).start()
        return self._view

    def _look(self) -> None:
        try:
            self._view = look_at_topics(self._cluster, self._names, range(1, self._names.feed.channels + 1))
        except BridgeError as error:  # The channels report an outage themselves.
            log.debug("cannot watch the topics: %s", error)
        finally:
            self._due_s = time.monotonic() + _INTERVAL_S


@cache
def shared_watch(cluster: Cluster, names: Names) -> TopicWatch:
    """A process's channels of one feed share a watch, so that they do not each ask the same questions."""
    return TopicWatch(cluster, names)
