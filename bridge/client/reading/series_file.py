"""The topic `series-file` as a source. Its rows have no channel or position, so it is read whole and by itself."""

from bridge.client.reading.catalog import Catalog
from bridge.client.reading.cursors import Cursor
from bridge.client.reading.raw import RawRecord
from bridge.client.reading.selection import Channel, Selection
from bridge.client.types import Notice
from bridge.errors import BridgeError, InputError
from bridge.records.series_file import TOPIC


class SeriesFileRows:
    def __init__(self, catalog: Catalog, selection: Selection) -> None:
        if selection.start != "earliest" or selection.end not in (None, "now"):
            raise InputError(f"{TOPIC} is a table of imported files, and is read whole: it takes no start or end")
        self._catalog = catalog
        self._topics = [catalog.topic(feed, TOPIC) for feed in selection.topics]
        catalog.cluster.refresh_metadata()
        if missing := [topic for topic in self._topics if topic not in catalog.cluster.metadata.topics]:
            raise BridgeError(f"there is no topic {missing[0]}: `miax-bridge series import` makes it")

    @property
    def is_finished(self) -> bool:
        return not self._topics

    def fetch(self, timeout_s: float) -> tuple[list[RawRecord], list[Notice]]:
        """One feed's rows, as compaction would leave them."""
        topic = self._topics.pop(0)
        rows: dict[bytes, tuple[int, bytes | None]] = {}
        partitions = [(topic, number) for number in range(self._catalog.cluster.require_topic(topic))]
        with self._catalog.log_reader() as log:
            for batch in log.read(log.spans(partitions)):
                rows |= {message.key() or b"": (message.offset() or 0, message.value()) for message in batch}
        return [RawRecord(0, offset, None, key, value, topic) for key, (offset, value) in rows.items() if value], []

    def cursors(self) -> dict[Channel, Cursor]:
        raise InputError(f"{TOPIC} is a table of imported files, and is read whole: it has no token")

    def close(self) -> None:
        self._topics.clear()
