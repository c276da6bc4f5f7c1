"""When a channel commits, and how much. `run`, `ingest` and the simulation all follow these rules.

1. A transaction that has reached the size limit is sealed at once.
2. Otherwise all that waits is translated first. So a slow commit makes the next one larger, and the channel keeps up.
3. A channel is *quiet* while it makes fewer than 100 records a second, in bursts of up to 50. It commits as soon as it
   has something. A busy one lets the commit interval pass between two seals, or 20 ms if it has an urgent record.
4. A worker that is short of CPU spaces out its channels' commits, as `load` says. Only a quiet channel's urgent records
   go at once even then.
5. A live channel with nothing new still writes a checkpoint each second, so that readers know that it is alive.
6. The size limit follows what Kafka would take in half the transaction timeout, at the last commit's pace. So on a thin
   link it falls before a transaction times out, which would cost the channel all that it holds.
7. The limit starts small, and is small again after an idle spell, when nothing is known of the pace. It grows fast, but
   only slowly for a minute after a slow commit: a quota lets a burst through, so a quick commit then proves little.
8. After a timeout the limit is halved, down to one record. So there is progress on any link and under any quota.
"""

from math import ceil

from bridge.channel.load import WorkerLoad
from bridge.channel.pipeline import Pipeline
from bridge.config import KafkaSettings
from bridge.sequencing.steps import MILLISECOND, NEVER, SECOND

_CHECKPOINT_INTERVAL_NS = 900 * MILLISECOND
_URGENT_INTERVAL_NS = 20 * MILLISECOND
# A token bucket tells quiet from busy. Each record takes a token, one comes back in this time, and it holds so many.
_TOKEN_NS, _MOST_TOKENS = 10 * MILLISECOND, 50
_FIRST_SIZE_LIMIT = 2000
_HISTORY_RECORDS = 10_000  # A gap fill that brings this many in one interval is history, which nobody waits for.
_FAST_GROWTH, _SLOW_GROWTH = 4, 1.25  # The limit after a commit, as a multiple of that commit's size.
_CAUTION_NS = 60 * SECOND


class CommitPolicy:
    """It outlives a channel's restarts, so that the next attempt knows what did not fit.

    A live channel has its worker's `load`, and a capture has none.
    """

    def __init__(self, kafka: KafkaSettings, load: WorkerLoad | None) -> None:
        self._load = load
        self.timeout_ns = kafka.transaction_timeout_ms * MILLISECOND
        self.size_limit = min(_FIRST_SIZE_LIMIT, kafka.max_transaction_records)
        self._max_size = kafka.max_transaction_records
        # Nobody waits for a capture's records, so they gather for as long as the timeout safely allows.
        self._longest_wait_ns = _CHECKPOINT_INTERVAL_NS if load else self.timeout_ns // 5
        self.interval_ns = kafka.commit_interval_ms * MILLISECOND if load else self._longest_wait_ns
        self._sealed_ns = self._sealed_with_records_ns = self._cautious_until_ns = 0
        self._bucket_full_ns = 0  # When every token will be back.
        self._was_busy = False

    @property
    def is_live(self) -> bool:
        return self._load is not None

    @property
    def commit_spacing_ns(self) -> int:
        """For all but urgent records."""
        return self._load.commit_spacing_ns(is_urgent=False) if self._load else 0

    def is_busy(self, now_ns: int, size: int) -> bool:
        """Whether the last transaction was too much for a quiet channel, or the open one of this `size` is."""
        return self._was_busy or not self._is_quiet(now_ns, size)

    def _is_quiet(self, now_ns: int, size: int) -> bool:
        return max(0, self._bucket_full_ns - now_ns) <= (_MOST_TOKENS - size) * _TOKEN_NS

    def has_traffic(self, now_ns: int) -> bool:
        return now_ns - self._sealed_with_records_ns < SECOND

    def seal_due_ns(self, pipeline: Pipeline, opened_ns: int, now_ns: int) -> int:
        """When to seal the open transaction, which has been gathering since `opened_ns`."""
        if (size := pipeline.transaction_size) >= self.size_limit:
            return 0
        if pipeline.has_work:  # This bounds the wait only where steps come faster than they can be sent.
            return opened_ns + self._longest_wait_ns
        latest_ns = self._sealed_ns + self._longest_wait_ns
        if not pipeline.has_news:
            return latest_ns if self.is_live else NEVER
        if size > _HISTORY_RECORDS and pipeline.sequencer.request:
            return latest_ns
        return min(latest_ns, self._sealed_with_records_ns + self._spacing_ns(now_ns, size, pipeline.has_urgent_record))

    def _spacing_ns(self, now_ns: int, size: int, is_urgent: bool) -> int:
        """The least time since the last seal that had records."""
        if self._load is None:
            return self.interval_ns
        spacing_ns = self._load.commit_spacing_ns(is_urgent=is_urgent)
        if self._is_quiet(now_ns, size):
            return 0 if is_urgent else spacing_ns
        return max(min(self.interval_ns, _URGENT_INTERVAL_NS if is_urgent else NEVER), spacing_ns)

    def sealed(self, now_ns: int, size: int) -> None:
        self._sealed_ns, self._was_busy = now_ns, not self._is_quiet(now_ns, size)
        if size:
            self._sealed_with_records_ns = now_ns
            bucket_full_ns = max(self._bucket_full_ns, now_ns) + size * _TOKEN_NS
            self._bucket_full_ns = min(bucket_full_ns, now_ns + _MOST_TOKENS * _TOKEN_NS)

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
