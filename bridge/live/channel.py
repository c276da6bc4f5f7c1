"""One owned channel: datagrams in, records out, and a commit every interval.

`turn` runs on the worker's loop and never blocks. All that can block (taking over, commits, closing) runs on the
channel's own thread, so one channel's trouble stalls no other. After any failure the channel drops all that it
holds and starts again from Kafka: there is no other recovery path.
"""

import select
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from bridge.channel.pipeline import Pipeline, live_sequencer
from bridge.config import ChannelSettings, Config
from bridge.errors import BridgeError
from bridge.feeds import FEEDS
from bridge.kafka.cluster import Cluster, Headers
from bridge.kafka.ownership import NotConfirmedError, Ownership
from bridge.kafka.publisher import Publisher
from bridge.kafka.takeover import new_publisher, restore_state
from bridge.live.link import Resolver, ServerLink
from bridge.live.multicast import Receiver
from bridge.live.poller import Poller
from bridge.live.reporting import Reporter
from bridge.sequencing.steps import MILLISECOND, NEVER, SECOND

_LONGEST_COMMIT_INTERVAL_NS = 900 * MILLISECOND
_DOWNLOAD_RECORDS = 10_000  # A fill that brings this many in one interval is history: fewer commits finish it sooner.
_RECORDS_A_TURN = 2000
_MAX_RETRY_NS = 4 * SECOND


@dataclass(frozen=True)
class FeedContext:
    """What a feed's channels share within a worker."""

    config: Config
    feed: str
    cluster: Cluster
    headers: Headers
    ownership: Ownership
    poller: "Poller[Channel]"
    owner: str


@dataclass(frozen=True)
class _Running:
    receiver: Receiver
    link: ServerLink
    pipeline: Pipeline
    publisher: Publisher


