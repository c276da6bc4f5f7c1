"""One prefix in one Kafka cluster: the door through which the service and the readers reach it."""

from bridge.config import Config, KafkaSettings, RegistrySettings, TopicSettings
from bridge.errors import BridgeError
from bridge.feeds import FEEDS
from bridge.kafka import clients
from bridge.kafka.reading import LogReader
from bridge.kafka.schemas import publish_schemas, stored_schemas
from bridge.kafka.topics import ensure_topics, wanted_schemas_topic, wanted_topics
from bridge.records.framing import SINGLE_OBJECT, Decoder, single_object
from bridge.records.names import Names, schemas_topic
from bridge.records.own import Schema
from bridge.records.schemas import full_name, schemas_of, topics_of

# A feed's headers, by topic (its short name) and schema (its full name).
Headers = dict[tuple[str, str], bytes]


class Cluster:
    """Connects at once, and raises `BridgeError` if it cannot."""

    def __init__(self, kafka: KafkaSettings, topics: TopicSettings, registry: RegistrySettings | None = None) -> None:
        self.kafka, self.topics, self.registry = kafka, topics, registry
        self.admin, self.metadata = clients.connect(kafka)
        self.decoder = Decoder(self._resolve)

    @classmethod
    def of(cls, config: Config) -> "Cluster":
        return cls(config.require_kafka(), config.topics, config.schema_registry)

    def names(self, feed: str) -> Names:
        return Names(self.topics.prefix, FEEDS[feed], self.topics.partitions)

    def log_reader(self, feed: str) -> LogReader:
        return LogReader(self.kafka, self.admin, self.names(feed).group)

    def prepare(self, feed: str) -> Headers:
        """Make the feed's topics and schemas ready to be written to."""
        names = self.names(feed)
        ensure_topics(self.admin, [*wanted_topics(names), wanted_schemas_topic(names.prefix)], self.topics)
        publish_schemas(self.kafka, self.admin, names.prefix, schemas_of(names.feed).values())
        specs = topics_of(names.feed).values()
        return {(spec.name, full_name(s)): single_object(spec.name, s) for spec in specs for s in spec.schemas}

    def _resolve(self, header: bytes) -> Schema:
        if not header.startswith(SINGLE_OBJECT):
            raise BridgeError("these topics hold records in a Schema Registry's framing: set schema_registry.url")
        schema = stored_schemas(self.kafka, self.admin, self.topics.prefix).get(header)
        if schema is None:
            raise BridgeError(f"{schemas_topic(self.topics.prefix)} has no schema {header[2:].hex()}")
        return schema
