# Arrow's buffers to Avro values: the way back of `Column` in decoder.pxi, for what is read from an archive.
# The buffers come from files, so every read is checked against its buffer's end.

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer


@cython.final
cdef class Borrowed:
    """The bytes of a buffer, or none."""

    cdef Py_buffer view
    cdef bint is_held

    def __cinit__(self, buffer):
        if buffer is not None:
            PyObject_GetBuffer(buffer, &self.view, PyBUF_SIMPLE)
            self.is_held = True

    def __dealloc__(self):
        if self.is_held:
            PyBuffer_Release(&self.view)

    cdef inline const uint8_t* at(self, Py_ssize_t start, Py_ssize_t size) except NULL:
        if not self.is_held or start < 0 or size < 0 or start + size > self.view.len:
            raise ValueError("a column runs past its buffer's end")
        return <const uint8_t*>self.view.buf + start

    cdef inline int bit(self, Py_ssize_t index) except -1:
        return self.at(index >> 3, 1)[0] >> (index & 7) & 1


@cython.final
cdef class Cells:
    """One column, as (first row, rows, validity, offsets, data, children)."""

    cdef int kind
    cdef bint nullable
    cdef Py_ssize_t first, rows
    cdef Borrowed validity, offsets, data
    cdef list children

    def __cinit__(self, Shape shape not None, tuple column not None):
        self.kind, self.nullable = shape.kind, shape.nullable
        self.first, self.rows, validity, offsets, data, children = column
        if not (0 <= self.first <= INT32_MAX and 0 <= self.rows <= INT32_MAX):
            raise ValueError("a column has an impossible length")
        self.validity, self.offsets, self.data = Borrowed(validity), Borrowed(offsets), Borrowed(data)
        self.children = [Cells(*pair) for pair in zip(shape.children, children, strict=True)]

    cdef int write(self, Buffer out, Py_ssize_t row) except -1:
        cdef Py_ssize_t index = self.first + row, start, end, item
        cdef uint128_t unscaled
        if not 0 <= row < self.rows:
            raise ValueError("a list runs past its items")
        if self.validity.is_held and not self.validity.bit(index):
            if not self.nullable:
                raise ValueError("a null stands where the schema allows none")
            return add_byte(out, 0)
        if self.nullable:
            add_byte(out, 2)
        if self.kind == AS_LONG:
            return add_long(out, <int64_t>little(self.data.at(8 * index, 8), 8))
        if self.kind <= AS_DATE:
            return add_long(out, <int32_t>little(self.data.at(4 * index, 4), 4))
        if self.kind == AS_BOOLEAN:
            return add_byte(out, self.data.bit(index))
        if self.kind == AS_DECIMAL:
            memcpy(&unscaled, self.data.at(16 * index, 16), 16)
            return add_decimal(out, ~unscaled + 1, True) if unscaled >> 127 else add_decimal(out, unscaled, False)
        if self.kind == AS_RECORD:
            for child in self.children:
                (<Cells>child).write(out, row)
            return 0
        start = <int32_t>little(self.offsets.at(4 * index, 4), 4)
        end = <int32_t>little(self.offsets.at(4 * index + 4, 4), 4)
        if self.kind != AS_ARRAY:
            return add_counted(out, self.data.at(start, end - start), end - start) if end != start else add_byte(out, 0)
        if end > start:
            add_long(out, end - start)
            for item in range(start, end):
                (<Cells>self.children[0]).write(out, item)
        return add_byte(out, 0)


def values_of_columns(Shape shape not None, tuple columns not None, bytes header not None):
    cdef Cells cells = Cells(shape, columns)
    cdef Buffer out = Buffer()
    cdef Py_ssize_t row
    cdef list values = []
    for row in range(cells.rows):
        add_bytes(out, header)
        cells.write(out, row)
        values.append(out.take())
    return values
