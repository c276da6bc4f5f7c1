"""Memory over many restarts of one channel. `make bench ARGS="--only restarts"` does a hundred, of a larger one."""

import pytest

from benchmarks import traffic
from tests.faults.rig import OPTIONS
from tests.support.service import memory_bytes

_SERIES = 150_000


@pytest.mark.timeout(400)
@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_memory_stays_level_while_a_channel_starts_again_and_again(make_rig, monkeypatch, workers):
    monkeypatch.delenv("MALLOC_ARENA_MAX", raising=False)
    rig = make_rig({OPTIONS: [1]}, settings={})
    rig.channel.a.up = rig.channel.b.up = False
    rig.channel.send_raw(traffic.series(_SERIES))
    bridge = rig.start(workers).ready()
    rig.channel.a.up = rig.channel.b.up = True
    rig.catch_up()
    sizes = []
    for _ in range(14):
        bridge.restart_channel(rig.kafka, f"{rig.group}.1")
        sizes.append(memory_bytes(rig.owner()) // 10**6)
    print(f"after each restart, in MB: {sizes}")
    assert min(sizes[-4:]) - min(sizes[:3]) < 50  # The least of several, since a reload's buffers may still be held.
