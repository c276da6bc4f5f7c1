"""Ctrl-C ends every command at once, whatever it waits for. `pytest -rP` shows how long each took."""

import fcntl
import os
import pty
import signal
import socket
import struct
import subprocess
import termios
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from bridge.devkafka import Cluster
from tests.faults.rig import TOM
from tests.support.exchange import config_mapping, write_config
from tests.support.service import COMMAND, command, wait_until

LIMIT_S = 4  # The promise is one second. The rest is for a loaded machine.
SERIES_FILE = Path(__file__).parents[1] / "series_file" / "sample.csv"


@pytest.fixture
def start(tmp_path):
    """Starts a command in `tmp_path` and in a process group of its own, as a shell does."""
    with ExitStack() as cleanup:

        def start(line, **streams):
            streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE} | streams
            process = subprocess.Popen([*COMMAND, *line.split()], cwd=tmp_path, process_group=0, **streams)
            cleanup.enter_context(process)
            cleanup.callback(lambda: living(process) and os.killpg(process.pid, signal.SIGKILL))
            return process

        yield start


def living(process):
    """The command lines of the processes in its group."""
    found = []
    for directory in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            state, _, group = (directory / "stat").read_text().rpartition(")")[2].split()[:3]
            if int(group) == process.pid and state != "Z":
                found.append((directory / "cmdline").read_text())
    return found


def interrupt(process, status, *, send=os.killpg):
    """By default the whole group gets the signal, as from a terminal."""
    assert process.poll() is None, process.stderr and process.stderr.read()
    began = time.monotonic()
    send(process.pid, signal.SIGINT)
    wait_until(lambda: process.poll() is not None and not living(process), "it and its children to end", LIMIT_S)
    print(f"{time.monotonic() - began:.2f} s: {' '.join(process.args[len(COMMAND) :])}")
    assert process.returncode == status
    if process.stderr:
        assert b"Traceback" not in process.stderr.read()


def capture_for(config, directory):
    assert command("simulate", "--config", config, "--capture", directory / "day.pcap").returncode == 0


def unread_bytes(pipe):
    return struct.unpack("i", fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)))[0]


@pytest.fixture
def mute_server():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        yield server


@pytest.mark.parametrize(
    "line",
    [
        *("run", "run --workers 2", "status", "verify", "tail", "replay", "latest", "doctor --duration 0.1"),
        *("ingest day.pcap", "series export", "series diff series.csv", "series import series.csv --date 2027-01-14"),
    ],
)
def test_while_the_broker_does_not_answer(start, tmp_path, mute_server, line):
    mapping = config_mapping({"options-ais": [1]}, kafka=f"127.0.0.1:{mute_server.getsockname()[1]}", servers=0)
    config = write_config(mapping, tmp_path)
    (tmp_path / "series.csv").write_bytes(SERIES_FILE.read_bytes())
    if "day.pcap" in line:
        capture_for(config, tmp_path)
    process = start(f"{line} --config bridge.yaml")
    with mute_server.accept()[0]:
        time.sleep(0.2)  # librdkafka connects on its own thread, a moment before the command starts to wait.
        interrupt(process, 0 if line.startswith("run") else 130)


def test_while_the_registry_does_not_answer(start, tmp_path, kafka, prefix, mute_server):
    registry = {"schema_registry": {"url": f"http://127.0.0.1:{mute_server.getsockname()[1]}"}}
    write_config(config_mapping({TOM: [1]}, kafka=kafka, prefix=prefix) | registry, tmp_path)
    process = start("run --config bridge.yaml")
    with mute_server.accept()[0]:
        interrupt(process, 0)


def test_while_a_retransmission_server_does_not_answer(start, tmp_path, mute_server):
    mapping = config_mapping({TOM: [1]})
    mapping["feeds"][TOM]["channels"][0]["retransmission"] = [f"127.0.0.1:{mute_server.getsockname()[1]}"]
    write_config(mapping, tmp_path)
    process = start("doctor --duration 0.1 --config bridge.yaml", stdout=subprocess.PIPE)
    with mute_server.accept()[0]:
        interrupt(process, 130)
    assert b"joined 2 line(s)" in process.stdout.read()


def test_while_nobody_reads_the_output(start, tmp_path):
    capture_for(write_config(config_mapping({TOM: [1]}), tmp_path), tmp_path)
    process = start("decode day.pcap --config bridge.yaml", stdout=subprocess.PIPE)
    wait_until(lambda: unread_bytes(process.stdout) > 30_000, "the pipe to fill")
    time.sleep(0.2)
    interrupt(process, 130)


def test_while_a_capture_is_written(start, tmp_path):
    process, capture = start(f"simulate --feed {TOM} --capture day.pcap --messages 100000000"), tmp_path / "day.pcap"
    wait_until(lambda: capture.exists() and capture.stat().st_size, "the first packets")
    interrupt(process, 130)
    assert capture.stat().st_size


