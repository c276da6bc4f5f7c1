"""With a journal, neither an outage of Kafka nor a failover loses anything that the lines delivered."""

import os
import random
import signal
import subprocess
import time
from pathlib import Path

import pytest

from tests.faults.rig import QUICK, TOM, Rig, declared, kinds
from tests.support.exchange import lossy
from tests.support.service import COMMAND, Bridge, assert_carried, command, wait_until
from tests.support.tools import require_tool, require_user_namespaces

pytestmark = pytest.mark.timeout(400)

IMPATIENT = QUICK | {"transaction_timeout_ms": 2000, "connect_timeout_ms": 2000}


def play_session(rig: Rig, seconds: float) -> None:
    """It ends with heartbeats that arrive, since a hole at the very end can be fetched only once something shows it."""
    rig.exchange.play(rate=1000)
    time.sleep(seconds)
    rig.exchange.pause()
    loss, rig.channel.a.loss = rig.channel.a.loss, 0
    time.sleep(2.5)
    rig.channel.a.loss = loss


def segments(folder: Path) -> list[Path]:
    return sorted(folder.glob("*/*/*.pcapng"))


def recorder_of(bridge: Bridge) -> int:
    """With one worker, it is the only child that was spawned to run something."""
    children = "".join(path.read_text() for path in Path(f"/proc/{bridge.process.pid}/task").glob("*/children"))
    (pid,) = (pid for pid in children.split() if b"spawn_main" in Path(f"/proc/{pid}/cmdline").read_bytes())
    return int(pid)


def test_kafka_is_away_from_the_middle_of_one_session_until_the_third(make_rig, broker, node, delivery):
    rig = make_rig({TOM: [1]}, lossy(0.08), IMPATIENT, kafka=broker.bootstrap_servers)
    bridge = rig.start(journal="one").ready()
    rig.exchange.play(rate=1000)
    rig.flowing()
    node.kill()
    for _ in range(2):
        play_session(rig, 2)
        rig.channel.new_session()
    assert bridge.metric("journal_mending_channels") == 1
    rig.exchange.play(rate=1000)
    node.start()
    rig.flowing()
    events = rig.judge()
    assert kinds(events).count("SESSION_STARTED") == 3
    assert {event["session"] for event in events if event["kind"] == "GAP_FILLED"} >= {1, 2}
    wait_until(lambda: bridge.metric("journal_mending_channels") == 0, "the mender to stop")
    rig.verify(journal="one")


@pytest.mark.slow
def test_a_bridge_that_starts_and_is_killed_while_kafka_is_away_publishes_it_all(make_rig, broker, node):
    rig = make_rig({TOM: [1]}, lossy(0.08), IMPATIENT, kafka=broker.bootstrap_servers)
    node.kill()
    first = rig.start(journal="one")
    first.logged("waiting for Kafka: cannot reach Kafka")
    status, body = first.get("/readyz")
    assert (status, first.get("/healthz")[0]) == (503, 200)
    assert "waiting for Kafka" in body
    play_session(rig, 2)
    rig.channel.new_session()
    rig.exchange.play(rate=1000)
    time.sleep(1)
    first.kill()
    second = rig.start(journal="one")
    wait_until(lambda: second.metric("journal_mending_channels"), "the new recorder to fetch what it missed")
    play_session(rig, 1)
    rig.channel.new_session()
    rig.exchange.play(rate=1000)
    node.start()
    second.ready()
    rig.flowing()
    assert kinds(rig.judge()).count("SESSION_STARTED") == 3


def test_without_a_journal_a_bridge_that_finds_no_kafka_exits(make_rig):
    rig = make_rig(kafka="127.0.0.1:1", settings=IMPATIENT)
    bridge = rig.start()
    assert bridge.process.wait(30) == 1
    assert "cannot reach Kafka" in bridge.log


@pytest.mark.slow
def test_a_short_freeze_of_kafka_across_the_close_loses_nothing_with_no_server(make_rig, broker, node):
    rig = make_rig(kafka=broker.bootstrap_servers, settings=IMPATIENT, servers=0)
    rig.start(journal="one").ready()
    rig.exchange.send(300)
    rig.catch_up()
    with node.frozen():
        rig.exchange.send(500)
        rig.channel.end_session()
        time.sleep(6)
    assert kinds(rig.judge()) == ["SESSION_STARTED", "SESSION_ENDED"]


_SIMULATOR_STALL_MS = 1000  # On a busy machine, the simulator can be held up between one line's copy and the other's.


