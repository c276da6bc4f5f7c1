"""The archive's format: where its files lie, and what its index says of them.

    feed=options-ais/topic=series/date=2027-01-14/part-00000042.parquet
    _index/archive.json                    the format's version, and the prefix
    _index/options-ais/head.json           the feed's last commit
    _index/options-ais/2027-01-14.json     the day's files, and what each row group holds

A commit adds files, adds them to their days' lists, and last replaces the head. So a list may name more files than
the head counts, and those are not read.
"""

from datetime import date
from functools import cache
from typing import NamedTuple, TypeVar

from pydantic import BaseModel, ValidationError

from bridge.client.archive.store import Store
from bridge.client.reading.cursors import Bookmark, Cursor
from bridge.client.reading.raw import AFTER_ALL, BEGINNING, MESSAGE, place_of
from bridge.errors import BridgeError
from bridge.feeds import FEEDS
from bridge.records.own import Schema
from bridge.records.schemas import REFRESHES, full_name, refresh_schemas, topics_of

FORMAT_VERSION = 1
INDEX = "_index"  # Hive's readers pass over a name that starts with an underscore.
LABEL = f"{INDEX}/archive.json"
KEY, OFFSET = "kafka_key", "kafka_offset"  # The columns that follow a record's own.

_M = TypeVar("_M", bound=BaseModel)


class Label(BaseModel):
    format_version: int
    prefix: str = ""


class RowGroup(NamedTuple):
    """It holds one session of one channel. The times are the least and the greatest event time, if there is any."""

    channel: int
    session: int
    least_sequence: int
    greatest_sequence: int
    rows: int
    first_time_ns: int | None
    last_time_ns: int | None

    def session_place(self, day: date) -> int:
        return place_of((day, self.session, 0), MESSAGE)


class DataFile(BaseModel):
    folder: str
    commit: int
    groups: list[RowGroup]


class DayList(BaseModel):
    files: list[DataFile] = []


class Day(BaseModel):
    files: int = 0
    ticking_channels: set[int] = set()  # Those that have a System Time. The first and the last of any follow.
    first_tick_ns: int = 0
    last_tick_ns: int = 0


class ChannelEnd(BaseModel):
    after: dict[str, Bookmark] = {}  # Each topic's last record. For `refreshes`, the place is its session's start.
    time_ns: int = 0  # The greatest event time.


class Head(BaseModel):
    commit: int = 0
    days: dict[date, Day] = {}
    ends: dict[int, ChannelEnd] = {}
    # The rest is known only of what came from Kafka.
    topic_ids: dict[str, str] | None = None
    cursors: dict[int, Cursor] = {}  # Where to go on in those topics.
    whole_from: dict[int, int] = {}  # Before these places, retention had already deleted some of the channel.

    def end_place(self, channel: int) -> int:
        """The place of the channel's last position."""
        after = self.ends[channel].after.values() if channel in self.ends else ()
        return max((bookmark.place for bookmark in after), default=BEGINNING) | AFTER_ALL

    def is_from(self, topic_ids: dict[str, str]) -> bool:
        """Whether its cursors are for these very topics, and not for earlier ones of the same names."""
        return self.topic_ids is not None and all(topic_ids.get(name) == one for name, one in self.topic_ids.items())


class Folder(NamedTuple):
    """The value of `topic=`. A topic with several schemas has a folder for each, such as `refreshes.quotes`."""

    name: str
    topic: str
    schema: Schema


@cache
def folders_of(feed: str) -> dict[str, Folder]:
    events = [spec for spec in topics_of(FEEDS[feed]).values() if not spec.compacted]
    folders = [Folder(spec.name, spec.name, spec.schemas[0]) for spec in events if len(spec.schemas) == 1]
    own_topics = {full_name(folder.schema): folder.name for folder in folders}
    shared = {spec.name: spec.schemas for spec in events if len(spec.schemas) > 1}
    for topic, schemas in (shared | {REFRESHES: tuple(refresh_schemas(FEEDS[feed]).values())}).items():
        folders += [Folder(f"{topic}.{own_topics[full_name(schema)]}", topic, schema) for schema in schemas]
    return {folder.name: folder for folder in folders}


def data_name(feed: str, day: date, folder: str, commit: int) -> str:
    """The key is `date`, since pyarrow refuses a key that has a column's name and, as it guesses, another type."""
    return f"feed={feed}/topic={folder}/date={day}/part-{commit:08}.parquet"


def index_name(feed: str, what: str | date) -> str:
    return f"{INDEX}/{feed}/{what}.json"


def load(store: Store, name: str, model: type[_M]) -> _M | None:
    """None if there is no such file."""
    try:
        return None if (data := store.read(name)) is None else model.model_validate_json(data)
    except ValidationError as error:
        raise BridgeError(f"{name} in the archive {store} is damaged: {error.errors()[0]['msg']}") from None


def save(store: Store, name: str, model: BaseModel) -> None:
    store.write(name, model.model_dump_json().encode())
