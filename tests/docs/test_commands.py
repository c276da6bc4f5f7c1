"""The manual's `miax-bridge` commands, run as written, by a shell, on Apache Kafka."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import yaml

from tests.docs.test_manual import PAGES, ROOT, command_lines
from tests.support.exchange import config_mapping, write_config

# Lines that need what a test has not got: another host, a second interface, or files of a user's own.
ELSEWHERE = re.compile(r"ssh |eth0|/data/|xzcat|line-a\.pcap")
ENDLESS = re.compile(r" tail |--loss 0.05|--speed")


def shell(line: str, directory: Path) -> subprocess.Popen[bytes]:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with (directory / "out").open("w") as out, (directory / "err").open("w") as err:
        options = {"cwd": directory, "env": os.environ | {"PATH": path}, "stdout": out, "stderr": err}
        return subprocess.Popen(["bash", "-c", line], start_new_session=True, **options)


def run(line: str, directory: Path, statuses: tuple[int, ...] = (0,)) -> str:
    process = shell(line, directory)
    try:
        if ENDLESS.search(line):
            time.sleep(3)
            assert process.poll() in (None, 0), (directory / "err").read_text()
        else:
            assert process.wait(120) in statuses, (line, (directory / "err").read_text())
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    assert "Traceback" not in (directory / "err").read_text()
    return (directory / "out").read_text()


def test_the_readmes_tour(kafka, prefix, tmp_path):
    init, *rest = command_lines(ROOT / "README.md")
    run(init, tmp_path)
    mapping = yaml.safe_load((tmp_path / "bridge.yaml").read_text())
    write_config(
        mapping | {"kafka": {"bootstrap_servers": kafka}, "topics": {"prefix": prefix, "partitions": 1}}, tmp_path
    )
    *_, replayed, latest = [run(line, tmp_path) for line in rest]
    assert '"underlying_symbol":"AAPL"' in replayed
    assert "AAPL" in latest
    (tmp_path / "tour.py").write_text(re.findall(r"```python\n(.*?)```", PAGES[0].read_text(), re.DOTALL)[0])
    assert run("python tour.py", tmp_path).startswith("AAPL  ")


@pytest.mark.timeout(400)
def test_every_other_page(kafka, prefix, tmp_path):
    mapping = config_mapping({"options-ais": [1], "pearl-equities-tom": [1]}, kafka=kafka, servers=0)
    write_config(mapping | {"topics": {"prefix": prefix, "partitions": 1}}, tmp_path)
    run("miax-bridge simulate --config bridge.yaml --messages 500 --capture c --start 2026-12-23T09:31", tmp_path)
    run("miax-bridge ingest c --config bridge.yaml", tmp_path)
    run("miax-bridge series export --config bridge.yaml > series.csv", tmp_path)
    lines = [line for page in PAGES[1:] for line in command_lines(page) if not ELSEWHERE.search(line)]
    assert len(lines) > 12
    for line in lines:  # With no bridge and no exchange running, `status` and `doctor` have findings.
        run(line.replace("rehearsal", f"{prefix}-copy"), tmp_path, (0, 1) if re.search("status|doctor", line) else (0,))
