"""The instance's hold on its recorder, which is replaced if it ends or hangs."""

import logging
import multiprocessing
import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from queue import Full, Queue
from typing import Self

from bridge.config import Config
from bridge.journal.folder import claim
from bridge.live.journal_access import JournalAccess, fill_sockets, send_fill
from bridge.live.recorder import Notice, record
from bridge.monitor.status import JournalStatus
from bridge.threads import on_a_thread

log = logging.getLogger("bridge.journal")

_CLAIM_TIMEOUT_S = 5
_START_TIMEOUT_S = 10
_SILENT_S, _HUNG_S = 3, 30
_TICK_S = 0.1
_FINISH_S = 0.6


class Recording:
    """It records from entry to exit."""

    def __init__(self, config: Config, path: str, max_bytes: int) -> None:
        self._config, self._max_bytes = config, max_bytes
        from_workers, self._fills = fill_sockets()
        self.access = JournalAccess(_claim(Path(path).absolute()), partial(send_fill, from_workers))
        self._status, self._earlier_totals = JournalStatus(max_bytes), Counter[str]()
        self._notices: Queue[Notice] = Queue(100)
        self._has_started, self._stopping = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._keep_running, name="recorder", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping.set()
        self._thread.join(_FINISH_S + _TICK_S)

    @property
    def status(self) -> JournalStatus:
        return replace(self._status, totals=self._earlier_totals + self._status.totals)

    def wait_until_listening(self) -> None:
        """So that the journal has all that a worker hears. A recorder that cannot start holds nothing up for long."""
        self._has_started.wait(_START_TIMEOUT_S)

    def tell(self, notice: Notice) -> None:
        with suppress(Full):  # Each is soon out of date.
            self._notices.put_nowait(notice)

    def _keep_running(self) -> None:
        pause_s = _TICK_S
        while not self._stopping.is_set():
            started_s = time.monotonic()
            try:
                cause = self._run_one()
            except OSError as error:
                cause = f"cannot start: {error}"
            if self._stopping.is_set():
                return
            log.error("the recorder %s; starting another", cause)
            self._earlier_totals = self.status.totals + Counter(recorder_restarts=1)
            self._status = replace(self._status, error=f"the recorder {cause}", mending=0, totals=Counter())
            self._has_started.set()
            pause_s = min(2 * pause_s, 5) if time.monotonic() - started_s < _HUNG_S else _TICK_S
            self._stopping.wait(pause_s)

    def _run_one(self) -> str:
        """Returns why it ended."""
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        with ours, theirs:
            arguments = self._config, self.access.folder, self._max_bytes, theirs, self._fills
            process = context.Process(target=record, args=arguments, daemon=True)
            process.start()
            theirs.close()
            with suppress(EOFError, OSError):
                self._talk(ours)
        process.join(_FINISH_S)
        cause = "hung" if process.is_alive() else f"ended with status {process.exitcode}"
        process.kill()
        process.join(_FINISH_S)  # One that waits for a disk cannot be killed until that answers.
        return cause

    def _talk(self, pipe: Connection) -> None:
        """Silence is counted in ticks, so that time spent frozen along with the recorder is not held against it."""
        silent_s = 0.0
        while not self._stopping.is_set() and silent_s < _HUNG_S:
            if pipe.poll(_TICK_S):
                self._status, silent_s = pipe.recv(), 0
                self._has_started.set()
            elif (silent_s := silent_s + _TICK_S) > _SILENT_S and self._has_started.is_set():
                self._status = replace(self._status, error="the recorder does not answer")
            while not silent_s and not self._notices.empty():  # It has just been heard, so the pipe will not fill.
                pipe.send(self._notices.get())


def _claim(path: Path) -> Path:
    """A folder that cannot be claimed is used all the same: the recorder reports it, and goes on trying."""
    try:
        return on_a_thread(lambda: claim(path)).result(_CLAIM_TIMEOUT_S)
    except OSError:  # A timeout is one too.
        return path
