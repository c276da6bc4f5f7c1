"""Link layers, IPv4 and UDP.

Lengths come from the IP and UDP headers, so padding and switch trailers fall away. Checksums are not
verified: a capture taken where the network card computes them shows wrong ones.
"""

import struct
from enum import Enum
from ipaddress import IPv4Address
from typing import NamedTuple

ETHERNET = 1
UDP, GRE = 17, 47
IPV4, IPV6, ETHERNET_FRAME = 0x0800, 0x86DD, 0x6558  # EtherTypes. Tunnels use the last for a whole frame.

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
# The sizes of the headers that may stand before IP. Each ends with the EtherType of what follows it.
_HEADER_BYTES = {ETHERNET_FRAME: 14, 0x8100: 4, 0x88A8: 4, 0x9100: 4}  # The last three are VLAN tags.
_ARISTA, _ARISTA_TIMESTAMP = 0xD28B, b"\x00\x01"
_ARISTA_BYTES = {1: 14, 2: 12}  # By the timestamp's format: 64 bits, or 48.
_IP_HEADER = struct.Struct("!BxHHHxB2xII")
_UDP_HEADER = struct.Struct("!2xHH2x")


class Skip(Enum):
    """Why a packet gave no datagram, in the summary's words."""

    NOT_IPV4 = "not IPv4"
    NOT_UDP = "not UDP"
    UNKNOWN_LINK = "of an unknown link type"
    DAMAGED = "with damaged headers"
    CUT = "cut within their headers"


class Unread(NamedTuple):
    cause: Skip
    number: int = 0  # The link type, EtherType or IP protocol at which the reading stopped.


class Layer(NamedTuple):
    """What a link's or a tunnel's header is followed by."""

    ether_type: int
    data: bytes


class Packet(NamedTuple):
    """An IPv4 packet that carries UDP or GRE. `data` is shorter than `size` if the snap length cut it."""

    protocol: int
    sender: int
    host: int
    identification: int
    offset: int
    more: bool
    size: int
    data: bytes

    @property
    def is_fragment(self) -> bool:
        return self.more or self.offset > 0


class Datagram(NamedTuple):
    destination: int  # see `destination_key`
    payload: bytes
    cut: bool

    @property
    def port(self) -> int:
        return self.destination & 0xFFFF


def destination_key(host: str, port: int) -> int:
    return int(IPv4Address(host)) << 16 | port


def destination_text(key: int) -> str:
    return f"{IPv4Address(key >> 16)}:{key & 0xFFFF}"


def layer_in(link_type: int, frame: bytes) -> Layer | Unread:
    if link_type not in LINKS:
        return Unread(Skip.UNKNOWN_LINK, link_type)
    size, type_offset = LINKS[link_type]
    if len(frame) < size:
        return Unread(Skip.CUT)
    return Layer(IPV4 if type_offset is None else int.from_bytes(frame[type_offset : type_offset + 2]), frame[size:])


def packet_in(layer: Layer) -> Packet | Unread:
    (ether_type, data), start = layer, 0
    while ether_type != IPV4:
        if not (size := _header_bytes(ether_type, data[start : start + 4])):
            return Unread(Skip.NOT_IPV4, ether_type)
        start += size
        if len(data) < start:
            return Unread(Skip.CUT)
        ether_type = int.from_bytes(data[start - 2 : start])
    if len(data) < start + _IP_HEADER.size:
        return Unread(Skip.CUT)
    first, total, identification, flags, protocol, sender, host = _IP_HEADER.unpack_from(data, start)
    if first >> 4 != 4:
        return Unread(Skip.NOT_IPV4, IPV6 if first >> 4 == 6 else ether_type)
    if protocol not in (UDP, GRE):
        return Unread(Skip.NOT_UDP, protocol)
    header = (first & 15) * 4
    if not _IP_HEADER.size <= header <= total:
        return Unread(Skip.DAMAGED)
    offset, more, data = (flags & 0x1FFF) * 8, bool(flags & 0x2000), data[start + header : start + total]
    return Packet(protocol, sender, host, identification, offset, more, total - header, data)


def datagram_in(packet: Packet) -> Datagram | Unread:
    """`packet` must carry UDP, and not be a fragment."""
    if len(packet.data) < _UDP_HEADER.size:
        return Unread(Skip.DAMAGED if packet.size < _UDP_HEADER.size else Skip.CUT)
    port, size = _UDP_HEADER.unpack_from(packet.data)
    if not _UDP_HEADER.size <= size <= packet.size:
        return Unread(Skip.DAMAGED)
    return Datagram(packet.host << 16 | port, packet.data[_UDP_HEADER.size : size], len(packet.data) < size)


def _header_bytes(ether_type: int, start: bytes) -> int | None:
    if ether_type == _ARISTA and len(start) == 4 and start.startswith(_ARISTA_TIMESTAMP):
        return _ARISTA_BYTES.get(start[3] >> 4)
    return _HEADER_BYTES.get(ether_type)
