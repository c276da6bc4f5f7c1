# From a frame to its UDP payload: the twins of bridge.wire.capture's `network` and `tunnels`, for whole packets.

from libc.string cimport memchr

cdef enum:
    TYPE_IPV4 = 0x0800
    TYPE_ETHERNET_FRAME = 0x6558
    PROTOCOL_UDP = 17
    PROTOCOL_GRE = 47
    MAX_NESTING = 4
    WRAPPER_SEARCH_BYTES = 256

cdef enum CaptureVerdict:
    CAPTURE_UDP, CAPTURE_GRE, CAPTURE_NOT_IPV4, CAPTURE_NOT_UDP, CAPTURE_UNUSUAL

cdef struct CapturePacket:
    const uint8_t* data  # What is left to read. Each function below steps over a header.
    Py_ssize_t size
    uint32_t ether_type
    uint64_t destination
    const uint8_t* ip  # The last IP header that was stepped over.


cdef inline uint32_t big16(const uint8_t* cursor) noexcept nogil:
    return <uint32_t>cursor[0] << 8 | cursor[1]


cdef inline uint32_t word_at(const uint8_t* cursor, bint big) noexcept nogil:
    if big:
        return big16(cursor) << 16 | big16(cursor + 2)
    return <uint32_t>cursor[3] << 24 | <uint32_t>cursor[2] << 16 | <uint32_t>cursor[1] << 8 | cursor[0]


cdef inline bint skip_header(CapturePacket* packet, Py_ssize_t header) noexcept nogil:
    """False unless an IP header's worth of bytes follows."""
    if packet.size < header + 20:
        return False
    packet.data += header
    packet.size -= header
    return True


cdef inline Py_ssize_t header_before_ip(const CapturePacket* packet) noexcept nogil:
    if packet.ether_type in (0x8100, 0x88A8, 0x9100):
        return 4
    if packet.ether_type == 0xD28B and big16(packet.data) == 1:
        return 14 if packet.data[3] >> 4 == 1 else 12 if packet.data[3] >> 4 == 2 else 0
    return 14 if packet.ether_type == TYPE_ETHERNET_FRAME else 0


cdef inline CaptureVerdict enter_ip(CapturePacket* packet) noexcept nogil:
    """`packet` has at least 20 bytes. It becomes a UDP payload or a GRE packet, if that is whole and no fragment."""
    cdef Py_ssize_t header, total, size
    while packet.ether_type != TYPE_IPV4:
        header = header_before_ip(packet)
        if not header:
            return CAPTURE_NOT_IPV4
        if not skip_header(packet, header):
            return CAPTURE_UNUSUAL
        packet.ether_type = big16(packet.data - 2)
    cdef const uint8_t* ip = packet.data
    if ip[0] >> 4 != 4:
        return CAPTURE_NOT_IPV4
    if ip[9] != PROTOCOL_UDP and ip[9] != PROTOCOL_GRE:
        return CAPTURE_NOT_UDP
    header, total = (ip[0] & 15) * 4, big16(ip + 2)
    if big16(ip + 6) & 0x3FFF or header < 20 or total < header + 8 or total > packet.size:
        return CAPTURE_UNUSUAL
    packet.ip, packet.data, packet.size = ip, ip + header, total - header
    if ip[9] == PROTOCOL_GRE:
        return CAPTURE_GRE
    size = big16(ip + header + 4)
    if size < 8 or size > packet.size:
        return CAPTURE_UNUSUAL
    packet.destination = <uint64_t>word_at(ip + 16, True) << 16 | big16(ip + header + 2)
    packet.data, packet.size = ip + header + 8, size - 8
    return CAPTURE_UDP


cdef inline bint enter_gre(CapturePacket* packet) noexcept nogil:
    cdef uint32_t flags = big16(packet.data)
    packet.ether_type = big16(packet.data + 2)
    if flags & 0x4007 or not skip_header(packet, 4 + 4 * ((flags >> 15) + (flags >> 13 & 1) + (flags >> 12 & 1))):
        return False
    if packet.ether_type == 0x88BE:
        packet.ether_type = TYPE_ETHERNET_FRAME
        return skip_header(packet, 8 if flags & 0x1000 else 0)
    if packet.ether_type == 0x22EB:
        packet.ether_type = TYPE_ETHERNET_FRAME
        return packet.data[10] & 0x7C == 0 and skip_header(packet, 20 if packet.data[11] & 1 else 12)
    return True


cdef inline Py_ssize_t udp_tunnel_header(CapturePacket* packet) noexcept nogil:
    """0 if the payload is no tunnel's. Otherwise it also sets the EtherType of what the tunnel holds."""
    cdef uint32_t port = packet.destination & 0xFFFF
    if port in (4789, 8472) and packet.size >= 8 and packet.data[0] & 0x08:
        packet.ether_type = TYPE_ETHERNET_FRAME
        return 8
    if port == 6081 and packet.size >= 8 and packet.data[0] >> 6 == 0:
        packet.ether_type = big16(packet.data + 2)
        return 8 + 4 * packet.data[0]
    return 0


cdef inline CaptureVerdict find_udp(CapturePacket* packet, Py_ssize_t header, Py_ssize_t type_offset, dict routes):
    """Narrows `packet` from a frame, whose link header is given, to its innermost UDP payload."""
    cdef const uint8_t* frame = packet.data
    cdef CaptureVerdict verdict
    cdef int nesting
    if not skip_header(packet, header):
        return CAPTURE_UNUSUAL
    packet.ether_type = TYPE_IPV4 if type_offset < 0 else big16(frame + type_offset)
    for nesting in range(MAX_NESTING + 1):
        verdict = enter_ip(packet)
        if verdict == CAPTURE_GRE:
            if not enter_gre(packet):
                break
            continue
        header = udp_tunnel_header(packet) if verdict == CAPTURE_UDP else 0
        if not header or routes.get(packet.destination, -1) >= 0:
            return verdict
        if not skip_header(packet, header):
            break
    return CAPTURE_UNUSUAL


cdef inline bint may_wrap_multicast(const uint8_t* frame, Py_ssize_t size, const uint8_t* own) noexcept nogil:
    """Whether Python should search the frame: it has what looks like multicast UDP's IP header, other than `own`."""
    cdef Py_ssize_t start = 0, stop = min(size, <Py_ssize_t>WRAPPER_SEARCH_BYTES) - 16
    cdef const uint8_t* ip
    while start < stop:
        ip = <const uint8_t*>memchr(frame + start, 0x45, stop - start)
        if ip == NULL:
            break
        if ip != own and ip[9] == PROTOCOL_UDP and ip[16] >> 4 == 14:
            return True
        start = ip - frame + 1
    return False
