"""Outages of a broker that the test itself has started."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager

from bridge.devkafka import Node


@contextmanager
def frozen(node: Node) -> Iterator[None]:
    os.kill(node.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(node.pid, signal.SIGCONT)
