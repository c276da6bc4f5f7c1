"""The broker, the topics and the login's rights."""

import time
from collections.abc import Iterator

from confluent_kafka import KafkaError, KafkaException, Producer, TopicCollection
from confluent_kafka.admin import AclOperation, ConfigResource, ResourceType
from confluent_kafka.cimpl import NewTopic

from bridge.config import Config
from bridge.doctor.finding import Finding, some
from bridge.errors import BridgeError
from bridge.kafka import clients
from bridge.kafka.cluster import Cluster
from bridge.kafka.layout import MovedError, require_same_partition
from bridge.kafka.restore import last_checkpoints
from bridge.kafka.topics import Wanted, problems, wanted_schemas_topic, wanted_topics

_TOPIC_RIGHTS = {
    AclOperation.READ: "Read",
    AclOperation.WRITE: "Write",
    AclOperation.DESCRIBE_CONFIGS: "DescribeConfigs",
}
_LONGEST_SEGMENT_MS = 3_600_000


def check(config: Config) -> Iterator[Finding]:
    if config.kafka is None:
        yield Finding("FAIL", "broker", "none is configured: add `kafka: {bootstrap_servers: HOST:PORT}`")
        return
    try:
        cluster = Cluster.of(config)
    except BridgeError as error:
        yield Finding("FAIL", "broker", str(error))
        return
    yield Finding("ok", "broker", f"{len(cluster.metadata.brokers)} broker(s) at {config.kafka.bootstrap_servers}")
    yield from _Checks(config, cluster).all()


