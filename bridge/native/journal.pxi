# The twins of bridge.journal.pcapng's two conversions.

cdef enum:
    BLOCK_HEAD = 28
    IP_AND_UDP = 28
    DESTINATION = 6


cdef inline void put_big16(uint8_t* cursor, uint32_t value) noexcept nogil:
    cursor[0], cursor[1] = <uint8_t>(value >> 8), <uint8_t>value


def to_blocks(bytes batch not None, bytes destinations not None, int64_t offset_ns):
    cdef const uint8_t* cursor = bytes_of(batch)
    cdef const uint8_t* end = cursor + PyBytes_GET_SIZE(batch)
    cdef const uint8_t* destination
    cdef uint8_t* block
    cdef uint8_t* ip
    cdef Py_ssize_t payload, length, size, line
    cdef uint64_t time_ns = 0
    cdef uint32_t total
    if PyBytes_GET_SIZE(destinations) != 2 * DESTINATION:
        raise ValueError("two destinations are needed")
    scanned.size = 0
    while cursor < end:
        payload = chunk_item_size(cursor, end) - DATAGRAM_HEADER
        time_ns, line = little(cursor, 8) + <uint64_t>offset_ns, cursor[10] & 1
        destination, length = bytes_of(destinations) + line * DESTINATION, IP_AND_UDP + payload
        size = 32 + ((length + 3) & ~3)
        block = scanned.extend(size)
        ip = block + BLOCK_HEAD
        put_little(block, 6, 4)
        put_little(block + 4, size, 4)
        put_little(block + 8, line, 4)
        put_little(block + 12, time_ns >> 32, 4)
        put_little(block + 16, time_ns, 4)
        put_little(block + 20, length, 4)
        put_little(block + 24, length, 4)
        put_little(block + size - 8, 0, 4)  # The padding.
        put_little(block + size - 4, size, 4)
        memset(ip, 0, IP_AND_UDP)
        ip[0], ip[8], ip[9] = 0x45, 1, 17
        put_big16(ip + 2, length)
        total = 0x4500 + length + 0x0111 + big16(destination) + big16(destination + 2)
        put_big16(ip + 10, (0xFFFF - total % 0xFFFF) % 0xFFFF)
        memcpy(ip + 16, destination, 4)
        memcpy(ip + 22, destination + 4, 2)
        put_big16(ip + 24, length - 20)
        memcpy(ip + IP_AND_UDP, cursor + DATAGRAM_HEADER, payload)
        cursor += DATAGRAM_HEADER + payload
    return scanned.take(), time_ns


def to_batch(bytes blocks not None, bytes destinations not None, int64_t offset_ns):
    cdef const uint8_t* block = bytes_of(blocks)
    cdef const uint8_t* end = block + PyBytes_GET_SIZE(blocks)
    cdef const uint8_t* destination
    cdef const uint8_t* ip
    cdef Py_ssize_t length, size
    cdef uint64_t time_ns
    cdef int line
    if PyBytes_GET_SIZE(destinations) != 2 * DESTINATION:
        raise ValueError("two destinations are needed")
    scanned.size = 0
    while end - block >= BLOCK_HEAD:
        size, length, ip = little(block + 4, 4), little(block + 20, 4), block + BLOCK_HEAD
        time_ns = little(block + 12, 4) << 32 | little(block + 16, 4)
        if little(block, 4) != 6 or not IP_AND_UDP <= length <= 0xFFFF or size != 32 + ((length + 3) & ~3):
            break
        if time_ns >> 62 or size > end - block or <Py_ssize_t>little(block + size - 4, 4) != size:
            break
        for line in range(2):
            destination = bytes_of(destinations) + line * DESTINATION
            if not memcmp(ip + 16, destination, 4) and not memcmp(ip + 22, destination + 4, 2):
                scanned.add_datagram(time_ns - <uint64_t>offset_ns, line, ip + IP_AND_UDP, length - IP_AND_UDP)
                break
        block += size
    return scanned.take()
