"""Network interfaces for a test: ends of veth pairs, which lead nowhere else."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tests.support.tools import require_own_network


def ip(*commands: str) -> str:
    script = "\n".join(commands)
    return subprocess.run(["ip", "-batch", "-"], input=script, capture_output=True, text=True, check=True).stdout


def making(name: str, address: str, index: int | None = None) -> tuple[str, ...]:
    """The commands for `ip`."""
    pair = f"link add {name} {f'index {index}' if index else ''} type veth peer name {name}-end"
    return pair, f"address add {address}/24 dev {name}", f"link set {name}-end up", f"link set {name} up"


@contextmanager
def veth(name: str, address: str) -> Iterator[None]:
    require_own_network()
    ip(*making(name, address))
    try:
        yield
    finally:
        with suppress(subprocess.CalledProcessError):
            ip(f"link delete {name}")
