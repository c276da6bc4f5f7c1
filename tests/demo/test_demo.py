"""`miax-bridge demo`, as a user runs it. It starts a broker of its own."""

import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from tests.support.service import COMMAND, command, wait_until


@pytest.fixture
def no_kafka(tmp_path):
    """The environment of a machine with neither Java nor Docker."""
    return os.environ | {"PATH": str(tmp_path), "JAVA_HOME": "", "DOCKER_HOST": f"unix://{tmp_path}/no-engine"}


def totals(output):
    (line,) = re.findall("^all: (.*)", output, re.MULTILINE)
    return {name: int(count.replace(",", "")) for name, count in re.findall(r"(\w[A-Za-z ]*) ([\d,]*\d)", line)}


def processes_in(folder):
    """Those whose command line names the folder."""
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            found += [path.parent.name] * (bytes(folder) in path.read_bytes())
        except OSError:
            continue
    return found


@pytest.mark.timeout(300)
def test_it_carries_every_feed_through_apache_kafka_and_leaves_nothing(tmp_path):
    result = command("demo", "--seconds", 2, env=os.environ | {"TMPDIR": str(tmp_path)}, timeout_s=280)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.endswith("OK: all 4,800 messages were read back from Apache Kafka, once and in order.\n")
    assert re.search("Taking Kafka away.*Kafka is back", result.stderr, re.DOTALL)
    counts = totals(result.stdout)
    assert counts["sent"] == counts["in Kafka"] == 4800
    assert min(counts["lost on A"], counts["lost on B"]) > counts["on both"] > 0
    assert counts["filled"] >= counts["on both"]
    assert re.search(r"^pearl-equities-tom\.quotes, key \d+@\d, .*bid_price=\d", result.stdout, re.MULTILINE)
    assert "\x1b" not in result.stdout
    assert not list(tmp_path.glob("miax-bridge-*"))
    assert not processes_in(tmp_path)


def test_with_no_kafka_it_passes_on_the_mock_cluster_and_says_so(no_kafka):
    result = command("demo", "--seconds", 1, env=no_kafka)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "Kafka needs Java" in result.stderr
    assert "mock cluster instead: it is not Kafka" in result.stderr
    assert "OK: all 2,400 messages were read back from the mock cluster" in result.stdout


def test_it_fails_when_messages_are_missing(no_kafka):
    result = command("demo", "--seconds", 1, "--no-gap-fill", env=no_kafka)
    assert result.returncode == 1, result.stdout + result.stderr
    assert "FAILED" in result.stdout
    assert "OK:" not in result.stdout
    counts = totals(result.stdout)
    missing = sum(map(int, re.findall(r" (\d+) missing \(\1 declared lost", result.stdout)))
    assert missing == counts["sent"] - counts["in Kafka"] >= counts["on both"] > 0


@pytest.mark.long
def test_ctrl_c_stops_the_bridge_and_removes_its_files(no_kafka, tmp_path):
    environment, pipes = no_kafka | {"TMPDIR": str(tmp_path)}, {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, "demo", "--seconds", "60"], env=environment, text=True, **pipes) as demo:
        try:
            assert demo.stdout.readline().startswith("sent ")
            assert processes_in(tmp_path)
            demo.send_signal(signal.SIGINT)
            _, errors = demo.communicate(timeout=60)
        finally:
            demo.kill()
    assert demo.returncode == 130
    assert "Traceback" not in errors
    assert not list(tmp_path.iterdir())
    assert not processes_in(tmp_path)


@pytest.mark.long
def test_the_bridge_does_not_outlive_a_killed_demo(no_kafka, tmp_path):
    with subprocess.Popen([*COMMAND, "demo"], env=no_kafka | {"TMPDIR": str(tmp_path)}) as demo:
        try:
            wait_until(lambda: processes_in(tmp_path), "the bridge to start")
        finally:
            demo.kill()
    wait_until(lambda: not processes_in(tmp_path), "the bridge to end", 10)
