"""Mending the carried fields of a last value from a refresh.

After a loss, a message that brings one side of a quote carries the other over from a last value that may be stale. A
refresh's answer has both sides, but its sequence may be that very message's, or one that the stream has passed while
the answer was on its way. Then "the higher sequence wins" would keep the stale side. So an answer that is not newer
still gives the last value every carried field that no later message has brought.
"""

from collections import defaultdict

from bridge.feeds import Feed
from bridge.records.framing import Codec, header_of
from bridge.records.schemas import topics_of

_ARRIVAL = ("event_time_ns", "receive_time_ns", "source")


class Mender:
    def __init__(self, feed: Feed) -> None:
        self._fields = feed.carried_fields
        self._codecs = {topic: Codec(topics_of(feed)[topic].schemas[0]) for topic in self._fields}
        # While a refresh is due: each key's last sequence, by topic and by the fields that its message carried over.
        self._sequences: defaultdict[tuple[str, frozenset[str]], dict[bytes, int]] = defaultdict(dict)

    def note(self, topic: str, key: bytes, carried: frozenset[str], sequence: int) -> None:
        self._sequences[topic, carried][key] = sequence

    def forget(self) -> None:
        self._sequences.clear()

    def mended(self, topic: str, key: bytes, held_value: bytes, answer_value: bytes) -> bytes | None:
        """The last value as an answer of its own sequence, or None if it needs no change."""
        codec = self._codecs[topic]
        held, answer = codec.decode(held_value), codec.decode(answer_value)
        noted = {carried: keys.get(key, 0) for (its, carried), keys in self._sequences.items() if its == topic}
        if answer["sequence"] < held["sequence"] and held["sequence"] not in noted.values():
            return None  # Nothing is known of the messages in between.
        carried_since = [carried for carried, sequence in noted.items() if sequence > answer["sequence"]]
        stale = [name for name in self._fields[topic] if all(name in carried for carried in carried_since)]
        if all(held[name] == answer[name] for name in stale):
            return None
        if answer["sequence"] == held["sequence"]:
            return answer_value
        return codec.encode(header_of(held_value), held | {name: answer[name] for name in (*stale, *_ARRIVAL)})
