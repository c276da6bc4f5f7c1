"""The manual's commands and walk-throughs, run on Apache Kafka. Only their addresses and prefixes are changed."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

from tests.docs.test_manual import PAGES, ROOT, blocks, command_lines
from tests.support.exchange import free_port, unique_group, write_config

README, DOCS = PAGES[0], ROOT / "docs"
ENDLESS = re.compile(r" tail |--loss 0.05$|--speed")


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
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    assert "Traceback" not in (directory / "err").read_text()
    return (directory / "out").read_text()


@pytest.fixture
def tour(kafka, prefix, tmp_path) -> list[str]:
    """Takes the README's tour, and gives all that it printed."""
    mapping = yaml.safe_load((ROOT / "examples/bridge.yaml").read_text())
    mapping["kafka"]["bootstrap_servers"], mapping["topics"]["prefix"] = kafka, prefix
    for feed in mapping["feeds"].values():
        feed["channels"][0] |= {line: f"{unique_group()}:{free_port()}" for line in "ab"}
    write_config(mapping, tmp_path)
    printed = [run(f"COLUMNS=80 {line}", tmp_path) + (tmp_path / "err").read_text() for line in command_lines(README)]
    return "".join(printed).splitlines()


def run_python(page: Path, directory: Path, opening: str = "") -> list[str]:
    code = "".join(blocks(page, "python")).replace('Client("127.0.0.1:9092")', 'Client.from_config("bridge.yaml")')
    (directory / "page.py").write_text(opening + code)
    return run("python -W error page.py", directory).splitlines()


def test_the_readmes_tour_and_the_readers_walk_through(tour, tmp_path):
    assert tour[-1] == blocks(README, "text")[-1].strip()
    assert len(tour) <= 40
    assert [line.split()[3] for line in tour if line.startswith("09:31:")] == ["AAPL"] * 4
    *trades, _, first, second, _, bar, _ = run_python(DOCS / "consuming.md", tmp_path)
    assert len(trades) == 4
    assert [first, second] == [f"first: {trades[0].split()[0]}", f"second: {trades[1].split()[0]}"]
    assert "AAPL" in bar


@pytest.mark.long
def test_the_operators_walk_through(kafka, prefix, tmp_path):
    (table := tmp_path / "examples/addresses.csv").parent.mkdir()
    table.write_text(re.sub(r":\d+", lambda _: f":{free_port()}", (ROOT / "examples/addresses.csv").read_text()))
    first, *others = blocks(DOCS / "operating.md", "sh")
    ours = f"s/127.0.0.1:9092/{kafka}/; s/prefix: live/prefix: {prefix}/; s/# listen: .*:9464/listen: 127.0.0.1:0/"
    steps = [first.removeprefix(". .venv/bin/activate"), f"sed -i '{ours}' live.yaml", *others, "wait"]
    printed = run("\n".join(["set -e", *steps]), tmp_path)
    assert printed.count(" LIVE ") == 2
    assert re.search(r"clean: [\d,]+ positions present, 0 declared lost or skipped", printed)


@pytest.mark.long
@pytest.mark.timeout(400)
def test_every_other_page(tour, prefix, tmp_path):
    others = [page for page in PAGES if page.stem not in ("README", "operating")]
    lines = [line for page in others for line in command_lines(page)]
    assert len(lines) > 12
    for line in lines:  # With no bridge and no exchange running, `status` and `doctor` have findings.
        run(line.replace("rehearsal", f"{prefix}-copy"), tmp_path, (0, 1) if re.search("status|doctor", line) else (0,))
    opening = 'from bridge.client import Client\nclient = Client.from_config("bridge.yaml")\n'
    assert len(run_python(DOCS / "research.md", tmp_path, opening)) > 5