class _Checks:
    def __init__(self, config: Config, cluster: Cluster) -> None:
        self._config, self._cluster, self._admin = config, cluster, cluster.admin
        self._timeout_s = cluster.request_timeout_s
        self._prefix = config.topics.prefix
        wanted = [topic for feed in config.feeds for topic in wanted_topics(cluster.names(feed))]
        wanted.append(wanted_schemas_topic(self._prefix))
        self._present = [topic for topic in wanted if topic.name in cluster.metadata.topics]
        self._missing = [topic for topic in wanted if topic not in self._present]

    def all(self) -> Iterator[Finding]:
        for name, step in (
            ("topics", self._missing_topics),
            ("access", self._topic_rights),
            ("topics", self._topic_settings),
            ("access", self._group_rights),
            ("access", self._transactions),
        ):
            try:
                yield from step()
            except KafkaException as error:
                if error.args[0].code() in (KafkaError._TIMED_OUT, KafkaError._TRANSPORT):
                    brokers = some([f"{node.host}:{node.port}" for node in self._cluster.metadata.brokers.values()])
                    advice = f"check that the advertised {brokers} can be reached, or raise kafka.connect_timeout_ms"
                    yield Finding("FAIL", "broker", f"{clients.describe(error)}: {advice}")
                    return
                code = error.args[0].name()
                advice = (
                    "compare the rights with docs/security.md" if "AUTHORIZATION" in code else "see the broker's log"
                )
                yield Finding("FAIL", name, f"{clients.describe(error)} ({code}): {advice}")

    def _missing_topics(self) -> Iterator[Finding]:
        if not self._missing:
            return
        settings = self._config.topics
        if not settings.create:
            yield from (Finding("FAIL", "topics", problem) for problem in problems(self._admin, self._missing))
            return
        replication = settings.replication or min(3, len(self._cluster.metadata.brokers))
        requests = [NewTopic(topic.name, topic.partitions, replication) for topic in self._missing]
        answers = self._admin.create_topics(requests, validate_only=True, request_timeout=self._timeout_s)
        for name, answer in answers.items():
            try:
                answer.result()
            except KafkaException as error:
                if error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                    yield self._denied("Create", f"topic {name}")
                elif error.args[0].code() == KafkaError.TOPIC_ALREADY_EXISTS:  # It was not among those listed.
                    yield self._denied("Describe", f"topic {name}")
                else:
                    yield Finding("FAIL", "topics", f"{name}: {clients.describe(error)}: check topics.replication")
                return
        yield Finding("ok", "topics", f"{len(requests)} can be created; check the rights to them after the first `run`")

    def _topic_rights(self) -> Iterator[Finding]:
        if not self._present:
            return
        names = TopicCollection([topic.name for topic in self._present])
        answers = self._admin.describe_topics(
            names, include_authorized_operations=True, request_timeout=self._timeout_s
        )
        granted = {name: answer.result().authorized_operations for name, answer in answers.items()}
        if None in granted.values():
            yield Finding("warn", "access", "the broker does not report rights: compare them with docs/security.md")
            return
        lacking = {
            right: topics
            for operation, right in _TOPIC_RIGHTS.items()
            if (topics := [name for name, operations in granted.items() if operation not in operations])
        }
        for right, topics in lacking.items():
            yield self._denied(right, some(topics, 2))
        if not lacking:
            yield Finding("ok", "access", f"may read, write and describe {len(granted)} topics")

    def _topic_settings(self) -> Iterator[Finding]:
        if not self._present:
            return
        found = problems(self._admin, self._present)
        yield from (Finding("FAIL", "topics", problem) for problem in found)
        if not found:
            yield Finding("ok", "topics", f"{len(self._present)} have the right partitions and cleanup policy")
            yield from self._moved_channels()
        if slow := self._seldom_compacted([topic for topic in self._present if topic.compacted]):
            change = "set segment.ms=600000 and max.compaction.lag.ms=3600000"
            yield Finding("warn", "topics", f"{some(slow, 2)}: seldom compacted, so restarts get slow: {change}")
        if lone := [topic.name for topic in self._present if self._has_one_replica(topic.name)]:
            yield Finding("warn", "topics", f"{some(lone, 2)}: one replica, so one disk holds the data: use three")

    def _moved_channels(self) -> Iterator[Finding]:
        cluster = self._cluster
        for feed, settings in self._config.feeds.items():
            names, channels = cluster.names(feed), [one.channel for one in settings.channels]
            if any(topic in self._missing for topic in wanted_topics(names)):
                continue
            try:
                with cluster.log_reader(feed) as log:
                    for checkpoint in last_checkpoints(log, cluster.decoder, names, channels).values():
                        require_same_partition(log, cluster.decoder, names, checkpoint)
            except MovedError as error:
                yield Finding("FAIL", "topics", str(error))
            except BridgeError as error:
                yield Finding("warn", "topics", f"cannot tell which partitions {feed}'s channels have used: {error}")

    def _has_one_replica(self, topic: str) -> bool:
        partitions = self._cluster.metadata.topics[topic].partitions
        return any(len(partition.replicas) < 2 for partition in partitions.values())

    def _seldom_compacted(self, topics: list[Wanted]) -> list[str]:
        resources = [ConfigResource(ResourceType.TOPIC, topic.name) for topic in topics]
        answers = self._admin.describe_configs(resources, request_timeout=self._timeout_s) if resources else {}
        slow = []
        for resource, answer in answers.items():
            settings = answer.result()
            limits_ms = [int(settings[key].value) for key in ("segment.ms", "max.compaction.lag.ms") if key in settings]
            slow += [resource.name] if min(limits_ms, default=0) > _LONGEST_SEGMENT_MS else []
        return slow

    def _group_rights(self) -> Iterator[Finding]:
        for group in (self._cluster.names(feed).group for feed in self._config.feeds):
            operations = self._operations_on(group)
            if operations is None or AclOperation.READ in operations:
                yield Finding("ok", "access", f"may {'join' if operations else 'describe'} the group {group}")
            else:
                yield self._denied("Read", f"group {group}", "group")

    def _operations_on(self, group: str) -> list[AclOperation] | None:
        """This retries, since a new cluster has no group coordinator at first and the client does not wait for one."""
        deadline_s = time.monotonic() + self._timeout_s
        while True:
            answers = self._admin.describe_consumer_groups(
                [group], include_authorized_operations=True, request_timeout=min(self._timeout_s, 3)
            )
            try:
                operations: list[AclOperation] | None = answers[group].result().authorized_operations
            except KafkaException as error:
                if error.args[0].code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
                    return []
                if time.monotonic() > deadline_s:
                    raise
                time.sleep(0.2)
            else:
                return operations

    def _transactions(self) -> Iterator[Finding]:
        if all(self._config.delivery_of(feed) != "exactly-once" for feed in self._config.feeds):
            return
        # The doctor has an id of its own, since using a channel's would fence that channel's owner.
        name, settings = f"{self._prefix}.bridge.doctor", self._cluster.kafka
        fixed = {"transactional_id": name, "transaction_timeout_ms": settings.transaction_timeout_ms}
        try:
            Producer(clients.properties(settings, None, **fixed)).init_transactions(self._timeout_s)
        except KafkaException as error:
            if error.args[0].code() == KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED:
                yield self._denied("Write", f"transactional id {name}", "transactional id")
            else:
                advice = "check the brokers' transaction.state.log.replication.factor and transaction.max.timeout.ms"
                yield Finding("FAIL", "broker", f"no transaction can start ({clients.describe(error)}): {advice}")
        else:
            yield Finding("ok", "access", "may use transactions")

    def _denied(self, right: str, resource: str, kind: str = "topic") -> Finding:
        """The advice names the prefix of an access rule that covers all the bridge's resources of this kind."""
        scope = f"{self._prefix}." if kind == "topic" else f"{self._prefix}.bridge."
        return Finding("FAIL", "access", f"no {right} right on {resource}: allow {right} on the {kind} prefix {scope}")
