"""Reading a whole batch. The bridge itself takes one datagram at a time."""

from collections.abc import Iterator

from bridge.wire.batch import datagram_at


def datagrams(batch: bytes) -> Iterator[tuple[int, int, bytes]]:
    offset = 0
    while offset < len(batch):
        time_ns, line, payload, offset = datagram_at(batch, offset)
        yield time_ns, line, payload
