"""Which partition holds a channel's records.

Readers work it out from a topic's number of partitions. If more partitions move a channel, its history, its last
values and every reader's offsets stay behind where nobody looks. So a channel that has records never moves.

Its checkpoint records the partition, in the header `partition`. Release 0.1.0 writes no such header, so after its
checkpoint the channel's records are looked for instead.
"""

from datetime import date

from bridge.errors import BridgeError
from bridge.kafka.reading import LogReader
from bridge.records.checkpoint import Checkpoint
from bridge.records.framing import Decoder
from bridge.records.names import Names
from bridge.records.schemas import FEED_EVENTS, LATEST

# Every session writes a feed event, and its system state outlives the events' retention.
_TRACES = ("system-state" + LATEST, FEED_EVENTS)


class MovedError(BridgeError):
    def __init__(self, names: Names, channel: int, partition: int, partitions: int) -> None:
        super().__init__(
            f"{names.prefix}.{names.feed.name} channel {channel} has its records in partition {partition}, but with "
            f"{partitions} partitions readers look for them in partition {(channel - 1) % partitions}. A channel "
            "cannot move: run the bridge and its readers under a new topics.prefix"
        )


def require_same_partition(log: LogReader, decoder: Decoder, names: Names, checkpoint: Checkpoint) -> None:
    """Raise if the channel's records are not in the partition that `names` gives it."""
    partition = checkpoint.partition
    if partition is None and checkpoint.session:  # An earlier release wrote the checkpoint.
        partition = find_partition(log, decoder, names, checkpoint)
    if checkpoint.session and partition is not None and partition != names.partition(checkpoint.channel):
        raise MovedError(names, checkpoint.channel, partition, names.partitions)


def find_partition(log: LogReader, decoder: Decoder, names: Names, checkpoint: Checkpoint) -> int | None:
    """The partition that has the channel's newest session, or None if no partition has a trace of the channel."""
    channel, own = checkpoint.channel, names.partition(checkpoint.channel)
    others = {(channel - 1) % count for count in range(1, names.partitions)} - {own}
    newest: dict[int, tuple[date, int]] = {}
    for numbers, topics in (({own}, _TRACES[:1]), ({own}, _TRACES[1:]), (others, _TRACES)):
        partitions = [(names.topic(name), number) for name in topics for number in numbers]
        for batch in log.read(log.spans(partitions)):
            for message in batch:
                if message.key() == b"%d" % channel and (value := message.value()):
                    record, number = decoder.decode(value), message.partition() or 0
                    session = record["trading_date"], record["session"]
                    newest[number] = max(session, newest.get(number, session))
        if own in newest and newest[own] >= checkpoint.position[:2]:
            return own
    return max(newest, key=lambda number: (newest[number], number == own), default=None)
