"""Where schemas are kept: the compacted `<prefix>.schemas` topic."""

from collections.abc import Iterable

import orjson
from confluent_kafka import KafkaError, Message, Producer
from confluent_kafka.admin import AdminClient

from bridge.config import KafkaSettings
from bridge.errors import BridgeError
from bridge.kafka import clients
from bridge.kafka.reading import LogReader
from bridge.records.framing import SINGLE_OBJECT, single_object_header
from bridge.records.names import schemas_topic
from bridge.records.own import Schema


def publish_schemas(kafka: KafkaSettings, admin: AdminClient, prefix: str, schemas: Iterable[Schema]) -> None:
    """Write those that the topic lacks, each under its fingerprint."""
    stored = stored_schemas(kafka, admin, prefix)
    missing = {header: schema for schema in schemas if (header := single_object_header(schema)) not in stored}
    if not missing:
        return
    failures: list[str] = []

    def note(error: KafkaError | None, _: Message) -> None:
        if error:
            failures.append(error.str())

    producer = Producer(clients.properties(kafka, enable_idempotence=True, queue_buffering_max_messages=100_000))
    for header, schema in missing.items():
        producer.produce(schemas_topic(prefix), orjson.dumps(schema), header[2:].hex(), on_delivery=note)
    if producer.flush(30) or failures:
        raise BridgeError(f"cannot write to {schemas_topic(prefix)}: {failures[0] if failures else 'timed out'}")


def stored_schemas(kafka: KafkaSettings, admin: AdminClient, prefix: str) -> dict[bytes, Schema]:
    """By single-object header."""
    with LogReader(kafka, admin, f"{prefix}.bridge.schemas") as log:
        return {
            SINGLE_OBJECT + bytes.fromhex(key.decode()): orjson.loads(value)
            for batch in log.read(log.spans([(schemas_topic(prefix), 0)]))
            for message in batch
            if (key := message.key()) and (value := message.value())
        }
