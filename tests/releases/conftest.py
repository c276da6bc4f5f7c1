"""Fixtures that set this tree beside each earlier release."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytest

from bridge import __version__
from tests.faults.conftest import delivery, make_rig  # noqa: F401
from tests.releases.installed import RELEASES, ROOT, MissingRelease, Release


@dataclass(frozen=True)
class Side:
    """An earlier release or this tree, as something that can be run."""

    version: str
    python: list[str]
    source: Path

    @property
    def command(self) -> list[str]:
        return [*self.python, "-m", "bridge"]

    def ask(self, question: str, **arguments: Any) -> Any:
        """What a function of probe.py returns, when this side's `bridge` is the one that it imports."""
        call = [*self.python, Path(__file__).with_name("probe.py"), question]
        result = subprocess.run(call, input=json.dumps(arguments), capture_output=True, text=True, timeout=120)
        assert result.returncode == 0, f"{self.version} cannot answer: {result.stderr}"
        version, answer = json.loads(result.stdout)
        assert version == self.version
        return answer


@pytest.fixture(scope="session", params=RELEASES, ids=lambda release: release.version)
def old(request) -> Side:
    """Where git lacks the release the test is skipped, except in CI, where it fails."""
    release: Release = request.param
    try:
        release.install()
    except MissingRelease as error:
        if os.environ.get("CI"):
            pytest.fail(str(error), pytrace=False)
        pytest.skip(str(error))
    return Side(release.version, release.python, release.source)


@pytest.fixture(scope="session")
def new() -> Side:
    return Side(__version__, [sys.executable, "-P"], ROOT)