def fail_over(rig: Rig, rounds: int) -> None:
    """Each round's victim owns a channel. The two lines never lose the same datagram, since nobody could resend it."""
    rng, signals = random.Random(1), [signal.SIGKILL, signal.SIGSTOP, signal.SIGTERM]
    if rig.mapping.get("delivery") == "at-least-once":  # A freeze within a write may then leave a stale last value.
        signals.remove(signal.SIGSTOP)
    bridges = {name: rig.start(journal=name).ready() for name in ("one", "two")}
    rig.channel.a.loss = 0.08
    rig.exchange.play(rate=500)
    for number in (signals[index % len(signals)] for index in range(rounds)):
        rig.flowing()
        time.sleep(rng.random())
        name, victim = next(one for one in bridges.items() if one[1].process.pid == rig.owner())
        victim.signal(number)
        rig.flowing(by=lambda owner, victim=victim: owner != victim.process.pid)
        if number == signal.SIGSTOP:
            victim.signal(signal.SIGCONT)
            wait_until(lambda victim=victim: not victim.metric("channel_owned"), "the thawed instance to let go")
            time.sleep(2)
        else:
            victim.process.wait(30)
            victim.kill()
            bridges[name] = rig.start(journal=name).ready()
    assert kinds(rig.judge()) == ["SESSION_STARTED"]


def test_failovers_lose_nothing_with_no_server(make_rig, delivery):
    fail_over(make_rig(servers=0, gap_wait_ms=_SIMULATOR_STALL_MS), rounds=3)


@pytest.mark.slow
@pytest.mark.timeout(1500)
def test_fifty_failovers_lose_nothing_with_no_server(make_rig):
    fail_over(make_rig(servers=0, gap_wait_ms=_SIMULATOR_STALL_MS), rounds=50)


@pytest.mark.slow
def test_an_instance_whose_journal_is_short_yields_to_one_whose_journal_is_not(make_rig, broker, node):
    """The owner dies during an outage, and its successor starts with an empty journal."""
    rig = make_rig(kafka=broker.bootstrap_servers, settings=IMPATIENT, servers=0)
    bridges = [rig.start(journal=name).ready() for name in ("one", "two")]
    rig.exchange.play(rate=300)
    rig.flowing()
    owner, peer = sorted(bridges, key=lambda bridge: bridge.process.pid != rig.owner())
    node.kill()
    owner.kill()
    time.sleep(3)
    peer.signal(signal.SIGSTOP)  # So that the newcomer is the first to find Kafka again.
    newcomer = rig.start(journal="three")
    node.start()
    newcomer.logged(" path, at http")
    time.sleep(1)
    peer.signal(signal.SIGCONT)
    rig.flowing(by=lambda pid: pid == peer.process.pid)
    newcomer.ready()
    assert kinds(rig.judge()) == ["SESSION_STARTED"]


@pytest.mark.long
def test_what_overflows_the_buffer_while_kafka_stalls_waits_in_the_journal(make_rig, broker, node):
    settings = {"session_timeout_ms": 60_000, "transaction_timeout_ms": 60_000, "max_transaction_records": 1000}
    rig = make_rig(kafka=broker.bootstrap_servers, settings=settings, servers=0, buffer_bytes=1 << 17)
    bridge = rig.start(journal="one").ready()
    rig.exchange.play(rate=3000)
    rig.flowing()
    with node.frozen():
        bridge.logged("so it waits in the journal")
    assert kinds(rig.judge()) == ["SESSION_STARTED"]


@pytest.mark.slow
def test_a_journal_that_is_too_small_drops_its_oldest_loudly_and_the_loss_is_declared(make_rig, broker, node):
    rig = make_rig(kafka=broker.bootstrap_servers, settings=IMPATIENT, servers=0)
    rig.mapping["journal"] = {"max_bytes": 200_000}
    bridge = rig.start(journal="one").ready()
    rig.exchange.play(rate=1000)
    wait_until(lambda: bridge.metric("journal_dropped_segments_total"), "the journal to fill")
    assert not bridge.metric("journal_dropped_unpublished_segments_total")
    node.kill()
    bridge.logged("that is not yet in Kafka")
    wait_until(lambda: bridge.metric("journal_dropped_unpublished_segments_total") > 30, "more than it holds to go")
    rig.exchange.pause()
    node.start()
    assert 150_000 < sum(path.stat().st_size for path in segments(rig.directory / "one")) <= 200_000
    rig.catch_up()
    ((first, last),) = declared(assert_carried(rig.records(), TOM, 1, rig.channel.sessions))
    assert 1 < first < last < rig.channel.counts.sent - 200


