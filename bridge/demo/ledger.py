"""What Kafka holds of one feed, to be held against what the exchange sent."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from bridge.feeds import Feed
from bridge.records.schemas import FEED_EVENTS, LATEST, topics_of


class Ledger:
    """For a single session a channel, so that a sequence is a position."""

    def __init__(self, feed: Feed) -> None:
        self.filled = 0
        self.declared_lost = 0
        self.newest: dict[str, tuple[str, dict[str, Any]]] = {}  # A key and its value, by topic.
        self._specs = topics_of(feed)
        self._sequences: defaultdict[int, set[int]] = defaultdict(set)  # By channel.
        self._highest: dict[tuple[str, int], int] = {}
        self._last_values: dict[tuple[str, str], int] = {}
        self._repeated = self._out_of_order = 0

    @property
    def messages(self) -> int:
        return sum(map(len, self._sequences.values()))

    def add(self, topic: str, key: str, value: dict[str, Any] | None) -> None:
        """`topic` is the name after the prefix and the feed."""
        if value is None:
            self._last_values.pop((topic.removesuffix(LATEST), key), None)
        elif topic.endswith(LATEST):
            self._last_values[topic.removesuffix(LATEST), key] = value["sequence"]
        elif topic == FEED_EVENTS:
            if value["kind"] in ("GAP_LOST", "HISTORY_SKIPPED") and value["last_sequence"]:
                self.declared_lost += value["last_sequence"] - value["first_sequence"] + 1
        else:
            self.newest[topic] = key, value
            if not self._specs[topic].repeats_positions:
                self._add_message(topic, value)

    def _add_message(self, topic: str, value: dict[str, Any]) -> None:
        channel, sequence = value["channel"], value["sequence"]
        if sequence in self._sequences[channel]:
            self._repeated += 1
            return
        self._out_of_order += sequence < self._highest.get((topic, channel), 0)
        self._highest[topic, channel] = sequence
        self._sequences[channel].add(sequence)
        self.filled += value["source"] == "GAP_FILL"

    def faults(self, sent: Mapping[int, int], last_values: Mapping[tuple[str, str], int]) -> Iterator[str]:
        """`sent` is each channel's count of messages, and `last_values` each (topic, key)'s sequence."""
        wanted = {(channel, sequence) for channel, count in sent.items() for sequence in range(1, count + 1)}
        held = {(channel, sequence) for channel, sequences in self._sequences.items() for sequence in sequences}
        if missing := len(wanted - held):
            yield f"{missing:,} missing ({self.declared_lost:,} declared lost in feed-events)"
        counts = {
            "never sent": len(held - wanted),
            "repeated": self._repeated,
            "out of order": self._out_of_order,
            "wrong in .latest": len({place for place, _ in last_values.items() ^ self._last_values.items()}),
        }
        yield from (f"{count:,} {what}" for what, count in counts.items() if count)
