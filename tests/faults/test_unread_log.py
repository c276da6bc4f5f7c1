"""A standard error that nobody reads holds nothing up, and what it misses is counted."""

import json
import os
import signal
import subprocess
from contextlib import suppress

import pytest

from tests.support.service import PYTHON, wait_until

FLOOD_LINES = 300

# Every process of the bridge imports this at its start. On SIGUSR1 its main thread, which in a worker is the channels'
# loop, writes more than can wait, and then writes in each other way that Python has.
PLANTED = f"""
import logging, signal, sys, threading, warnings

class Faulty:
    def __del__(self):
        raise ValueError("in a destructor")

def flood(*_):
    for number in range({FLOOD_LINES}):
        logging.warning(f"flood {{number}} " + "x" * 7000)
    print("printed", file=sys.stderr, flush=True)
    warnings.warn("warned")
    Faulty()
    thread = threading.Thread(target=lambda: 1 / 0)
    thread.start()
    thread.join()

signal.signal(signal.SIGUSR1, flood)
"""


class UnreadPipe:
    """It is full from the start."""

    def __init__(self, path):
        os.mkfifo(path)
        self.prelude = f"import os; os.dup2(os.open({str(path)!r}, os.O_WRONLY), 2)"
        self.descriptor, self._taken = os.open(path, os.O_RDWR | os.O_NONBLOCK), b""
        with suppress(BlockingIOError):
            while True:
                os.write(self.descriptor, b"\n" * 4096)

    def read(self):
        with suppress(BlockingIOError):
            while True:
                self._taken += os.read(self.descriptor, 1 << 20)
        return self._taken.decode()


@pytest.fixture
def pipe(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(PLANTED)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    pipe = UnreadPipe(tmp_path / "pipe")
    yield pipe
    os.close(pipe.descriptor)


def test_the_channel_flows_and_sigterm_stops_it(make_rig, delivery, pipe):
    rig = make_rig()
    rig.mapping["log"] = {"level": "warning"}
    rig.mapping["feeds"][rig.channel.feed]["receive_buffer_bytes"] = 1 << 16  # So there is no warning at the start.
    bridge = rig.start(prelude=pipe.prelude).ready()
    bridge.process.send_signal(signal.SIGUSR1)
    rig.exchange.send(300)
    rig.catch_up(timeout_s=20)
    wait_until(lambda: bridge.metric("log_lines_dropped_total") > 100, "the drops to be counted", 20)
    rig.judge()
    assert bridge.stop() == 0


def test_drops_are_counted_over_all_processes_and_told_when_the_pipe_moves(make_rig, pipe):
    rig = make_rig()
    rig.mapping["kafka"]["properties"] = {"debug": "broker,cgrp"}  # librdkafka must not write for itself either.
    bridge = rig.start(workers=2, prelude=pipe.prelude).ready()
    rig.exchange.play(rate=200)
    rig.flowing()

    def dropped():
        return bridge.metric("log_lines_dropped_total")

    os.kill(first_owner := rig.owner(), signal.SIGUSR1)
    wait_until(lambda: dropped() > 100, "the worker's drops")
    by_worker = dropped()
    os.kill(first_owner, signal.SIGKILL)
    rig.flowing(by=lambda owner: owner != first_owner)
    wait_until(lambda: bridge.metric("workers") == 2, "another worker")
    assert dropped() >= by_worker

    bridge.process.send_signal(signal.SIGUSR1)
    wait_until(lambda: dropped() > by_worker + 100, "the supervisor's drops")
    wait_until(lambda: '"dropped":' in pipe.read(), "the line that tells of them")
    notice = json.loads("{" + next(line for line in pipe.read().split("\n") if '"dropped":' in line).partition("{")[2])
    assert notice["level"] == "warning"
    assert 100 < notice["dropped"] <= dropped() - by_worker


def test_a_slow_reader_gets_every_line_before_the_process_ends():
    program = (
        "import logging, os\n"
        "from bridge.config import LogSettings\n"
        "from bridge.monitor.logs import configure_logging\n"
        "configure_logging(LogSettings())\n"
        "for number in range(2000): logging.warning(f'line {number}')\n"
        "print(flush=True)\n"
        "logging.shutdown(); os._exit(0)"
    )
    with subprocess.Popen([*PYTHON, "-c", program], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            process.stdout.readline()  # All is logged by now, and that is more than the pipe holds.
            written = process.stderr.read()
        finally:
            process.kill()
    assert [json.loads(line)["message"] for line in written.splitlines()] == [f"line {n}" for n in range(2000)]
