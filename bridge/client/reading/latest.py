"""Reading the `.latest` topics to their ends."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain

from bridge.client.last_values import LastValues
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.raw import ChannelSlice, RawRecord
from bridge.client.reading.selection import Channel, numbers_by_feed
from bridge.kafka.restore import read_channels
from bridge.records.names import channel_of
from bridge.records.schemas import LATEST


def read_last_values(catalog: Catalog, names: Mapping[str, Sequence[str]], channels: Iterable[Channel]) -> LastValues:
    """`names` gives each feed's topics, without `.latest`. The values are not all of one moment."""
    values = LastValues(catalog.decoder.decode)

    def table(topic: str, number: int) -> dict[bytes, RawRecord]:
        feed, name = catalog.short_names[topic]
        return values.table(Channel(feed, number), name.removesuffix(LATEST))

    with catalog.log_reader() as log:
        for feed, numbers in numbers_by_feed(channels).items():
            partitions = {catalog.partition(Channel(feed, n), name + LATEST) for n in numbers for name in names[feed]}
            for part in chain.from_iterable(map(catalog.slices, read_channels(log, partitions, numbers))):
                if isinstance(part, ChannelSlice):
                    table(part.partition[0], part.channel).update({raw.key: raw for raw in part.records})
                elif key := part.key():  # It is a tombstone.
                    table(part.topic() or "", channel_of(key)).pop(key, None)
    return values
