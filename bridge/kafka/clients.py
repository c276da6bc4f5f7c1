"""librdkafka's settings for each kind of client, and its errors as one clear line."""

import logging
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, ClusterMetadata

from bridge.config import KafkaSettings
from bridge.errors import BridgeError, InputError

_CLIENT_LOG = logging.getLogger("librdkafka")
_CLIENT_LOG.addHandler(logging.NullHandler())  # Silent in commands, which say in one line what went wrong.


def properties(kafka: KafkaSettings, defaults: dict[str, Any] | None = None, **fixed: Any) -> dict[str, Any]:
    """The user's properties, over `defaults` and under `fixed`, in whose names `_` stands for a dot."""
    common = {
        "client.id": "miax-bridge",
        "reconnect.backoff.max.ms": 1000,
        "socket.keepalive.enable": True,
        "enable.metrics.push": False,
        "log_level": 3,
        "logger": _CLIENT_LOG,
    }
    fixed = {name.replace("_", "."): value for name, value in fixed.items()}
    return common | (defaults or {}) | kafka.properties | {"bootstrap.servers": kafka.bootstrap_servers} | fixed


def describe(error: Exception) -> str:
    cause = error.args[0] if error.args else None
    return cause.str() if isinstance(cause, KafkaError) else str(error)


def connect(kafka: KafkaSettings) -> tuple[AdminClient, ClusterMetadata]:
    """An admin client that has reached a broker, or an error that says why none can be."""
    causes: list[str] = []

    def note(error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            causes[:] = [error.str()]

    try:
        admin = AdminClient(properties(kafka, {"error_cb": note, "log_level": 0}))
    except (KafkaException, ValueError, TypeError) as error:
        raise InputError(f"kafka.properties: {describe(error)}") from None
    try:
        return admin, admin.list_topics(timeout=kafka.connect_timeout_ms / 1000)
    except KafkaException as error:
        admin.poll(0)
        raise BridgeError(
            f"cannot reach Kafka at {kafka.bootstrap_servers} ({causes[0] if causes else describe(error)}): check "
            "kafka.bootstrap_servers and kafka.properties, or start a broker with `miax-bridge dev-kafka`"
        ) from None


def reader(kafka: KafkaSettings, group: str, *, committed: bool = True) -> Consumer:
    """A consumer for assigned partitions. It never joins `group` or stores an offset in it."""
    return Consumer(
        properties(
            kafka,
            {"fetch.wait.max.ms": 20, "fetch.queue.backoff.ms": 10, "queued.max.messages.kbytes": 16384},
            group_id=group,
            enable_auto_commit=False,
            enable_auto_offset_store=False,
            enable_partition_eof=True,
            auto_offset_reset="earliest",
            isolation_level="read_committed" if committed else "read_uncommitted",
        )
    )