@pytest.mark.parametrize("options", ["ro", "size=64k"], ids=["read-only", "full"])
def test_a_disk_that_cannot_be_written_does_not_stop_the_live_path(make_rig, tmp_path, options):
    require_user_namespaces()
    (folder := tmp_path / "one").mkdir()
    mount = f"mount -t tmpfs -o {options} none {folder}; head -c 60000 /dev/zero > {folder}/other 2> /dev/null"
    program = ["unshare", "--map-root-user", "--mount", "sh", "-c", f'{mount}; exec "$@"', "sh", *COMMAND]
    rig = make_rig(scenario=lossy(0.08))
    bridge = rig.start(program=program, journal="one").ready()
    rig.exchange.play(rate=1000)
    bridge.logged("cannot write the journal")
    wait_until(lambda: bridge.metric("journal_failed_writes_total"), "the failures to be counted")
    bridge.restart_channel(rig.kafka, f"{rig.group}.1")
    rig.flowing()
    rig.judge()


def test_a_folder_that_cannot_be_read_does_not_stop_the_live_path(make_rig):
    rig = make_rig()
    (feed := rig.directory / "one" / TOM).mkdir(parents=True)
    (feed / "1").symlink_to("1")
    bridge = rig.start(journal="one").ready()
    rig.exchange.play(rate=500)
    bridge.logged("going on without the rest of the journal: it cannot be read")
    rig.flowing()
    rig.judge()


def test_a_recorder_that_is_frozen_or_killed_does_not_stop_the_live_path(make_rig):
    rig = make_rig()
    bridge = rig.start(journal="one").ready()
    rig.exchange.play(rate=500)
    rig.flowing()
    os.kill(recorder := recorder_of(bridge), signal.SIGSTOP)
    wait_until(lambda: bridge.metric("journal_recording") == 0, "the frozen recorder to show")
    bridge.restart_channel(rig.kafka, f"{rig.group}.1")
    rig.flowing()
    os.kill(recorder, signal.SIGKILL)
    wait_until(
        lambda: bridge.metric("journal_recorder_restarts_total") and bridge.metric("journal_recording"), "another"
    )
    rig.flowing()
    rig.judge()


@pytest.mark.slow
def test_a_disk_that_hangs_a_reader_is_given_up(make_rig):
    """Opening a named pipe waits for ever."""
    rig = make_rig()
    (directory := rig.directory / "one" / TOM / "1").mkdir(parents=True)
    os.mkfifo(directory / "0000000001-1.pcapng")
    bridge = rig.start(journal="one").ready()
    rig.exchange.play(rate=500)
    bridge.logged("its disk has not answered")
    rig.flowing()
    rig.judge()


@pytest.mark.slow
def test_the_server_gives_what_damaged_segments_lack_and_no_more(make_rig, broker, node):
    rig = make_rig(kafka=broker.bootstrap_servers, settings=IMPATIENT)
    rig.mapping["journal"] = {"max_bytes": 1 << 20}
    node.kill()
    bridge = rig.start(journal="one")
    bridge.logged("waiting for Kafka")
    rig.exchange.play(rate=1000, count=4000)
    rig.exchange.wait()
    missing, torn, garbled = segments(rig.directory / "one")[1:6:2]
    missing.unlink()
    torn.write_bytes(torn.read_bytes()[:-9999])
    garbled.write_bytes(garbled.read_bytes()[:5000] + b"garbage" + garbled.read_bytes()[5007:])
    node.start()
    bridge.ready()
    assert kinds(rig.judge()).count("GAP_FILLED") == 3
    assert "part of the journal cannot be read" in bridge.log
    assert 0 < rig.channel.primary.retransmitted + rig.channel.backup.retransmitted < 3000


def test_decode_and_wireshark_read_the_segments(make_rig):
    rig = make_rig()
    rig.mapping["journal"] = {"max_bytes": 1 << 20}
    bridge = rig.start(journal="one").ready()
    rig.exchange.play(rate=2000, count=2000)
    rig.exchange.wait()
    rig.catch_up()
    assert bridge.stop() == 0
    files = segments(rig.directory / "one")
    assert len(files) > 1
    decoded = command("decode", *files, "--config", rig.config)
    assert (decoded.returncode, decoded.stdout.count('"sequence":')) == (0, rig.channel.counts.sent), decoded.stderr
    subprocess.run([require_tool("mergecap"), "-F", "nsecpcap", "-w", rig.directory / "day.pcap", *files], check=True)
    assert command("decode", rig.directory / "day.pcap", "--config", rig.config).stdout == decoded.stdout
