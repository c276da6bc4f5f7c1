"""The broker's ports and properties, the same for a local JVM and for a container."""

import random
import socket
from collections.abc import Iterator
from contextlib import suppress

from bridge.errors import BridgeError

HOST = "127.0.0.1"


def broker_properties(nodes: int) -> dict[str, str]:
    """Only sizes and delays differ from Kafka's defaults, so that what holds here holds on a real cluster."""
    replicas = min(nodes, 3)
    properties = {
        "process.roles": "broker,controller",
        "controller.listener.names": "CONTROLLER",
        "inter.broker.listener.name": "INTERNAL",
        "offsets.topic.num.partitions": 2,
        "offsets.topic.replication.factor": replicas,
        "transaction.state.log.num.partitions": 2,
        "transaction.state.log.replication.factor": replicas,
        "transaction.state.log.min.isr": replicas // 2 + 1,
        "transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000,
        "group.initial.rebalance.delay.ms": 0,
        "group.min.session.timeout.ms": 1000,
        "broker.heartbeat.interval.ms": 500,
        "log.cleaner.backoff.ms": 1000,
        "log.cleaner.dedupe.buffer.size": 32 << 20,
        "log.index.size.max.bytes": 1 << 20,
    }
    return {name: str(value) for name, value in properties.items()}


def check_port(port: int) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError as error:
            raise BridgeError(f"Kafka cannot listen on {HOST}:{port}: {error.strerror}; choose another port") from None
    return port


def free_ports(other_than: int = 0) -> Iterator[int]:
    """From below the kernel's ephemeral range, where no outgoing connection takes the port of a node that is down."""
    for port in random.SystemRandom().sample(range(10_000, 32_000), 200):
        with suppress(BridgeError):
            if port != other_than:
                yield check_port(port)
    raise BridgeError(f"Kafka found no free port on {HOST}; is the loopback interface up?")
