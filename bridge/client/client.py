"""The one object that a downstream service opens."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import timedelta
from typing import TYPE_CHECKING, Self, Unpack

from bridge.client import history
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.selection import Selection
from bridge.client.snapshot import Snapshot
from bridge.client.stream import Stream
from bridge.client.times import interval_ns
from bridge.client.types import Bound, Prices, Range
from bridge.config import ClusterConfig, load_reader_config, parse_reader_config
from bridge.kafka.cluster import Cluster

if TYPE_CHECKING:
    import pandas
    import pyarrow

    from bridge.client.archive.index import Archive

Place = str | os.PathLike[str]


class Client:
    """The topics under one prefix, their archive, or both. Threads may share it, but not a stream or a snapshot.

    A topic is named as `options-ais.series`, and a feed's name stands for all of its event topics.
    """

    def __init__(
        self,
        bootstrap_servers: str,
        *,
        prefix: str = "miax",
        properties: Mapping[str, str | int | bool] | None = None,
        registry: str | None = None,
        registry_properties: Mapping[str, str | int | bool] | None = None,
        archive: Place | None = None,
    ) -> None:
        """`properties` are librdkafka's. `registry` is the bridge's Schema Registry, and may be left out.

        With an `archive`, a folder or a URL, history is read from there as far as it goes, and then from Kafka.
        """
        settings = {
            "kafka": {"bootstrap_servers": bootstrap_servers, "properties": properties},
            "schema_registry": {"url": registry, "properties": registry_properties} if registry else None,
            "topics": {"prefix": prefix},
        }
        self._catalog = _catalog_of(parse_reader_config(settings), archive)

    @classmethod
    def from_config(cls, config: str | os.PathLike[str] | ClusterConfig, *, archive: Place | None = None) -> Self:
        """Open the cluster, prefix and registry that a configuration names. It need not have feeds."""
        client = cls.__new__(cls)
        settings = config if isinstance(config, ClusterConfig) else load_reader_config(config)
        client._catalog = _catalog_of(settings, archive)
        return client

    @classmethod
    def from_archive(cls, place: Place) -> Self:
        """Open an archive alone, with no Kafka. "now" is then its end, and every stream stops there."""
        client = cls.__new__(cls)
        client._catalog = Catalog(None, _archive_at(place))
        return client

    @property
    def prefix(self) -> str:
        return self._catalog.prefix

    def feeds(self) -> list[str]:
        """The feeds that have topics under the prefix, or records in the archive."""
        return self._catalog.feeds()

    def read(
        self,
        *topics: str,
        channels: Iterable[int] | None = None,
        symbols: Iterable[str | int] | None = None,
        start: Bound = "earliest",
        end: Bound | None = None,
        resume: str | None = None,
        group: str | None = None,
        committed: bool = True,
        interleave: bool = False,
        refreshed: bool | None = None,
        speed: float | None = None,
    ) -> Stream:
        """Records and notices from `start` up to, not including, `end`, in the exchange's order on each channel.

        With no `end` the stream runs on into live data; with one it stops at what is in Kafka now, at the latest.
        `resume` is a stream's or snapshot's token, and replaces `start`. Streams with one `group` share out the
        channels, and go on from where the group stopped. `committed=False` waits neither for commits nor for other
        topics, and drops repeats. `interleave` orders history across channels too, by event time. `refreshed` brings
        the last values that a refresh changed, after its notice; by default only a snapshot's token does so. `speed`
        interleaves, and keeps the records as far apart as they were, or so many times closer. It skips each night.
        """
        chosen = Selection.of(topics, channels, symbols)
        selection = replace(chosen, start=start, end=end, committed=committed, interleave=interleave)
        return Stream(self._catalog, replace(selection, refreshed=refreshed, speed=speed), resume, group)

    def snapshot(
        self,
        *topics: str,
        channels: Iterable[int] | None = None,
        symbols: Iterable[str | int] | None = None,
        at: Bound | None = None,
    ) -> Snapshot:
        """The last values of the topics, as of one position on each channel. `follow` goes on from exactly there.

        `at` is a past time or position. The values are then those of the records before it.
        """
        return Snapshot(self._catalog, Selection.of(topics, channels, symbols), "now" if at is None else at)

    def to_arrow(self, topic: str, **where: Unpack[Range]) -> "pyarrow.Table":
        """One topic as a table, with decimal prices and nanosecond timestamps. Needs the `arrow` extra."""
        history.require()
        from bridge.client.history import export

        return export.table(export.tables(self._catalog, _range_of([topic], **where)))

    def to_pandas(self, topic: str, *, prices: Prices = "exact", **where: Unpack[Range]) -> "pandas.DataFrame":
        """The same in Arrow-backed columns, so that nothing becomes a float unless `prices` is "float"."""
        return history.framing(prices)(self.to_arrow(topic, **where))

    def to_parquet(self, topic: str, path: str | os.PathLike[str], **where: Unpack[Range]) -> int:
        """Write the same to a file, a part at a time, and return the number of rows. A failure changes no file."""
        history.require()
        from bridge.client.history import export

        return export.parquet(export.tables(self._catalog, _range_of([topic], **where)), path)

    def trades(self, feed: str, *, quotes: bool = False, **where: Unpack[Range]) -> "pyarrow.Table":
        """A row for each trade that stands, as last corrected that day, at its original time and place.

        `quotes` adds the bid and offer that were in force just before it. An empty side is null.
        """
        history.require()
        from bridge.client.history.quoting import trades_table
        from bridge.client.history.trades import topics_of_trades

        return trades_table(self._catalog, _range_of(topics_of_trades(feed), **where), with_quotes=quotes)

    def bars(self, feed: str, interval: str | timedelta, **where: Unpack[Range]) -> "pyarrow.Table":
        """Those trades as a row for each instrument and interval, such as "1min", in which it traded."""
        history.require()
        from bridge.client.history.bars import bars_table
        from bridge.client.history.trades import topics_of_trades

        return bars_table(self._catalog, _range_of(topics_of_trades(feed), **where), interval_ns(interval))

    @staticmethod
    def frame(table: "pyarrow.Table", *, prices: Prices = "exact") -> "pandas.DataFrame":
        """A table, such as `trades` or `bars` gives, in the columns that `to_pandas` has."""
        return history.framing(prices)(table)


def _catalog_of(config: ClusterConfig, archive: Place | None) -> Catalog:
    opened = None if archive is None else _archive_at(archive)
    return Catalog(None if opened and config.kafka is None else Cluster.of(config), opened)


def _archive_at(place: Place) -> "Archive":
    history.require()
    from bridge.client.archive.index import Archive
    from bridge.client.archive.store import Store

    return Archive(Store(place))


def _range_of(
    topics: list[str],
    *,
    channels: Iterable[int] | None = None,
    symbols: Iterable[str | int] | None = None,
    start: Bound | None = None,
    end: Bound | None = None,
) -> Selection:
    return replace(
        Selection.of(topics, channels, symbols), start="earliest" if start is None else start, end=end or "now"
    )
