"""Classic pcap: a file header, then a block for each packet, which pcap's own documents call a record."""

import struct
from functools import lru_cache
from ipaddress import IPv4Address

from bridge.wire.capture import network, unread
from bridge.wire.capture.frames import SECOND_NS, CaptureError, Frame, Interface, check_packet_size

_HEADER_BYTES = 24
_NANOSECONDS = 0xA1B23C4D
_KINDS = {  # magic: ticks a second, bytes before each packet
    0xA1B2C3D4: (1_000_000, 16),
    _NANOSECONDS: (SECOND_NS, 16),
    0xA1B2CD34: (1_000_000, 24),  # "modified" pcap, from some routers
}
MAGICS = {struct.pack(order + "I", magic): (order, *kind) for magic, kind in _KINDS.items() for order in "<>"}
_OPENINGS = {magic + struct.pack(order + "HH", 2, 4) for magic, (order, _, _) in MAGICS.items()}


class Parser:
    """Takes one block at a time. A file header may come again, as it does after `cat` or `zcat`."""

    ZEROS = bytes(16)  # No block starts so.

    def __init__(self) -> None:
        self.order = "<"
        self.interfaces: list[Interface] = []
        self.frame_header_bytes = 16

    def size(self, data: bytes, offset: int) -> int:
        """The size of the block at `offset` or, if too little is there to tell, how much it takes to tell."""
        if self._is_file_header(data, offset):
            return _HEADER_BYTES
        if len(data) - offset < 16:
            return 16
        captured: int = struct.unpack_from(self.order + "I", data, offset + 8)[0]
        check_packet_size(captured)  # The header's snap length is no guide: writers leave it 0 or exceed it.
        return self.frame_header_bytes + captured

    def parse(self, block: bytes) -> Frame | None:
        if self._is_file_header(block, 0):
            self._start(block)
            return None
        seconds, ticks = struct.unpack_from(self.order + "II", block)
        interface = self.interfaces[0]
        return Frame(
            seconds * SECOND_NS + interface.time_ns(ticks), interface.link_type, block[self.frame_header_bytes :]
        )

    def _is_file_header(self, data: bytes, offset: int) -> bool:
        return not self.interfaces or data[offset : offset + 8] in _OPENINGS

    def _start(self, header: bytes) -> None:
        self.order, ticks_per_second, self.frame_header_bytes = MAGICS[header[:4]]
        major, minor, link = struct.unpack_from(self.order + "HH12xI", header, 4)
        link &= 0xFFFF  # The upper bits describe the frame check sequence.
        if major != 2:
            raise CaptureError(f"is pcap version {major}.{minor}, and only version 2 is known")
        if link not in network.LINKS:
            raise CaptureError(f"has {unread.kind_of_link(link)}")
        self.interfaces = [Interface(link, ticks_per_second)]


def write_header() -> bytes:
    """The start of a file of Ethernet frames, timed in nanoseconds."""
    return struct.pack("<IHHiIII", _NANOSECONDS, 2, 4, 0, 0, 262_144, network.ETHERNET)


def write_datagram(time_ns: int, destination: tuple[str, int], payload: bytes) -> bytes:
    """The block of one UDP datagram, from an address that is reserved for documentation."""
    frame = _frame_headers(*destination, len(payload)) + payload
    return struct.pack("<IIII", *divmod(time_ns, SECOND_NS), len(frame), len(frame)) + frame


@lru_cache(maxsize=4096)
def _frame_headers(host: str, port: int, payload_bytes: int) -> bytes:
    group = IPv4Address(host).packed
    ethernet = bytes([1, 0, 0x5E, group[1] & 0x7F, *group[2:], 2, 0, 0, 0, 0, 1, 8, 0])
    sender = bytes([192, 0, 2, 1])
    ip = struct.pack("!BxH2xHBB2x4s4s", 0x45, 28 + payload_bytes, 0x4000, 1, network.UDP, sender, group)
    checksum = -sum(struct.unpack("!10H", ip)) % 0xFFFF
    return ethernet + ip[:10] + checksum.to_bytes(2) + ip[12:] + struct.pack("!HHH2x", port, port, 8 + payload_bytes)
