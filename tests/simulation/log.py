"""Kafka, as far as a channel sees it: transactions that land whole, and a reader of what has landed."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from bridge.records.state import OutgoingRecord


class _Message(NamedTuple):
    record: OutgoingRecord

    def topic(self) -> str:
        return self.record[0]

    def value(self) -> bytes | None:
        return self.record[1]

    def key(self) -> bytes:
        return self.record[2]


class Log:
    def __init__(self, audit: Callable[[list[OutgoingRecord]], None]) -> None:
        self.topics: dict[str, list[OutgoingRecord]] = defaultdict(list)
        self.stalled_until_ns = 0
        self.record_ns = 0  # How long each record takes, on a slow link or under a quota.
        self.next_fault = ""  # What goes wrong with the next commit.
        self._audit = audit

    def commit(self, records: list[OutgoingRecord]) -> None:
        for record in records:
            self.topics[record[0]].append(record)
        self._audit(records)

    def events(self) -> dict[str, list[OutgoingRecord]]:
        """Without the last values, whose order within a commit is that of a set."""
        return {topic: records for topic, records in self.topics.items() if not topic.endswith(".latest")}

    def spans(self, partitions: list[tuple[str, int]]) -> list[str]:
        return [topic for topic, _ in partitions]

    def read(self, topics: list[str]) -> Iterator[list[_Message]]:
        return (list(map(_Message, self.topics[topic])) for topic in topics)
