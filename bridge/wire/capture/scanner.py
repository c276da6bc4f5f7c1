"""One capture, from its bytes to chunks of wanted datagrams.

The compiled module takes ordinary packets, many a call. It stops at anything else, which `_take` handles;
without it, `_take` handles everything.

dpkt, Scapy and the libpcap bindings are not used, because they do Python work for every packet. On one core of an AMD
EPYC, a 44-byte datagram takes 0.1 to 0.25 µs to read on the compiled path, and about 7 µs without it.
"""

from collections import Counter
from dataclasses import dataclass, field

from bridge import native
from bridge.wire.batch import pack_datagram
from bridge.wire.capture import chunks, network, pcap, pcapng, tunnels, unread
from bridge.wire.capture.compression import Expander
from bridge.wire.capture.fragments import Reassembler
from bridge.wire.capture.frames import CaptureError, Frame, Read
from bridge.wire.capture.network import Datagram, Skip, Unread
from bridge.wire.capture.routing import MAX_DESTINATIONS, UNWANTED, Router

UNLISTED = -1  # Stands for every destination after the first MAX_DESTINATIONS.
_MAX_WRAPPERS = 8  # How many are told of, in one file.


@dataclass(slots=True)
class Tally:
    packets: int = 0
    datagrams: int = 0  # passed on
    cut: int = 0  # wanted datagrams, and fragments, that the snap length cut
    fragments: int = 0
    untimed: int = 0
    skipped: Counter[Skip] = field(default_factory=Counter)
    unwanted: dict[int, int] = field(default_factory=dict)  # datagrams by destination
    # These two are for one file's warnings, so they are not added up.
    wrapped: Counter[unread.Wrapper] = field(default_factory=Counter)  # wanted datagrams, in what is not read
    unknown_link: int = 0

    def add(self, other: "Tally") -> None:
        self.packets += other.packets
        self.datagrams += other.datagrams
        self.cut += other.cut
        self.fragments += other.fragments
        self.untimed += other.untimed
        self.skipped += other.skipped
        for destination, count in other.unwanted.items():
            self.add_unwanted(destination, count)

    def add_unwanted(self, destination: int, count: int) -> None:
        if destination not in self.unwanted and len(self.unwanted) >= MAX_DESTINATIONS:
            destination = UNLISTED
        self.unwanted[destination] = self.unwanted.get(destination, 0) + count


