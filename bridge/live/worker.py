"""A worker: one loop that carries the channels which the feeds' groups give it."""

import gc
import logging
import pickle
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from operator import attrgetter

from bridge.channel.clock import Clock
from bridge.channel.load import WorkerLoad
from bridge.config import Config
from bridge.errors import BridgeError
from bridge.kafka.channel_writer import owner_name
from bridge.kafka.cluster import Cluster, Headers
from bridge.kafka.ownership import Ownership
from bridge.live.channel import FeedContext, LiveChannel
from bridge.live.gauge import LoadGauge
from bridge.live.journal_access import JournalAccess
from bridge.live.membership import Network
from bridge.live.orders import Duties, Order
from bridge.live.poller import Poller
from bridge.monitor.status import WorkerStatus
from bridge.sequencing.steps import NEVER, SECOND

log = logging.getLogger(__name__)

STOP_TIMEOUT_S = 8
_RELEASE_TIMEOUT_S = 5
_SETTLED_S = 1.5  # A cooperative rebalance hands channels over in a second round.
_LONGEST_WAIT_S = 0.1
_DUE = attrgetter("due_ns")


class Worker:
    """`report` is given a pickled `WorkerStatus` about once a second, on the loop."""

    def __init__(
        self,
        config: Config,
        cluster: Cluster,
        headers: dict[str, Headers],
        report: Callable[[bytes], None],
        journal: JournalAccess | None,
        index: int = 0,
        *,
        has_siblings: bool = False,
    ) -> None:
        self._config, self._report, self._index, self._has_siblings = config, report, index, has_siblings
        self._poller: Poller[LiveChannel] = Poller()
        self._channels: dict[tuple[str, int], LiveChannel] = {}
        self._calls: deque[Callable[[], None]] = deque()  # From the groups' threads.
        self._assigned_at: dict[str, float] = {}
        self._ready = False
        self._stop_deadline: float | None = None
        self._clock = Clock(time.monotonic_ns, time.time_ns)
        self._load = WorkerLoad(cluster.kafka)
        self._feeds: dict[str, FeedContext] = {}
        for feed in config.feeds:
            ownership = Ownership(
                cluster.kafka, cluster.names(feed), partial(self._acquired, feed), partial(self._released, feed)
            )
            shared = ownership, self._poller, self._clock, self._load, journal
            self._feeds[feed] = FeedContext(config, feed, cluster, headers[feed], *shared)

    def obey(self, order: Order) -> None:
        """From any thread. Leaving a group does not wait for the loop, which may be what is stuck."""
        if not isinstance(order, Duties):
            self._call(lambda: self._refresh(order.feed, order.channel))
            return
        for feed, context in self._feeds.items():
            context.ownership.take_part(feed in order.feeds)
            if context.journal:
                context.journal.is_recording = order.is_recording

    def stop(self) -> None:
        self._call(self._begin_stop)

    def run(self) -> None:
        """Until SIGTERM or `stop`. Threads stuck in librdkafka may outlive it, so leave with `os._exit`."""
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self.stop())
        sys.setswitchinterval(0.001)  # A commit needs the GIL several times, and its channel waits meanwhile.
        gc.freeze()
        gc.set_threshold(100_000, 20, 100)  # Records are short-lived tuples, in no cycle.
        for context in self._feeds.values():
            context.ownership.thread.start()
        self._loop()
        assert self._stop_deadline is not None
        for context in self._feeds.values():
            context.ownership.leave()
        for context in self._feeds.values():
            context.ownership.thread.join(
                max(1, min(2, self._stop_deadline - time.monotonic())) / len(self._feeds) + 0.5
            )

    def _loop(self) -> None:
        channels, gauge = self._channels.values(), LoadGauge(self._load, self._clock.read())
        report_ns, offset_ns = 0, self._clock.offset_ns
        while not self._has_stopped():
            due_ns = min(map(_DUE, channels), default=NEVER)
            active, ready = self._poller.wait(min(max(0, due_ns - self._clock.read()) / 1e9, _LONGEST_WAIT_S))
            now_ns = self._clock.read()
            while self._calls:
                self._calls.popleft()()
            if abs(step_ns := self._clock.offset_ns - offset_ns) >= SECOND:
                self._clock_was_set(step_ns)
            offset_ns = self._clock.offset_ns
            if now_ns >= report_ns:
                self._keep_joined()
                self._send_status()
                report_ns = now_ns + (SECOND if self._ready else SECOND // 10)
            active.update([channel for channel in channels if channel.due_ns <= now_ns])
            for channel in active:
                gauge.received_bytes += channel.turn(ready)
            if gauge.is_due(now_ns):
                gauge.end_window(now_ns, channels)

    def _refresh(self, feed: str, number: int) -> None:
        if channel := self._channels.get((feed, number)):
            channel.refresh()

    def _keep_joined(self) -> None:
        network = Network()
        for channel in self._channels.values():
            channel.keep_joined(network)

    def _clock_was_set(self, step_ns: int) -> None:
        """The bridge's own waits do not use wall time, but librdkafka's do."""
        log.warning("this machine's clock was set by %+.0f s", step_ns / 1e9)
        if step_ns < 0:
            for context in self._feeds.values():
                context.ownership.clock_was_set_back()
            for channel in self._channels.values():
                channel.clock_was_set_back()

    def _has_stopped(self) -> bool:
        if self._stop_deadline is None:
            return False
        if time.monotonic() > self._stop_deadline:
            log.warning("stopping without a last commit; the next owner will redo what is not committed")
            return True
        return all(channel.has_stopped for channel in self._channels.values())

    def _begin_stop(self) -> None:
        if self._stop_deadline is None:
            self._stop_deadline = time.monotonic() + STOP_TIMEOUT_S - 3
            for channel in self._channels.values():
                channel.stop(gracefully=True)

    def _call(self, function: Callable[[], None]) -> None:
        self._calls.append(function)
        self._poller.wake()

    def _acquired(self, feed: str, numbers: list[int]) -> None:
        def start() -> None:
            self._assigned_at[feed] = time.monotonic()
            for settings in self._config.feeds[feed].channels:
                if settings.channel in numbers and self._stop_deadline is None:
                    self._channels[feed, settings.channel] = LiveChannel(self._feeds[feed], settings)

        self._call(start)

    def _released(self, feed: str, numbers: list[int], gracefully: bool) -> None:
        """On the group's thread, which holds the rebalance until the last commits are made."""
        channels: list[LiveChannel] = []
        stopping = threading.Event()

        def stop() -> None:
            channels.extend(self._channels[feed, number] for number in numbers if (feed, number) in self._channels)
            for channel in channels:
                channel.reporter.log.info("handing over" if gracefully else "no longer the owner")
                channel.stop(gracefully=gracefully)
            stopping.set()

        def remove() -> None:
            for number in numbers:
                if channel := self._channels.pop((feed, number), None):
                    channel.stop(gracefully=False)

        if self._stop_deadline is not None and all(channel.has_stopped for channel in list(self._channels.values())):
            return
        self._call(stop)
        if gracefully and stopping.wait(_RELEASE_TIMEOUT_S):
            deadline = time.monotonic() + _RELEASE_TIMEOUT_S
            while time.monotonic() < deadline and not all(channel.has_stopped for channel in channels):
                time.sleep(0.005)
        self._call(remove)

    def _send_status(self) -> None:
        channels = list(self._channels.values())
        for context in self._feeds.values():
            if not context.ownership.thread.is_alive():
                raise BridgeError(f"the worker has lost its place in {context.feed}'s group")
        if not self._ready and len(self._assigned_at) == len(self._feeds):
            may_change = self._has_siblings or not channels
            settled = not may_change or time.monotonic() - max(self._assigned_at.values()) > _SETTLED_S
            self._ready = settled and all(channel.life.is_running for channel in channels)
            if self._ready:
                log.info("ready, with %d channels", len(channels))
        statuses = [channel.reporter.report() for channel in channels]
        self._report(pickle.dumps(WorkerStatus(self._index, owner_name(), self._ready, statuses, self._clock.wall_ns)))
