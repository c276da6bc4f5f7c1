"""pcapng: sections of blocks. A section has its own byte order and interfaces, an interface its own clock."""

import struct
from collections.abc import Iterator

from bridge.wire.capture.frames import CaptureError, Frame, Interface, check_packet_size

MAGIC = b"\n\r\r\n"
MAX_BLOCK_BYTES = 16 << 20
MAX_INTERFACES = 65_536

_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_SECTION, _INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 0x0A0D0D0A, 1, 2, 3, 6
_LEAST_BYTES = {_SECTION: 28, _INTERFACE: 20, _OLD_PACKET: 32, _SIMPLE_PACKET: 16, _PACKET: 32}
_END_OF_OPTIONS, _TIME_RESOLUTION, _TIME_OFFSET = 0, 9, 14


class Parser:
    """Takes one block at a time, and passes over the kinds that hold no packet."""

    ZEROS = bytes(12)  # No block starts so.

    def __init__(self) -> None:
        self.order = "<"
        self.interfaces: list[Interface] = []
        self._snap_bytes = 0  # of the section's first interface

    def size(self, data: bytes, offset: int) -> int:
        """The size of the block at `offset` or, if too little is there to tell, how much it takes to tell."""
        if len(data) - offset < 12:
            return 12
        kind, size = struct.unpack_from(self._order_at(data, offset) + "II", data, offset)
        if size > MAX_BLOCK_BYTES:
            raise CaptureError(f"claims a packet or block of {size:,} bytes, where the limit is {MAX_BLOCK_BYTES:,}")
        if size % 4 or size < _LEAST_BYTES.get(kind, 12):
            raise CaptureError(f"is damaged: a block of type {kind} cannot be {size} bytes long")
        return int(size)

    def parse(self, block: bytes) -> Frame | None:
        self.order = self._order_at(block, 0)
        if block[4:8] != block[-4:]:
            raise CaptureError("is damaged: the lengths at the two ends of a block differ")
        (kind,) = struct.unpack_from(self.order + "I", block)
        body = block[8:-4]
        if kind in (_PACKET, _OLD_PACKET):
            return self._packet(body, "IIII" if kind == _PACKET else "H2xIII")
        if kind == _SIMPLE_PACKET:
            (size,) = struct.unpack_from(self.order + "I", body)
            return Frame(None, self._interface(0).link_type, _data(body, 4, min(size, self._snap_bytes or size)))
        if kind == _SECTION:
            self._start_section(body)
        elif kind == _INTERFACE:
            self._add_interface(body)
        return None

    def _order_at(self, data: bytes, offset: int) -> str:
        if not data.startswith(MAGIC, offset):
            return self.order
        order = _ORDERS.get(data[offset + 8 : offset + 12])
        if order is None:
            raise CaptureError("is damaged, or is not a capture: a pcapng section has no byte-order mark")
        return order

    def _start_section(self, body: bytes) -> None:
        major, minor = struct.unpack_from(self.order + "HH", body, 4)
        if major != 1:
            raise CaptureError(f"is pcapng version {major}.{minor}, and only version 1 is known")
        self.interfaces = []

    def _add_interface(self, body: bytes) -> None:
        if len(self.interfaces) == MAX_INTERFACES:
            raise CaptureError(f"has more than {MAX_INTERFACES:,} interfaces in one section")
        link_type, snap_bytes = struct.unpack_from(self.order + "H2xI", body)
        ticks_per_second, offset_s = 1_000_000, 0
        for code, value in self._options(body, 8):
            if code == _TIME_RESOLUTION and len(value) == 1:
                ticks_per_second = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
            elif code == _TIME_OFFSET and len(value) == 8:
                (offset_s,) = struct.unpack(self.order + "q", value)
        if not self.interfaces:
            self._snap_bytes = snap_bytes
        self.interfaces.append(Interface(link_type, ticks_per_second, offset_s))

    def _options(self, body: bytes, offset: int) -> Iterator[tuple[int, bytes]]:
        while offset + 4 <= len(body):
            code, size = struct.unpack_from(self.order + "HH", body, offset)
            if code == _END_OF_OPTIONS:
                return
            yield code, body[offset + 4 : offset + 4 + size]
            offset += 4 + size + -size % 4

    def _packet(self, body: bytes, layout: str) -> Frame:
        number, high, low, size = struct.unpack_from(self.order + layout, body)
        interface = self._interface(number)
        return Frame(interface.time_ns(high << 32 | low), interface.link_type, _data(body, 20, size))

    def _interface(self, number: int) -> Interface:
        if number >= len(self.interfaces):
            raise CaptureError(f"is damaged: a packet is from interface {number}, which is not described")
        return self.interfaces[number]


def _data(body: bytes, start: int, size: int) -> bytes:
    check_packet_size(size)
    if start + size > len(body):
        raise CaptureError(f"is damaged: a packet of {size:,} bytes does not fit in its block")
    return body[start : start + size]
