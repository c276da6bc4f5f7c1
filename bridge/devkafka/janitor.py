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
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen
from typing import NamedTuple


class Workspace(NamedTuple):
    directory: Path
    process_group: int  # The janitor's, which a terminal's Ctrl-C does not reach.

    def spawn(self, command: Sequence[str], log: Path, cwd: Path | None = None) -> Popen[bytes]:
        with open(log, "ab") as out:
            return Popen(command, stdin=DEVNULL, stdout=out, stderr=out, cwd=cwd, process_group=self.process_group)


@contextmanager
def workspace(prefix: str) -> Iterator[Workspace]:
    """A temporary directory with a janitor. The caller ends what it has spawned before it leaves the `with`."""
    directory = tempfile.mkdtemp(prefix=prefix)
    command = [sys.executable, "-I", "-S", __file__, directory]
    with Popen(command, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL, process_group=0) as janitor:
        try:
            yield Workspace(Path(directory), janitor.pid)
        finally:
            shutil.rmtree(directory, ignore_errors=True)
            os.killpg(janitor.pid, signal.SIGKILL)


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
