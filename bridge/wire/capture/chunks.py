"""A *chunk* is a batch of any channels, with routes in place of lines. Files are merged as chunks, then split."""

import heapq
from collections import defaultdict

from bridge import native
from bridge.wire.batch import DATAGRAM_HEADER, pack_datagram

END_OF_TIME_NS = 2**63 - 1


def time_at(chunk: bytes, offset: int) -> int:
    time_ns: int = DATAGRAM_HEADER.unpack_from(chunk, offset)[0]
    return time_ns


def merge(chunks: list[bytes], offsets: list[int], until_ns: int, enough_bytes: int) -> tuple[bytes, list[int]]:
    """Takes the earliest next datagram again and again; in a tie, the first chunk's. Also gives the new offsets.

    It stops when a chunk runs out, when it has enough, or before a datagram later than `until_ns`.
    """
    if native.ENABLED:
        return native.compiled.merge_chunks(chunks, offsets, until_ns, enough_bytes)
    offsets = list(offsets)
    heads = sorted((time_at(chunk, offsets[index]), index) for index, chunk in enumerate(chunks))
    merged = bytearray()
    while heads and heads[0][0] <= until_ns and len(merged) < enough_bytes:
        index = heads[0][1]
        chunk, start = chunks[index], offsets[index]
        end = offsets[index] = start + DATAGRAM_HEADER.size + DATAGRAM_HEADER.unpack_from(chunk, start)[1]
        merged += chunk[start:end]
        if end == len(chunk):
            break
        heapq.heapreplace(heads, (time_at(chunk, end), index))
    return bytes(merged), offsets


def split(chunk: bytes) -> list[tuple[int, bytes]]:
    """Each channel's batch, in the order of the channels."""
    if native.ENABLED:
        return native.compiled.split_chunk(chunk)
    batches: defaultdict[int, list[bytes]] = defaultdict(list)
    offset = 0
    while offset < len(chunk):
        time_ns, size, route = DATAGRAM_HEADER.unpack_from(chunk, offset)
        offset += DATAGRAM_HEADER.size + size
        batches[route >> 1].append(pack_datagram(time_ns, route & 1, chunk[offset - size : offset]))
    return [(channel, b"".join(batches[channel])) for channel in sorted(batches)]
