"""Captures into Kafka.

Records are gathered into rounds, and one round's transactions go out while the next is read. No transaction is
open while the reader waits, so a slow pipe cannot time one out.
"""

import gc
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

from bridge.config import Config
from bridge.errors import BridgeError, InputError
from bridge.kafka.cluster import Cluster, Headers
from bridge.kafka.ownership import has_members
from bridge.kafka.publisher import Publisher
from bridge.records.state import Record
from bridge.sequencing.steps import MILLISECOND
from bridge.service.captures import CaptureReader
from bridge.service.catch_up import CatchUp
from bridge.service.offline import Source, Tally, sequenced
from bridge.service.pipeline import Pipeline, capture_sequencer
from bridge.service.takeover import new_publisher, owner_name, restore_state

_ROUND_S = 2


@dataclass
class _Channel:
    pipeline: Pipeline
    publisher: Publisher
    catch_up: CatchUp
    records: list[Record] = field(default_factory=list)


class Ingest:
    def __init__(self, config: Config, sources: list[Source]) -> None:
        self.tally = Tally()
        self._config, self._sources = config, sources
        self._cluster = Cluster.of(config)
        self._headers: dict[str, Headers] = {}
        self._channels: dict[int, _Channel] = {}
        self._commits: list[Future[None]] = []
        self._threads = ThreadPoolExecutor(8, "commit")
        self._gathered = 0
        self._round_at = time.monotonic()
        for feed in config.feeds:
            self._refuse_if_live(feed)

    @property
    def skipped(self) -> int:
        return sum(channel.catch_up.skipped for channel in self._channels.values())

    def run(self, reader: CaptureReader, progress: Callable[[], None] = lambda: None) -> None:
        gc.disable()  # Records are tuples in no cycle, and a round has too many to scan.
        try:
            try:
                for index in sequenced(reader, self.open_channel):
                    self._gather(self._channels[index])
                    progress()
            except InputError:  # All that came before the damage still counts.
                self._commit_round(wait=True)
                raise
            self._commit_round(wait=True)
        finally:
            gc.enable()
            self._threads.shutdown()
            for channel in self._channels.values():
                channel.publisher.close(flush=True)
        for index, channel in self._channels.items():
            if channel.catch_up.is_all_earlier:
                source, day = self._sources[index], channel.pipeline.at.trading_date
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
        publisher = new_publisher(config, cluster, source.feed, source.channel)
        publisher.fence()
        state = restore_state(config, cluster, self._headers[source.feed], source.feed, source.channel, lambda: None)
        pipeline = Pipeline(capture_sequencer(source.settings), state, self.tally.observe)
        catch_up = CatchUp(pipeline.take, state.at, source.settings.gap_wait_ms * MILLISECOND)
        pipeline.take = catch_up.take
        if not state.at.time_ns and not publisher.transactional:  # No record is ever without a checkpoint.
            publisher.commit(*pipeline.seal(time.time_ns(), owner_name()))
        self._channels[index] = _Channel(pipeline, publisher, catch_up)
        self.tally.pipelines.append(pipeline)
        return pipeline

    def _refuse_if_live(self, feed: str) -> None:
        names = self._cluster.names(feed)
        if has_members(self._cluster.admin, names):
            raise BridgeError(
                f"a live bridge is writing {names.prefix}.{feed}: stop it, or ingest under another topics.prefix"
            )

    def _gather(self, channel: _Channel) -> None:
        limit = self._cluster.kafka.max_transaction_records
        while records := channel.pipeline.translate(limit - self._gathered):
            channel.records += records
            self._gathered += len(records)
            if self._gathered >= limit:
                self._commit_round()
        if time.monotonic() - self._round_at > _ROUND_S:
            self._commit_round()

    def _commit_round(self, *, wait: bool = False) -> None:
        self._await_round()
        for channel in self._channels.values():
            if channel.pipeline.moved:
                last_values, checkpoint = channel.pipeline.seal(time.time_ns(), owner_name())
                records, channel.records = channel.records, []
                records += channel.publisher.seal(last_values)
                self._commits.append(self._threads.submit(channel.publisher.commit, records, checkpoint))
        self._gathered, self._round_at = 0, time.monotonic()
        if wait:
            self._await_round()

    def _await_round(self) -> None:
        while self._commits:
            try:
                self._commits.pop().result()
            except BridgeError as error:
                raise BridgeError(f"{error}; run the same command again to resume") from None
