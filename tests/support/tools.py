"""Programs that only some tests need, such as helm and editcap. `.ci/run` installs them all."""

import os
import shutil
from pathlib import Path

import pytest

_LOCAL_TOOLS = Path(__file__).resolve().parents[2] / ".tools" / "bin"


def require_tool(name: str) -> str:
    """The program's path. Without it the test is skipped, except in CI, where it fails."""
    path = shutil.which(name) or shutil.which(name, path=_LOCAL_TOOLS)
    if path is None:
        reason = f"{name} is neither on PATH nor in .tools/bin; `.ci/install-tools` installs it"
        if os.environ.get("CI"):
            pytest.fail(reason, pytrace=False)
        pytest.skip(reason)
    return path
