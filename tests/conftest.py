"""Fixtures for every test."""

import os
import sys
import uuid
from collections.abc import Iterator

import pytest

from bridge.cli.main import main
from bridge.devkafka import Cluster, start_kafka

pytest.register_assert_rewrite("tests.faults.rig")

# The tests' brokers live too briefly to repay the processor time of Java's optimising compiler.
os.environ.setdefault("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1")


@pytest.fixture(scope="session")
def kafka() -> Iterator[str]:
    """The bootstrap servers of a real Apache Kafka: the one that MIAX_BRIDGE_TEST_KAFKA names, or a throwaway."""
    if named := os.environ.get("MIAX_BRIDGE_TEST_KAFKA"):
        yield named
        return
    version = os.environ.get("MIAX_BRIDGE_TEST_KAFKA_VERSION")
    with Cluster(version=version) if version else start_kafka() as broker:
        yield broker.bootstrap_servers


@pytest.fixture
def prefix() -> str:
    """A topic prefix that no other test, in this run or another, uses."""
    return f"test-{uuid.uuid4().hex[:12]}"


@pytest.fixture
def call(capfd, monkeypatch):
    """Runs a command in this process, and returns what it printed."""
    monkeypatch.delenv("COLUMNS", raising=False)
    monkeypatch.setattr(sys, "__stdout__", None)  # A table would be fitted to the terminal that runs the tests.

    def run(*arguments, status=0):
        assert main(list(map(str, arguments))) == status
        return capfd.readouterr()

    return run
