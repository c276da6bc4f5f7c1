"""A standard error that never makes its writer wait, even if nobody reads it.

The descriptor itself stays blocking, because other processes share it. A thread of its own does the waiting.
"""

import io
import os
import select
import sys
import threading
from collections import deque
from collections.abc import Callable
from typing import Any

MAX_WAITING_BYTES = 1 << 20
DRAIN_TIMEOUT_S = 2.0

_DESCRIPTOR = 2


class Backlog(io.RawIOBase):
    """Lines that wait for standard error. One that finds no room, or that the descriptor refuses, is dropped."""

    def __init__(self) -> None:
        self.dropped_lines = 0
        self._changed = threading.Condition()
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes = 0  # This includes the line that is being written.

    def install(self, describe_drops: Callable[[int], str]) -> None:
        """Replaces `sys.stderr`, so that this also covers `print`, warnings and Python's reports of uncaught errors.

        `describe_drops` makes the line that says how many were dropped. A stream of the caller's own is left alone.
        """
        self._describe_drops = describe_drops
        if (original := sys.__stderr__) and sys.stderr is original:
            threading.Thread(target=self._write_for_ever, name="standard error", daemon=True).start()
            sys.stderr = io.TextIOWrapper(self, original.encoding, "backslashreplace", line_buffering=True)

    def drain(self) -> None:
        """Waits a short while for all that was written to get out. Call it before the process ends."""
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting_bytes, DRAIN_TIMEOUT_S)

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return os.isatty(_DESCRIPTOR)

    def write(self, data: Any) -> int:
        with self._changed:
            if self._waiting_bytes + len(data) > MAX_WAITING_BYTES:
                self.dropped_lines += data.count(b"\n")
            else:
                self._waiting.append(data)
                self._waiting_bytes += len(data)
                self._changed.notify_all()
        return len(data)

    def _write_for_ever(self) -> None:
        announced = 0
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting)
                line = self._waiting.popleft()
            was_sent = _send(line)  # Each line is one write, so that the lines of several workers do not mix.
            drops = self.dropped_lines - announced
            if drops and not self._waiting and _send(f"{self._describe_drops(drops)}\n".encode()):
                announced += drops
            with self._changed:
                self.dropped_lines += 0 if was_sent else line.count(b"\n")
                self._waiting_bytes -= len(line)
                self._changed.notify_all()


def _send(data: bytes) -> bool:
    while data:
        try:
            data = data[os.write(_DESCRIPTOR, data) :]
        except BlockingIOError:  # Some parents hand over a pipe that does not block.
            select.select([], [_DESCRIPTOR], [])
        except OSError:
            return False
    return True


backlog = Backlog()