class CaptureScanner:
    """Raises CaptureError for input that is no capture, and at damage once it has given all that came before."""

    def __init__(self, read: Read, router: Router, reassembler: Reassembler) -> None:
        self.tally = Tally()
        self.bad_end: str | None = None  # how the input ended, if it was not in good order
        self.first_fragment_ns: int | None = None
        self._input = Expander(read)
        self._router = router
        self._reassembler = reassembler
        self._data, self._offset = b"", 0
        self._passed = 0  # bytes before `_data`
        self._needed = 24  # from `_offset` on; at first, the least that a capture can be
        self._time_ns = 0
        self._ended = False
        self._parser = self._recognise()

    def next_chunk(self, read_bytes: int) -> bytes | None:
        """The wanted datagrams, if any, in about `read_bytes` more of the capture. None at the end."""
        if self._ended or not self._fill(read_bytes):
            self._end()
            return None
        found: list[bytes] = []
        try:
            self._walk(found)
        except CaptureError as error:
            if not any(found):  # Otherwise the next call meets the same block.
                raise CaptureError(f"{error} (at byte {self._passed + self._offset:,})") from None
        return b"".join(found)

    def close(self) -> None:
        self._input.close()
        self._data, self._offset, self._ended = b"", 0, True

    def _recognise(self) -> pcap.Parser | pcapng.Parser:
        whole = self._fill(self._needed)
        start = self._data
        if not start:
            raise CaptureError("ends before its first byte is decompressed" if self._input.cut else "is empty")
        if start[:4] not in pcap.MAGICS and start[:4] != pcapng.MAGIC:
            self._needed = unread.TELLING_BYTES
            self._fill(self._needed)
            raise CaptureError(f"is not a pcap or pcapng capture: {unread.kind_of_file(self._data)}")
        if not whole:
            raise CaptureError(f"is cut short within its header, after {len(start)} bytes")
        return pcapng.Parser() if start[:4] == pcapng.MAGIC else pcap.Parser()

    def _fill(self, read_bytes: int) -> bool:
        held = len(self._data) - self._offset
        if held >= self._needed:
            return True
        pieces = [self._data[self._offset :]]
        while held < self._needed and (piece := self._input.read(read_bytes)):
            pieces.append(piece)
            held += len(piece)
        self._passed += self._offset
        self._data, self._offset = b"".join(pieces), 0
        return held >= self._needed

    def _walk(self, found: list[bytes]) -> None:
        data, parser = self._data, self._parser
        self._needed = 0
        while True:
            if native.ENABLED and parser.interfaces:
                found.append(self._scan())
            offset = self._offset
            if data.startswith(parser.ZEROS, offset):
                if not any(found):
                    self._skip_zeros()
                return
            size = parser.size(data, offset)
            if offset + size > len(data):
                self._needed = size
                return
            if (frame := parser.parse(data[offset : offset + size])) is not None:
                found.append(self._take(frame))
            self._offset += size

    def _scan(self) -> bytes:
        parser, router, tally = self._parser, self._router, self.tally
        chunk, self._offset, self._time_ns, packets, datagrams, not_ipv4, not_udp = native.compiled.scan_capture(
            self._data,
            self._offset,
            self._time_ns,
            parser.frame_header_bytes if isinstance(parser, pcap.Parser) else 0,
            parser.order == ">",
            parser.interfaces,
            network.LINKS,
            router.routes,
            router.discovering,
            tally.unwanted,
        )
        tally.packets += packets
        tally.datagrams += datagrams
        if not_ipv4 or not_udp:
            tally.skipped += Counter({Skip.NOT_IPV4: not_ipv4, Skip.NOT_UDP: not_udp})
        return chunk

    def _take(self, frame: Frame) -> bytes:
        tally = self.tally
        tally.packets += 1
        found = self._datagram_in(frame)
        if found is None:
            return b""
        if isinstance(found, Unread):
            tally.skipped[found.cause] += 1
            if found.cause is Skip.UNKNOWN_LINK:
                tally.unknown_link = found.number
        elif (route := self._router.route(found)) == UNWANTED:
            tally.add_unwanted(found.destination, 1)
        else:
            tally.datagrams += 1
            tally.cut += found.cut
            return pack_datagram(self._time_ns, route, found.payload)
        wrapper = unread.wrapper_in(frame.data, found, self._router.would_want)
        if wrapper and (wrapper in tally.wrapped or len(tally.wrapped) < _MAX_WRAPPERS):
            tally.wrapped[wrapper] += 1
        return b""

    def _datagram_in(self, frame: Frame) -> Datagram | Unread | None:
        """The innermost one, if the frame is a tunnel's. None for a fragment that completes nothing."""
        if frame.time_ns is None:
            self.tally.untimed += 1
        elif 0 <= frame.time_ns <= chunks.END_OF_TIME_NS:
            self._time_ns = frame.time_ns
        else:
            return Unread(Skip.DAMAGED)
        layer = network.layer_in(frame.link_type, frame.data)
        for _ in range(tunnels.MAX_NESTING + 1):
            found = layer if isinstance(layer, Unread) else network.packet_in(layer)
            packet = self._reassemble(found) if isinstance(found, network.Packet) and found.is_fragment else found
            if not isinstance(packet, network.Packet):
                return packet
            if packet.protocol == network.GRE:
                layer = tunnels.in_gre(packet.data)
                continue
            datagram = network.datagram_in(packet)
            # A line may happen to use a tunnel's port.
            if (
                isinstance(datagram, Unread)
                or self._router.is_line(datagram)
                or not (inner := tunnels.in_udp(datagram))
            ):
                return datagram
            layer = inner
        return Unread(Skip.DAMAGED)

    def _reassemble(self, fragment: network.Packet) -> network.Packet | None:
        self.tally.fragments += 1
        self.tally.cut += len(fragment.data) < fragment.size
        if self.first_fragment_ns is None:
            self.first_fragment_ns = self._time_ns
        return self._reassembler.add(self._time_ns, fragment)

    def _skip_zeros(self) -> None:
        """A writer that sets space aside, or a machine that crashes, leaves zeros at the end of a file."""
        rest = self._data[self._offset :]
        while rest:
            if rest.count(0) != len(rest):
                raise CaptureError("is damaged: it has zeros in place of a packet")
            rest = self._input.read(1 << 16)
        self.bad_end = f"holds only zeros from byte {self._passed + self._offset:,} on"
        self.close()

    def _end(self) -> None:
        if left := len(self._data) - self._offset:
            self.bad_end = f"is cut short: it ends {left:,} bytes into a packet"
        elif self._input.cut and not self._ended:
            self.bad_end = "is cut short: its compressed data is incomplete"
        self.close()
