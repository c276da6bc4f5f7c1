"""Where the archiver goes on in Kafka, and what it must declare that Kafka can no longer give it."""

from dataclasses import dataclass, field, replace

from bridge.client.archive.index import FeedIndex
from bridge.client.archive.legs import Leg
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import Bookmark, Cursor
from bridge.client.reading.raw import AFTER_ALL, BEGINNING, position_of, position_text
from bridge.client.reading.seeking import Plan
from bridge.client.reading.selection import Channel, Selection
from bridge.client.reading.unarchived import unarchived
from bridge.errors import InputError, RetentionError

REMEDY = "To go on with the loss declared in the archive, run `archive` once with --declare-loss"


@dataclass
class Resumption:
    """`whole_from` and `topic_ids` are for the archive's head."""

    topic_ids: dict[str, str]
    whole_from: dict[int, int]
    cursors: dict[Channel, Cursor] = field(default_factory=dict)
    losses: set[tuple[Channel, int]] = field(default_factory=set)  # The rest of each place's session may be missing.


def resume(catalog: Catalog, selection: Selection, index: FeedIndex, *, may_lose: bool) -> Resumption:
    """A first run takes what Kafka has. A later one that finds a hole raises `RetentionError`, unless it `may_lose`."""
    head, channels = index.head, selection.channels()
    found = Resumption(catalog.topic_ids(index.feed), dict(head.whole_from))
    plan = Plan(catalog, replace(selection, start="earliest", end="now"), channels, {})
    is_same_log = head.is_from(found.topic_ids)
    if head.topic_ids is not None and head.ends and not is_same_log and not may_lose:
        raise RetentionError(
            f"the topics of {catalog.prefix}.{index.feed} have been made again since the archive was last written, so "
            f"it may lack the end of the earlier ones. {REMEDY}"
        )
    if head.topic_ids is None and (passed_over := unarchived(catalog, index, channels)):
        if not may_lose:
            raise InputError(
                f"the archive has later days of {index.feed} channel {passed_over[0][0].number}, but lacks what Kafka "
                f"has after {position_text(passed_over[0][1])}. Archive Kafka into a new place first, and decode older "
                f"captures into that. {REMEDY}"
            )
        found.losses.update(passed_over)
    for channel in channels:
        end, earliest = head.end_place(channel.number), plan.cursors[channel]
        if is_same_log:
            found.cursors[channel] = dict(head.cursors[channel.number])
        else:
            found.cursors[channel] = {name: Bookmark(0, end) for name in earliest}
            if end != BEGINNING and channel in plan.checkpoints and not _has_ended(catalog, selection, index, channel):
                found.losses.add((channel, end))
    behind = [(c, name) for c, name in plan.cut_topics if found.cursors[c][name].offset < plan.spans[c, name].start]
    if behind and is_same_log and not may_lose:
        topic, partition = catalog.partition(*behind[0])
        raise RetentionError(
            f"retention has deleted records of {topic} partition {partition} that the archive lacks. {REMEDY}"
        )
    for (channel, _), place in plan.deleted_before(behind).items():
        if place > (end := head.end_place(channel.number)):
            found.whole_from[channel.number] = max(place, found.whole_from.get(channel.number, 0))
            found.losses |= {(channel, end)} if end != BEGINNING else set()
    for channel, cursor in found.cursors.items():
        for name, start in plan.cursors[channel].items():
            cursor[name] = cursor[name]._replace(offset=max(cursor[name].offset, start.offset))
    return found


def _has_ended(catalog: Catalog, selection: Selection, index: FeedIndex, channel: Channel) -> bool:
    """Whether the last that the archive has of the channel is the end of a session."""
    end = index.head.end_place(channel.number)
    leg = Leg(catalog, index, selection, channel, end - AFTER_ALL, end)
    events = leg.feed_events(position_of(end).trading_date)
    return bool(events) and catalog.decoder.decode(events[-1].value)["kind"] == "SESSION_ENDED"
