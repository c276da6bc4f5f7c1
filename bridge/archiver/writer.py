"""A feed's records on their way into an archive: gathered as columns, and committed on another thread."""

from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager

import pyarrow

from bridge.archiver.commits import Committer
from bridge.client.archive import rows
from bridge.client.archive.index import Archive
from bridge.client.archive.layout import Head, folders_of
from bridge.client.history.columns import Columns
from bridge.client.reading.decoding import ValueDecoder
from bridge.errors import BridgeError
from bridge.records.schemas import full_name
from bridge.threads import on_a_thread

COMMIT_ROWS = 1_000_000  # They take about 150 MB, and as many again may be on their way to the archive.
_CONVERTED_ROWS = 16_384


class _Gathered:
    def __init__(self, columns: Columns, schema: pyarrow.Schema) -> None:
        self._columns, self._schema = columns, schema
        self._tables: list[pyarrow.Table] = []
        self._values: list[bytes] = []
        self._keys: list[bytes] = []
        self._offsets: list[int | None] = []

    def add(self, values: Sequence[bytes], keys: Sequence[bytes], offsets: Sequence[int | None]) -> None:
        self._values += values
        self._keys += keys
        self._offsets += offsets
        if len(self._values) >= _CONVERTED_ROWS:
            self._convert()

    def table(self) -> pyarrow.Table:
        self._convert()
        return pyarrow.concat_tables(self._tables)

    def _convert(self) -> None:
        try:
            keys = pyarrow.array(self._keys, "binary").cast("string")
        except pyarrow.ArrowInvalid:
            raise BridgeError("a record's key is not UTF-8 text: who else writes to the topics?") from None
        columns = [*self._columns.table(self._values).columns, keys, pyarrow.array(self._offsets, "int64")]
        self._tables.append(pyarrow.Table.from_arrays(columns, schema=self._schema))
        self._values, self._keys, self._offsets = [], [], []


class FeedWriter(AbstractContextManager["FeedWriter"]):
    """Each channel's records must be added in order, and a commit must find all of its topics level."""

    def __init__(self, archive: Archive, feed: str, decoder: ValueDecoder) -> None:
        self._feed, self._decoder, self._folders = feed, decoder, folders_of(feed)
        self._by_schema = {(one.topic, full_name(one.schema)): one.name for one in self._folders.values()}
        self._committer = Committer(archive, feed)
        self._gathered: dict[str, _Gathered] = {}
        self._in_flight: Future[None] | None = None
        self.rows = 0  # Added since the last commit.
        self.committed_rows = 0

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """After an error or Ctrl-C a commit is not waited for, so the lease is kept until it ends."""
        if self._in_flight:
            self._in_flight.add_done_callback(lambda _: self._committer.close())
        else:
            self._committer.close()

    @property
    def head(self) -> Head:
        return self._committer.head

    @property
    def is_full(self) -> bool:
        return self.rows >= COMMIT_ROWS

    def add(self, topic: str, values: Sequence[bytes], keys: Sequence[bytes], offsets: Sequence[int | None]) -> None:
        """`topic` is a short name."""
        self.rows += len(values)
        if topic in self._folders:
            self._gathering(topic).add(values, keys, offsets)
            return
        numbers = defaultdict(list)
        for number, value in enumerate(values):
            numbers[self._decoder.for_value(value).name].append(number)
        for schema, its in numbers.items():
            if (topic, schema) not in self._by_schema:
                raise BridgeError(f"this release cannot archive a {schema} record: use the release that wrote it")
            gathered = self._gathering(self._by_schema[topic, schema])
            gathered.add([values[n] for n in its], [keys[n] for n in its], [offsets[n] for n in its])

    def start_commit(self, **changes: object) -> None:
        """It first waits for the one before. `changes` are to the head."""
        tables, count = {folder: gathered.table() for folder, gathered in self._gathered.items()}, self.rows
        self._gathered, self.rows = {}, 0
        self.finish_commit()

        def commit() -> None:
            self._committer.commit(tables, changes)
            self.committed_rows += count
            tables.clear()

        self._in_flight = on_a_thread(commit)

    def finish_commit(self, *, waits: bool = True) -> None:
        """Raise what the last commit raised."""
        if self._in_flight and (waits or self._in_flight.done()):
            self._in_flight.result()
            self._in_flight = None

    def _gathering(self, folder: str) -> _Gathered:
        if folder not in self._gathered:
            columns = Columns(self._decoder, self._folders[folder].schema)
            self._gathered[folder] = _Gathered(columns, rows.stored_schema(self._feed, folder))
        return self._gathered[folder]
