"""Audits a prefix against the promise, from Kafka alone.

The order of reading lets it work beside a live bridge:

1. The checkpoints. Each channel is audited up to its own.
2. The ends of all partitions. Whatever a checkpoint covers was written before it, so lies below them, even where its
   commit marker has yet to arrive.
3. One partition number at a time: its last values, then its event topics side by side.
4. The checkpoints again. A committed record beyond even these is one that no bridge accounts for.

Topics are trimmed at different moments, so a hole counts as expired if any trimmed topic's remaining records start
after it. A topic that is seldom written would excuse much that way. So where only age deletes records, and older ones
remain, a hole among records younger than `retention.ms` is always missing.
"""

import heapq
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, closing
from functools import cache, partial
from itertools import chain, groupby

from confluent_kafka import KafkaError, KafkaException, Message

from bridge.config import Config
from bridge.errors import BridgeError, InputError
from bridge.kafka.clients import describe
from bridge.kafka.cluster import Cluster
from bridge.kafka.reading import LogReader, Spans
from bridge.kafka.restore import last_checkpoints
from bridge.records.checkpoint import Checkpoint
from bridge.records.schemas import CHECKPOINTS, topics_of
from bridge.verify.channel import ChannelAudit
from bridge.verify.partition import PartitionAudit
from bridge.verify.report import ChannelReport, Report

# Topics with fewer offsets than this share a reader, since setting one up takes longer than reading them.
_SHORT_SPAN = 10_000
_ATTEMPTS = 3


def verify(config: Config, feeds: Collection[str] = (), channels: Collection[int] = ()) -> Report:
    """Audit the configured channels, or those of them that are named."""
    if unknown := set(feeds) - set(config.feeds):
        raise InputError(f"the configuration has no feed {min(unknown)}; it has {', '.join(config.feeds)}")
    chosen = {
        feed: sorted(item.channel for item in settings.channels if not channels or item.channel in channels)
        for feed, settings in config.feeds.items()
        if not feeds or feed in feeds
    }
    if absent := set(channels).difference(*chosen.values()):
        raise InputError(f"the configuration has no channel {min(absent)} in {', '.join(chosen)}")
    cluster = Cluster.of(config)
    reports = []
    for feed, numbers in chosen.items():
        if numbers:
            reports += audit_feed(cluster, feed, numbers, exactly_once=config.delivery_of(feed) == "exactly-once")
    return Report(reports)


def audit_feed(cluster: Cluster, feed: str, channels: list[int], *, exactly_once: bool) -> list[ChannelReport]:
    with _FeedAudit(cluster, feed, exactly_once) as audit:
        reports: dict[int, ChannelReport] = {}
        for _ in range(_ATTEMPTS):
            reports |= {report.channel: report for report in audit.run(channels)}
            channels = [
                channel for channel in channels if reports[channel].findings and audit.expired_meanwhile(channel)
            ]
            if not channels:
                return [reports[channel] for channel in sorted(reports)]
    raise BridgeError(f"retention keeps deleting {feed}'s records while they are read: audit fewer channels at once")


