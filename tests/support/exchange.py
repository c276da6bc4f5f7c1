"""A configuration that a simulated exchange and a bridge can share.

mapping = config_mapping({"options-ais": [1, 2]}, kafka=kafka, prefix=prefix)
with Exchange(parse_config(mapping), lossy(0.08)) as exchange:
    ...  # miax-bridge run --config write_config(mapping, tmp_path)
"""

import itertools
import os
import socket
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from bridge.simulator.channel import Scenario
from bridge.simulator.line import Conditions

FIRST_FEEDS = ("emerald-ais", "options-ais", "pearl-equities-tom")
QUOTE_FEEDS = ("options-tom", "sapphire-ctom")  # One of each family. Sapphire's strategies have the longer legs.
EACH_FAMILY = (*FIRST_FEEDS, *QUOTE_FEEDS)
EMBEDDED = {"schema_registry": {"embedded": True}}
LOGIN = {"username": "TEST1", "computer_id": "BRIDGE01", "application_protocol": "SIM1.0"}

# Below the ephemeral ports, so that no outgoing connection takes a server's port while it is down.
# Each of pytest's worker processes has its own share of them.
_WORKER, _WORKERS = int(os.getenv("PYTEST_XDIST_WORKER", "gw0")[2:]), int(os.getenv("PYTEST_XDIST_WORKER_COUNT", "1"))
_PORTS = range(12_000 + _WORKER, 32_000, _WORKERS)
_port_counter = itertools.count(os.getpid() * 997)
_group_counter = itertools.count(os.getpid() * 499)


def free_port() -> int:
    """A port that is free for TCP and UDP, and that this process has not lately been given."""
    for _ in _PORTS:
        port = _PORTS[next(_port_counter) % len(_PORTS)]
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            try:
                tcp.bind(("127.0.0.1", port))
                udp.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port
    raise RuntimeError("no free port")


def unique_group() -> str:
    high, low = divmod(next(_group_counter) % (250 * 250), 250)
    return f"239.255.{high + 1}.{low + 1}"


def config_mapping(
    feeds: Mapping[str, Iterable[int]],
    *,
    kafka: str | None = None,
    prefix: str | None = None,
    lines: str = "ab",
    servers: int = 2,
    shared_port: bool = False,
    **feed_settings: Any,
) -> dict[str, Any]:
    """`feeds` gives each feed's channels. With `shared_port`, only their groups tell the lines apart."""
    port = free_port() if shared_port else None

    def channel(number: int) -> dict[str, Any]:
        groups = {line: f"{unique_group()}:{port or free_port()}" for line in lines}
        return {"channel": number, **groups, "retransmission": [f"127.0.0.1:{free_port()}" for _ in range(servers)]}

    mapping: dict[str, Any] = {
        "http": {"listen": f"127.0.0.1:{free_port()}"},
        "feeds": {
            name: {"login": dict(LOGIN), **feed_settings, "channels": [channel(number) for number in numbers]}
            for name, numbers in feeds.items()
        },
    }
    if kafka:
        mapping["kafka"] = {"bootstrap_servers": kafka}
    if prefix:
        mapping["topics"] = {"prefix": prefix}
    return mapping


def write_config(mapping: Mapping[str, Any], directory: Path, name: str = "bridge.yaml") -> Path:
    path = directory / name
    path.write_text(yaml.safe_dump(dict(mapping), sort_keys=False))
    return path


def lossy(loss: float, **scenario: Any) -> Scenario:
    """Two lines that each lose this share of their datagrams, and reorder and repeat a few; B is the later."""
    a, b = (Conditions(loss=loss, reorder=0.01, duplicate=0.005, delay_ms=delay_ms) for delay_ms in (0, 1))
    return Scenario(a=a, b=b, **scenario)
