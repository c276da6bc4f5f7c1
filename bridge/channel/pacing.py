"""When a channel commits, and how much. `run`, `ingest` and the simulation all follow these rules.

1. A transaction that has reached the size limit is sealed at once.
2. Otherwise all that waits is translated first. So a slow commit makes the next one larger, and the channel keeps up.
3. A quiet channel commits as soon as it has something. A busy one lets the commit interval pass between two seals.
4. A live channel with nothing new still writes a checkpoint each second, so that readers know that it is alive.
5. The size limit follows what Kafka would take in half the transaction timeout, at the last commit's pace. So on a thin
   link it falls before a transaction times out, which would cost the channel all that it holds.
6. The limit starts small, and is small again after a quiet spell, when nothing is known of the pace. It grows fast, but
   only slowly for a minute after a slow commit: a quota lets a burst through, so a quick commit then proves little.
7. After a timeout the limit is halved, down to one record. So there is progress on any link and under any quota.
"""

from math import ceil

from bridge.channel.pipeline import Pipeline
from bridge.config import KafkaSettings
from bridge.sequencing.steps import MILLISECOND, NEVER, SECOND

_CHECKPOINT_INTERVAL_NS = 900 * MILLISECOND
_FIRST_SIZE_LIMIT = 2000
_HISTORY_RECORDS = 10_000  # A gap fill that brings this many in one interval is history, which nobody waits for.
_FAST_GROWTH, _SLOW_GROWTH = 4, 1.25  # The limit after a commit, as a multiple of that commit's size.
_CAUTION_NS = 60 * SECOND


class CommitPolicy:
    """It outlives a channel's restarts, so that the next attempt knows what did not fit."""

    def __init__(self, kafka: KafkaSettings, *, live: bool) -> None:
        self.is_live = live
        self.timeout_ns = kafka.transaction_timeout_ms * MILLISECOND
        self.size_limit = min(_FIRST_SIZE_LIMIT, kafka.max_transaction_records)
        self._max_size = kafka.max_transaction_records
        # Nobody waits for a capture's records, so they gather for as long as the timeout safely allows.
        self._longest_wait_ns = _CHECKPOINT_INTERVAL_NS if live else self.timeout_ns // 5
        self.interval_ns = kafka.commit_interval_ms * MILLISECOND if live else self._longest_wait_ns
        self._sealed_ns = self._sealed_with_records_ns = self._cautious_until_ns = 0

    def seal_due_ns(self, pipeline: Pipeline, opened_ns: int) -> int:
        """When to seal the open transaction, which has been gathering since `opened_ns`."""
        if pipeline.transaction_size >= self.size_limit:
            return 0
        if pipeline.has_work:  # This bounds the wait only where steps come faster than they can be sent.
            return opened_ns + self._longest_wait_ns
        latest_ns = self._sealed_ns + self._longest_wait_ns
        if not pipeline.has_news:
            return latest_ns if self.is_live else NEVER
        if pipeline.sequencer.request and pipeline.transaction_size > _HISTORY_RECORDS:
            return latest_ns
        return min(latest_ns, self._sealed_with_records_ns + self.interval_ns)

    def sealed(self, now_ns: int, size: int) -> None:
        self._sealed_ns = now_ns
        if size:
            self._sealed_with_records_ns = now_ns

    def committed(self, now_ns: int, size: int, opened_ns: int) -> None:
        if now_ns - opened_ns > self.timeout_ns / 4:
            self._cautious_until_ns = now_ns + _CAUTION_NS
        growth = _SLOW_GROWTH if now_ns < self._cautious_until_ns else _FAST_GROWTH
        fitting = size * self.timeout_ns // 2 // max(now_ns - opened_ns, 1)
        grown = max(self.size_limit, min(ceil(size * growth), fitting, self._max_size))
        # A small commit's time is mostly round trips, so its pace must not take the limit below the first.
        self.size_limit = min(grown, max(fitting, _FIRST_SIZE_LIMIT))

    def timed_out(self, now_ns: int, size: int) -> None:
        """Any transaction times out in an outage, so a small one halves the limit and not its own size."""
        self.size_limit = max(1, min(self.size_limit, max(size, _FIRST_SIZE_LIMIT)) // 2)
        self._cautious_until_ns = now_ns + _CAUTION_NS

    def describe_shrinking(self) -> str:
        return f"Kafka is away, slow or throttled, so transactions shrink to {self.size_limit:,} records"
