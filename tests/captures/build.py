"""Captures made by hand from the formats' specifications, sharing no code with the reader."""

import io
import socket
import struct
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from bridge import native
from bridge.offline.captures import CaptureReader
from bridge.wire.capture import chunks
from bridge.wire.capture.fragments import Reassembler
from bridge.wire.capture.frames import CaptureError
from bridge.wire.capture.routing import Router
from bridge.wire.capture.scanner import CaptureScanner
from tests.support.batches import datagrams

A1, B1, A2 = ("239.255.1.1", 51001), ("239.255.2.1", 53001), ("239.255.1.2", 51001)
ROUTES = {A1: (0, 0), B1: (0, 1), A2: (5, 0)}
START_NS = 1_780_000_000 * 10**9
DNS = bytes.fromhex("123401000001000000000000") + b"\x07example\x03org\x00\x00\x01\x00\x01"
NTP = b"\x23" + bytes(39) + bytes(range(8))


class Sent(NamedTuple):
    time_ns: int
    to: tuple[str, int]
    payload: bytes


def message(sequence, size=20):
    return struct.pack("<QHBB", sequence, 12 + size, 3, 1) + bytes((sequence + i) % 251 for i in range(size))


def traffic(count=60, destinations=(A1, B1, A2), step_ns=7000):
    return [
        Sent(START_NS + i * step_ns, destinations[i % len(destinations)], message(i + 1, 1 + i * 7 % 90))
        for i in range(count)
    ]


def expected(sent, routes=ROUTES):
    channels = defaultdict(list)
    for time_ns, to, payload in sent:
        channel, line = routes[to]
        channels[channel].append((time_ns, line, payload))
    return dict(channels)


def udp(port, payload):
    return struct.pack("!HHHH", 40000, port, 8 + len(payload), 0xBAD) + payload


