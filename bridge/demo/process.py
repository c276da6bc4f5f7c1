"""The bridge, as the separate process that it is in production."""

import ctypes
import http.client
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import yaml

from bridge.config import Address
from bridge.errors import BridgeError

_PR_SET_PDEATHSIG = 1
_START_TIMEOUT_S, _STOP_TIMEOUT_S = 120, 30


class BridgeProcess:
    def __init__(self, process: "subprocess.Popen[bytes]", log: Path) -> None:
        self._process, self._log = process, log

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


@contextmanager
def start_bridge(settings: Mapping[str, object], *, on_mock: bool) -> Iterator[BridgeProcess]:
    """Call it on the main thread: the kernel kills the bridge when the thread that started it ends."""
    with tempfile.TemporaryDirectory(prefix="miax-bridge-demo-") as directory:
        config, log = Path(directory, "bridge.yaml"), Path(directory, "bridge.log")
        config.write_text(yaml.safe_dump(dict(settings)))
        program = ["bridge.demo.mock"] if on_mock else ["bridge", "run", "--config"]
        with log.open("wb") as output:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", *program, str(config)],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=0,  # Ctrl-C is for the demo alone.
                preexec_fn=partial(ctypes.CDLL(None).prctl, _PR_SET_PDEATHSIG, int(signal.SIGKILL)),
            )
        try:
            yield BridgeProcess(process, log)
        finally:
            process.kill()
            process.wait()


def _is_ready(address: Address) -> bool:
    try:
        with closing(http.client.HTTPConnection(address.host, address.port, timeout=5)) as connection:
            connection.request("GET", "/readyz")
            return connection.getresponse().status == 200
    except (OSError, http.client.HTTPException):
        return False
