"""`kill -9` at random moments. MIAX_BRIDGE_SOAK_KILLS=200 makes the long test a soak."""

import os
import random
import time

import pytest

from tests.faults.rig import EMERALD, TOM, Rig, kinds
from tests.support.exchange import lossy
from tests.support.service import wait_until

SOAK_KILLS = int(os.environ.get("MIAX_BRIDGE_SOAK_KILLS", "12"))


def kill_owners(rig: Rig, kills: int) -> None:
    """Two instances run. Most kills hit one that is committing; every fifth comes during the takeover before it."""
    chance = random.Random(kills)
    bridges = {bridge.process.pid: bridge for bridge in (rig.start(), rig.start())}
    rig.exchange.play(rate=150)
    for count in range(1, kills + 1):
        if count % 5:
            channel = chance.choice(list(rig.exchange))
            rig.flowing(channel, by=bridges.__contains__)
            time.sleep(chance.uniform(0, 0.25))
            victim = rig.owner(channel)
        else:
            time.sleep(chance.uniform(0.7, 1.7))
            victim = next(iter(bridges))
        assert bridges[victim].process.poll() is None, "it had died by itself"
        bridges.pop(victim).kill()
        heir = rig.start()
        bridges[heir.process.pid] = heir
    wait_until(lambda: set(rig.owners()) <= bridges.keys(), "living owners")


@pytest.mark.timeout(180 + 15 * SOAK_KILLS)
@pytest.mark.parametrize("kills", [3, pytest.param(SOAK_KILLS, marks=pytest.mark.slow)], ids=["few", "soak"])
def test_kills_at_random_moments_lose_nothing(make_rig, kills, delivery):
    rig = make_rig({TOM: [1], EMERALD: [1]}, lossy(0.02, test_every=2000), settings={"session_timeout_ms": 1200})
    rig.running().stop()
    kill_owners(rig, kills)
    assert "GAP_FILLED" in kinds(rig.judge())
    owners, aborted = {value["owner"] for _, value in rig.history}, rig.aborted()
    assert len(owners) > kills * 0.8
    if delivery == "exactly-once":
        assert aborted, "no kill came in the middle of a transaction"
    else:
        assert not aborted, "transactions were used"
    print(f"{kills} kills, {len(owners)} owners, {rig.exchange.counts.sent} messages, {aborted} records aborted")


CRASH = """
import os, confluent_kafka

class Producer(confluent_kafka.Producer):
    commits = 0

    def commit_transaction(self, *arguments):
        Producer.commits += 1
        self.flush(10)
        if Producer.commits == {commit} and {before}:
            os.kill(os.getpid(), 9)
        super().commit_transaction(*arguments)
        if Producer.commits == {commit}:
            os.kill(os.getpid(), 9)

confluent_kafka.Producer = Producer
"""


def test_a_crash_on_either_side_of_a_commit_leaves_data_and_checkpoint_together(make_rig):
    rig = make_rig(settings={"session_timeout_ms": 1200})
    rig.exchange.play(rate=500)
    for commit, before in ((7, False), (8, False), (7, True)):
        assert rig.start(prelude=CRASH.format(commit=commit, before=before)).process.wait(90) == -9
    rig.start().ready()
    rig.judge()
    assert rig.aborted()
