"""An earlier release and this one take turns on live channels, as they do in an upgrade and in a rollback."""

from collections import Counter
from itertools import groupby

import pytest

from tests.faults.rig import OPTIONS, QUICK, TOM, Rig, kinds
from tests.faults.test_ownership import freeze_in_a_transaction
from tests.releases.conftest import Side
from tests.support.exchange import EMBEDDED, lossy
from tests.support.service import Bridge, wait_until


def start(rig: Rig, side: Side) -> Bridge:
    bridge = rig.start(program=side.command).ready()
    assert bridge.metric("build_info", version=side.version) == 1
    return bridge


def carry(rig: Rig, bridge: Bridge) -> None:
    """Until this bridge is past the hole that it inherited, and has committed what it heard on the lines itself."""
    for feed in rig.feeds:
        wait_until(lambda feed=feed: bridge.metric("line_wins_total", feed=feed) > 200, "messages from the lines")
    rig.flowing(by=lambda pid: pid == bridge.process.pid)


def members(rig: Rig, feed: str) -> int:
    group = f"{rig.prefix}.bridge.{feed}"
    return len(rig.admin.describe_consumer_groups([group])[group].result(30).members)


def judge(rig: Rig, old: Side, new: Side, turns: list[Bridge]) -> None:
    assert "GAP_FILLED" in kinds(rig.judge())
    rig.verify(old.command)
    rig.verify(new.command)
    for feed in rig.feeds:
        owners = [int(value["owner"].rpartition("/")[2]) for name, value in rig.history if name == feed]
        assert [pid for pid, _ in groupby(owners)] == [bridge.process.pid for bridge in turns]


def test_an_upgrade_and_a_rollback_by_handover_abort_and_repeat_nothing(make_rig, old, new, delivery):
    """The earlier release creates the topics. Each heir joins the group while the owner before it still runs."""
    rig = make_rig({TOM: [1], OPTIONS: [1]}, lossy(0.02, test_every=1000), settings={})
    turns = [start(rig, old)]
    rig.exchange.play(rate=200)
    carry(rig, turns[0])
    for side in (new, old):
        turns.append(start(rig, side))
        assert [members(rig, feed) for feed in rig.feeds] == [2, 2]
        rig.flowing()
        assert turns[-2].stop() == 0
        carry(rig, turns[-1])
    judge(rig, old, new, turns)
    assert rig.aborted() == rig.repeated() == 0


@pytest.mark.long
def test_a_rollback_and_an_upgrade_by_a_kill_lose_nothing(make_rig, old, new, delivery):
    """This release creates the topics. The rig allows repeats only at least once."""
    rig = make_rig({TOM: [1], OPTIONS: [1]}, lossy(0.02, test_every=1000))
    turns = [start(rig, new)]
    rig.exchange.play(rate=200)
    carry(rig, turns[0])
    for side in (old, new):
        assert turns[-1].process.poll() is None, "it had died by itself"
        turns[-1].kill()
        turns.append(start(rig, side))
        carry(rig, turns[-1])
    judge(rig, old, new, turns)


def test_the_two_releases_share_a_feeds_channels_and_each_has_one_owner(make_rig, old, new):
    rig = make_rig({TOM: [1, 2, 3, 4]}, settings={})
    bridges = [start(rig, old)]
    rig.exchange.play(rate=100)
    rig.flowing()
    bridges.append(start(rig, new))
    halves = {bridge.process.pid: 2 for bridge in bridges}
    wait_until(lambda: Counter(rig.owners()) == halves, "two channels a release")
    rig.flowing()
    rig.judge()
    rig.verify(old.command)
    for channel in rig.exchange:
        assert sum(bridge.metric("channel_owned", channel=channel.number) for bridge in bridges) == 1
    assert [bridge.metric("commit_failures_total") for bridge in bridges] == [0, 0]


def test_a_release_shuts_out_a_frozen_owner_of_the_other(make_rig, old, new):
    """Only a producer with the same transactional id can end the transaction that each leaves open."""
    settings = QUICK | {"transaction_timeout_ms": 600_000, "commit_interval_ms": 500}
    rig = make_rig(settings=settings)
    turns = [start(rig, old)]
    rig.exchange.play(rate=500)
    carry(rig, turns[0])
    for side in (new, old):
        freeze_in_a_transaction(rig, turns[-1])
        turns.append(start(rig, side))
        carry(rig, turns[-1])
    judge(rig, old, new, turns)
    assert rig.aborted()


def test_a_new_instance_with_a_wrong_login_gives_way_to_the_earlier_release(make_rig, old, new):
    rig = make_rig({TOM: [1, 2, 3, 4]})
    earlier = start(rig, old)
    wait_until(lambda: set(rig.owners()) == {earlier.process.pid}, "its first checkpoints")
    rig.mapping["feeds"][TOM]["login"]["username"] = "WRONG"
    later = rig.start(program=new.command, journal="one")
    later.logged("giving way to a peer")
    assert (later.get("/readyz")[0], set(rig.owners())) == (503, {earlier.process.pid})
    assert earlier.stop() == 0
    wait_until(lambda: set(rig.owners()) == {later.process.pid}, "it to carry the channels once it is alone")


def test_a_rollback_reads_what_was_written_under_the_embedded_registry(make_rig, old, new):
    """The earlier release does not know the setting, so it runs without it."""
    rig = make_rig({TOM: [1], OPTIONS: [1]}, lossy(0.02))
    rig.mapping |= EMBEDDED
    turns = [start(rig, new)]
    rig.exchange.play(rate=200)
    carry(rig, turns[0])
    assert turns[0].stop() == 0
    del rig.mapping["schema_registry"]
    turns.append(start(rig, old))
    carry(rig, turns[1])
    judge(rig, old, new, turns)
