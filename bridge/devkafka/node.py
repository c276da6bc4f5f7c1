"""One broker's JVM and its files."""

import json
import re
import signal
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from bridge.devkafka.janitor import Workspace
from bridge.errors import BridgeError

START_TIMEOUT_S = 180
READY_LINE = "Kafka Server started"

_COMMON_OPTIONS = (
    "-XX:-UsePerfData",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=HH:mm:ss.SSS",
)
# The formatter only has to start quickly. The broker keeps the optimising compiler, since benchmarks use it.
_FORMATTER = ("-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "kafka.tools.StorageTool", "format")
_BROKER = ("-Xms512m", "-Xmx2g", "-XX:+UseParallelGC", "-XX:+ExitOnOutOfMemoryError", "kafka.Kafka")


class Node:
    """`ports` maps each listener's name to its port. Changes to `properties` take effect at the next start."""

    def __init__(self, node_id: int, ports: dict[str, int], properties: dict[str, str]) -> None:
        self.id = node_id
        self.ports = ports
        self.properties = properties
        self._java: list[str] = []
        self._directory = Path()
        self._process: subprocess.Popen[bytes] | None = None
        self._log_start = 0

    @property
    def log_path(self) -> Path:
        return self._directory / "broker.log"

    @property
    def pid(self) -> int | None:
        """None unless it is running."""
        return self._process.pid if self._process and self._process.poll() is None else None

    def format(self, java: list[str], workspace: Workspace, arguments: Sequence[str]) -> None:
        self._java, self._workspace, self._directory = java, workspace, workspace.directory / f"node-{self.id}"
        self._directory.mkdir()
        self.log_path.touch()
        self.properties.setdefault("log.dirs", str(self._directory / "data"))
        try:
            status = self._spawn(*_FORMATTER, *arguments, "--config").wait(START_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            raise BridgeError(f"Kafka did not format its storage within {START_TIMEOUT_S} s") from None
        if status:
            raise BridgeError(f"Kafka could not format its storage: {self.last_error()}")

    def start(self, wait: bool = True) -> None:
        """Starts on whatever data it has. A node gets ready only once most of its cluster's nodes are up."""
        if self.pid is None:
            self._spawn(*_BROKER)
        if wait:
            self.wait_until_ready()

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + START_TIMEOUT_S
        while READY_LINE not in self._log():
            if self.pid is None:
                raise BridgeError(f"Kafka stopped while starting: {self.last_error()}")
            if time.monotonic() > deadline:
                raise BridgeError(f"Kafka was not ready within {START_TIMEOUT_S} s: {self.last_error()}")
            time.sleep(0.1)

    def kill(self) -> None:
        """`kill -9`. The data stays."""
        if self._process:
            self._process.kill()
            self._process.wait()

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Meanwhile it does not answer."""
        assert self._process is not None
        process = self._process
        process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            process.send_signal(signal.SIGCONT)

    def last_error(self) -> str:
        lines = self._log().strip().splitlines() or ["its log is empty"]
        causes = [line for line in lines if re.match(r"Caused by|Exception in|[\w.]+(Exception|Error)\b", line)]
        if self._process and (self._process.returncode or 0) < 0:
            return f"it was killed by signal {-self._process.returncode}"
        return (causes or lines)[-1][:400]

    def _log(self) -> str:
        """What the current run has written, or its last few megabytes."""
        with open(self.log_path, "rb") as log:
            log.seek(max(self._log_start, self.log_path.stat().st_size - (8 << 20)))
            return log.read().decode(errors="replace")

    def _spawn(self, *arguments: str) -> subprocess.Popen[bytes]:
        path = self._directory / "server.properties"
        # Java's properties format is not UTF-8, and takes JSON's escapes for other characters and for backslashes.
        path.write_text("".join(f"{name}={json.dumps(str(value))[1:-1]}\n" for name, value in self.properties.items()))
        # Compression libraries unpack themselves into Java's temporary directory, and a killed JVM leaves them there.
        command = [*self._java, *_COMMON_OPTIONS, f"-Djava.io.tmpdir={self._directory}", *arguments, str(path)]
        self._log_start = self.log_path.stat().st_size
        self._process = self._workspace.spawn(command, self.log_path, cwd=self._directory)
        return self._process
