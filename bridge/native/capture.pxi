# Captures: the twins of bridge.wire.capture's walk over ordinary packets, and of its merge and split.

cdef enum:
    CAPTURE_SECOND_NS = 1000000000
    CAPTURE_MAX_BLOCK = 1048576  # Larger ones are left to Python, which holds the limits.

cdef struct CaptureLink:
    Py_ssize_t header, type_offset  # `type_offset` is -1 where there is no EtherType.
    uint64_t tick_ns, offset_ns, max_ticks

cdef struct ChunkHead:
    int64_t time_ns
    Py_ssize_t index
    const uint8_t* cursor
    const uint8_t* end


cdef int load_link(CaptureLink* link, interface, dict links) except -1:
    """0 unless the link layer is known and the clock's tick is a whole number of nanoseconds."""
    link_type, ticks_per_second, offset_s = interface
    if link_type not in links or 1_000_000_000 % ticks_per_second or not 0 <= offset_s < 2**32:
        return 0
    header, type_offset = links[link_type]
    link.header, link.type_offset = header, -1 if type_offset is None else type_offset
    if not 0 <= link.header <= 64 or link.type_offset + 2 > max(link.header, 1):
        raise ValueError("a link layer's header is out of range")
    link.tick_ns = 1_000_000_000 // ticks_per_second
    link.offset_ns = <uint64_t>offset_s * CAPTURE_SECOND_NS
    link.max_ticks = (<uint64_t>INT64_MAX - link.offset_ns) // link.tick_ns
    return 1


def scan_capture(
    bytes data not None, Py_ssize_t offset, int64_t time_ns, Py_ssize_t frame_header, bint big,
    list interfaces not None, dict links not None, dict routes not None, bint discovering, dict unwanted not None,
):
    """Takes pcap's blocks, or pcapng's if `frame_header` is 0, up to the first that is cut or unusual."""
    cdef Py_ssize_t end = PyBytes_GET_SIZE(data), size, route
    cdef Py_ssize_t packets = 0, datagrams = 0, not_ipv4 = 0, not_udp = 0
    cdef int64_t number = 0, loaded = -1
    cdef uint64_t ticks, base_ns = 0, packet_ns
    cdef const uint8_t* cursor
    cdef CaptureLink link = CaptureLink(0, 0, 1, 0, 0)
    cdef CapturePacket packet = CapturePacket(NULL, 0, 0, 0, NULL)
    cdef const uint8_t* frame
    cdef Py_ssize_t frame_size
    cdef CaptureVerdict verdict
    cdef Buffer chunk = Buffer()
    if not 0 <= offset <= end or not (frame_header == 0 or 16 <= frame_header <= 32):
        raise ValueError("the offset or the frame header's size is out of range")
    while end - offset >= 32:
        cursor = bytes_of(data) + offset
        if frame_header:
            if word_at(cursor + 4, True) == 0x00020004 or word_at(cursor + 4, True) == 0x02000400:
                break  # This may be the version in another file header.
            if word_at(cursor + 8, big) > CAPTURE_MAX_BLOCK:
                break
            packet.data, packet.size = cursor + frame_header, word_at(cursor + 8, big)
            size = frame_header + packet.size
            if size > end - offset:
                break
            base_ns, ticks = <uint64_t>word_at(cursor, big) * CAPTURE_SECOND_NS, word_at(cursor + 4, big)
        else:
            if word_at(cursor, big) != 6 or word_at(cursor + 4, big) > CAPTURE_MAX_BLOCK:
                break
            size = word_at(cursor + 4, big)
            if size < 32 or size & 3 or size > end - offset or word_at(cursor + size - 4, big) != size:
                break
            if word_at(cursor + 20, big) > size - 32:
                break
            packet.data, packet.size = cursor + 28, word_at(cursor + 20, big)
            number = word_at(cursor + 8, big)
            ticks = <uint64_t>word_at(cursor + 12, big) << 32 | word_at(cursor + 16, big)
        if number != loaded:
            if number >= len(interfaces):
                break
            if loaded < 0 or interfaces[number] != interfaces[loaded]:
                if not load_link(&link, interfaces[number], links):
                    break
            loaded = number
        frame, frame_size = packet.data, packet.size
        verdict = find_udp(&packet, link.header, link.type_offset, routes)
        if verdict == CAPTURE_UNUSUAL or ticks > link.max_ticks:
            break
        packet_ns = base_ns + ticks * link.tick_ns + link.offset_ns
        route = -1
        if verdict == CAPTURE_UDP:
            key = packet.destination
            if (found := routes.get(key)) is not None:
                route = found
            elif discovering:
                break
        if route >= 0:
            chunk.add_datagram(packet_ns, route, packet.data, packet.size)
            datagrams += 1
        elif may_wrap_multicast(frame, frame_size, packet.ip if verdict == CAPTURE_UDP else NULL):
            break
        elif verdict == CAPTURE_UDP:
            if (seen := unwanted.get(key)) is None:
                break
            unwanted[key] = seen + 1
        not_ipv4 += verdict == CAPTURE_NOT_IPV4
        not_udp += verdict == CAPTURE_NOT_UDP
        packets += 1
        time_ns = packet_ns
        offset += size
    return chunk.take(), offset, time_ns, packets, datagrams, not_ipv4, not_udp


