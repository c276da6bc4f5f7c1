"""Finding a record by bisecting partitions, many at once.

Kafka's own index is by the time of producing, which says nothing of a record that a gap fill or an ingest wrote late.
"""

import time
from collections.abc import Callable, Generator, Mapping
from typing import Any, TypeVar

from confluent_kafka import Message, TopicPartition

from bridge.client.reading.entries import Entry
from bridge.client.reading.source import Source, is_end
from bridge.errors import BridgeError
from bridge.kafka.reading import Partition

_T = TypeVar("_T")
Target = tuple[Partition, int]  # With a channel's number.
# A search asks for offsets, and is sent some of its channel's first entries there, with the offset after them.
Search = Generator[range, tuple[list[Entry], int], _T]

NEAR = 500  # Offsets. Reading so few costs less than another round trip.
_FARTHEST = 20_000  # Offsets in which a probe looks for its channel, in a partition that channels share.


def first_entry(span: range) -> Search[Entry | None]:
    entries, _ = yield span
    return entries[0] if entries else None


def bisect(span: range, is_early: Callable[[Entry], bool]) -> Search[int]:
    """An offset shortly before the first entry that is not early. It is that of an early one, or the span's start."""
    low, high = span.start, span.stop
    while high - low > NEAR:
        middle = (low + high) // 2
        entries, _ = yield range(middle, min(high, middle + _FARTHEST))
        if not entries or not is_early(entries[0]):
            high = middle
        elif is_early(entries[-1]):
            low = entries[-1][1]
        else:
            return entries[0][1]
    return low


def neighbours(span: range, is_early: Callable[[Entry], bool]) -> Search[tuple[Entry | None, Entry | None]]:
    """The last entry that is early, and the first that is not."""
    offset, last = (yield from bisect(span, is_early)), None
    while offset < span.stop:
        entries, offset = yield range(offset, span.stop)
        for entry in entries:
            if not is_early(entry):
                return last, entry
            last = entry
    return last, None


class Prober:
    """Runs searches within committed offsets. Close it after use."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._consumer = source.consumer(fetch_bytes=1 << 16)
        self._topics: set[str] = set()

    def close(self) -> None:
        self._consumer.close()

    def run(self, searches: Mapping[Target, Search[_T]]) -> dict[Target, _T]:
        topics = {topic for (topic, _), _ in searches}
        self._source.find_leaders(self._consumer, topics - self._topics)
        self._topics |= topics
        results: dict[Target, _T] = {}
        asked: dict[Target, range] = {}
        answers: dict[Target, Any] = dict.fromkeys(searches)
        while answers:
            for target, answer in answers.items():
                try:
                    asked[target] = searches[target].send(answer)
                except StopIteration as done:
                    asked.pop(target, None)
                    results[target] = done.value
            turn = {target[0]: target for target in asked}  # Channels that share a partition take turns.
            answers = self._probe({target: asked[target] for target in turn.values()})
        return results

    def _probe(self, asked: dict[Target, range]) -> dict[Target, tuple[list[Entry], int]]:
        answers: dict[Target, tuple[list[Entry], int]] = {target: ([], span.stop) for target, span in asked.items()}
        waiting = {target[0]: target for target, span in asked.items() if span}
        self._consumer.incremental_assign([TopicPartition(*at, asked[target].start) for at, target in waiting.items()])
        progress_time = time.monotonic()
        while waiting:
            messages = self._consumer.consume(1000, 0.003)
            answered = set()
            for partition, channel, entries, offset in map(_reached, self._source.split(messages)):
                if (target := waiting.get(partition)) is None:
                    continue
                progress_time, stop = time.monotonic(), asked[target].stop
                found = answers[target][0]
                found += [entry for entry in entries if entry[1] < stop] if channel == target[1] else []
                if found or offset >= stop:
                    answers[target] = found, offset
                    answered.add(partition)
            if answered:
                self._consumer.incremental_unassign([TopicPartition(*partition) for partition in answered])
            waiting = {partition: target for partition, target in waiting.items() if partition not in answered}
            if waiting and time.monotonic() - progress_time > self._source.stall_timeout_s:
                raise BridgeError(f"cannot seek in {min(waiting)[0]}: the broker has stopped answering")
        return answers


def _reached(run: tuple[str, int, int, list[Entry]] | Message) -> tuple[Partition, int, list[Entry], int]:
    if isinstance(run, tuple):
        return (run[0], run[1]), run[2], run[3], run[3][-1][1] + 1
    if run.error() and is_end(run):
        return (run.topic() or "", run.partition() or 0), 0, [], run.offset() or 0
    return ("", 0), 0, [], 0
