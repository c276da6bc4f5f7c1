"""Creating a feed's topics, or checking them where the bridge may not."""

import time
from contextlib import suppress
from dataclasses import dataclass

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, ConfigResource, ResourceType, TopicMetadata
from confluent_kafka.cimpl import NewTopic

from bridge.config import TopicSettings
from bridge.errors import BridgeError
from bridge.feeds import FEEDS
from bridge.kafka.clients import describe, list_topics
from bridge.kafka.reading import end_offsets
from bridge.records.names import Names, schemas_topic
from bridge.records.schemas import CHECKPOINTS, LATEST, topics_of

_TIMEOUT_S = 60
_SPREAD_S = 3  # How long the news of a topic may take to reach every broker.

# The open segment is never compacted, so it must be closed often.
_COMPACTED = {"cleanup.policy": "compact", "segment.ms": "600000", "max.compaction.lag.ms": "3600000"}


@dataclass(frozen=True)
class Wanted:
    name: str
    partitions: int
    compacted: bool
    is_fixed: bool = False  # Whether its number of partitions is the same whatever `topics.partitions` says.


def wanted_topics(names: Names) -> list[Wanted]:
    return [
        Wanted(
            names.topic(spec.name),
            names.feed.channels if spec.name == CHECKPOINTS else names.partitions,
            spec.compacted,
            is_fixed=spec.name == CHECKPOINTS,
        )
        for spec in topics_of(names.feed).values()
    ]


def wanted_schemas_topic(prefix: str) -> Wanted:
    return Wanted(schemas_topic(prefix), 1, compacted=True, is_fixed=True)


def ensure_topics(admin: AdminClient, wanted: list[Wanted], settings: TopicSettings) -> None:
    try:
        cluster = list_topics(admin, _TIMEOUT_S)
        missing = [topic for topic in wanted if topic.name not in cluster.topics]
        if missing and settings.create:
            _create(admin, missing, settings, settings.replication or min(3, len(cluster.brokers)))
            _await_leaders(admin, missing)
        found = _settled_problems(admin, wanted) if missing and settings.create else problems(admin, wanted)
    except KafkaException as error:
        raise BridgeError(f"cannot check the topics under {settings.prefix}: {describe(error)}") from None
    if found:
        raise BridgeError(found[0] + (f" (and {len(found) - 1} more such problems)" if found[1:] else ""))


def problems(admin: AdminClient, wanted: list[Wanted]) -> list[str]:
    """What is wrong with the topics as they stand, and what to change."""
    existing = list_topics(admin, _TIMEOUT_S).topics
    found = []
    for topic in wanted:
        if topic.name not in existing:
            policy = "compact" if topic.compacted else "delete"
            found.append(
                f"topic {topic.name} is missing or hidden from this login: create it with {topic.partitions} "
                f"partitions and cleanup.policy={policy}, or set topics.create"
            )
        elif (count := len(existing[topic.name].partitions)) != topic.partitions:
            advice = _partition_advice(topic, existing)
            found.append(f"topic {topic.name} has {count} partitions, and needs {topic.partitions}: {advice}")
    present = {topic.name: topic for topic in wanted if topic.name in existing}
    resources = [ConfigResource(ResourceType.TOPIC, name) for name in present]
    answers = admin.describe_configs(resources, request_timeout=_TIMEOUT_S) if resources else {}
    for resource, answer in answers.items():
        policy = answer.result()["cleanup.policy"].value
        if ("compact" in policy) != present[resource.name].compacted:
            needed = "compact" if present[resource.name].compacted else "delete"
            found.append(f"topic {resource.name} has cleanup.policy={policy}, which loses records: set it to {needed}")
    return found


def _partition_advice(topic: Wanted, existing: dict[str, TopicMetadata]) -> str:
    """Kafka cannot take partitions away, and more of them can move a channel, which `layout` refuses."""
    count = len(existing[topic.name].partitions)
    prefix = topic.name.removesuffix(LATEST).rsplit(".", 2)[0]
    feeds = tuple(f"{prefix}.{feed}." for feed in FEEDS)  # They all have the one setting.
    siblings = [one for name, one in existing.items() if name.startswith(feeds) and not name.endswith(CHECKPOINTS)]
    is_odd_one_out = any(len(one.partitions) == topic.partitions for one in siblings)
    if topic.is_fixed and count > topic.partitions:
        return "no setting changes that, so use a new topics.prefix"
    if topic.is_fixed:
        return f"raise it to {topic.partitions} with `kafka-topics.sh --alter`"
    if count < topic.partitions and is_odd_one_out:
        return (
            f"use a new topics.prefix. Or, if every channel c that has records keeps its partition, (c - 1) mod "
            f"{topic.partitions}, raise it to {topic.partitions} with `kafka-topics.sh --alter`"
        )
    if count < topic.partitions:
        return f"set topics.partitions to {count}, or use a new topics.prefix"
    return (
        f"use a new topics.prefix. Or, if every channel c that has records keeps its partition, (c - 1) mod {count}, "
        f"set topics.partitions to {count} and give every feed's event and .latest topics that many"
    )


def _settled_problems(admin: AdminClient, wanted: list[Wanted]) -> list[str]:
    """Brokers learn of a new topic one by one, and each request may go to any of them."""
    deadline = time.monotonic() + _SPREAD_S
    while time.monotonic() < deadline:
        with suppress(KafkaException):
            if not problems(admin, wanted):
                return []
        time.sleep(0.2)
    return problems(admin, wanted)


def _create(admin: AdminClient, topics: list[Wanted], settings: TopicSettings, replication: int) -> None:
    events = {"cleanup.policy": "delete", "retention.ms": str(settings.retention_ms)}
    durable = {"min.insync.replicas": "2"} if replication >= 3 else {}
    requests = [
        NewTopic(
            topic.name, topic.partitions, replication, config=(_COMPACTED if topic.compacted else events) | durable
        )
        for topic in topics
    ]
    for name, answer in admin.create_topics(requests, request_timeout=_TIMEOUT_S).items():
        try:
            answer.result()
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:  # Another instance was first.
                raise BridgeError(
                    f"cannot create topic {name} ({describe(error)}): check topics.replication and the login's "
                    "rights, or create the topics yourself"
                ) from None


def _await_leaders(admin: AdminClient, topics: list[Wanted]) -> None:
    deadline = time.monotonic() + _TIMEOUT_S
    while time.monotonic() < deadline:
        existing = list_topics(admin, _TIMEOUT_S).topics
        if all(t.name in existing and all(p.leader >= 0 for p in existing[t.name].partitions.values()) for t in topics):
            break
        time.sleep(0.05)
    # A leader is named before it has made its logs, which takes a while for hundreds of partitions.
    partitions = [(topic.name, number) for topic in topics for number in range(topic.partitions)]
    end_offsets(admin, partitions, _TIMEOUT_S)
