"""Reading back what a channel has committed: its checkpoint, last values and test definitions."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress

import orjson
from confluent_kafka import Message

from bridge.errors import BridgeError
from bridge.kafka.cluster import Cluster
from bridge.kafka.layout import MovedError, find_partition, require_same_partition
from bridge.kafka.reading import LogReader, Partition
from bridge.records.checkpoint import Additions, Checkpoint
from bridge.records.framing import Codec, Decoder, header_of
from bridge.records.names import Names
from bridge.records.schemas import CHECKPOINTS, LATEST, TEST_SESSION, full_name, topics_of
from bridge.records.state import ChannelState

_TAIL = 256  # A partition's last so many offsets nearly always hold its last checkpoint.
_PARTITION, _COUNTS, _SET_ASIDE, _STOPPED = "partition", "last-value-counts", "set-aside", "stopped"
_GIVES_WAY, _ADDITIONS = "gives-way", "additions"


def read_channels(
    log: LogReader, partitions: Collection[Partition], channels: Iterable[int]
) -> Iterator[list[Message]]:
    """These channels' records, in batches. Channels may share a partition, so each key ends in its channel."""
    numbers = {b"%d" % channel for channel in channels}
    for batch in log.read(log.spans(partitions)):
        yield [message for message in batch if (message.key() or b"").rpartition(b"@")[2] in numbers]


def last_checkpoints(
    log: LogReader, decoder: Decoder, names: Names, channels: list[int], *, waits: bool = True
) -> dict[int, Checkpoint]:
    """The last committed checkpoint of each channel that has one. If it `waits`, open transactions must end first."""
    messages = last_checkpoint_messages(log, names, channels, waits=waits)
    return {channel: checkpoint_in(message, decoder) for channel, message in messages.items()}


def last_checkpoint_messages(
    log: LogReader, names: Names, channels: list[int], *, waits: bool = True
) -> dict[int, Message]:
    whole = log.spans([(names.topic(CHECKPOINTS), channel - 1) for channel in channels], committed=not waits)
    last: dict[int, Message] = {}
    for spans in ({partition: span[-_TAIL:] for partition, span in whole.items()}, whole):
        for batch in log.read({partition: span for partition, span in spans.items() if partition[1] + 1 not in last}):
            for message in batch:
                channel = (message.partition() or 0) + 1
                if message.key() == str(channel).encode():
                    last[channel] = message
    return {channel: message for channel, message in last.items() if message.value()}


def checkpoint_headers(state: ChannelState) -> dict[str, bytes]:
    """What a checkpoint of this state says about the topics and, when any is in doubt, about the sources."""
    counts = {name: len(table.values) for name, table in state.latest.items()}
    headers = {_PARTITION: b"%d" % state.partition, _COUNTS: orjson.dumps(counts), _GIVES_WAY: b"true"}
    if state.checkpoint.additions:
        headers[_ADDITIONS] = orjson.dumps(state.checkpoint.additions._asdict())
    if state.checkpoint.set_aside:
        headers[_SET_ASIDE] = orjson.dumps(state.checkpoint.set_aside)
    if state.checkpoint.is_stopped:
        headers[_STOPPED] = b"true"
    return headers


def checkpoint_in(message: Message, decoder: Decoder) -> Checkpoint:
    checkpoint = Checkpoint.from_record(decoder.decode(message.value() or b""))
    headers = dict(message.headers() or ())
    with suppress(KeyError, ValueError):  # Without them, the topics themselves are examined.
        checkpoint.partition = int(headers[_PARTITION] or b"")
        checkpoint.last_value_counts = orjson.loads(headers[_COUNTS] or b"")
        checkpoint.set_aside = orjson.loads(headers.get(_SET_ASIDE) or b"{}")
    checkpoint.is_stopped, checkpoint.is_of_older_release = _STOPPED in headers, _GIVES_WAY not in headers
    return checkpoint


def additions_in(message: Message) -> Additions | None:
    """Those that a checkpoint's record tells of, if it does."""
    try:
        told = orjson.loads(dict(message.headers() or ())[_ADDITIONS] or b"")
        return Additions(int(told["after_time_ns"]), {name: int(last) for name, last in told["last_sequences"].items()})
    except (LookupError, ValueError, TypeError, AttributeError):
        return None


def starting_checkpoint(cluster: Cluster, log: LogReader, names: Names, channel: int) -> Checkpoint:
    """Where to resume. Call it only after fencing."""
    if checkpoint := last_checkpoints(log, cluster.decoder, names, [channel]).get(channel):
        checkpoint.require_known_format()
        require_same_partition(log, cluster.decoder, names, checkpoint)
        return checkpoint
    if (partition := find_partition(log, cluster.decoder, names, Checkpoint(channel))) is None:
        return Checkpoint(channel)
    if partition != names.partition(channel):
        raise MovedError(names, channel, partition, names.partitions)
    if cluster.kafka.missing_checkpoint == "republish":
        return Checkpoint(channel, clearing=True)
    raise BridgeError(
        f"{names.topic(CHECKPOINTS)} has no checkpoint for channel {channel}, but the channel's records are in Kafka, "
        "so starting would publish them again: use a new topics.prefix, or set kafka.missing_checkpoint to republish"
    )


def load_last_values(
    log: LogReader, decoder: Decoder, state: ChannelState, check: Callable[[], None]
) -> dict[str, int]:
    """Fill `state` from the `.latest` topics. `check` is called between batches, and may raise to give up.

    Returns how many keys of each table end in a tombstone.
    """
    names = state.names
    tables = {
        names.topic(name + LATEST): (name, table.values, state.header(name)) for name, table in state.latest.items()
    }
    upgrade = Upgrader(decoder, state)
    deleted: dict[str, set[bytes]] = {name: set() for name in state.latest}
    for batch in read_channels(log, [(topic, state.partition) for topic in tables], [state.checkpoint.channel]):
        check()
        for message in batch:
            name, values, header = tables[message.topic() or ""]
            key, value = message.key() or b"", message.value()
            if value is None:
                values.pop(key, None)
                deleted[name].add(key)
            else:
                values[key] = value if value.startswith(header) else upgrade(name, value)
    if state.checkpoint.test_sequence:
        _load_test_definitions(log, decoder, state, upgrade)
    return {name: len(keys.difference(state.latest[name].values)) for name, keys in deleted.items()}


def _load_test_definitions(log: LogReader, decoder: Decoder, state: ChannelState, upgrade: "Upgrader") -> None:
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


class Upgrader:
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
