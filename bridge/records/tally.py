"""Which topics the open transaction has written to, and how far."""

from operator import itemgetter

from bridge.records import own
from bridge.records.checkpoint import Additions
from bridge.records.framing import Codec
from bridge.records.names import Names
from bridge.records.schemas import FEED_EVENTS, topics_of
from bridge.records.state import OutgoingRecord

_TOPIC = itemgetter(0)
_POSITION = Codec(own.record("miax.common.Position", "How every message's record begins.", own.COMMON_FIELDS[:4]))


class TopicTally:
    def __init__(self, names: Names) -> None:
        specs = [spec for spec in topics_of(names.feed).values() if not spec.compacted]
        self._event_topics = {names.topic(spec.name): spec.name for spec in specs}
        self._urgent_topics = {names.topic(spec.name) for spec in specs if spec.urgent}
        self._newest: dict[str, bytes] = {}  # Each topic's newest record's value, by the topic's full name.
        self._sealed_ns = 0

    @property
    def has_urgent_record(self) -> bool:
        return not self._urgent_topics.isdisjoint(self._newest)

    def add(self, records: list[OutgoingRecord]) -> None:
        topics = list(map(_TOPIC, reversed(records)))  # This way, no Python runs for each record.
        for topic in set(topics):
            self._newest[topic] = records[-1 - topics.index(topic)][1] or b""

    def seal(self, time_ns: int) -> Additions | None:
        """`time_ns` is the checkpoint's. Feed events may share a sequence, so no sequence says that all are there."""
        written = {name: value for topic, value in self._newest.items() if (name := self._event_topics.get(topic))}
        before_ns, self._sealed_ns, self._newest = self._sealed_ns, time_ns, {}
        if not before_ns or FEED_EVENTS in written:
            return None
        return Additions(before_ns, {name: _POSITION.decode(value)["sequence"] for name, value in written.items()})