class _FeedAudit(ExitStack):
    def __init__(self, cluster: Cluster, feed: str, exactly_once: bool) -> None:
        super().__init__()
        self._cluster, self._names, self._exactly_once = cluster, cluster.names(feed), exactly_once
        self._require_topics()
        specs = [spec for spec in topics_of(self._names.feed).values() if spec.name != CHECKPOINTS]
        self._latest = [self._names.topic(spec.name) for spec in specs if spec.is_latest]
        self._events = {self._names.topic(spec.name): spec for spec in specs if not spec.is_latest}
        self._log = self.enter_context(cluster.log_reader(feed))
        self._reader_of_long_topic = cache(lambda topic: self.enter_context(cluster.log_reader(feed)))
        self._spans: Spans = {}

    def _require_topics(self) -> None:
        for topic in self._cluster.plan.essential(self._names.feed.name):
            if (count := self._cluster.require_topic(topic.name)) != topic.partitions:
                raise BridgeError(
                    f"topic {topic.name} has {count} partitions, and {topic.partitions_setting or 'its feed'} gives "
                    f"{topic.partitions}"
                )

    def run(self, channels: list[int]) -> Iterator[ChannelReport]:
        checkpoints = self._checkpoints(channels)
        sharing = defaultdict(list)
        for channel in channels:
            sharing[self._names.partition(channel)].append(channel)
        self._spans = self._log.spans(
            [(topic, number) for topic in [*self._latest, *self._events] for number in sharing]
        )
        for number, group in sharing.items():
            yield from self._audit_partition(number, {channel: checkpoints.get(channel) for channel in group})

    def expired_meanwhile(self, channel: int) -> bool:
        """Whether records expired during the last run, which looks like a loss."""
        spans = self._log.spans([(topic, self._names.partition(channel)) for topic in self._events])
        return any(span.start > self._spans[partition].start for partition, span in spans.items())

    def _checkpoints(self, channels: list[int]) -> dict[int, Checkpoint]:
        checkpoints = last_checkpoints(self._log, self._cluster.decoder, self._names, channels)
        for checkpoint in checkpoints.values():
            checkpoint.require_known_format()
        return checkpoints

    def _audit_partition(self, number: int, checkpoints: dict[int, Checkpoint | None]) -> Iterator[ChannelReport]:
        names, decoder = self._names, self._cluster.decoder
        trimmed = {
            topic: spec.name
            for topic, spec in self._events.items()
            if self._spans[topic, number].start and not spec.repeats_positions
        }
        channels = {
            channel: ChannelAudit(names, decoder, channel, checkpoint, exactly_once=self._exactly_once)
            for channel, checkpoint in checkpoints.items()
        }
        audit = PartitionAudit(names, decoder, number, channels, self._kept_since_ms(trimmed))
        with ExitStack() as reading:
            for topic, group in groupby(chain.from_iterable(self._batches(number, reading)), Message.topic):
                assert topic
                end = self._spans[topic, number].stop
                audit.take(topic, (message for message in group if (message.offset() or 0) < end))
        later = self._checkpoints(list(channels))
        for channel, one in channels.items():
            yield one.judge(trimmed.values(), audit.has_aged, later.get(channel), partial(self._rewritten, number))

    def _batches(self, number: int, reading: ExitStack) -> Iterator[list[Message]]:
        """Long topics are read in step by the time of producing, so that each one's holes are soon filled."""

        def read(log: LogReader, topics: Iterable[str]) -> Iterator[list[Message]]:
            batches = log.read({(topic, number): self._spans[topic, number] for topic in topics})
            return reading.enter_context(closing(batches))

        long = [topic for topic in self._events if len(self._spans[topic, number]) > _SHORT_SPAN]
        short = read(self._log, [*self._latest, *(self._events.keys() - long)])
        each_long = [read(self._reader_of_long_topic(topic), [topic]) for topic in long]
        return chain(short, heapq.merge(*each_long, key=lambda batch: batch[0].timestamp()[1]))

    def _rewritten(self, number: int, topic: str) -> Iterable[bytes]:
        """The keys that have been written to a `.latest` topic since the audit noted its end."""
        partition = topic, number
        since = range(self._spans[partition].stop, self._log.spans([partition])[partition].stop)
        return (message.key() or b"" for batch in self._log.read({partition: since}) for message in batch)

    def _kept_since_ms(self, topics: Collection[str]) -> int | None:
        """The Kafka timestamp after which retention cannot have deleted a record of any of `topics`.

        It is None if that is not known, because one of them is limited by size or this login may not see its settings.
        """
        try:
            ages_ms = [self._cluster.retention_ms(topic) for topic in topics]
        except KafkaException as error:
            if error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                return None
            raise BridgeError(f"cannot read the topics' retention: {describe(error)}") from None
        if not ages_ms or None in ages_ms:
            return None
        return time.time_ns() // 10**6 - min(filter(None, ages_ms))
