# Avro's binary form. Writing primitives, and stepping through a stored record without decoding it.

cdef extern from *:
    ctypedef unsigned long long uint128_t "unsigned __int128"


cdef inline int add_byte(Buffer out, uint8_t value) except -1:
    out.extend(1)[0] = value
    return 0


cdef inline int add_bytes(Buffer out, bytes data) except -1:
    return out.add(bytes_of(data), PyBytes_GET_SIZE(data))


cdef inline int add_long(Buffer out, int64_t value) except -1:
    cdef uint64_t zigzag = (<uint64_t>value << 1) ^ <uint64_t>(value >> 63)
    cdef uint8_t* cursor = out.extend(10)
    cdef int size = 0
    while zigzag > 127:
        cursor[size] = <uint8_t>zigzag | 128
        zigzag >>= 7
        size += 1
    cursor[size] = <uint8_t>zigzag
    out.size -= 9 - size
    return 0


cdef inline int add_counted(Buffer out, const uint8_t* data, Py_ssize_t size) except -1:
    add_long(out, size)
    return out.add(data, size)


cdef inline int add_decimal(Buffer out, uint128_t magnitude, bint negative) except -1:
    """Two's complement, big-endian, with room for the magnitude's bits and a sign, as fastavro writes it."""
    cdef int size = 1, i
    while size < 16 and magnitude >> (8 * size - 1):
        size += 1
    if negative:
        magnitude = ~magnitude + 1
    cdef uint8_t* cursor = out.extend(1 + size)
    cursor[0] = 2 * size
    for i in range(size):
        cursor[size - i] = <uint8_t>(magnitude >> (8 * i))
    return 0


cdef struct Reader:
    const uint8_t* cursor
    const uint8_t* end


cdef inline Reader read_body(bytes value) except *:
    """A reader past the header of either framing."""
    cdef Py_ssize_t size = PyBytes_GET_SIZE(value), header = 5 if size and bytes_of(value)[0] == 0 else 10
    if size < header:
        raise ValueError("a stored value is cut")
    return Reader(bytes_of(value) + header, bytes_of(value) + size)


cdef inline int64_t read_long(Reader* reader) except? -1:
    cdef uint64_t zigzag = 0
    cdef int shift = 0
    while reader.cursor < reader.end and shift < 64:
        zigzag |= <uint64_t>(reader.cursor[0] & 127) << shift
        reader.cursor += 1
        if (reader.cursor - 1)[0] < 128:
            return <int64_t>(zigzag >> 1) ^ -<int64_t>(zigzag & 1)
        shift += 7
    raise ValueError("a stored value is cut")


cdef const char* step_over(Reader* reader, const char* shape, bint present) except NULL:
    """Step over one field, whose shape is as in bridge.records.program. Returns the rest of the shape."""
    cdef int64_t count
    cdef const char* rest
    if shape[0] == b"?":
        return step_over(reader, shape + 1, present and read_long(reader) != 0)
    if shape[0] == b"[":
        count = read_long(reader) if present else 0
        while True:
            rest = shape + 1
            while rest[0] != b"]":
                rest = step_over(reader, rest, count > 0)
            if count <= 0:
                return rest + 1
            count -= 1
            if count == 0:
                count = read_long(reader)
    if present:
        count = read_long(reader)
        if shape[0] == b"b":
            if count < 0 or count > reader.end - reader.cursor:
                raise ValueError("a stored value is cut")
            reader.cursor += count
    return shape + 1


cdef inline int step_along(Reader* reader, const char* path) except -1:
    while path[0]:
        if path[0] == b"v":
            while reader.cursor < reader.end and reader.cursor[0] > 127:
                reader.cursor += 1
            if reader.cursor == reader.end:
                raise ValueError("a stored value is cut")
            reader.cursor += 1
            path += 1
        elif path[0] == b"?" and path[1] != b"[":
            path += 1 if read_long(reader) else 2
        else:
            path = step_over(reader, path, True)
    return 0
