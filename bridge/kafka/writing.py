"""Writing records outside any transaction."""

import time
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from bridge.config import KafkaSettings
from bridge.errors import BridgeError
from bridge.kafka import clients

_WAIT_S = 0.1


class RecordWriter:
    """Writes each record once and in order, or raises `BridgeError`. Records are safe only after `flush`."""

    def __init__(self, kafka: KafkaSettings, timeout_s: int = 60) -> None:
        failures: list[str] = []

        def note(error: KafkaError | None, message: Message) -> None:
            if error and not failures:
                failures.append(f"{message.topic()}: {error.str()}")

        defaults = {"compression.type": "lz4", "delivery.timeout.ms": timeout_s * 1000, "on_delivery": note}
        self._producer = Producer(clients.properties(kafka, defaults, enable_idempotence=True))
        self._failures, self._timeout_s = failures, timeout_s
        self._known_topics: set[str] = set()

    def write(self, topic: str, key: bytes, value: bytes | None, **options: Any) -> None:
        """`options` are those of `Producer.produce`, such as `partition` and `headers`."""
        if topic not in self._known_topics:
            clients.find_leaders(self._producer, [topic])
            self._known_topics.add(topic)
        try:
            self._producer.produce(topic, value, key, **options)
        except BufferError:
            if not len(self._producer):
                raise BridgeError(f"cannot write to {topic}: a record is larger than the producer's queue") from None
            self.flush()
            self.write(topic, key, value, **options)
        except KafkaException as error:
            raise BridgeError(f"cannot write to {topic}: {clients.describe(error)}") from None

    def flush(self) -> None:
        """Wait until every record is acknowledged."""
        deadline = time.monotonic() + self._timeout_s + 5  # A record's own timeout comes first, and names its topic.
        while (unsent := self._producer.flush(_WAIT_S)) and not self._failures and time.monotonic() < deadline:
            pass
        if unsent or self._failures:
            cause = self._failures[0] if self._failures else "Kafka: the broker does not answer"
            self._producer.purge()
            raise BridgeError(f"cannot write to {cause}")
