# The twin of bridge.sequencing.digests.Digests.

from cpython.mem cimport PyMem_RawFree

cdef extern from "Python.h":
    void* PyMem_RawCalloc(size_t count, size_t size)

cdef enum:
    DIGEST_SLOTS = 1 << 14
    SAMPLE_EVERY = 256
    SYSTEM_TIME = 49
    UNKNOWN = 0
    SAME = 1
    DIFFERENT = 2

cdef struct Slot:
    uint64_t sequence
    uint64_t digest


cdef inline uint64_t digest_of(const uint8_t* message, Py_ssize_t size) noexcept:
    """Each step is reversible, so two messages that differ in one word never have the same digest."""
    cdef uint64_t digest = size, word
    while size > 0:
        if size >= 8:
            memcpy(&word, message, 8)
        else:
            word = little(message, size)
        digest = (digest ^ word) * 0x9E3779B97F4A7C15ULL
        digest ^= digest >> 32
        message, size = message + 8, size - 8
    return digest


@cython.final
cdef class Digests:
    cdef Slot* slots

    def __cinit__(self):
        self.slots = <Slot*>PyMem_RawCalloc(2 * DIGEST_SLOTS + SAMPLE_EVERY, sizeof(Slot))
        if self.slots == NULL:
            raise MemoryError()

    def __dealloc__(self):
        PyMem_RawFree(self.slots)

    cdef inline Slot* slot_of(self, uint64_t sequence) noexcept:
        if sequence < SAMPLE_EVERY:
            return self.slots + 2 * DIGEST_SLOTS + sequence
        if sequence % SAMPLE_EVERY:
            return self.slots + sequence % DIGEST_SLOTS
        return self.slots + DIGEST_SLOTS + sequence // SAMPLE_EVERY % DIGEST_SLOTS

    cdef inline void keep(self, uint64_t sequence, const uint8_t* message, Py_ssize_t size) noexcept:
        cdef Slot* slot = self.slot_of(sequence)
        if slot.sequence < sequence:
            slot.sequence, slot.digest = sequence, digest_of(message, size)

    cdef inline int verdict(self, uint64_t sequence, const uint8_t* message, Py_ssize_t size) noexcept:
        cdef Slot* slot = self.slot_of(sequence)
        if slot.sequence != sequence:
            return UNKNOWN
        if slot.digest != digest_of(message, size):
            return DIFFERENT
        return UNKNOWN if size and message[0] == SYSTEM_TIME else SAME

    def remember(self, bytes data not None):
        self.walk(data, True)

    def compare(self, bytes data not None):
        return self.walk(data, False)

    cdef int walk(self, bytes data, bint remembering) noexcept:
        cdef const uint8_t* cursor = bytes_of(data)
        cdef Py_ssize_t left = PyBytes_GET_SIZE(data), size
        cdef int verdict = UNKNOWN
        while left >= ENTRY_HEADER:
            size = little(cursor + 16, 2)
            if size > left - ENTRY_HEADER:
                break
            if remembering:
                self.keep(little(cursor, 8), cursor + ENTRY_HEADER, size)
            else:
                verdict = max(verdict, self.verdict(little(cursor, 8), cursor + ENTRY_HEADER, size))
            cursor, left = cursor + ENTRY_HEADER + size, left - ENTRY_HEADER - size
        return verdict
