"""The consumer's side of the demo: committed records, from Kafka into a ledger for each feed."""

from collections.abc import Iterable

from confluent_kafka import Message

from bridge.config import Config
from bridge.demo.ledger import Ledger
from bridge.feeds import FEEDS
from bridge.kafka.cluster import Cluster
from bridge.kafka.reading import LogReader, Partition
from bridge.records.schemas import CHECKPOINTS, topics_of

_GROUP = "demo"


class Reader:
    def __init__(self, config: Config) -> None:
        self._cluster = Cluster.of(config)
        self._short_names: dict[str, tuple[str, str]] = {}  # Each topic's feed and short name.
        self._partitions: list[Partition] = []
        for feed, settings in config.feeds.items():
            names = self._cluster.names(feed)
            for name in topics_of(names.feed).keys() - {CHECKPOINTS}:
                self._short_names[names.topic(name)] = feed, name
                self._partitions += {(names.topic(name), names.partition(one.channel)) for one in settings.channels}
        self.ledgers = {feed: Ledger(FEEDS[feed]) for feed in config.feeds}

    def following(self) -> LogReader:
        log = LogReader(self._cluster.kafka, self._cluster.admin, _GROUP)
        log.assign(dict.fromkeys(self._partitions, 0))
        return log

    def read_again(self) -> None:
        """Read into new ledgers, with a new consumer, from the start to the true end."""
        self.ledgers = {feed: Ledger(FEEDS[feed]) for feed in self.ledgers}
        with LogReader(self._cluster.kafka, self._cluster.admin, _GROUP) as log:
            for batch in log.read(log.spans(self._partitions)):
                self.enter(batch)

    def enter(self, messages: Iterable[Message]) -> None:
        for message in messages:
            feed, name = self._short_names[message.topic() or ""]
            key, value = (message.key() or b"").decode(), message.value()
            self.ledgers[feed].add(name, key, self._cluster.decoder.decode(value) if value else None)
