"""Captures into Kafka.

A channel commits when its transaction is full, and on a timer, so that a slow pipe cannot time one out. A lock keeps
the timer out while records are translated and sent.
"""

import gc
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

from bridge.channel.pipeline import Pipeline, capture_sequencer
from bridge.config import Config
from bridge.errors import BridgeError, InputError
from bridge.kafka.cluster import Cluster, Headers
from bridge.kafka.ownership import has_members
from bridge.kafka.publisher import Publisher, PublishError
from bridge.kafka.takeover import new_publisher, owner_name, restore_state
from bridge.offline.captures import CaptureReader
from bridge.offline.catch_up import CatchUp
from bridge.offline.playback import CapturedChannel, Tally, sequenced
from bridge.records.state import OutgoingRecord
from bridge.sequencing.steps import MILLISECOND

_RECORDS_A_STEP = 2000
_RECORDS_AHEAD = 100_000  # Translated while commits are in flight, by all channels together.


@dataclass
class _Channel:
    pipeline: Pipeline
    publisher: Publisher
    catch_up: CatchUp
    records: list[OutgoingRecord] = field(default_factory=list)  # Translated, and not yet sent.
    commit: Future[None] | None = None


class Ingest:
    def __init__(self, config: Config, sources: list[CapturedChannel]) -> None:
        self.tally = Tally()
        self._config, self._sources = config, sources
        self._cluster = Cluster.of(config)
        self._headers: dict[str, Headers] = {}
        self._channels: dict[int, _Channel] = {}
        self._threads = ThreadPoolExecutor(len(sources), "commit")
        self._lock, self._done = threading.RLock(), threading.Event()
        self._ahead_limit = _RECORDS_AHEAD // len(sources)
        for feed in config.feeds:
            self._refuse_if_live(feed)

    @property
    def skipped(self) -> int:
        return sum(channel.catch_up.skipped for channel in self._channels.values())

    def run(self, reader: CaptureReader, progress: Callable[[], None] = lambda: None) -> None:
        timer = threading.Thread(target=self._commit_regularly, name="commit timer", daemon=True)
        timer.start()
        gc.set_threshold(100_000, 20, 100)  # Records are short-lived tuples, in no cycle.
        try:
            try:
                for index in sequenced(reader, self.open_channel):
                    with self._lock:
                        self._publish(self._channels[index])
                    progress()
            except InputError:  # All that came before the damage still counts.
                self._commit_all()
                raise
            self._commit_all()
        except PublishError as error:
            raise BridgeError(f"{error}; run the same command again to resume") from None
        finally:
            self._done.set()
            timer.join()
            self._threads.shutdown()
            for channel in self._channels.values():
                channel.publisher.close(flush=True)
        for index, channel in self._channels.items():
            if channel.catch_up.is_all_earlier:
                source, day = self._sources[index], channel.pipeline.checkpoint.trading_date
                raise BridgeError(
                    f"{self._config.topics.prefix}.{source.feed} channel {source.channel} holds only later data, up to "
                    f"{day}, and positions only rise: backfill under another topics.prefix"
                )

    def open_channel(self, index: int) -> Pipeline:
        if index in self._channels:
            return self._channels[index].pipeline
        config, cluster, source = self._config, self._cluster, self._sources[index]
        if source.feed not in self._headers:
            self._headers[source.feed] = cluster.prepare(source.feed)
        self._refuse_if_live(source.feed)
        publisher = new_publisher(config, cluster, source.feed, source.channel, bulk=True)
        publisher.fence()
        state = restore_state(config, cluster, self._headers[source.feed], source.feed, source.channel, lambda: None)
        pipeline = Pipeline(capture_sequencer(source.settings), state, self.tally.observe)
        catch_up = CatchUp(pipeline.take, state.checkpoint, source.settings.gap_wait_ms * MILLISECOND)
        pipeline.take = catch_up.take
        if not state.checkpoint.time_ns and not publisher.transactional:  # No record is ever without a checkpoint.
            publisher.commit(*pipeline.seal(time.time_ns(), owner_name()))
        with self._lock:
            self._channels[index] = _Channel(pipeline, publisher, catch_up)
        self.tally.pipelines.append(pipeline)
        return pipeline

    def _refuse_if_live(self, feed: str) -> None:
        names = self._cluster.names(feed)
        if has_members(self._cluster.admin, names):
            raise BridgeError(
                f"a live bridge is writing {names.prefix}.{feed}: stop it, or ingest under another topics.prefix"
            )

    def _publish(self, channel: _Channel) -> None:
        """Records go out while they are still in the processor's cache. During a commit they are kept."""
        pipeline, publisher, limit = channel.pipeline, channel.publisher, self._cluster.kafka.max_transaction_records
        while records := pipeline.translate(min(limit, _RECORDS_A_STEP)):
            channel.records += records
            if channel.commit and (channel.commit.done() or len(channel.records) > self._ahead_limit):
                self._await_commit(channel)
            if channel.commit is None:
                publisher.send_all(channel.records)
                channel.records = []
            if pipeline.transaction_size >= limit:
                self._commit(channel)

    def _commit_regularly(self) -> None:
        while not self._done.wait(self._cluster.kafka.transaction_timeout_ms / 5000):
            with self._lock:
                for channel in self._channels.values():
                    if not (channel.commit and (not channel.commit.done() or channel.commit.exception())):
                        self._commit(channel)

    def _commit(self, channel: _Channel) -> None:
        self._await_commit(channel)
        if channel.pipeline.moved:
            last_values, checkpoint = channel.pipeline.seal(time.time_ns(), owner_name())
            records, channel.records = channel.records + last_values, []
            channel.commit = self._threads.submit(channel.publisher.commit, records, checkpoint)

    def _commit_all(self) -> None:
        with self._lock:
            for step in (self._commit, self._await_commit):
                for channel in self._channels.values():
                    step(channel)

    def _await_commit(self, channel: _Channel) -> None:
        if channel.commit:
            channel.commit.result()
            channel.commit = None
