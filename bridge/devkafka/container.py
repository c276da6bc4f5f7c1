"""Apache's own image, for a machine with Docker but no Java. testcontainers removes it if this process dies."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any, Self

from bridge.devkafka.jars import KAFKA_VERSION, KafkaUnavailable
from bridge.devkafka.node import READY_LINE, START_TIMEOUT_S
from bridge.devkafka.settings import HOST, broker_properties, check_port, free_ports
from bridge.errors import BridgeError

IMAGE = f"apache/kafka:{KAFKA_VERSION}"

_CLIENT_PORT = 9092


def pull() -> None:
    container = _container()
    try:
        images = container.get_docker_client().client.images
        if not images.list(IMAGE):
            images.pull(IMAGE)
    except Exception as error:  # Docker's client raises errors of several libraries.
        raise KafkaUnavailable(f"Docker could not fetch {IMAGE}: {_brief(error)}") from None


def _container() -> Any:
    try:
        from testcontainers.core.container import DockerContainer
    except ImportError:
        raise KafkaUnavailable("running it in Docker needs miax-bridge's `docker` extra") from None
    try:
        return DockerContainer(IMAGE)
    except Exception:
        raise KafkaUnavailable("no Docker engine answers") from None


def _brief(error: Exception) -> str:
    return " ".join(str(error).split())[:300]


def environment(port: int) -> dict[str, str]:
    """The image turns each KAFKA_A_B into the property a.b, and given any, uses none of its own."""
    properties = broker_properties(nodes=1) | {
        "node.id": "1",
        "controller.quorum.voters": "1@localhost:9093",
        "listeners": f"PLAINTEXT://:{_CLIENT_PORT},CONTROLLER://:9093,INTERNAL://:9094",
        "advertised.listeners": f"PLAINTEXT://{HOST}:{port},INTERNAL://localhost:9094",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,INTERNAL:PLAINTEXT",
    }
    return {f"KAFKA_{name.upper().replace('.', '_')}": value for name, value in properties.items()}


class Container:
    def __init__(self, port: int = 0) -> None:
        port = check_port(port) if port else next(free_ports())
        self.bootstrap_servers = f"{HOST}:{port}"
        self._container = _container()
        # `with_bind_ports` takes no address, and would offer an open broker on every interface.
        self._container.ports[f"{_CLIENT_PORT}/tcp"] = (HOST, port)
        for name, value in environment(port).items():
            self._container.with_env(name, value)

    def check(self) -> None:
        """Raises if the broker is not running."""
        try:
            running = self._container.get_wrapped_container()
            running.reload()
        except Exception as error:
            raise BridgeError(f"Kafka's container is gone: {_brief(error)}") from None
        if running.status not in ("created", "running"):
            raise BridgeError(f"Kafka's container has stopped: {' '.join(self._log().split())[-300:]}")

    @contextlib.contextmanager
    def frozen(self) -> Iterator[None]:
        """Meanwhile the broker does not answer."""
        running = self._container.get_wrapped_container()
        running.pause()
        try:
            yield
        finally:
            running.unpause()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as cleanup:
            cleanup.push(self)
            try:
                self._container.start()
            except Exception as error:
                raise KafkaUnavailable(f"Docker could not start {IMAGE}: {_brief(error)}") from None
            deadline = time.monotonic() + START_TIMEOUT_S
            while READY_LINE not in self._log():
                self.check()
                if time.monotonic() > deadline:
                    raise BridgeError(f"Kafka's container was not ready within {START_TIMEOUT_S} s")
                time.sleep(0.5)
            cleanup.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        with contextlib.suppress(Exception):  # It may never have started, or be gone already.
            self._container.stop()

    def _log(self) -> str:
        return b"".join(self._container.get_logs()).decode(errors="replace")
