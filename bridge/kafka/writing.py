"""Writing a set of records once, outside any transaction."""

from collections.abc import Iterable
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from bridge.config import KafkaSettings
from bridge.kafka import clients


def write_all(
    kafka: KafkaSettings, topic: str, records: Iterable[tuple[str, bytes, dict[str, Any]]], timeout_s: int
) -> None:
    """Each record is a key, a value and headers. Raises `KafkaException` unless all are acknowledged."""
    failures: list[KafkaError] = []

    def note(error: KafkaError | None, _: Message) -> None:
        if error and not failures:
            failures.append(error)

    defaults = {"compression.type": "lz4", "delivery.timeout.ms": timeout_s * 1000}
    producer = Producer(clients.properties(kafka, defaults, enable_idempotence=True))
    producer.list_topics(topic, timeout=timeout_s)  # Or the first write waits a second for a timer.
    for key, value, headers in records:
        while not failures:
            try:
                producer.produce(topic, value, key, on_delivery=note, headers=headers)
                break
            except BufferError:
                producer.poll(0.1)
    unsent = len(producer) if failures else producer.flush(timeout_s)
    if unsent or failures:
        producer.purge()
        raise KafkaException(failures[0] if failures else KafkaError(KafkaError._MSG_TIMED_OUT))
