"""MACH 1.2e, the framing of every feed's multicast: a datagram holds packets back to back."""

import struct
from typing import NamedTuple

HEARTBEAT, START_OF_SESSION, END_OF_SESSION, MESSAGE = range(4)

HEADER = struct.Struct("<QHBB")  # sequence, length with this header, type, session number
MAX_SEQUENCE = 2**63 - 2  # It and its successor must fit an Avro long.


class Packet(NamedTuple):
    """In a heartbeat or an end of session, `sequence` is the last one sent."""

    type: int
    session: int
    sequence: int
    message: bytes = b""


def pack(packet: Packet) -> bytes:
    return HEADER.pack(packet.sequence, HEADER.size + len(packet.message), packet.type, packet.session) + packet.message


def unpack(datagram: bytes) -> tuple[list[Packet], bool]:
    """The packets before the first damaged one, and whether that was the whole datagram."""
    packets = []
    offset = 0
    while offset + HEADER.size <= len(datagram):
        sequence, length, kind, session = HEADER.unpack_from(datagram, offset)
        if length < HEADER.size or offset + length > len(datagram) or sequence > MAX_SEQUENCE:
            break
        packets.append(Packet(kind, session, sequence, datagram[offset + HEADER.size : offset + length]))
        offset += length
    return packets, offset == len(datagram)
