# Little-endian reads, a growing byte buffer, and the batch and run formats of bridge.wire.batch.

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize, PyBytes_GET_SIZE
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from libc.stdint cimport INT64_MAX, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

cimport cython

cdef enum:
    DATAGRAM_HEADER = 12  # time i64, length u16, line u16
    ENTRY_HEADER = 19     # sequence u64, time i64, length u16, source u8


cdef inline const uint8_t* bytes_of(bytes data) noexcept:
    return <const uint8_t*>PyBytes_AS_STRING(data)


cdef inline uint64_t little(const uint8_t* cursor, int size) noexcept nogil:
    cdef uint64_t value = 0
    cdef int i
    for i in range(size):
        value |= <uint64_t>cursor[i] << (8 * i)
    return value


cdef inline void put_little(uint8_t* cursor, uint64_t value, int size) noexcept nogil:
    cdef int i
    for i in range(size):
        cursor[i] = <uint8_t>(value >> (8 * i))


@cython.final
cdef class Buffer:
    cdef uint8_t* data
    cdef Py_ssize_t size, capacity

    def __dealloc__(self):
        PyMem_Free(self.data)

    cdef inline uint8_t* extend(self, Py_ssize_t more) except NULL:
        """Add `more` bytes at the end, for the caller to fill."""
        cdef void* grown
        if self.size + more >= self.capacity:
            grown = PyMem_Realloc(self.data, 2 * (self.size + more) + 256)
            if grown == NULL:
                raise MemoryError()
            self.data, self.capacity = <uint8_t*>grown, 2 * (self.size + more) + 256
        self.size += more
        return self.data + self.size - more

    cdef inline int add(self, const uint8_t* data, Py_ssize_t size) except -1:
        memcpy(self.extend(size), data, size)
        return 0

    cdef inline int add_datagram(self, int64_t time_ns, int line, const uint8_t* payload, Py_ssize_t size) except -1:
        cdef uint8_t* cursor = self.extend(DATAGRAM_HEADER + size)
        put_little(cursor, time_ns, 8)
        put_little(cursor + 8, size, 2)
        put_little(cursor + 10, line, 2)
        memcpy(cursor + DATAGRAM_HEADER, payload, size)
        return 0

    cdef inline int add_entry(
        self, uint64_t sequence, int64_t time_ns, int source, const uint8_t* message, Py_ssize_t size
    ) except -1:
        cdef uint8_t* cursor = self.extend(ENTRY_HEADER + size)
        put_little(cursor, sequence, 8)
        put_little(cursor + 8, time_ns, 8)
        put_little(cursor + 16, size, 2)
        cursor[18] = source
        memcpy(cursor + ENTRY_HEADER, message, size)
        return 0

    cdef inline bytes take(self):
        cdef bytes taken = PyBytes_FromStringAndSize(<char*>self.data, self.size)
        self.size = 0
        return taken
