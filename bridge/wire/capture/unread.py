"""What a capture is in, when that is nothing that we read: its name, and the command that gets the packets out."""

import re
import struct
from collections.abc import Callable
from typing import NamedTuple

from bridge.wire.capture import network
from bridge.wire.capture.network import Datagram, Layer, Packet, Skip, Unread

TELLING_BYTES = 262  # A file's first bytes, as far as the end of tar's signature.
SEARCH_BYTES = 256  # How far into a frame a wrapped datagram is looked for.

_FILES = {
    b"\xfd7zXZ": "it is compressed with xz; pipe it in through xzcat",
    b"BZh": "it is compressed with bzip2; pipe it in through bzcat",
    b"\x04\x22\x4d\x18": "it is compressed with lz4; pipe it in through lz4cat",
    b"PK\x03\x04": "it is a zip archive; unpack it first",
    b"7z\xbc\xaf": "it is a 7z archive; unpack it first",
    b"Rar!": "it is a RAR archive; unpack it first",
    b"\x1f\x8b": "it is compressed twice; pipe it in through zcat",
    b"\x28\xb5\x2f\xfd": "it is compressed twice; pipe it in through zstdcat",
    b"snoop": "it is a snoop file; convert it with editcap",
    b"GMBU": "it is a Network Monitor file; convert it with editcap",
}
_ERF_LINK = 197
_ERF_CURE = "convert it with `editcap -T ether FILE out.pcapng`"
_ERF_HEADER = struct.Struct("!8xBxH4x")  # The record's type and its size. The format has no signature.
_ERF_TYPES = (2, 11, 16, 20, 27)  # The kinds of Ethernet record, and the metadata that may come first.
_ICMP = 1
_ETHER_TYPES = {
    network.IPV6: "a tunnel over IPv6",
    0x8847: "MPLS",
    0x8848: "MPLS",
    0x8864: "PPPoE",
    0x88E5: "MACsec",
    0x88E7: "provider backbone bridging",
    0x8909: "Cisco's metadata header",
    0x8926: "Cisco's VN-Tag",
    0x893F: "an E-Tag",
    0x894F: "a network service header",
}
_IP_PROTOCOLS = {4: "IP in IP", network.GRE: "an unusual kind of GRE", 97: "EtherIP", 115: "L2TP", 137: "MPLS"}
_UDP_PORTS = {1701: "L2TP", 2152: "GTP", 4754: "GRE in UDP", 4790: "VXLAN-GPE", 6343: "sFlow", 37008: "TZSP"}
_MULTICAST_UDP_HEADER = re.compile(rb"(?=\x45.{8}\x11.{6}[\xe0-\xef])", re.DOTALL)


class Wrapper(NamedTuple):
    name: str
    size: int  # All the bytes before the wrapped IP header.

    @property
    def cure(self) -> str:
        return f"unwrap them with `editcap -L -C {self.size} -T rawip FILE out.pcapng`, and read that file too"


def kind_of_file(start: bytes) -> str:
    for magic, text in _FILES.items():
        if start.startswith(magic):
            return text
    if start[257:262] == b"ustar":
        return "it is a tar archive; unpack it with `tar -xf FILE`, and name the captures in it"
    if len(start) >= _ERF_HEADER.size:
        kind, size = _ERF_HEADER.unpack_from(start)
        if kind & 0x7F in _ERF_TYPES and _ERF_HEADER.size < size < 16_384:
            return f"it looks like Endace's ERF; {_ERF_CURE}"
    return f"it starts with {start[:16]!r}; if Wireshark opens it, convert it with editcap"


def kind_of_link(link_type: int) -> str:
    if link_type == _ERF_LINK:
        return f"link type {link_type}, which is Endace's ERF; {_ERF_CURE}"
    return (
        f"link type {link_type}, which is not Ethernet, Linux cooked, loopback or raw IP; "
        "`editcap -L -C BYTES -T rawip` removes the bytes before each IP header"
    )


def wrapper_in(frame: bytes, passed_over: Unread | Datagram, is_wanted: Callable[[Datagram], bool]) -> Wrapper | None:
    """Looks for a wanted datagram inside a frame that gave none. It is found by its own headers, so in any wrapper."""
    for match in _MULTICAST_UDP_HEADER.finditer(frame, 0, SEARCH_BYTES):
        packet = network.packet_in(Layer(network.IPV4, frame[match.start() :]))
        datagram = network.datagram_in(packet) if isinstance(packet, Packet) and not packet.is_fragment else None
        if isinstance(datagram, Datagram) and is_wanted(datagram) and (name := _name_of(passed_over)):
            return Wrapper(name, match.start())
    return None


def _name_of(passed_over: Unread | Datagram) -> str | None:
    if isinstance(passed_over, Datagram):
        return _UDP_PORTS.get(passed_over.port, f"a tunnel to UDP port {passed_over.port}")
    cause, number = passed_over
    if cause is Skip.NOT_IPV4:
        return _ETHER_TYPES.get(number, f"a header of EtherType {number:#06x}")
    if cause is Skip.NOT_UDP and number != _ICMP:  # ICMP only quotes a packet that could not be delivered.
        return _IP_PROTOCOLS.get(number, f"IP protocol {number}")
    return None