def ipv4(host, data, protocol=17, identification=0, flags=0, options=b""):
    size = 20 + len(options)
    header = struct.pack("!BBHHHBBH", 0x40 | size // 4, 0, size + len(data), identification, flags, 1, protocol, 0xBAD)
    return header + bytes([192, 0, 2, 9]) + socket.inet_aton(host) + options + data


def ip(sent, **extra):
    return ipv4(sent.to[0], udp(sent.to[1], sent.payload), **extra)


def fragments(sent, identification, size=16):
    return in_fragments(ip(sent), identification, size)


def in_fragments(packet, identification, size):
    host, protocol, data = socket.inet_ntoa(packet[16:20]), packet[9], packet[20:]
    return [
        ipv4(host, data[at : at + size], protocol, identification, at // 8 | (0x2000 if at + size < len(data) else 0))
        for at in range(0, len(data), size)
    ]


def ethernet(packet, tags=(), ether_type=0x0800):
    frame = bytes(range(12)) + b"".join(struct.pack("!HH", tag, 7) for tag in tags) + ether_type.to_bytes(2) + packet
    return frame.ljust(60, b"\0")


def arista(packet, version=0x0010, tags=()):
    frame = ethernet(packet, tags)
    return frame[:12] + struct.pack("!3H", 0xD28B, 1, version) + bytes(8 if version & 0x10 else 6) + frame[12:]


def gre(ether_type, data, flags=0):
    """The outer IP packet."""
    return ipv4("192.0.2.2", struct.pack("!HH", flags, ether_type) + bytes(4 * flags.bit_count()) + data, protocol=47)


def erspan_2(frame):
    return gre(0x88BE, struct.pack("!HHI", 0x100A, 1, 0) + frame, 0x1000)


def erspan_3(data, last_word=0):
    return gre(0x22EB, struct.pack("!HHIHH", 0x200A, 1, 77, 0, last_word) + bytes(8 * (last_word & 1)) + data, 0x1000)


def vxlan(frame, port=4789, host="192.0.2.2"):
    return ipv4(host, udp(port, struct.pack("!II", 0x08 << 24, 42 << 8) + frame))


def geneve(data, ether_type=0x6558, options=b""):
    return ipv4("192.0.2.2", udp(6081, struct.pack("!BxHI", len(options) // 4, ether_type, 42 << 8) + options + data))


def mpls(packet):
    return ethernet(struct.pack("!I", 16 << 12 | 0x140) + packet, ether_type=0x8847)


WRAPPERS = {
    "arista-64": arista,
    "arista-48-utc": lambda packet: arista(packet, 0x0120),
    "arista-vlan": lambda packet: arista(packet, 0x0111, [0x8100]),
    "gre": lambda packet: ethernet(gre(0x0800, packet)),
    "gre-ethernet": lambda packet: ethernet(gre(0x6558, ethernet(packet), 0xB000)),
    "erspan-1": lambda packet: ethernet(gre(0x88BE, ethernet(packet))),
    "erspan-2": lambda packet: ethernet(erspan_2(ethernet(packet, [0x8100]))),
    "erspan-3": lambda packet: ethernet(erspan_3(ethernet(packet))),
    "erspan-3-platform": lambda packet: ethernet(erspan_3(ethernet(packet), 0x8007)),
    "vxlan": lambda packet: ethernet(vxlan(ethernet(packet))),
    "vxlan-flooded": lambda packet: ethernet(vxlan(ethernet(packet), 8472, "239.255.9.9")),
    "geneve": lambda packet: ethernet(geneve(ethernet(packet))),
    "geneve-options-ip": lambda packet: ethernet(geneve(packet, 0x0800, bytes(32))),
    "nested": lambda packet: arista(geneve(vxlan(arista(packet)), 0x0800)),
}
LINKS = {
    **{name: (1, wrap) for name, wrap in WRAPPERS.items()},
    "ethernet": (1, ethernet),
    "vlan": (1, lambda packet: ethernet(packet, [0x8100])),
    "two-vlans": (1, lambda packet: ethernet(packet, [0x88A8, 0x8100])),
    "old-two-vlans": (1, lambda packet: ethernet(packet, [0x9100, 0x8100])),
    "trailer": (1, lambda packet: ethernet(packet) + message(999, 8)),
    "sll": (113, lambda packet: struct.pack("!HHH8xH", 2, 1, 6, 0x0800) + packet),
    "sll-vlan": (113, lambda packet: struct.pack("!HHH8xHHH", 2, 1, 6, 0x8100, 7, 0x0800) + packet),
    "sll2": (276, lambda packet: struct.pack("!H2xIHBB8x", 0x0800, 3, 1, 2, 6) + packet),
    "raw": (101, bytes),
    "ipv4": (228, bytes),
    "loopback": (0, lambda packet: b"\2\0\0\0" + packet),
}


def framed(sent, wrap=ethernet):
    return [(one.time_ns, wrap(ip(one))) for one in sent]


def pcap(frames, order="<", nanoseconds=False, link=1, snap=65535, cut_at=None):
    parts = [struct.pack(order + "IHHiIII", 0xA1B23C4D if nanoseconds else 0xA1B2C3D4, 2, 4, 0, 0, snap, link)]
    for time_ns, frame in frames:
        seconds, rest = divmod(time_ns, 10**9)
        kept = frame[:cut_at]
        parts += struct.pack(order + "4I", seconds, rest if nanoseconds else rest // 1000, len(kept), len(frame)), kept
    return b"".join(parts)


def clean(sent):
    return pcap(framed(sent))


def padded(data):
    return data + bytes(-len(data) % 4)


def block(kind, body, order="<"):
    size = struct.pack(order + "I", len(padded(body)) + 12)
    return struct.pack(order + "I", kind) + size + padded(body) + size


def option(code, value, order="<"):
    return struct.pack(order + "HH", code, len(value)) + padded(value)


def section(order="<"):
    return block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1) + option(4, b"tests", order), order)


def interface(link=1, resolution=None, offset_s=None, order="<"):
    options = option(2, b"eth10", order)
    if resolution is not None:
        options += option(9, bytes([resolution]), order)
    if offset_s is not None:
        options += option(14, struct.pack(order + "q", offset_s), order)
    return block(1, struct.pack(order + "HHI", link, 0, 0) + options + bytes(4), order)


def packet_block(ticks, frame, number=0, order="<", options=b""):
    header = struct.pack(order + "5I", number, ticks >> 32, ticks & 0xFFFFFFFF, len(frame), len(frame))
    return block(6, header + padded(frame) + options, order)


def pcapng(frames, order="<", link=1):
    packets = (packet_block(time_ns, frame, order=order) for time_ns, frame in frames)
    return section(order) + interface(link, 9, order=order) + b"".join(packets)


@dataclass
class Result:
    channels: dict
    warnings: list
    summary: str


def read_paths(paths, routes=ROUTES):
    warnings, channels = [], defaultdict(list)
    reader = CaptureReader([str(path) for path in paths], routes, warnings.append)
    for channel, data in reader:
        channels[channel] += datagrams(data)
    assert reader.total_bytes in (None, reader.bytes_read)
    return Result(dict(channels), warnings, reader.summary())


def scan(data, compiled, read_bytes=1 << 20, routes=ROUTES):
    """All that can be seen of a reading: the datagrams, the tally, and how it ended."""
    found, scanner = b"", None
    with mock.patch.object(native, "ENABLED", compiled):
        try:
            scanner = CaptureScanner(io.BytesIO(data).read, Router(routes), Reassembler())
            while (chunk := scanner.next_chunk(read_bytes)) is not None:
                found += chunk
            ending = scanner.bad_end
        except CaptureError as error:
            ending = str(error)
        channels = {channel: list(datagrams(data)) for channel, data in chunks.split(found)}
    return channels, scanner and scanner.tally, ending


def save(directory: Path, *contents):
    paths = [directory / f"capture{number}" for number in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content)
    return paths
