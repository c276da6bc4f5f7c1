"""`miax-bridge dev-kafka`, as a user runs it."""

import os
import signal
import socket
import subprocess
import sys
import time

import pytest
from confluent_kafka.admin import AdminClient

from bridge.devkafka import KAFKA_VERSION
from bridge.devkafka.settings import HOST, free_ports

COMMAND = [sys.executable, "-m", "bridge", "dev-kafka"]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 0), (signal.SIGKILL, -9)])
def test_it_is_ready_at_its_first_line_and_leaves_nothing(tmp_path, number, status):
    port = next(free_ports())
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(
        [*COMMAND, "--port", str(port)], stdout=subprocess.PIPE, text=True, env=environment
    ) as broker:
        try:
            assert broker.stdout.readline() == f"{HOST}:{port}\n"
            brokers = AdminClient({"bootstrap.servers": f"{HOST}:{port}"}).list_topics(timeout=60).brokers
            assert [one.port for one in brokers.values()] == [port]
            assert list(tmp_path.glob("*/node-1/broker.log"))
        finally:
            broker.send_signal(number)
        assert broker.wait(60) == status
    deadline = time.monotonic() + 60
    while listening(port) or any(tmp_path.iterdir()):
        assert time.monotonic() < deadline, "the broker or its files outlived the command"
        time.sleep(0.1)


def test_a_port_in_use_is_named():
    with socket.create_server((HOST, 0)) as holder:
        port = holder.getsockname()[1]
        done = subprocess.run([*COMMAND, "--port", str(port)], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (1, "")
    assert f"cannot listen on {HOST}:{port}: Address already in use" in done.stderr


def download(home, **programs):
    """Starts a download on a machine that has only these programs, and no Docker client."""
    for name, script in programs.items():
        (home / name).write_text(f"#!/bin/sh\nPATH={os.defpath}\n{script}\n")
        (home / name).chmod(0o755)
    (home / "testcontainers.py").touch()
    environment = {"PATH": str(home), "HOME": str(home), "PYTHONPATH": str(home)}
    return subprocess.Popen([*COMMAND, "--download-only"], stderr=subprocess.PIPE, text=True, env=environment)


JAVA = "echo 'openjdk version \"21.0.1\"' >&2"
FETCH = f"mkdir jars; touch jars/kafka_2.13-{KAFKA_VERSION}.jar"


@pytest.mark.parametrize(
    ("programs", "expected"),
    [
        ({}, "needs Java 17 or later, and none was found"),
        ({"java": JAVA.replace("21.0.1", "1.8.0")}, "java is version 8"),
        ({"java": JAVA}, "`mvn` was not found"),
        ({"java": JAVA, "mvn": f"{FETCH}; echo '[ERROR] no route'; exit 1"}, "[ERROR] no route"),
    ],
)
def test_what_is_missing_is_named(tmp_path, programs, expected):
    process = download(tmp_path, **programs)
    last_line = process.communicate(timeout=60)[1].splitlines()[-1]
    assert process.returncode == 1
    assert expected in last_line
    assert "Docker" in last_line
    assert not list(tmp_path.rglob("*.jar"))


def test_starts_at_the_same_time_share_one_download(tmp_path):
    processes = [download(tmp_path, java=JAVA, mvn=f"echo run >> ~/runs; sleep 1; {FETCH}"), download(tmp_path)]
    for process in processes:
        errors = process.communicate(timeout=60)[1]
        assert process.returncode == 0, errors
    assert (tmp_path / "runs").read_text() == "run\n"
