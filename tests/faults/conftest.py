"""Fixtures for the fault tests.

A test that takes the `delivery` fixture runs twice, exactly once and at least once, and `make_rig` gives its rigs that
mode. `Rig.judge` allows repeats only at least once. A test that is not marked `slow` runs in `make test`, and so in CI;
`make faults` runs them all. So each kind of fault has one test that takes `delivery` and is not `slow`:

    def test_a_killed_owner_is_replaced(make_rig, delivery):
        rig = make_rig()
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import pytest

from bridge.devkafka import Cluster, Node
from tests.faults.rig import Rig


@pytest.fixture(params=["exactly-once", "at-least-once"])
def delivery(request) -> str:
    return request.param


@pytest.fixture
def make_rig(request, prefix, tmp_path) -> Iterator[Callable[..., Rig]]:
    """Takes `Rig`'s arguments from `feeds` on, and `kafka` for a cluster other than the shared one."""
    with ExitStack() as cleanup:

        def make(*arguments: Any, kafka: str = "", **options: Any) -> Rig:
            if "delivery" in request.fixturenames:
                options.setdefault("delivery", request.getfixturevalue("delivery"))
            servers = kafka or request.getfixturevalue("kafka")
            return cleanup.enter_context(Rig(servers, prefix, tmp_path, *arguments, **options))

        yield make


@pytest.fixture(scope="module")
def broker() -> Iterator[Cluster]:
    """One of the module's own, so that its tests may kill or freeze it."""
    with Cluster() as cluster:
        yield cluster


@pytest.fixture
def node(broker) -> Node:
    broker.nodes[0].start()
    return broker.nodes[0]
