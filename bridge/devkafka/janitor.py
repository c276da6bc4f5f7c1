"""Child processes and their files, which are removed however their parent ends.

Run as a script, this is the janitor. When its standard input closes, it kills its process group and removes the given
directory. Only the parent holds the other end, so that also happens if the parent is killed. The kernel's parent-death
signal would not do: it fires when the starting *thread* ends, and it removes no files.
"""

import os
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen


class Workspace(ExitStack):
    """A temporary directory with a janitor. On exit, what was spawned is killed, and the directory is removed."""

    def __init__(self, prefix: str) -> None:
        super().__init__()
        self.directory = Path(tempfile.mkdtemp(prefix=prefix))
        command = [sys.executable, "-I", "-S", __file__, str(self.directory)]
        # In a process group of its own, which a terminal's Ctrl-C does not reach.
        self._janitor = self.enter_context(Popen(command, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL, process_group=0))
        self.callback(self._remove)

    def _remove(self) -> None:
        """The first removal is made while the janitor could still finish it."""
        shutil.rmtree(self.directory, ignore_errors=True)
        os.killpg(self._janitor.pid, signal.SIGKILL)
        self._janitor.wait()
        # Until now, a child's own child, such as a bridge's recorder, could add files.
        shutil.rmtree(self.directory, ignore_errors=True)

    def spawn(self, command: Sequence[str], log: Path, cwd: Path | None = None) -> Popen[bytes]:
        with open(log, "ab") as out:
            process = Popen(command, stdin=DEVNULL, stdout=out, stderr=out, cwd=cwd, process_group=self._janitor.pid)
        self.callback(process.wait)
        self.callback(process.kill)
        return process


if __name__ == "__main__":
    sys.stdin.buffer.read()
    group = os.getpid()
    if os.fork() == 0:
        os.setsid()
        os.killpg(group, signal.SIGKILL)
        for _ in range(5):  # A dying broker may still add a file.
            shutil.rmtree(sys.argv[1], ignore_errors=True)
            time.sleep(0.2)
    else:
        os.wait()
