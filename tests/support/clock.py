"""A wall clock that a test can set, for one process and its children. `clock.c` says how."""

import struct
import subprocess
from pathlib import Path

from tests.support.service import COMMAND
from tests.support.tools import require_tool


class SettableClock:
    """`program` stands for `miax-bridge`, and runs on this clock."""

    def __init__(self, directory: Path) -> None:
        self._offset_file, library = directory / "clock-offset", directory / "clock.so"
        self._offset_file.write_bytes(bytes(8))
        source = Path(__file__).with_suffix(".c")
        subprocess.run([require_tool("gcc"), "-shared", "-fPIC", "-O1", "-o", library, source], check=True)
        self.program = ["env", f"LD_PRELOAD={library}", f"CLOCK_OFFSET_FILE={self._offset_file}", *COMMAND]

    def set(self, *, ahead_s: float) -> None:
        with self._offset_file.open("r+b", buffering=0) as file:
            file.write(struct.pack("q", int(ahead_s * 1e9)))
