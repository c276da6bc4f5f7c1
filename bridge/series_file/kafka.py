"""The Series Update file and Kafka: importing it, and setting it beside `series.latest`."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import date
from typing import Any

from bridge.errors import BridgeError
from bridge.kafka.cluster import Cluster
from bridge.kafka.restore import last_checkpoints, read_channels
from bridge.kafka.writing import RecordWriter
from bridge.records.framing import Codec
from bridge.records.schemas import LATEST
from bridge.records.series_file import SERIES_FILE_ROW, TOPIC
from bridge.series_file.columns import NAMES, Row, row_of

_COMPARED = NAMES[2:]  # Every column but the update time and the product id.


def import_rows(cluster: Cluster, feed: str, trading_date: date, rows: Iterable[Row]) -> int:
    """Returns the count of products. Every row is read before any is written, so a bad file writes nothing."""
    codec, topic = Codec(SERIES_FILE_ROW), cluster.names(feed).topic(TOPIC)
    bodies = {row["product_id"]: codec.encode(b"", row | {"trading_date": trading_date}) for row in rows}
    header = cluster.prepare_table(topic, SERIES_FILE_ROW)
    writer = RecordWriter(cluster.kafka)
    try:
        for product, body in bodies.items():
            writer.write(topic, f"{product}@{trading_date}".encode(), header + body)
        writer.flush()
    except BridgeError as error:
        raise BridgeError(f"{error}: import the file again") from None
    return len(bodies)


def latest_rows(cluster: Cluster, feed: str, channels: list[int]) -> Iterator[Row]:
    """The channels' series, by product id. Should two channels have the same id, the newer comes last."""
    names = cluster.names(feed)
    topic = names.topic("series" + LATEST)
    cluster.require_topic(topic)
    values: defaultdict[int, dict[bytes, bytes | None]] = defaultdict(dict)
    with cluster.log_reader(feed) as log:
        checkpoints = last_checkpoints(log, cluster.decoder, names, channels)
        for batch in read_channels(log, {(topic, names.partition(channel)) for channel in channels}, channels):
            for message in batch:
                product, _, channel = (message.key() or b"").partition(b"@")
                if product.isdigit():
                    values[int(product)][channel] = message.value()
    for _, by_channel in sorted(values.items()):
        records = [cluster.decoder.decode(value) for value in by_channel.values() if value]
        for record in sorted(records, key=lambda one: one["receive_time_ns"]):
            checkpoint = checkpoints.get(record["channel"])
            # A series of an earlier session is void, although its tombstone may not have been written yet.
            if checkpoint is None or (record["trading_date"], record["session"]) >= checkpoint.position[:2]:
                yield row_of(record)


def differences(file_rows: Iterable[Row], kafka_rows: Iterable[Row]) -> Iterator[dict[str, Any]]:
    """The products that differ, in order of id. If a side has several rows for an id, its last one counts."""
    file, kafka = (
        {row["product_id"]: tuple(row[name] for name in _COMPARED) for row in rows} for rows in (file_rows, kafka_rows)
    )
    for product in sorted(file.keys() | kafka.keys()):
        if file.get(product) == kafka.get(product):
            continue
        left, right = (
            dict(zip(_COMPARED, side[product], strict=True)) if product in side else None for side in (file, kafka)
        )
        if left and right:
            changed = [name for name in _COMPARED if left[name] != right[name]]
            left, right = {name: left[name] for name in changed}, {name: right[name] for name in changed}
        kind = "only_in_kafka" if left is None else "only_in_file" if right is None else "changed"
        yield {"product_id": product, "difference": kind, "file": left, "kafka": right}
