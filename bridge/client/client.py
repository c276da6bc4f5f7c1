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
        """The start of every topic's name, which is the bridge's `topics.prefix`."""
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

        - `symbols` are tickers, underlyings, option roots, OSI symbols or ids. Case and padding do not count.
        - `start` and `end` are "earliest", "now", a time, a `Position` or an `Offset`. With no `end` the stream runs on
          into live data. With one, it stops at what is in Kafka now, at the latest.
        - `resume` is a stream's or snapshot's token, and replaces `start`.
        - Streams with one `group` share out the channels, and go on from where the group stopped. `start` then applies
          only to channels that the group has not read.
        - `committed=False` waits neither for commits nor for other topics, and drops repeats.
        - `interleave` orders history across channels too, by event time.
        - `refreshed` brings the last values that a refresh changed, after its notice. By default only a token that
          descends from a snapshot's does so.
        - `speed` interleaves, and keeps the records as far apart as they were, or so many times closer. It skips each
          night.

        Every stream brings its channels' notices, whatever its topics and symbols. A channel is read up to its last
        checkpoint, so one with no checkpoint has no records yet.

        An unknown symbol gives a `QueryWarning`. A stream with no `end` checks its symbols as it opens, one with an
        `end` checks them as it finishes, and a resumed one does not check them.

        Once a topic has deleted any records, a start before its oldest raises `RetentionError`, unless it is
        "earliest". It does not raise where age alone can have deleted them and the start is within `retention.ms`. A
        login without DescribeConfigs goes by `topics.retention_ms` for that.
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

        `symbols` limits what the snapshot holds and follows.

        `at` is a past time or position. The values are then added up from the session's records before it. If some of
        those have expired and no archive has them, it raises `RetentionError`.
        """
        return Snapshot(self._catalog, Selection.of(topics, channels, symbols), "now" if at is None else at)

    def to_arrow(self, topic: str, **where: Unpack[Range]) -> "pyarrow.Table":
        """One topic as a table, with decimal prices and nanosecond timestamps. Needs the `arrow` extra.

        `where` takes `channels`, `symbols`, `start` and `end`, as `read` does. Prices are `decimal128`, and each
        channel's rows are in order. A declared loss in the range gives a `LossWarning`. `test-session` has several
        schemas, so only `read` can give it.
        """
        history.require()
        from bridge.client.history import export

        return export.table(export.tables(self._catalog, _range_of([topic], **where)))

    def to_pandas(self, topic: str, *, prices: Prices = "exact", **where: Unpack[Range]) -> "pandas.DataFrame":
        """The table of `to_arrow` as a frame of Arrow-backed columns, so that nothing becomes a float.

        Prices are `decimal256`, which leaves room for products and quotients. With `prices="float"`, each is the
        nearest `float64` instead, which `describe`, `cumsum` and `ohlc` need.
        """
        return history.framing(prices)(self.to_arrow(topic, **where))

    def to_parquet(self, topic: str, path: str | os.PathLike[str], **where: Unpack[Range]) -> int:
        """Write the table of `to_arrow` to a file, a part at a time, and return the number of rows.

        A failure changes no file.
        """
        history.require()
        from bridge.client.history import export

        return export.parquet(export.tables(self._catalog, _range_of([topic], **where)), path)

    def trades(self, feed: str, *, quotes: bool = False, **where: Unpack[Range]) -> "pyarrow.Table":
        """A row for each trade that stands, as last corrected that day, at its original time and place.

        The rows are in order of time, and have the columns of the topic `trades`. `where` is as for `to_arrow`. The
        rest of the last day is read too, for its corrections, and one day's trades are held in memory at a time.

        `quotes` adds `bid_price`, `bid_size`, `offer_price`, `offer_size` and `quote_time_ns`. They are from the last
        quote before the trade on its channel, which may be from before `start`. An empty or unknown side is null.
        """
        history.require()
        from bridge.client.history.quoting import trades_table
        from bridge.client.history.trades import topics_of_trades

        return trades_table(self._catalog, _range_of(topics_of_trades(feed), **where), with_quotes=quotes)

    def bars(self, feed: str, interval: str | timedelta, **where: Unpack[Range]) -> "pyarrow.Table":
        """The trades that stand, as a row for each instrument and interval in which it traded.

        `interval` is a `timedelta` or text such as "100ms", "30s", "5min", "1h" or "1d". It is at most a day, and is
        counted from midnight in New York. `where` is as for `to_arrow`.

        The columns are the instrument's id, its symbol, `start_time_ns`, `open`, `high`, `low`, `close`, `volume` and
        `trades`. The symbol is `osi_symbol` for an option, and `underlying_symbol` for a strategy. A trade with no
        event time is in no bar, and gives a `LossWarning`.
        """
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
