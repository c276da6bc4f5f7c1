"""The real service, which loses its registry and then its workers."""

import os
import signal
from pathlib import Path

import pytest

from bridge.config import parse_config
from bridge.simulator.exchange import Exchange
from bridge.verify.audit import verify
from tests.support.exchange import config_mapping, lossy
from tests.support.service import Bridge, command, wait_until

FEED = "pearl-equities-tom"


def workers(bridge):
    children = Path(f"/proc/{bridge.process.pid}/task/{bridge.process.pid}/children").read_text().split()
    return [int(child) for child in children if b"resource_tracker" not in Path(f"/proc/{child}/cmdline").read_bytes()]


@pytest.mark.parametrize("registry", ["stand-in"], indirect=True)
def test_a_worker_that_starts_while_the_registry_is_down_carries_on(kafka, prefix, registry, tmp_path):
    mapping = config_mapping({FEED: [1]}, kafka=kafka, prefix=prefix)
    mapping["topics"]["partitions"] = 1
    mapping["kafka"]["session_timeout_ms"] = 4000
    mapping["schema_registry"] = {"url": registry.url, "properties": {"max.retries": 0}}
    config = parse_config(mapping)

    def audited():
        report = verify(config)
        assert report.findings == []
        return sum(session.present for session in report.channels[0].sessions)

    with Exchange(config, lossy(0.05)) as exchange, Bridge(mapping, tmp_path, workers=2) as bridge:
        bridge.ready()
        exchange.play(rate=200)
        wait_until(audited, "the first commit")
        registry.stop()
        first, second = workers(bridge)
        os.kill(first, signal.SIGKILL)
        os.kill(second, signal.SIGKILL)
        sent = len(exchange.channel(FEED, 1).sessions[-1].messages)
        wait_until(lambda: audited() > sent + 100, "the new worker's commits", 90)

    refused = command("run", "--config", bridge.config)
    assert refused.returncode == 1
    assert f"Schema Registry {registry.url}" in refused.stderr.splitlines()[-1]
