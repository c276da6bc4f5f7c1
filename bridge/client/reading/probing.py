"""Finding a record by bisecting partitions, many at once.

Kafka's own index is by the time of producing, which says nothing of a record that a gap fill or an ingest wrote late.
"""

from collections.abc import Callable, Generator, Mapping
from typing import Any, TypeVar

from bridge.client.reading.catalog import Catalog
from bridge.client.reading.raw import ChannelSlice, RawRecord
from bridge.client.reading.selection import ChannelTopic
from bridge.kafka.reading import LogReader

_T = TypeVar("_T")
# A search yields a span of offsets, and is sent its channel's first few records there, or none if there are none.
Search = Generator[range, list[RawRecord], _T]

NEAR = 500  # Reading this many offsets costs less than another round trip.
_FARTHEST = 20_000  # In a partition that channels share, a probe looks this many offsets ahead for its channel.


def first_record(span: range) -> Search[RawRecord | None]:
    records = yield span
    return records[0] if records else None


def bisect(span: range, is_early: Callable[[RawRecord], bool]) -> Search[int]:
    """An offset shortly before the first record that is not early: that of an early one, or the span's start."""
    low, high = span.start, span.stop
    while high - low > NEAR:
        middle = (low + high) // 2
        records = yield range(middle, min(high, middle + _FARTHEST))
        if not records or not is_early(records[0]):
            high = middle
        elif is_early(records[-1]):
            low = records[-1].offset
        else:
            return records[0].offset
    return low


def neighbours(span: range, is_early: Callable[[RawRecord], bool]) -> Search[tuple[RawRecord | None, RawRecord | None]]:
    """The last record that is early, and the first that is not."""
    offset, last = (yield from bisect(span, is_early)), None
    while records := (yield range(offset, span.stop)):
        for raw in records:
            if not is_early(raw):
                return last, raw
            last, offset = raw, raw.offset + 1
    return last, None


def run_searches(
    catalog: Catalog, log: LogReader, searches: Mapping[ChannelTopic, Search[_T]]
) -> dict[ChannelTopic, _T]:
    """Run the searches in step, so that they share their round trips. Their spans must be of committed offsets."""
    results: dict[ChannelTopic, _T] = {}
    asked: dict[ChannelTopic, range] = {}
    answers: dict[ChannelTopic, Any] = dict.fromkeys(searches)
    while answers:
        for target, answer in answers.items():
            try:
                asked[target] = searches[target].send(answer)
            except StopIteration as done:
                asked.pop(target, None)
                results[target] = done.value
        answers = _probe(catalog, log, asked)
    return results


def _probe(
    catalog: Catalog, log: LogReader, asked: Mapping[ChannelTopic, range]
) -> dict[ChannelTopic, list[RawRecord]]:
    """The first few records in each span. Of the channels that share a partition, only one is answered at a time."""
    turn = {catalog.partition(*target): target for target in asked}
    found: dict[ChannelTopic, list[RawRecord]] = {target: [] for target in turn.values()}
    for batch in log.read({partition: asked[target] for partition, target in turn.items()}):
        for part in catalog.slices(batch):
            if isinstance(part, ChannelSlice):
                channel, _ = target = turn[part.partition]
                if part.channel == channel.number:
                    found[target] += [raw for raw in part.records if raw.offset < asked[target].stop]
        log.unassign(partition for partition, target in turn.items() if found[target])
    return found
