"""Java if the machine has it, else Docker."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from bridge.devkafka import container
from bridge.devkafka.cluster import Cluster
from bridge.devkafka.container import Container
from bridge.devkafka.jars import KafkaUnavailable, java_command

_Java = TypeVar("_Java")
_Docker = TypeVar("_Docker")


@contextmanager
def start_kafka(port: int = 0) -> Iterator[Cluster | Container]:
    """One ready broker, with `bootstrap_servers` and `check()`. Raises KafkaUnavailable if neither way is open."""
    with ExitStack() as stack:
        yield _either(lambda: stack.enter_context(Cluster(port=port)), lambda: stack.enter_context(Container(port)))


def download() -> None:
    """Fetches whatever `start_kafka` would, so that it then works offline."""
    _either(java_command, container.pull)


def _either(with_java: Callable[[], _Java], with_docker: Callable[[], _Docker]) -> _Java | _Docker:
    try:
        return with_java()
    except KafkaUnavailable as no_java:
        try:
            return with_docker()
        except KafkaUnavailable as no_docker:
            raise KafkaUnavailable(f"{no_java}; and {no_docker}") from None
