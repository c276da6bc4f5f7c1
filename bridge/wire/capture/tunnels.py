"""The tunnels in which a mirror port or a cloud's network sends its copies: GRE, ERSPAN, VXLAN and Geneve."""

from bridge.wire.capture.network import ETHERNET_FRAME, GRE, IPV4, Datagram, Layer, Skip, Unread

MAX_NESTING = 4

_VXLAN_PORTS = (4789, 8472)  # The standard's, and the older one that Linux still defaults to.
_GENEVE_PORT = 6081
_ERSPAN_1_OR_2, _ERSPAN_3 = 0x88BE, 0x22EB
_HAS_CHECKSUM, _HAS_KEY, _HAS_SEQUENCE = 0x8000, 0x2000, 0x1000  # Each adds four bytes to GRE's header.
_ROUTING_AND_VERSION = 0x4007
_ERSPAN_3_FRAME_TYPES = {0: ETHERNET_FRAME, 2: IPV4}


def in_gre(data: bytes) -> Layer | Unread:
    flags, ether_type = int.from_bytes(data[:2]), int.from_bytes(data[2:4])
    if flags & _ROUTING_AND_VERSION:
        return Unread(Skip.NOT_UDP, GRE)
    data = data[4 + 4 * (flags & (_HAS_CHECKSUM | _HAS_KEY | _HAS_SEQUENCE)).bit_count() :]
    if ether_type == _ERSPAN_1_OR_2:  # Only type II numbers its packets, and only it has a header.
        return Layer(ETHERNET_FRAME, data[8:] if flags & _HAS_SEQUENCE else data)
    if ether_type == _ERSPAN_3:
        last_word = int.from_bytes(data[10:12])
        frame_type, has_platform_header = last_word >> 10 & 31, last_word & 1
        return Layer(_ERSPAN_3_FRAME_TYPES.get(frame_type, ether_type), data[20 if has_platform_header else 12 :])
    return Layer(ether_type, data)


def in_udp(datagram: Datagram) -> Layer | None:
    """None unless both its port and its first bytes are a tunnel's."""
    port, data = datagram.port, datagram.payload
    if len(data) < 8:
        return None
    if port in _VXLAN_PORTS and data[0] & 0x08:
        return Layer(ETHERNET_FRAME, data[8:])
    if port == _GENEVE_PORT and data[0] >> 6 == 0:  # After the version comes the options' length, in words.
        return Layer(int.from_bytes(data[2:4]), data[8 + 4 * data[0] :])
    return None
