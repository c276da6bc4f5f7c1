"""What Kafka has from before an archive's end, and the archive lacks.

That can only be so if the archive was not written from these topics, as when `decode` was given only some days.
"""

from typing import TYPE_CHECKING

from bridge.client.reading.catalog import Catalog
from bridge.client.reading.raw import AFTER_ALL, ChannelSlice, position_of, session_start
from bridge.client.reading.selection import Channel
from bridge.records.schemas import FEED_EVENTS

if TYPE_CHECKING:
    from bridge.client.archive.index import FeedIndex


def unarchived(catalog: Catalog, index: "FeedIndex", channels: list[Channel]) -> list[tuple[Channel, int]]:
    """Each session of which Kafka has a feed event that the archive lacks, by the place after which it lacks it."""
    ends = {
        channel.number: index.head.end_place(channel.number)
        for channel in channels
        if channel.number in index.head.ends
    }
    spans = catalog.spans((Channel(index.feed, number), FEED_EVENTS) for number in ends)
    found = set()
    with catalog.log_reader() as log:
        for batch in log.read({catalog.partition(*target): span for target, span in spans.items()}):
            for part in (
                part for part in catalog.slices(batch) if isinstance(part, ChannelSlice) and part.channel in ends
            ):
                for raw in (raw for raw in part.records if raw.place <= ends[part.channel]):
                    if raw.place > (
                        archived := index.end_of_day(position_of(raw.place).trading_date, part.channel) | AFTER_ALL
                    ):
                        found.add((Channel(index.feed, part.channel), max(archived, session_start(raw.place))))
    return sorted(found)
