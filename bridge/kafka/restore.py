"""Reading back what a channel has committed: its checkpoint, last values and test definitions."""

from collections.abc import Callable, Collection, Iterable, Iterator

from confluent_kafka import Message

from bridge.errors import BridgeError
from bridge.kafka.cluster import Cluster
from bridge.kafka.reading import LogReader, Partition
from bridge.records.checkpoint import Checkpoint
from bridge.records.framing import Codec, Decoder, header_of
from bridge.records.names import Names
from bridge.records.schemas import CHECKPOINTS, FEED_EVENTS, LATEST, TEST_SESSION, full_name, topics_of
from bridge.records.state import ChannelState

_TAIL = 256  # A partition's last so many offsets nearly always hold its last checkpoint.


def read_channels(
    log: LogReader, partitions: Collection[Partition], channels: Iterable[int]
) -> Iterator[list[Message]]:
    """These channels' records, in batches. Channels may share a partition, so each key ends in its channel."""
    numbers = {b"%d" % channel for channel in channels}
    for batch in log.read(log.spans(partitions)):
        yield [message for message in batch if (message.key() or b"").rpartition(b"@")[2] in numbers]


def last_checkpoints(log: LogReader, decoder: Decoder, names: Names, channels: list[int]) -> dict[int, Checkpoint]:
    """The last committed checkpoint of each channel that has one."""
    whole = log.spans([(names.topic(CHECKPOINTS), channel - 1) for channel in channels])
    values: dict[int, bytes | None] = {}
    for spans in ({partition: span[-_TAIL:] for partition, span in whole.items()}, whole):
        for batch in log.read({partition: span for partition, span in spans.items() if partition[1] + 1 not in values}):
            for message in batch:
                channel = (message.partition() or 0) + 1
                if message.key() == str(channel).encode():
                    values[channel] = message.value()
    return {channel: Checkpoint.from_record(decoder.decode(value)) for channel, value in values.items() if value}


def starting_checkpoint(cluster: Cluster, log: LogReader, names: Names, channel: int) -> Checkpoint:
    """Where to resume. Call it only after fencing."""
    if checkpoint := last_checkpoints(log, cluster.decoder, names, [channel]).get(channel):
        checkpoint.require_known_format()
        return checkpoint
    # Every session writes a feed event, and its system state outlives the events' retention.
    partitions = [(names.topic(name), names.partition(channel)) for name in (FEED_EVENTS, "system-state" + LATEST)]
    if not any(read_channels(log, partitions, [channel])):
        return Checkpoint(channel)
    if cluster.kafka.missing_checkpoint == "republish":
        return Checkpoint(channel, clearing=True)
    raise BridgeError(
        f"{names.topic(CHECKPOINTS)} has no checkpoint for channel {channel}, but the channel's records are in Kafka, "
        "so starting would publish them again: use a new topics.prefix, or set kafka.missing_checkpoint to republish"
    )


def load_last_values(log: LogReader, decoder: Decoder, state: ChannelState, check: Callable[[], None]) -> None:
    """Fill `state` from the `.latest` topics. `check` is called between batches, and may raise to give up."""
    names = state.names
    tables = {
        names.topic(name + LATEST): (name, table.values, state.header(name)) for name, table in state.latest.items()
    }
    upgrade = _Upgrader(decoder, state)
    for batch in read_channels(log, [(topic, state.partition) for topic in tables], [state.checkpoint.channel]):
        check()
        for message in batch:
            name, values, header = tables[message.topic() or ""]
            key, value = message.key() or b"", message.value()
            if value is None:
                values.pop(key, None)
            else:
                values[key] = value if value.startswith(header) else upgrade(name, value)
    if state.checkpoint.test_sequence:
        _load_test_definitions(log, decoder, state, upgrade)


def _load_test_definitions(log: LogReader, decoder: Decoder, state: ChannelState, upgrade: "_Upgrader") -> None:
    checkpoint, specs = state.checkpoint, topics_of(state.feed)
    topic_of = {full_name(specs[name].schemas[0]): name for name in state.definitions}
    for batch in read_channels(log, [(state.names.topic(TEST_SESSION), state.partition)], [checkpoint.channel]):
        for message in batch:
            key, value = message.key(), message.value()
            if key and value and (name := topic_of.get(decoder.codec(header_of(value)).name)):
                record = decoder.decode(value)
                is_this_session = (record["trading_date"], record["session"]) == checkpoint.position[:2]
                if is_this_session and record["sequence"] > checkpoint.test_sequence:
                    state.latest[name].in_test[key] = upgrade(name, value)


class _Upgrader:
    """Gives a stored value the header and schema that this release writes, since look-ups read its bytes."""

    def __init__(self, decoder: Decoder, state: ChannelState) -> None:
        self._decoder, self._state = decoder, state
        self._codecs = {name: Codec(topics_of(state.feed)[name].schemas[0]) for name in state.latest}
        self._same: dict[tuple[str, bytes], bool] = {}

    def __call__(self, name: str, value: bytes) -> bytes:
        header, codec = header_of(value), self._codecs[name]
        if (name, header) not in self._same:
            self._same[name, header] = self._decoder.codec(header).schema == codec.schema
        if self._same[name, header]:
            return self._state.header(name) + value[len(header) :]
        return codec.encode(self._state.header(name), self._decoder.decode(value))