class Channel:
    def __init__(self, context: FeedContext, settings: ChannelSettings) -> None:
        self.reporter = Reporter(context.feed, settings, context.cluster.decoder)
        self.due_ns = 0
        self.stopped: Future[None] = Future()
        self._context, self._settings = context, settings
        self._interval_ns = context.cluster.kafka.commit_interval_ms * MILLISECOND
        self._max_records = context.cluster.kafka.max_transaction_records
        self._max_away_ns = max(context.cluster.kafka.session_timeout_ms * MILLISECOND - SECOND, 2 * SECOND)
        self._thread = ThreadPoolExecutor(1, f"{context.feed} {settings.channel}")
        self._job: Future[Any] | None = None  # The takeover while `_running` is None, and a commit after.
        self._running: _Running | None = None
        self._sealed_ns = self._turned_ns = self._retry_ns = self._stop_by_ns = self._failures = 0
        self._abandoned = False

    @property
    def is_running(self) -> bool:
        return self._running is not None

    def stop(self, now_ns: int, *, gracefully: bool) -> None:
        """Gracefully means after a last commit. `stopped` is set when nothing more will be written."""
        if gracefully and self._running:
            self._stop_by_ns, self.due_ns = self._stop_by_ns or now_ns + SECOND // 2, 0
        else:
            self._finish(flush=False)

    def turn(self, now_ns: int, ready: set[int]) -> int:
        """`ready` are the sockets that can be served. Returns how many bytes came from the lines."""
        batch = b""
        if self._abandoned:
            return 0
        away_ns, self._turned_ns = now_ns - self._turned_ns, now_ns
        try:
            if away_ns > self._max_away_ns and self._running and not self._running.publisher.transactional:
                # Nothing fences it, so it must not publish what waited in its sockets over its heir's last values.
                raise BridgeError(f"the process stood still for {away_ns / 1e9:.0f} s, so the channel may have moved")
            if self._job and self._job.done():
                self._job_done(self._job)
            if self._running:
                batch, drained = self._running.receiver.read()
                self._carry(self._running, batch, drained, now_ns, ready)
            elif self._job is None and now_ns >= self._retry_ns:
                self._job = self._submit(self._take_over)
        except Exception as error:
            self._fail(error, now_ns)
        if not self._running:
            self.due_ns = NEVER if self._job or self._abandoned else self._retry_ns
        return len(batch)

    def _carry(self, running: _Running, batch: bytes, drained: bool, now_ns: int, ready: set[int]) -> None:
        pipeline, link, publisher = running.pipeline, running.link, running.publisher
        sequencer = pipeline.sequencer
        if batch:
            sequencer.receive(batch, now_ns)
            if self.reporter.wants_lag:
                self.reporter.sample_lag()
        if link.socket and link.socket.fileno() in ready:
            link.serve(time.time_ns())
        if drained and now_ns >= sequencer.deadline_ns:
            sequencer.tick(now_ns)
        if link.socket or sequencer.request:
            link.follow(now_ns)
            self.reporter.note_recovery()

        if not publisher.paused:
            has_room = not publisher.backlog and pipeline.transaction_size < self._max_records
            publisher.send(pipeline.translate(min(_RECORDS_A_TURN, self._max_records)) if has_room else [])
        commit_ns = NEVER if self._job else self._commit_if_due(running, now_ns)
        if self._abandoned:
            return

        self._context.poller.watch_link(self, link.socket, link.events if link.socket else 0)
        can_go_on = pipeline.has_work and not publisher.paused and pipeline.transaction_size < self._max_records
        if not drained or (can_go_on and not publisher.backlog):
            self.due_ns = 0
        else:
            self.due_ns = min(sequencer.deadline_ns, commit_ns, now_ns + MILLISECOND if publisher.backlog else NEVER)

    def _commit_if_due(self, running: _Running, now_ns: int) -> int:
        """Returns when to ask again."""
        pipeline = running.pipeline
        if self._stop_by_ns:
            if not pipeline.moved:
                self._finish(flush=True)
                return NEVER
            if now_ns < self._stop_by_ns and pipeline.has_work and pipeline.transaction_size < self._max_records:
                return 0
        else:
            is_downloading = running.link.socket is not None and pipeline.uncommitted > _DOWNLOAD_RECORDS
            wait_ns = self._interval_ns if pipeline.moved and not is_downloading else NEVER
            due_ns = self._sealed_ns + min(wait_ns, _LONGEST_COMMIT_INTERVAL_NS)
            if self._sealed_ns <= now_ns < due_ns and pipeline.transaction_size < self._max_records:
                return due_ns
        last_values, checkpoint = pipeline.seal(now_ns, self._context.owner)
        self._sealed_ns = now_ns
        self.reporter.sealed(now_ns)
        self._job = self._submit(running.publisher.commit, running.publisher.seal(last_values), checkpoint)
        if self._stop_by_ns:
            self._finish(flush=True)
        return NEVER

    def _submit(self, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
        job = self._thread.submit(work, *arguments)
        job.add_done_callback(lambda _: self._context.poller.wake(self))
        return job

    def _job_done(self, job: Future[Any]) -> None:
        self._job, now_ns = None, time.time_ns()
        if self._running:
            job.result()
            self._failures = 0
            self.reporter.committed(now_ns)
            return
        self._running = running = job.result()
        self._sealed_ns = now_ns - self._interval_ns
        self.reporter.start(running.pipeline, running.receiver)
        for sock in running.receiver.sockets.values():
            self._context.poller.watch(self, sock, select.EPOLLIN)

    def _take_over(self) -> _Running:
        context, settings = self._context, self._settings
        feed_settings, receiver = context.config.feeds[context.feed], None
        publisher = new_publisher(context.config, context.cluster, context.feed, settings.channel)
        try:
            context.ownership.confirm(settings.channel)
            self._check_wanted()
            publisher.fence()
            receiver = Receiver(feed_settings, settings)  # The kernel keeps what comes during the reload.
            state = restore_state(
                context.config, context.cluster, context.headers, context.feed, settings.channel, self._check_wanted
            )
            sequencer = live_sequencer(FEEDS[context.feed], feed_settings, settings, state.checkpoint)
            pipeline = Pipeline(sequencer, state, self.reporter.observe)
            resolver = Resolver(settings.retransmission)
            resolver.look_up()
            self._check_wanted()
            publisher.commit(*pipeline.seal(time.time_ns(), context.owner))  # No record is ever without a checkpoint.
            return _Running(receiver, ServerLink(sequencer, settings.retransmission, resolver), pipeline, publisher)
        except BaseException:
            if receiver:
                receiver.close()
            publisher.close()
            raise

    def _check_wanted(self) -> None:
        if self._abandoned:
            raise NotConfirmedError("the channel has moved")

    def _fail(self, error: Exception, now_ns: int) -> None:
        reporter, status = self.reporter, self.reporter.status
        self._failures += 1
        if isinstance(error, NotConfirmedError) and self._failures < 5:  # Usual while the group rebalances.
            reporter.log.debug("waiting: %s", error)
        else:
            reporter.log.error("starting again from Kafka: %s", error, exc_info=not isinstance(error, BridgeError))
            status.state, status.error = "FAILED", str(error)
            status.commit_failures += 1
        self._retry_ns = now_ns + min(50 * MILLISECOND << min(self._failures, 8), _MAX_RETRY_NS)
        if self._stop_by_ns:
            self._finish(flush=False)
        elif self._running:
            self._drop(self._running, flush=False)
            self._job = None

    def _drop(self, running: _Running, *, flush: bool) -> None:
        self._running = None
        self.reporter.stop()
        self._context.poller.forget(self)
        running.link.close()
        running.receiver.close()
        if not flush:
            running.publisher.interrupt()
        self._thread.submit(running.publisher.close, flush=flush)

    def _finish(self, *, flush: bool) -> None:
        if self._abandoned:
            return
        self._abandoned, self.due_ns = True, NEVER
        job, taking_over = self._job, self._running is None
        if self._running:
            self._drop(self._running, flush=flush)

        def last() -> None:
            error = job.exception() if job else None
            if job and taking_over and not error:
                job.result().receiver.close()
                job.result().publisher.close()
            elif error and flush:
                self.reporter.log.warning("the last commit failed, and the next owner will redo it: %s", error)
            self.stopped.set_result(None)

        self._thread.submit(last)
        self._thread.shutdown(wait=False)
