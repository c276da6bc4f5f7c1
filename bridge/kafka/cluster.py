"""One prefix in one Kafka cluster. The service and the readers reach its topics and schemas through this."""

from functools import cached_property
from typing import TYPE_CHECKING

from confluent_kafka import KafkaException
from confluent_kafka.admin import ConfigResource, ResourceType

from bridge.config import ClusterConfig, KafkaSettings, RegistrySettings, TopicSettings
from bridge.errors import BridgeError
from bridge.feeds import FEEDS
from bridge.kafka import clients
from bridge.kafka.reading import LogReader
from bridge.kafka.schemas import id_in, publish_schemas, stored_schemas
from bridge.kafka.topics import Wanted, ensure_topics, wanted_schemas_topic, wanted_topics
from bridge.records.framing import SINGLE_OBJECT, Decoder, confluent_header, single_object_header
from bridge.records.names import Names, schemas_topic
from bridge.records.own import Schema
from bridge.records.schemas import TEST_SESSION, full_name, schemas_of, topics_of

if TYPE_CHECKING:
    from bridge.kafka.registry import Registry

# A feed's headers, by topic (its short name) and schema (its full name).
Headers = dict[tuple[str, str], bytes]

_RETENTION = ("retention.ms", "retention.bytes")


class Cluster:
    """Connects at once, and raises `BridgeError` if it cannot."""

    def __init__(self, kafka: KafkaSettings, topics: TopicSettings, registry: RegistrySettings | None = None) -> None:
        self.kafka, self.topics, self.registry = kafka, topics, registry
        self.request_timeout_s = kafka.connect_timeout_ms / 1000
        self.admin, self.metadata = clients.connect(kafka)
        self.decoder = Decoder(self._resolve)
        self._schemas: dict[bytes, Schema] = {}  # By header.

    @classmethod
    def of(cls, config: ClusterConfig) -> "Cluster":
        return cls(config.require_kafka(), config.topics, config.schema_registry)

    def names(self, feed: str) -> Names:
        return Names(self.topics.prefix, FEEDS[feed], self.topics.partitions)

    def log_reader(self, feed: str) -> LogReader:
        return LogReader(self.kafka, self.admin, self.names(feed).group)

    def refresh_metadata(self) -> None:
        try:
            self.metadata = clients.list_topics(self.admin, self.request_timeout_s)
        except KafkaException as error:
            raise BridgeError(f"cannot list Kafka's topics: {clients.describe(error)}") from None

    def require_topic(self, topic: str) -> int:
        """The topic's number of partitions. Raises `BridgeError` if it is not there."""
        if topic not in self.metadata.topics:
            self.refresh_metadata()
        if topic not in self.metadata.topics or not self.metadata.topics[topic].partitions:
            raise BridgeError(
                f"there is no topic {topic} at {self.kafka.bootstrap_servers}, so it is missing or hidden from this "
                "login: check topics.prefix, and that a bridge has written this feed"
            )
        return len(self.metadata.topics[topic].partitions)

    def retention_ms(self, topic: str) -> int | None:
        """How long the topic keeps records, if their age is the only thing that deletes them.

        Raises `KafkaException` if the broker will not say. A reader's login need not have DescribeConfigs.
        """
        resource = ConfigResource(ResourceType.TOPIC, topic)
        answers = self.admin.describe_configs([resource], request_timeout=self.request_timeout_s)
        settings = answers[resource].result()
        age_ms, size = (int(settings[name].value) if name in settings else 0 for name in _RETENTION)
        return age_ms if age_ms > 0 and size < 0 else None

    def prepare(self, feed: str) -> Headers:
        """Make the feed's topics and schemas ready to be written to. After this, a writer needs no registry."""
        names = self.names(feed)
        specs = topics_of(names.feed).values()
        headers = {
            (spec.name, full_name(schema)): self._header(names.topic(spec.name), schema, spec.name == TEST_SESSION)
            for spec in specs
            for schema in spec.schemas
        }
        self._make_ready(wanted_topics(names), _by_header(feed, headers))
        return headers

    def prepare_table(self, topic: str, schema: Schema) -> bytes:
        """The same for a compacted topic of one partition, outside any feed's own. Returns its header."""
        header = self._header(topic, schema, shares_topic=False)
        self._make_ready([Wanted(topic, 1, compacted=True)], {header: schema})
        return header

    def learn(self, feed: str, headers: Headers) -> None:
        """Teach the decoder what `prepare` gave another process, with no request to anyone."""
        self._schemas |= _by_header(feed, headers)

    def _header(self, topic: str, schema: Schema, shares_topic: bool) -> bytes:
        if self._registry_client is None:
            return single_object_header(schema)
        subject = f"{topic}-{full_name(schema) if shares_topic else 'value'}"
        return confluent_header(self._registry_client.register(subject, schema))

    def _make_ready(self, topics: list[Wanted], schemas: dict[bytes, Schema]) -> None:
        ensure_topics(self.admin, [*topics, wanted_schemas_topic(self.topics.prefix)], self.topics)
        publish_schemas(self.kafka, self.admin, self.topics.prefix, schemas)
        self._schemas |= schemas

    @cached_property
    def _registry_client(self) -> "Registry | None":
        if self.registry is None:
            return None
        from bridge.kafka.registry import Registry  # Slow to import, and most readers never need it.

        return Registry(self.registry, self.kafka.connect_timeout_ms)

    def _resolve(self, header: bytes) -> Schema:
        """A registry's id is looked up there, and in the schemas topic if the registry is down or not configured."""
        if header in self._schemas:
            return self._schemas[header]
        topic = schemas_topic(self.topics.prefix)
        if header.startswith(SINGLE_OBJECT):
            failure = BridgeError(f"{topic} has no schema {header[2:].hex()}")
        elif self._registry_client is None:
            failure = BridgeError(
                f"{topic} has no schema with the registry's id {id_in(header)}: set schema_registry.url"
            )
        else:
            from bridge.kafka.registry import RegistryDownError

            try:
                return self._registry_client.schema(id_in(header))
            except RegistryDownError as error:
                failure = error
        # All that the topic holds is kept, so that the next look-up waits for nothing.
        self._schemas |= stored_schemas(self.kafka, self.admin, self.topics.prefix)
        if header not in self._schemas:
            raise failure
        return self._schemas[header]


def _by_header(feed: str, headers: Headers) -> dict[bytes, Schema]:
    schemas = schemas_of(FEEDS[feed])
    return {header: schemas[name] for (_, name), header in headers.items()}
