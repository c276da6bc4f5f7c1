# MACH datagrams and SesM packets to runs, for as long as nothing out of the ordinary comes.

cdef enum:
    MACH_HEADER = 12
    MACH_MESSAGE = 3
    GAP_FILL = 2
    ONE_SECOND = 1000000000


cdef inline Py_ssize_t count_messages(const uint8_t* cursor, Py_ssize_t size, int session) noexcept:
    """How many messages a datagram has, or 0 unless it is nothing but consecutive messages of `session`."""
    cdef Py_ssize_t count = 0, length
    cdef uint64_t first = little(cursor, 8) if size >= MACH_HEADER else 0
    if first > INT64_MAX - 65536:
        return 0
    while size:
        if (size < MACH_HEADER or little(cursor, 8) != first + count
                or cursor[10] != MACH_MESSAGE or cursor[11] != session):
            return 0
        length = little(cursor + 8, 2)
        if not MACH_HEADER <= length <= size:
            return 0
        cursor, size, count = cursor + length, size - length, count + 1
    return count


cdef inline bint has_other_bytes(Digests digests, const uint8_t* cursor, int64_t first, int64_t last) noexcept:
    """Whether any of a datagram's messages up to `last` differs from the one that is remembered."""
    cdef Py_ssize_t length
    while first <= last:
        length = little(cursor + 8, 2)
        if digests.verdict(first, cursor + MACH_HEADER, length - MACH_HEADER) == DIFFERENT:
            return True
        cursor, first = cursor + length, first + 1
    return False


cdef Buffer scanned = Buffer()


def scan_batch(
    bytes batch not None, Py_ssize_t offset, Digests digests not None, int session, int64_t given_out, int64_t floor,
    int64_t top, int64_t ceiling, int64_t high_a, int64_t high_b, int64_t time_a, int64_t time_b, int64_t silence_ns,
):
    """Take datagrams while each is above its line's high mark, and brings nothing new after a jump. None may reach
    into the holes, which lie above `given_out` and up to `floor`, or past `ceiling`. A line whose time is 0 has none.

    A second copy is compared and dropped. Returns the next offset; the new messages' entries and the last one's
    offset; the new top; the last receive time; and each line's datagrams, wins, high mark and time.
    """
    cdef const uint8_t* data = bytes_of(batch)
    cdef const uint8_t* cursor
    cdef Py_ssize_t size = PyBytes_GET_SIZE(batch), length, count, tail = 0
    cdef int64_t[2] high = [high_a, high_b], times = [time_a, time_b], datagrams = [0, 0], wins = [0, 0]
    cdef int64_t time_ns, sequence, now_ns = 0
    cdef int line
    scanned.size = 0
    while 0 <= offset <= size - DATAGRAM_HEADER:
        time_ns, length, line = little(data + offset, 8), little(data + offset + 8, 2), data[offset + 10]
        cursor = data + offset + DATAGRAM_HEADER
        if line > 1 or length > size - offset - DATAGRAM_HEADER:
            break
        count = count_messages(cursor, length, session)
        if count == 0 or times[line] <= 0 or time_ns <= 0 or not -ONE_SECOND <= time_ns - times[line] <= silence_ns:
            break
        sequence = little(cursor, 8)
        if sequence <= high[line] or sequence + count - 1 > (given_out if sequence <= floor else ceiling):
            break
        if sequence - 1 > high[line] and sequence + count - 1 > top:
            break
        if has_other_bytes(digests, cursor, sequence, min(top, sequence + count - 1)):
            break
        offset += DATAGRAM_HEADER + length
        high[line], times[line], now_ns = sequence + count - 1, time_ns, time_ns
        datagrams[line] += 1
        while top < high[line]:
            length = little(cursor + 8, 2)
            if sequence > top:
                tail, top = scanned.size, sequence
                scanned.add_entry(sequence, time_ns, line, cursor + MACH_HEADER, length - MACH_HEADER)
                digests.keep(sequence, cursor + MACH_HEADER, length - MACH_HEADER)
                wins[line] += 1
            cursor, sequence = cursor + length, sequence + 1
    seen = (datagrams[0], wins[0], high[0], times[0]), (datagrams[1], wins[1], high[1], times[1])
    return offset, scanned.take(), tail, top, now_ns, seen


def gather(bytes batch not None, Py_ssize_t offset, int session, int64_t first, int64_t most, int64_t window_ns):
    """The twin of bridge.sequencing.pieces.gather."""
    cdef const uint8_t* data = bytes_of(batch)
    cdef const uint8_t* cursor
    cdef Py_ssize_t size = PyBytes_GET_SIZE(batch), end = offset, length, count, tail = 0, datagrams = 0, kept = 0
    cdef int64_t time_ns, since_ns = 0, sequence = first
    cdef int line = -1
    others = []
    scanned.size = 0
    while 0 <= offset <= size - DATAGRAM_HEADER and sequence - first < most:
        time_ns, length = little(data + offset, 8), little(data + offset + 8, 2)
        cursor = data + offset + DATAGRAM_HEADER
        if line < 0:
            line, since_ns = data[offset + 10], time_ns
        if length > size - offset - DATAGRAM_HEADER or time_ns < since_ns:
            break
        if <uint64_t>time_ns - <uint64_t>since_ns > <uint64_t>window_ns:
            break
        if data[offset + 10] != line:
            others.append(batch[offset : offset + DATAGRAM_HEADER + length])
            offset += DATAGRAM_HEADER + length
            continue
        count = count_messages(cursor, length, session)
        if count == 0 or <int64_t>little(cursor, 8) != sequence:
            break
        offset += DATAGRAM_HEADER + length
        end, kept, datagrams = offset, len(others), datagrams + 1
        for _ in range(count):
            length, tail = little(cursor + 8, 2), scanned.size
            scanned.add_entry(sequence, time_ns, line, cursor + MACH_HEADER, length - MACH_HEADER)
            cursor, sequence = cursor + length, sequence + 1
    return end, datagrams, sequence - 1, scanned.take(), tail, b"".join(others[:kept])


def unframe(bytes data not None, Py_ssize_t offset, bytes tag not None, uint8_t spare, int64_t time_ns, int source):
    """The twin of bridge.wire.sesm._unframe."""
    cdef const uint8_t* cursor
    cdef Py_ssize_t size = PyBytes_GET_SIZE(data), tag_size = len(tag), header = tag_size + 8 + spare, length, tail = 0
    cdef uint64_t first = 0, last = 0, sequence
    scanned.size = 0
    while 0 <= offset <= size - 2:
        cursor = bytes_of(data) + offset + 2
        length = little(cursor - 2, 2)
        if not header <= length <= size - offset - 2 or memcmp(cursor, bytes_of(tag), tag_size):
            break
        sequence = little(cursor + tag_size, 8)
        if sequence >= <uint64_t>INT64_MAX or (scanned.size and source == GAP_FILL and sequence != last + 1):
            break
        if not scanned.size:
            first = sequence
        last, tail = sequence, scanned.size
        scanned.add_entry(sequence, time_ns, source, cursor + header, length - header)
        offset += 2 + length
    return offset, first, last, scanned.take(), tail
