"""Installed away from the checkout, in each way and on each Python that is claimed, it runs the demo.

pip needs its index, so run these outside a network namespace. Each demo is given one of its own.
"""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from bridge import __version__
from tests.support.tools import require_tool

ROOT = Path(__file__).resolve().parents[2]
WAYS = [("wheel", "3.11", "compiled"), ("git", "3.12", "python"), ("sdist", "3.13", "compiled")]


def run(*command, cwd, **environment):
    own = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "MIAX_BRIDGE_PURE_PYTHON")}
    result = subprocess.run(command, cwd=cwd, env=own | environment, capture_output=True, text=True, timeout=1200)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The work tree as it stands, less what git ignores, committed to a repository of its own."""
    folder = tmp_path_factory.mktemp("repository")
    for name in run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    run("git", "init", cwd=folder)
    run("git", "add", ".", cwd=folder)
    run("git", "-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "Test", cwd=folder)
    return folder


@pytest.fixture(scope="module")
def sdist(repository):
    run(sys.executable, "-m", "build", "--sdist", cwd=repository)
    (path,) = repository.glob("dist/*.tar.gz")
    return path


def test_the_classifiers_claim_the_pythons_that_are_tested():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    claimed = [line.split()[-1] for line in project["classifiers"] if "Python :: 3." in line]
    assert claimed == [version for _, version, _ in WAYS]
    assert project["requires-python"] == f">={claimed[0]}"


@pytest.mark.slow
@pytest.mark.timeout(2400)
@pytest.mark.parametrize(("way", "version", "path"), WAYS)
def test_an_install_runs_the_demo(repository, sdist, tmp_path, way, version, path):
    run(require_tool(f"python{version}"), "-m", "venv", "venv", cwd=tmp_path)
    pip, program = tmp_path / "venv/bin/pip", tmp_path / "venv/bin/miax-bridge"
    source = f"git+{repository.as_uri()}" if way == "git" else sdist
    if way == "wheel":
        run(pip, "wheel", "--no-deps", sdist, cwd=tmp_path)
        (source,) = tmp_path.glob("*.whl")
    run(pip, "install", "--no-compile", source, cwd=tmp_path, **({} if way == "sdist" else {"CC": "false"}))

    assert run(program, "--version", cwd=tmp_path) == f"miax-bridge {__version__} ({path} path)\n"
    package = tmp_path / f"venv/lib/python{version}/site-packages/bridge"
    assert contents(package / "schemas") == contents(repository / "schemas/avro") != {}
    sources = set(run("git", "ls-files", cwd=repository / "bridge").splitlines())
    assert "py.typed" in sources
    assert [name for name in sources if not (package / name).exists()] == []
    run(program, "dev-kafka", "--download-only", cwd=tmp_path)
    output = run(ROOT / ".ci/netns", program, "demo", "--seconds", "2", cwd=tmp_path)
    assert "OK: all 4,800 messages were read back from Apache Kafka" in output


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}
