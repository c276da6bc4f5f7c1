"""Adding rows to an archive, so that each is there once whenever the writer is killed.

1. The names of the commit's files are noted as its intent.
2. Each file is written as a draft, and moved to its name.
3. The files are added to their days' lists.
4. The head is replaced. That is the commit.

The next writer deletes the files of an intent that the head has not reached, and then writes their rows again.
"""

from collections import defaultdict
from collections.abc import Mapping
from datetime import date

import pyarrow
import pyarrow.compute as compute
import pyarrow.parquet
from pydantic import BaseModel

from bridge.archiver.lease import take_lease
from bridge.client.archive import layout, rows
from bridge.client.archive.index import Archive
from bridge.client.archive.layout import OFFSET, ChannelEnd, DataFile, Day, DayList, Folder, Head, Label, RowGroup
from bridge.client.archive.store import Store
from bridge.client.reading.cursors import MARK, Bookmark
from bridge.client.reading.raw import rank_of
from bridge.errors import BridgeError, InputError
from bridge.feeds.common import SYSTEM_TIME
from bridge.records.schemas import FEED_EVENTS, REFRESHES

GROUP_ROWS = 32_768  # The least that a query can read of a busy channel.
_RISING = ("sequence", "event_time_ns", "receive_time_ns", OFFSET, "trade_id", "event_id")


class _Intent(BaseModel):
    commit: int
    names: list[str]


def archive_for(place: str, prefix: str) -> Archive:
    """The archive at the place, which is made if there is none."""
    store = Store(place)
    if store.folder and store.folder.exists() and not store.folder.is_dir():
        raise InputError(f"{store} is a file, and an archive is a folder")
    if store.read(layout.LABEL) is None:
        layout.save(store, layout.LABEL, Label(format_version=layout.FORMAT_VERSION, prefix=prefix))
    archive = Archive(store)
    archive.require_prefix(prefix)
    return archive


class Committer:
    """It holds the feed's lease until it is closed. After a failure it must not be used again."""

    def __init__(self, archive: Archive, feed: str) -> None:
        self._archive, self._store, self._feed = archive, archive.store, feed
        self._lease = take_lease(archive.store, feed)
        try:
            self.head = self._recover()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._lease.release()

    def commit(self, tables: Mapping[str, pyarrow.Table], changes: Mapping[str, object]) -> None:
        """`tables` are by folder, each with a channel's rows in order. `changes` are to the head's own fields."""
        index = self._archive.index(self._feed)
        if index.head.commit != self.head.commit:
            raise BridgeError(f"another writer has committed {self._feed} to the archive {self._store}")
        head = index.head.model_copy(update={**changes, "commit": index.head.commit + 1}, deep=True)
        groups = _row_groups(tables)
        names = {(day, folder): layout.data_name(self._feed, day, folder, head.commit) for day, folder in groups}
        self._save("intent", _Intent(commit=head.commit, names=list(names.values())))
        added: defaultdict[date, list[DataFile]] = defaultdict(list)
        for (day, name), parts in groups.items():
            self._write(names[day, name], parts)
            noted = [_note(head, self._feed, day, index.folders[name], part) for part in parts]
            added[day].append(DataFile(folder=name, commit=head.commit, groups=noted))
        for day, files in added.items():
            self._save(day, DayList(files=[*index.files(day), *files]))
            head.days[day].files += len(files)
        self._save("head", head)
        self.head = head

    def _recover(self) -> Head:
        store, feed = self._store, self._feed
        if (head := layout.load(store, layout.index_name(feed, "head"), Head)) is None:
            if store.names_in(f"feed={feed}"):
                raise BridgeError(f"the archive {store} has files of {feed}, but has lost their index: restore it")
            self._save("head", head := Head())
        intent = layout.load(store, layout.index_name(feed, "intent"), _Intent)
        for name in intent.names if intent and intent.commit > head.commit else ():
            store.delete(name)
        return head

    def _save(self, what: str | date, model: BaseModel) -> None:
        self._lease.confirm()
        layout.save(self._store, layout.index_name(self._feed, what), model)

    def _write(self, name: str, parts: list[pyarrow.Table]) -> None:
        schema = parts[0].schema.with_metadata({"miax_bridge_archive_format": str(layout.FORMAT_VERSION)})
        rising = [column for column in schema.names if column in _RISING]
        options = {
            "compression": "zstd",
            "use_dictionary": [column for column in schema.names if column not in rising],
            "column_encoding": dict.fromkeys(rising, "DELTA_BINARY_PACKED"),
            "write_page_checksum": True,
        }
        with self._store.creating(name, f"{layout.INDEX}/{self._feed}/data.draft") as file:
            with pyarrow.parquet.ParquetWriter(file, schema, **options) as writer:
                for part in parts:
                    writer.write_table(part)
            self._lease.confirm()


def _row_groups(tables: Mapping[str, pyarrow.Table]) -> dict[tuple[date, str], list[pyarrow.Table]]:
    """By day and folder. The feed events come first, so that nobody sees what follows a loss before the loss."""
    groups: defaultdict[tuple[date, str], list[pyarrow.Table]] = defaultdict(list)
    for folder in sorted(tables, key=lambda name: name != FEED_EVENTS):
        for session in rows.by_session(tables[folder]):
            parts = (session.slice(start, GROUP_ROWS) for start in range(0, len(session), GROUP_ROWS))
            groups[session["trading_date"][0].as_py(), folder] += parts
    return dict(groups)


def _note(head: Head, feed: str, day: date, folder: Folder, part: pyarrow.Table) -> RowGroup:
    """Describe a row group, and bring the head up to date with it."""
    least, greatest = _extremes(part, rows.sequence_column(folder))
    first_ns, last_ns = _extremes(part, "event_time_ns")
    channel, session = part["channel"][0].as_py(), part["session"][0].as_py()
    group = RowGroup(channel, session, least or 0, greatest or 0, len(part), first_ns, last_ns)
    place, offset = group.session_place(day), _extremes(part, OFFSET)[1]
    if folder.topic != REFRESHES:
        place += 4 * group.greatest_sequence + rank_of(feed, folder.topic)
    end, its_day = head.ends.setdefault(channel, ChannelEnd()), head.days.setdefault(day, Day())
    after = Bookmark(0 if offset is None else offset + 1, place), end.after.get(folder.topic, MARK)
    end.after[folder.topic] = max(after, key=lambda one: (one.place, one.offset))
    end.time_ns = max(end.time_ns, last_ns or 0)
    if folder.topic == SYSTEM_TIME.name and first_ns is not None and last_ns is not None:
        its_day.ticking_channels.add(channel)
        its_day.first_tick_ns = min(its_day.first_tick_ns or first_ns, first_ns)
        its_day.last_tick_ns = max(its_day.last_tick_ns, last_ns)
    return group


def _extremes(table: pyarrow.Table, column: str) -> tuple[int | None, int | None]:
    if column not in table.column_names:
        return None, None
    found = compute.min_max(table[column])
    return found["min"].as_py(), found["max"].as_py()