cdef inline Py_ssize_t chunk_item_size(const uint8_t* cursor, const uint8_t* end) except -1:
    if end - cursor < DATAGRAM_HEADER or end - cursor < DATAGRAM_HEADER + <Py_ssize_t>little(cursor + 8, 2):
        raise ValueError("a chunk ends within a datagram")
    return DATAGRAM_HEADER + little(cursor + 8, 2)


cdef inline bint head_before(const ChunkHead* one, const ChunkHead* other) noexcept nogil:
    return one.time_ns < other.time_ns or (one.time_ns == other.time_ns and one.index < other.index)


cdef inline void sink_head(ChunkHead* heap, Py_ssize_t count, Py_ssize_t parent) noexcept nogil:
    cdef Py_ssize_t child
    while 2 * parent + 1 < count:
        child = 2 * parent + 1
        if child + 1 < count and head_before(heap + child + 1, heap + child):
            child += 1
        if not head_before(heap + child, heap + parent):
            return
        heap[parent], heap[child] = heap[child], heap[parent]
        parent = child


def merge_chunks(list chunks not None, list offsets not None, int64_t until_ns, Py_ssize_t enough_bytes):
    cdef Py_ssize_t count = len(chunks), index, offset, size
    cdef Buffer merged = Buffer(), memory = Buffer()
    cdef ChunkHead* heap = <ChunkHead*>memory.extend(count * sizeof(ChunkHead))
    cdef bytes chunk
    if len(offsets) != count:
        raise ValueError("each chunk needs an offset")
    for index in range(count):
        chunk, offset = chunks[index], offsets[index]
        if not 0 <= offset <= len(chunk) - DATAGRAM_HEADER:
            raise ValueError("an offset is outside its chunk")
        heap[index].index = index
        heap[index].cursor, heap[index].end = bytes_of(chunk) + offset, bytes_of(chunk) + len(chunk)
        heap[index].time_ns = little(heap[index].cursor, 8)
    for index in range(count // 2, -1, -1):
        sink_head(heap, count, index)
    while count and heap.time_ns <= until_ns and merged.size < enough_bytes:
        size = chunk_item_size(heap.cursor, heap.end)
        merged.add(heap.cursor, size)
        heap.cursor += size
        if heap.end - heap.cursor < DATAGRAM_HEADER:
            break
        heap.time_ns = little(heap.cursor, 8)
        sink_head(heap, count, 0)
    offsets = list(offsets)
    for index in range(count):
        offsets[heap[index].index] = heap[index].cursor - bytes_of(chunks[heap[index].index])
    return merged.take(), offsets


def split_chunk(bytes chunk not None):
    cdef const uint8_t* cursor = bytes_of(chunk)
    cdef const uint8_t* end = cursor + PyBytes_GET_SIZE(chunk)
    cdef Py_ssize_t size, channel
    cdef list batches = []
    while cursor < end:
        size = chunk_item_size(cursor, end)
        channel = little(cursor + 10, 2) >> 1
        while len(batches) <= channel:
            batches.append(Buffer())
        (<Buffer>batches[channel]).add_datagram(
            little(cursor, 8), cursor[10] & 1, cursor + DATAGRAM_HEADER, size - DATAGRAM_HEADER
        )
        cursor += size
    return [(index, (<Buffer>batch).take()) for index, batch in enumerate(batches) if (<Buffer>batch).size]
