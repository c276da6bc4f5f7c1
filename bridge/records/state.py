"""What a channel remembers between messages, and where its records go. Both encoders work on this."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

from bridge.feeds.common import END_OF_TEST, START_OF_HOURS, START_OF_TEST
from bridge.feeds.table import Group, Lookup
from bridge.records.checkpoint import Checkpoint
from bridge.records.framing import Codec, Framing, header_of
from bridge.records.mending import Mender
from bridge.records.names import Names
from bridge.records.schemas import ANSWERS_KEPT, REFRESHES, refresh_schemas, topics_of

# The arguments of `produce`: topic, value (None for a tombstone), key, partition.
OutgoingRecord = tuple[str, bytes | None, bytes, int]


@dataclass
class LastValues:
    """One topic's newest value a key, as published. Definitions are looked up in these bytes: there is no copy."""

    values: dict[bytes, bytes] = field(default_factory=dict)
    changed: dict[bytes, bytes | None] = field(default_factory=dict)  # Since the last commit; None if deleted.
    in_test: dict[bytes, bytes] = field(default_factory=dict)  # Definitions that last until the test ends.


class ChannelState:
    def __init__(self, names: Names, framing: Framing, checkpoint: Checkpoint, auction_ms: int) -> None:
        self.names = names
        self.feed = names.feed
        self.checkpoint = checkpoint
        self.partition = names.partition(checkpoint.channel)
        self.auction_ns = auction_ms * 10**6
        self.latest = {message.topic.name: LastValues() for message in self.feed.messages if message.topic.latest}
        self.definitions = _looked_up_topics(names)
        self.records: list[OutgoingRecord] = []
        self.unlisted: Counter[str] = Counter()  # By field.
        self.undecoded: Counter[str] = Counter()  # By reason.
        self.refresh_test_sequence = 0  # A refresh's answers from after this sequence belong to a test.
        self.clock_offset_ns = 0  # Added to a message's receive time, to make it a wall time.
        self._framing = framing
        self._answer_formats: dict[str, tuple[bytes, Codec]] = {}  # On `refreshes`, by the topic that is refreshed.
        with suppress(KeyError):  # A bridge that may not write that topic has no headers for it.
            schemas = refresh_schemas(self.feed).items()
            self._answer_formats = {name: (framing(REFRESHES, schema), Codec(schema)) for name, schema in schemas}
        self._took_over_refresh = checkpoint.refresh_due
        self.mender = Mender(self.feed)

    def header(self, topic: str, schema_of: str | None = None) -> bytes:
        """The header on `topic`, of its own schema or that of the topic `schema_of`."""
        return self._framing(topic, topics_of(self.feed)[schema_of or topic].schemas[0])

    def publish_answer(self, topic: str, key: bytes, is_new: bool) -> None:
        """Write a last value to `refreshes`, when a refresh has just brought it or one of the same sequence.

        A value that was held already is written only if it may be from an unfinished refresh of an earlier owner,
        which need not have written to `refreshes`.
        """
        if topic in self._answer_formats:
            (header, codec), value = self._answer_formats[topic], self.latest[topic].values.get(key)
            if value and (is_new or (self._took_over_refresh and codec.decode(value)["source"] == "REFRESH")):
                value = header + value[len(header_of(value)) :]
                self.records.append((self.names.topic(REFRESHES), value, key, self.partition))

    def mend(self, topic: str, key: bytes, answer: bytes) -> bool:
        """Returns whether a refresh's answer has changed a last value that is not older than itself."""
        table = self.latest[topic]
        if mended := key in table.values and self.mender.mended(topic, key, table.values[key], answer):
            table.values[key] = table.changed[key] = mended
            self.publish_answer(topic, key, is_new=True)
        return bool(mended)

    def end_refresh(self) -> str:
        """Returns the `detail` of the REFRESHED event."""
        self.mender.forget()
        self._took_over_refresh = False
        return ANSWERS_KEPT if self._answer_formats else ""

    def note_status(self, status: str, sequence: int) -> None:
        if status == START_OF_TEST:
            self.checkpoint.test_sequence = self.checkpoint.test_sequence or sequence
        elif status in (END_OF_TEST, START_OF_HOURS):
            self.end_test()

    def note_refreshed_status(self, status: str, sequence: int, known_sequence: int) -> None:
        """`known_sequence` is that of the system state held before, or 0."""
        if known_sequence < sequence <= self.checkpoint.sequence:  # We missed it.
            self.note_status(START_OF_TEST if status == START_OF_TEST else END_OF_TEST, sequence)
        elif not known_sequence and status == END_OF_TEST:  # Joined during a test whose end is still to come.
            self.checkpoint.test_sequence = max(self.checkpoint.sequence, 1)
        ahead = sequence > self.checkpoint.sequence and status == START_OF_TEST
        self.refresh_test_sequence = self.checkpoint.test_sequence or (sequence if ahead else 0)

    def end_test(self) -> None:
        self.checkpoint.test_sequence = 0
        for table in self.latest.values():
            table.in_test.clear()


def _looked_up_topics(names: Names) -> set[str]:
    fields = [item for message in names.feed.messages for item in message.fields]
    fields += [item for message in names.feed.messages if message.second for item in message.second.fields]
    fields += [item for group in fields if isinstance(group.type, Group) for item in group.type.fields]
    return {item.type.topic for item in fields if isinstance(item.type, Lookup)}