def test_a_live_exchange_ends_with_status_0(start):
    process = start(f"simulate --feed {TOM}")
    assert process.stderr.readline().startswith(b"simulating")
    interrupt(process, 0)


def test_a_replays_file_keeps_what_was_written(start, make_rig, tmp_path):
    rig, output = make_rig(), tmp_path / "out.json"
    rig.running(messages=5)
    process = start(f"replay --config {rig.config} --output {output} --follow")
    wait_until(lambda: process.poll() is not None or (output.exists() and output.stat().st_size), "the first records")
    interrupt(process, 130)
    assert output.read_text().endswith("}\n")


@pytest.mark.parametrize("workers", [1, 2])
def test_run_leaves_its_group_if_there_is_time(make_rig, workers):
    rig = make_rig(settings={"session_timeout_ms": 60_000})
    bridge = rig.start(workers, prelude="from bridge.cli import _interrupts; _interrupts._GRACE_S = 30").ready()
    rig.exchange.send(10)
    rig.catch_up()
    bridge.signal(signal.SIGINT)
    assert bridge.process.wait(20) == 0
    (group,) = rig.admin.describe_consumer_groups([f"{rig.prefix}.bridge.{TOM}"]).values()
    assert group.result().members == []


def test_run_takes_a_frozen_worker_with_it(start, make_rig):
    rig = make_rig()
    process = start(f"run --config {rig.config} --workers 2")
    rig.exchange.play(rate=200)
    rig.flowing()
    os.kill(rig.owner(), signal.SIGSTOP)
    interrupt(process, 0, send=os.kill)


def test_sigterm_gives_run_longer_than_ctrl_c_does(make_rig):
    rig = make_rig(settings={"session_timeout_ms": 60_000})
    bridge = rig.running(workers=2)
    os.kill(worker := rig.owner(), signal.SIGSTOP)
    bridge.process.terminate()
    time.sleep(1.5)
    assert bridge.process.poll() is None
    os.kill(worker, signal.SIGCONT)
    assert bridge.process.wait(20) == 0


@pytest.mark.slow
@pytest.mark.parametrize("fault", [signal.SIGSTOP, signal.SIGKILL], ids=["frozen", "gone"])
def test_after_the_broker_has_vanished(start, make_rig, tmp_path, fault):
    with Cluster() as cluster, ExitStack() as cleanup:
        rig = make_rig(kafka=cluster.bootstrap_servers)
        rig.mapping["http"] = {"listen": "127.0.0.1:0"}
        rig.exchange.play(rate=200)
        # Each `run` has a prefix of its own, so that each is sure to own the channel.
        other = write_config(rig.mapping | {"topics": {"prefix": f"{rig.prefix}-other"}}, tmp_path, "other.yaml")
        config, runs = rig.config, []
        for workers, own in ((1, config), (2, other)):
            runs.append(start(f"run --config {own} --workers {workers}"))
            wait_until(lambda own=own: command("status", "--config", own).returncode == 0, "an owner")

        write_config(rig.mapping | {"topics": {"prefix": f"{rig.prefix}-ingest"}}, tmp_path, "ingest.yaml")
        capture_for(config, tmp_path)
        screen, terminal = (cleanup.enter_context(open(end, "r+b", 0)) for end in pty.openpty())
        ingest = start("ingest - --config ingest.yaml", stdin=subprocess.PIPE, stderr=terminal)
        transcript = cleanup.enter_context(open(tmp_path / "transcript", "wb"))  # A pipe would fill up.
        reader = cleanup.enter_context(subprocess.Popen(["cat"], stdin=screen, stdout=transcript))
        cleanup.callback(reader.kill)
        ingest.stdin.write((tmp_path / "day.pcap").read_bytes())
        ingest.stdin.flush()
        readers = [start(f"{line} --config {config}", stdout=subprocess.PIPE) for line in ("tail", "replay --follow")]
        copy = start(f"replay --follow --into {rig.prefix}-copy --config {config}")
        wait_until(lambda: all(unread_bytes(one.stdout) for one in readers), "records")
        wait_until(lambda: f"{rig.prefix}-copy.schemas" in rig.admin.list_topics(timeout=30).topics, "the copy")

        os.kill(cluster.nodes[0].pid, fault)
        time.sleep(1)
        for process in runs:
            interrupt(process, 0, send=os.kill)
        for process in (ingest, copy, *readers):
            interrupt(process, 130)
        terminal.close()
        reader.wait(30)
        shown = (tmp_path / "transcript").read_bytes()
        assert shown.rfind(b"\x1b[?25h") > shown.rfind(b"\x1b[?25l") >= 0, "the cursor is still hidden"
