"""When a channel commits, and how much. `run`, `ingest` and the simulation all follow these rules.

1. A transaction that has reached the size limit is sealed at once.
2. Otherwise all that waits is translated first. So a slow commit makes the next one larger, and the channel keeps up.
3. A quiet channel commits as soon as it has something. A busy one lets the commit interval pass between two seals.
4. A live channel with nothing new still writes a checkpoint each second, so that readers know that it is alive.
5. The size limit starts small, and grows towards what Kafka has lately taken in half the transaction timeout. After a
   timeout it is halved, so there is progress on any link and under any quota.
"""

from bridge.channel.pipeline import Pipeline
from bridge.config import KafkaSettings
from bridge.sequencing.steps import MILLISECOND, NEVER

_CHECKPOINT_INTERVAL_NS = 900 * MILLISECOND
_FIRST_SIZE_LIMIT = 10_000
_HISTORY_RECORDS = 10_000  # A gap fill that brings this many in one interval is history, which nobody waits for.
_WEIGHT_OF_THE_PAST = 0.8  # In Kafka's pace. A quota lets a burst through, so one quick commit proves little.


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
        self._sealed_ns = self._sealed_with_records_ns = 0
        self._recent_records = self._recent_ns = 0.0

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

    def committed(self, size: int, open_for_ns: int) -> None:
        """The limit at most doubles. It never falls here: with a distant Kafka even a small commit is slow."""
        self._recent_records = self._recent_records * _WEIGHT_OF_THE_PAST + size
        self._recent_ns = self._recent_ns * _WEIGHT_OF_THE_PAST + max(open_for_ns, 1)
        fitting = int(self._recent_records / self._recent_ns * self.timeout_ns / 2)
        self.size_limit = max(self.size_limit, min(2 * size, fitting, self._max_size))

    def timed_out(self, size: int) -> None:
        """Any transaction times out in an outage, so one timeout alone does not show that a small one was too large."""
        too_large = max(size, 2 * _FIRST_SIZE_LIMIT) if self._recent_records else size
        self.size_limit = max(1, min(self.size_limit, too_large) // 2)
        self._recent_records, self._recent_ns = 0, self.timeout_ns

    def describe_shrinking(self) -> str:
        return f"Kafka is away, slow or throttled, so transactions shrink to {self.size_limit:,} records"
