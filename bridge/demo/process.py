"""The bridge, as the separate process that it is in production."""

import http.client
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import closing

import yaml

from bridge.config import Address
from bridge.devkafka.janitor import Workspace
from bridge.errors import BridgeError

_START_TIMEOUT_S, _STOP_TIMEOUT_S = 120, 30


class BridgeProcess:
    """It starts at once, and lives no longer than the workspace."""

    def __init__(self, workspace: Workspace, settings: Mapping[str, object], *, on_mock: bool) -> None:
        config, self._log = workspace.directory / "bridge.yaml", workspace.directory / "bridge.log"
        config.write_text(yaml.safe_dump(dict(settings)))
        module = "bridge.demo.mock" if on_mock else "bridge"
        self._process = workspace.spawn([sys.executable, "-P", "-m", module, "run", "--config", str(config)], self._log)

    def check(self) -> None:
        if (status := self._process.poll()) is not None:
            raise self._failure(f"ended with status {status}")

    def wait_until_ready(self, address: Address) -> None:
        deadline = time.monotonic() + _START_TIMEOUT_S
        while not _is_ready(address):
            self.check()
            if time.monotonic() > deadline:
                raise self._failure(f"was not ready in {_START_TIMEOUT_S} s")
            time.sleep(0.1)

    def stop(self) -> None:
        """After its last commit."""
        self._process.terminate()
        try:
            if self._process.wait(_STOP_TIMEOUT_S):
                self.check()
        except subprocess.TimeoutExpired:
            raise self._failure(f"did not stop in {_STOP_TIMEOUT_S} s") from None

    def _failure(self, what: str) -> BridgeError:
        lines = self._log.read_text(errors="replace").strip().splitlines()
        return BridgeError(f"the bridge {what}" + (f"; the last line of its log is: {lines[-1]}" if lines else ""))


def _is_ready(address: Address) -> bool:
    try:
        with closing(http.client.HTTPConnection(address.host, address.port, timeout=5)) as connection:
            connection.request("GET", "/readyz")
            return connection.getresponse().status == 200
    except (OSError, http.client.HTTPException):
        return False
