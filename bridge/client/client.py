"""The one object that a downstream service opens."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Self, Unpack

from bridge.client.history import export
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.selection import Selection
from bridge.client.snapshot import Snapshot
from bridge.client.stream import Stream
from bridge.client.types import Bound, Range
from bridge.config import ClusterConfig, load_reader_config, parse_reader_config
from bridge.feeds import FEEDS
from bridge.kafka.cluster import Cluster
from bridge.records.schemas import CHECKPOINTS

if TYPE_CHECKING:
    import pandas
    import pyarrow


class Client:
    """A connection to the topics under one prefix. Threads may share it, but not a stream or a snapshot.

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
    ) -> None:
        """`properties` are librdkafka's. `registry` is the bridge's Schema Registry, and may be left out."""
        settings = {
            "kafka": {"bootstrap_servers": bootstrap_servers, "properties": properties},
            "schema_registry": {"url": registry, "properties": registry_properties} if registry else None,
            "topics": {"prefix": prefix},
        }
        self._catalog = Catalog(Cluster.of(parse_reader_config(settings)))

    @classmethod
    def from_config(cls, config: str | os.PathLike[str] | ClusterConfig) -> Self:
        """Open the cluster, prefix and registry that a configuration names. It need not have feeds."""
        client = cls.__new__(cls)
        settings = config if isinstance(config, ClusterConfig) else load_reader_config(config)
        client._catalog = Catalog(Cluster.of(settings))
        return client

    @property
    def prefix(self) -> str:
        return self._catalog.prefix

    def feeds(self) -> list[str]:
        """The feeds that have topics under the prefix."""
        cluster = self._catalog.cluster
        cluster.refresh_metadata()
        return [feed for feed in FEEDS if self._catalog.topic(feed, CHECKPOINTS) in cluster.metadata.topics]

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
    ) -> Stream:
        """Records and notices from `start` up to, not including, `end`, in the exchange's order on each channel.

        With no `end` the stream runs on into live data; with one it stops at what is in Kafka now, at the latest.
        `resume` is a stream's or snapshot's token, and replaces `start`. Streams with one `group` share out the
        channels, and go on from where the group stopped. `committed=False` waits neither for commits nor for other
        topics, and drops repeats. `interleave` orders history across channels too, by event time. `refreshed` brings
        the last values that a refresh changed, after its notice; by default only a snapshot's token does so.
        """
        chosen = Selection.of(topics, channels, symbols)
        selection = replace(chosen, start=start, end=end, committed=committed, interleave=interleave)
        return Stream(self._catalog, replace(selection, refreshed=refreshed), resume, group)

    def snapshot(self, *topics: str, channels: Iterable[int] | None = None) -> Snapshot:
        """The last values of the topics, as of one position on each channel. `follow` goes on from exactly there."""
        return Snapshot(self._catalog, Selection.of(topics, channels))

    def to_arrow(self, topic: str, **where: Unpack[Range]) -> "pyarrow.Table":
        """One topic as a table, with decimal prices and nanosecond timestamps. Needs the `arrow` extra."""
        return export.table(export.batches(self._catalog, topic, **where))

    def to_pandas(self, topic: str, **where: Unpack[Range]) -> "pandas.DataFrame":
        """The same in Arrow-backed columns, so that no price or nullable integer becomes a float."""
        return export.frame(self.to_arrow(topic, **where))

    def to_parquet(self, topic: str, path: str | os.PathLike[str], **where: Unpack[Range]) -> int:
        """Write the same to a file, a part at a time, and return the number of rows."""
        return export.parquet(export.batches(self._catalog, topic, **where), path)
