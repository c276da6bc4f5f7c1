"""Snapshot and continue, and a merged stream, while a real bridge writes and is killed. The simulator is the judge."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from bridge.client import Client, Record, Snapshot
from bridge.feeds import FEEDS
from bridge.simulator.log import LastValues
from tests.client.stage import TOM
from tests.faults.rig import Rig
from tests.support.exchange import lossy

CHANNELS = [1, 2]


def sequences(snapshot: Snapshot) -> dict[tuple[str, str], int]:
    return {(record.topic, record.key): record.value["sequence"] for record in snapshot.records()}


def on(channel: int, items: list) -> list[Record]:
    return [item for item in items if isinstance(item, Record) and item.channel == channel]


def follow_for_a_while(client: Client, seconds: float) -> tuple[Snapshot, dict, list]:
    snapshot = client.snapshot(TOM, channels=CHANNELS)
    first, items, deadline = sequences(snapshot), [], time.monotonic() + seconds
    with snapshot.follow() as stream:
        while time.monotonic() < deadline:
            items.append(stream.poll(0.1))
    return snapshot, first, items


@pytest.mark.timeout(900)
@pytest.mark.parametrize(("moments", "kills"), [(6, 2), pytest.param(50, 10, marks=pytest.mark.slow)])
@pytest.mark.long
def test_snapshots_at_random_moments_end_in_the_simulators_state(kafka, prefix, tmp_path, moments, kills):
    chance, settings = random.Random(moments), {"session_timeout_ms": 1200}
    scenario = lossy(0.02, test_every=1500)
    with Rig(kafka, prefix, tmp_path, {TOM: CHANNELS}, scenario, settings) as rig, ThreadPoolExecutor(8) as pool:
        bridge, client, takings = rig.running(), Client.from_config(rig.config), []
        live, heard = client.read(TOM), []
        rig.exchange.play(rate=150)
        for _ in range(kills):
            victim = chance.randrange(moments // kills)
            for moment in range(moments // kills):
                takings.append(pool.submit(follow_for_a_while, client, chance.uniform(0, 1)))
                time.sleep(chance.uniform(0, 0.3))
                if moment == victim:
                    bridge.kill()
                    bridge = rig.start()
            rig.flowing(by=bridge.process.pid.__eq__)
            heard += iter(lambda: live.poll(0), None)
        taken = [taking.result() for taking in takings]
        rig.exchange.send(10)
        rig.judge()  # Kafka holds what was sent.

        replay, total = list(client.read(TOM, end="now")), rig.exchange.counts.sent
        with live:
            while sum(isinstance(item, Record) for item in heard) < total:
                heard.append(live.poll(0.1))
        for channel in rig.exchange:
            sent, records = channel.sessions[-1].messages, on(channel.number, replay)
            assert [record.position.sequence for record in records] == list(range(1, len(sent) + 1))
            assert on(channel.number, heard) == records

        for snapshot, first, items in taken:
            items += snapshot.follow(end="now")
            assert sequences(snapshot) == rig.exchange.expected_latest(TOM)
            at_the_time = {}
            for channel in rig.exchange:
                after, state = on(channel.number, items), LastValues(FEEDS[TOM], channel.sessions[-1])
                assert after == on(channel.number, replay)[-len(after) :]
                state.advance(after[0].position.sequence - 1)
                at_the_time |= state.by_key(channel.number)
            assert first == at_the_time
        assert len({frozenset(first.items()) for _, first, _ in taken}) > kills // 2
        print(f"{len(taken)} snapshots, {kills} kills, {total} messages, {rig.aborted()} records aborted")
