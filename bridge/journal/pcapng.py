"""Batches of datagrams as pcapng blocks, and back.

Each datagram is an IPv4 packet to its line's group and port, on an interface named for the line. A socket does not
keep the rest of the headers, so the source is 0.0.0.0.
"""

import struct
from ipaddress import IPv4Address

from bridge import native
from bridge.config import ChannelSettings
from bridge.wire.batch import datagram_at, pack_datagram

_SECTION, _INTERFACE, _PACKET = 0x0A0D0D0A, 1, 6
_RAW_IP, _NAME, _TIME_RESOLUTION = 101, 2, 9
_PACKET_HEAD = struct.Struct("<7I")  # type, size, interface, the time's two halves, and the packet's size twice
_IP_AND_UDP_BYTES = 28
_DESTINATION_BYTES = 6
_NO_LINE = bytes(_DESTINATION_BYTES)


def destinations_of(channel: ChannelSettings) -> bytes:
    """Line A's group and port, and then line B's, as they are on the wire."""
    lines = (channel.a, channel.b)
    return b"".join(IPv4Address(one.host).packed + one.port.to_bytes(2, "big") if one else _NO_LINE for one in lines)


def count_lines(destinations: bytes) -> int:
    """How many are configured."""
    return (destinations[:_DESTINATION_BYTES] != _NO_LINE) + (destinations[_DESTINATION_BYTES:] != _NO_LINE)


def file_header() -> bytes:
    interfaces = (
        struct.pack("<HHI", _RAW_IP, 0, 0) + _option(_NAME, name) + _option(_TIME_RESOLUTION, b"\x09") + bytes(4)
        for name in (b"line A", b"line B")
    )
    section = _block(_SECTION, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
    return section + b"".join(_block(_INTERFACE, body) for body in interfaces)


def _option(code: int, value: bytes) -> bytes:
    return struct.pack("<HH", code, len(value)) + value + bytes(-len(value) % 4)


def _block(kind: int, body: bytes) -> bytes:
    padding = bytes(-len(body) % 4)
    size = struct.pack("<I", 12 + len(body) + len(padding))
    return struct.pack("<I", kind) + size + body + padding + size


def _to_blocks(batch: bytes, destinations: bytes, offset_ns: int) -> tuple[bytes, int]:
    """The blocks, and the last one's time. `offset_ns` is added to each time."""
    blocks, offset, time_ns = [], 0, 0
    while offset < len(batch):
        time_ns, line, payload, offset = datagram_at(batch, offset)
        time_ns, size = time_ns + offset_ns, _IP_AND_UDP_BYTES + len(payload)
        destination = destinations[line * _DESTINATION_BYTES :][:_DESTINATION_BYTES]
        words = [0x4500, size, 0, 0, 0x0111, 0, 0, 0, *struct.unpack(">HH", destination[:4])]
        words[5] = -sum(words) % 0xFFFF  # The header's checksum.
        packet = struct.pack(">10HH2sHH", *words, 0, destination[4:], size - 20, 0) + payload
        blocks.append(_block(_PACKET, struct.pack("<5I", line, *divmod(time_ns, 1 << 32), size, size) + packet))
    return b"".join(blocks), time_ns


def _to_batch(blocks: bytes, destinations: bytes, offset_ns: int) -> bytes:
    """The datagrams of the whole blocks at the start. `offset_ns` is taken from each time.

    One that went to neither destination is left out: it was recorded before a line's address was corrected.
    """
    datagrams, offset = [], 0
    lines = {destinations[_DESTINATION_BYTES:]: 1, destinations[:_DESTINATION_BYTES]: 0}
    while offset + _PACKET_HEAD.size <= len(blocks):
        kind, size, _, high, low, length, _ = _PACKET_HEAD.unpack_from(blocks, offset)
        is_sound = kind == _PACKET and _IP_AND_UDP_BYTES <= length <= 0xFFFF and size == 32 + length + -length % 4
        if not is_sound or high >> 30 or blocks[offset + size - 4 : offset + size] != blocks[offset + 4 : offset + 8]:
            break
        packet = blocks[offset + _PACKET_HEAD.size : offset + _PACKET_HEAD.size + length]
        if (line := lines.get(packet[16:20] + packet[22:24])) is not None:
            datagrams.append(pack_datagram((high << 32 | low) - offset_ns, line, packet[_IP_AND_UDP_BYTES:]))
        offset += size
    return b"".join(datagrams)


to_blocks = native.compiled.to_blocks if native.ENABLED else _to_blocks
to_batch = native.compiled.to_batch if native.ENABLED else _to_batch
