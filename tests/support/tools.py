"""Programs and rights that only some tests need. Without one a test is skipped, except in CI, where it fails."""

import os
import shutil
import socket
import subprocess
from pathlib import Path
from typing import NoReturn

import pytest

_LOCAL_TOOLS = Path(__file__).resolve().parents[2] / ".tools" / "bin"


def require_tool(name: str) -> str:
    """The program's path."""
    path = shutil.which(name) or shutil.which(name, path=_LOCAL_TOOLS)
    return path or _do_without(f"{name} is neither on PATH nor in .tools/bin; `.ci/install-tools` installs it")


def require_own_network(*names: str) -> None:
    """For a test that adds interfaces. It must have the right to, `names` must be free, and no route may lead out."""
    is_taken = any(name in names for _, name in socket.if_nameindex())
    if is_taken or _succeeds("ip route show default | grep .") or not _succeeds("ip link set lo up"):
        _do_without("it adds interfaces, so run it under .ci/netns")


def require_user_namespaces() -> None:
    if not _succeeds("unshare --map-root-user --net --mount true"):
        _do_without("this user may not make namespaces")


def _succeeds(command: str) -> bool:
    return subprocess.run(command, shell=True, capture_output=True).returncode == 0


def _do_without(reason: str) -> NoReturn:
    if os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)
