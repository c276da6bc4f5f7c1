"""Link layers, IPv4 and UDP.

Lengths come from the IP and UDP headers, so padding and switch trailers fall away. Checksums are not
verified: a capture taken where the network card computes them shows wrong ones.
"""

import struct
from enum import Enum
from ipaddress import IPv4Address
from typing import NamedTuple

ETHERNET = 1
UDP = 17

LINKS: dict[int, tuple[int, int | None]] = {  # link type: header bytes, and where its EtherType is
    ETHERNET: (14, 12),
    113: (16, 14),  # Linux cooked, from `tcpdump -i any`
    276: (20, 0),  # Linux cooked, version 2
    0: (4, None),  # BSD loopback
    108: (4, None),
    12: (0, None),  # raw IP, under its various numbers
    14: (0, None),
    101: (0, None),
    228: (0, None),
    229: (0, None),
}
_VLAN_TAGS = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_IPV4 = b"\x08\x00"
_IP_HEADER = struct.Struct("!BxHHHxB2xII")
_UDP_HEADER = struct.Struct("!2xHH2x")


class Skip(Enum):
    """Why a packet gave no datagram, in the summary's words."""

    NOT_IPV4 = "not IPv4"
    NOT_UDP = "not UDP"
    UNKNOWN_LINK = "of an unknown link type"
    DAMAGED = "with damaged headers"
    CUT = "cut within their headers"


class Packet(NamedTuple):
    """An IPv4 packet that carries UDP. `data` is shorter than `size` if the snap length cut it."""

    sender: int
    host: int
    identification: int
    offset: int
    more: bool
    size: int
    data: bytes


class Datagram(NamedTuple):
    destination: int  # see `destination_key`
    payload: bytes
    cut: bool


def destination_key(host: str, port: int) -> int:
    return int(IPv4Address(host)) << 16 | port


def destination_text(key: int) -> str:
    return f"{IPv4Address(key >> 16)}:{key & 0xFFFF}"


def packet_in(link_type: int, frame: bytes) -> Packet | Skip:
    start = _ip_start(link_type, frame)
    if isinstance(start, Skip):
        return start
    if len(frame) < start + _IP_HEADER.size:
        return Skip.CUT
    first, total, identification, flags, protocol, sender, host = _IP_HEADER.unpack_from(frame, start)
    if first >> 4 != 4:
        return Skip.NOT_IPV4
    if protocol != UDP:
        return Skip.NOT_UDP
    header = (first & 15) * 4
    if not _IP_HEADER.size <= header <= total:
        return Skip.DAMAGED
    data = frame[start + header : start + total]
    return Packet(sender, host, identification, (flags & 0x1FFF) * 8, bool(flags & 0x2000), total - header, data)


def datagram_in(packet: Packet) -> Datagram | Skip:
    """`packet` must not be a fragment."""
    if len(packet.data) < _UDP_HEADER.size:
        return Skip.DAMAGED if packet.size < _UDP_HEADER.size else Skip.CUT
    port, size = _UDP_HEADER.unpack_from(packet.data)
    if not _UDP_HEADER.size <= size <= packet.size:
        return Skip.DAMAGED
    return Datagram(packet.host << 16 | port, packet.data[_UDP_HEADER.size : size], len(packet.data) < size)


def _ip_start(link_type: int, frame: bytes) -> int | Skip:
    if link_type not in LINKS:
        return Skip.UNKNOWN_LINK
    start, type_offset = LINKS[link_type]
    if type_offset is None:
        return start
    while (ether_type := frame[type_offset : type_offset + 2]) in _VLAN_TAGS:
        start, type_offset = start + 4, start + 2
    if len(frame) < start:
        return Skip.CUT
    return start if ether_type == _IPV4 else Skip.NOT_IPV4
