"""An instance's workers: one in this process, or several in their own, of which a dead or hung one is replaced."""

import logging
import multiprocessing
import os
import pickle
import signal
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from queue import Full, Queue

from bridge.config import Config
from bridge.errors import BridgeError
from bridge.kafka.cluster import Cluster, Headers
from bridge.live.journal_access import JournalAccess
from bridge.live.orders import Duties, Order
from bridge.live.worker import STOP_TIMEOUT_S, Worker
from bridge.monitor.logs import configure_logging, secrets_of
from bridge.monitor.status import ServiceStatus, WorkerStatus
from bridge.monitor.stderr import backlog

log = logging.getLogger(__name__)

_HUNG_AFTER_S = 60
_STUCK_AFTER_S = 6  # A worker reports every second.
_TICK_S = 0.1
_ORDERS_QUEUED = 100


@lru_cache(1)
def _unpickled(report: bytes) -> WorkerStatus:
    """Each report is asked for several times, and with 60 channels it is large."""
    status: WorkerStatus = pickle.loads(report)
    return status


class InProcess:
    """The only worker, run in this process. Nothing here can replace it, so `/healthz` fails if it hangs."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._report_time, self._report = time.monotonic(), b""
        self._worker: Worker | None = None

    @property
    def is_stuck(self) -> bool:
        return bool(self._report) and time.monotonic() - self._report_time > _STUCK_AFTER_S

    def prepare(self, cluster: Cluster, headers: dict[str, Headers], journal: JournalAccess | None) -> None:
        self._worker = Worker(self._config, cluster, headers, self._keep, journal)

    def run(self) -> None:
        assert self._worker is not None
        self._worker.run()

    def order(self, order: Order) -> None:
        if self._worker:
            self._worker.obey(order)

    def _keep(self, report: bytes) -> None:
        self._report_time, self._report = time.monotonic(), report

    def status(self) -> ServiceStatus:
        workers = [_unpickled(self._report)] if self._report else []
        healthy = not workers or time.monotonic() - self._report_time < _HUNG_AFTER_S
        return ServiceStatus(workers, workers_wanted=1, healthy=healthy, log_lines_dropped=backlog.dropped_lines)


@dataclass
class _Slot:
    index: int
    process: BaseProcess | None = None
    listener: threading.Thread | None = None
    status: WorkerStatus | None = None
    silent_s: float = 0  # Counted in ticks, so that time spent frozen along with the worker is not held against it.
    deaths: int = 0  # Since it was last ready.
    next_start_time: float = 0
    log_lines_dropped: int = 0  # By every worker that has had this slot.
    orders: "Queue[Order]" = field(default_factory=lambda: Queue(_ORDERS_QUEUED))

    def listen(self, pipe: Connection) -> None:
        """On a thread of its own, since a worker can freeze in the middle of a report, or take no orders."""
        dropped_before = self.log_lines_dropped
        with pipe, suppress(EOFError, OSError):
            while True:
                while not self.orders.empty():
                    pipe.send(self.orders.get())
                if not pipe.poll(_TICK_S):
                    continue
                report, dropped = pipe.recv()
                status, self.log_lines_dropped = pickle.loads(report), dropped_before + dropped
                self.status, self.silent_s = status, 0
                if status.ready:
                    self.deaths = 0

    def back_off(self) -> None:
        self.next_start_time = time.monotonic() + min(0.1 * 2 ** min(self.deaths, 8), 5)
        self.deaths += 1


class Supervisor:
    def __init__(self, config: Config, workers: int) -> None:
        self._config = config
        self._slots = [_Slot(index) for index in range(workers)]
        self._expired_after_s = config.require_kafka().session_timeout_ms / 1000 + 1
        self._restarts = 0
        self._stopping = False
        self._duties, self._ordering = Duties(), threading.Lock()

    @property
    def is_stuck(self) -> bool:
        return any(slot.status and slot.silent_s > _STUCK_AFTER_S for slot in self._slots)

    def order(self, order: Order) -> None:
        """From any thread."""
        with self._ordering:
            self._duties = order if isinstance(order, Duties) else self._duties
            for slot in self._slots:
                with suppress(Full):  # That worker is frozen, and will be replaced.
                    slot.orders.put_nowait(order)

    def status(self) -> ServiceStatus:
        """What a long-silent worker last said of its channels is no longer true."""
        statuses = [
            status if slot.silent_s < self._expired_after_s else replace(status, channels=[])
            for slot in self._slots
            if (status := slot.status)
        ]
        dropped = backlog.dropped_lines + sum(slot.log_lines_dropped for slot in self._slots)
        return ServiceStatus(statuses, len(self._slots), self._restarts, log_lines_dropped=dropped)

    def prepare(self, cluster: Cluster, headers: dict[str, Headers], journal: JournalAccess | None) -> None:
        self._headers, self._journal = headers, journal

    def run(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: setattr(self, "_stopping", True))
        while not self._stopping:
            for slot in self._slots:
                if slot.process is None and time.monotonic() >= slot.next_start_time:
                    self._start(slot)
            time.sleep(_TICK_S)
            for slot in self._slots:
                slot.silent_s += _TICK_S
                if slot.process and (not slot.process.is_alive() or slot.silent_s > _HUNG_AFTER_S):
                    self._reap(slot, slot.process)
        processes = [slot.process for slot in self._slots if slot.process]
        for process in processes:
            process.terminate()
        deadline = time.monotonic() + STOP_TIMEOUT_S + 1
        for process in processes:
            process.join(max(0, deadline - time.monotonic()))
            process.kill()

    def _start(self, slot: _Slot) -> None:
        context = multiprocessing.get_context("spawn")  # Kafka clients do not survive a fork.
        try:
            ours, theirs = context.Pipe()
            with theirs:
                arguments = self._config, self._headers, self._journal, slot.index, theirs
                process = context.Process(target=_work, args=arguments, daemon=True)
                process.start()
        except OSError as error:  # The other workers go on.
            log.error("cannot start worker %d: %s", slot.index, error)
            slot.back_off()
            return
        slot.process, slot.silent_s = process, 0
        with self._ordering:
            slot.orders = Queue(_ORDERS_QUEUED)
            slot.orders.put(self._duties)
        slot.listener = threading.Thread(target=slot.listen, args=(ours,), name=f"worker {slot.index}", daemon=True)
        slot.listener.start()

    def _reap(self, slot: _Slot, process: BaseProcess) -> None:
        assert slot.listener is not None
        cause = "hung" if process.is_alive() else f"ended with status {process.exitcode}"
        process.kill()
        process.join()
        process.close()
        slot.listener.join()
        slot.process = slot.status = None
        slot.back_off()
        self._restarts += 1
        if not self._stopping:
            log.error("worker %d %s; starting another", slot.index, cause)


def _work(
    config: Config, headers: dict[str, Headers], journal: JournalAccess | None, index: int, pipe: Connection
) -> None:
    """A worker's process. It stops when its supervisor is gone."""
    configure_logging(config.log, secrets_of(config))
    reports: Queue[bytes] = Queue(maxsize=2)

    def report(status: bytes) -> None:
        with suppress(Full):  # A stalled supervisor must not stall the channels.
            reports.put_nowait(status)

    def forward() -> None:
        with suppress(OSError):
            while True:
                pipe.send((reports.get(), backlog.dropped_lines))
        worker.stop()

    def obey() -> None:
        with suppress(EOFError, OSError):
            while True:
                worker.obey(pipe.recv())

    status = 1
    try:
        cluster = Cluster.of(config)
        for feed, feed_headers in headers.items():
            cluster.learn(feed, feed_headers)
        worker = Worker(config, cluster, headers, report, journal, index, has_siblings=True)
        threading.Thread(target=obey, name="orders", daemon=True).start()
        threading.Thread(target=forward, name="reports", daemon=True).start()
        worker.run()
        status = 0
    except Exception as error:
        log.error("worker %d cannot go on: %s", index, error, exc_info=not isinstance(error, BridgeError))
    finally:
        logging.shutdown()
        os._exit(status)
