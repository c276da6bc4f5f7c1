# Avro values to Python objects or to Arrow's buffers, by a tree of shapes that bridge.client.reading.decoding builds.
# The bytes come from Kafka, where anyone may have written them: every read is checked against the value's end.

from cpython.object cimport PyTypeObject
from cpython.ref cimport Py_INCREF
from cpython.tuple cimport PyTuple_SET_ITEM
from cpython.unicode cimport PyUnicode_DecodeASCII, PyUnicode_DecodeUTF8
from libc.stdint cimport INT32_MAX, INT32_MIN

from datetime import date as _date
from decimal import Decimal as _Decimal

cdef extern from "Python.h":
    object PyType_GenericAlloc(PyTypeObject* kind, Py_ssize_t items)
    void PyObject_GC_UnTrack(void* instance)

cdef enum:
    AS_INT, AS_LONG, AS_DATE, AS_BOOLEAN, AS_STRING, AS_BYTES, AS_DECIMAL, AS_ARRAY, AS_RECORD

cdef enum:
    ORDINAL_OF_1970 = 719163

SHAPE_KINDS = ("int", "long", "date", "boolean", "string", "bytes", "decimal", "array", "record")


cdef inline Reader read_counted(Reader* reader) except *:
    cdef int64_t size = read_long(reader)
    if size < 0 or size > reader.end - reader.cursor:
        raise ValueError("a length runs past the value's end")
    reader.cursor += size
    return Reader(reader.cursor - size, reader.cursor)


cdef inline int read_boolean(Reader* reader) except -1:
    if reader.cursor >= reader.end:
        raise ValueError("a stored value is cut")
    reader.cursor += 1
    return (reader.cursor - 1)[0] != 0


cdef inline int read_presence(Reader* reader) except -1:
    cdef int64_t branch = read_long(reader)
    if branch != 0 and branch != 1:
        raise ValueError("a union has no such branch")
    return <int>branch


cdef inline int64_t read_block(Reader* reader) except -1:
    """The number of items in an array's next block. Each takes a byte at least, which bounds the loop."""
    cdef int64_t count = read_long(reader)
    if count < 0:
        read_long(reader)
    if count > reader.end - reader.cursor or count < reader.cursor - reader.end:
        raise ValueError("an array runs past the value's end")
    return -count if count < 0 else count


cdef inline uint128_t sign_extended(Reader digits) noexcept:
    cdef uint128_t number = 0
    if digits.cursor < digits.end and digits.cursor[0] & 128:
        number = ~number
    while digits.cursor < digits.end:
        number = number << 8 | digits.cursor[0]
        digits.cursor += 1
    return number


@cython.final
cdef class Shape:
    """A type in a schema. `children` are a record's fields, of which it has one at least, or an array's one item.

    A decimal's scale has two digits at most, and `wide` makes one from bytes that may hold more than 16 digits.
    """

    cdef int kind, scale
    cdef bint nullable
    cdef str name
    cdef tuple children
    cdef dict blank
    cdef object wide, last_date
    cdef int64_t last_day

    def __cinit__(self, str kind, str name, bint nullable, children=(), int scale=0, wide=None):
        self.kind, self.name, self.nullable = SHAPE_KINDS.index(kind), name, nullable
        self.children, self.scale, self.wide = tuple(children), scale, wide
        if not all([isinstance(child, Shape) for child in self.children]) or not 0 <= scale < 100:
            raise ValueError("children must be shapes, and the scale from 0 to 99")
        if self.kind >= AS_ARRAY and not self.children:
            raise ValueError(f"{kind} {name} is empty")
        self.blank = dict.fromkeys([(<Shape>child).name for child in self.children])

    def decode(self, bytes value not None):
        cdef Reader reader = read_body(value)
        return self.read(&reader)

    cdef object read(self, Reader* reader):
        cdef Reader span
        cdef dict record
        if self.nullable and not read_presence(reader):
            return None
        if self.kind <= AS_LONG:
            return read_long(reader)
        if self.kind == AS_DATE:
            return self.date_of(read_long(reader))
        if self.kind == AS_BOOLEAN:
            return <bint>read_boolean(reader)
        if self.kind == AS_ARRAY:
            return self.read_items(reader)
        if self.kind == AS_RECORD:
            record = self.blank.copy()
            for child in self.children:
                record[(<Shape>child).name] = (<Shape>child).read(reader)
            return record
        span = read_counted(reader)
        if self.kind == AS_STRING:
            return PyUnicode_DecodeUTF8(<const char*>span.cursor, span.end - span.cursor, NULL)
        if self.kind == AS_BYTES:
            return span.cursor[:span.end - span.cursor]
        return self.decimal_of(span)

    cdef list read_items(self, Reader* reader):
        cdef list items = []
        cdef int64_t left = read_block(reader)
        while left:
            items.append((<Shape>self.children[0]).read(reader))
            left = left - 1 or read_block(reader)
        return items

    cdef object date_of(self, int64_t day):
        if self.last_date is None or day != self.last_day:
            self.last_date, self.last_day = _date.fromordinal(<object>day + ORDINAL_OF_1970), day
        return self.last_date

    cdef object decimal_of(self, Reader digits):
        """The text is put together here, since an f-string makes a quote slower to decode."""
        cdef char text[24]
        cdef int start = 20
        if digits.end - digits.cursor > 6:
            return self.wide(digits.cursor[:digits.end - digits.cursor])
        cdef int64_t number = <int64_t>sign_extended(digits), rest = -number if number < 0 else number
        text[20], text[21], text[22], text[23] = b"E", b"-", 48 + self.scale // 10, 48 + self.scale % 10
        while rest or start == 20:
            start -= 1
            text[start] = 48 + rest % 10
            rest //= 10
        if number < 0:
            start -= 1
            text[start] = b"-"
        return _Decimal(PyUnicode_DecodeASCII(text + start, 24 - start, NULL))

    def columns(self, list values not None, bytes header not None):
        """The leading values that have `header`, as (rows, validity, offsets, data, children) of Arrow."""
        cdef Column column = Column(self)
        cdef Py_ssize_t size = PyBytes_GET_SIZE(header)
        cdef bytes value
        cdef Reader reader
        for value in values:
            if value is None or PyBytes_GET_SIZE(value) < size or memcmp(bytes_of(value), bytes_of(header), size):
                break
            reader = read_body(value)
            column.add(&reader, True)
        return column.take()


cdef inline int add_bit(Buffer bits, Py_ssize_t index, bint bit) except -1:
    if index & 7 == 0:
        add_byte(bits, 0)
    bits.data[index >> 3] |= bit << (index & 7)
    return 0


@cython.final
cdef class Column:
    cdef int kind
    cdef bint nullable
    cdef Py_ssize_t rows
    cdef Buffer validity, offsets, data
    cdef list children

    def __cinit__(self, Shape shape not None):
        self.kind, self.nullable = shape.kind, shape.nullable
        self.validity, self.offsets, self.data = Buffer(), Buffer(), Buffer()
        self.children = [Column(child) for child in shape.children]
        self.add_offset(0)

    cdef inline int add_offset(self, Py_ssize_t offset) except -1:
        if offset > INT32_MAX:
            raise ValueError("a column is over 2 GiB")
        cdef int32_t narrow = <int32_t>offset
        return self.offsets.add(<uint8_t*>&narrow, 4)

    cdef int add(self, Reader* reader, bint present) except -1:
        """Add a row. One that is not present reads nothing."""
        cdef int64_t number
        cdef int32_t narrow
        cdef uint128_t unscaled
        cdef Reader span = Reader(reader.cursor, reader.cursor)
        if self.nullable:
            present = present and read_presence(reader)
            add_bit(self.validity, self.rows, present)
        if self.kind <= AS_DATE:
            number = read_long(reader) if present else 0
            narrow = <int32_t>number
            if self.kind == AS_LONG:
                self.data.add(<uint8_t*>&number, 8)
            elif INT32_MIN <= number <= INT32_MAX:
                self.data.add(<uint8_t*>&narrow, 4)
            else:
                raise ValueError("an int is beyond 32 bits")
        elif self.kind == AS_BOOLEAN:
            add_bit(self.data, self.rows, present and read_boolean(reader))
        elif self.kind == AS_RECORD:
            for child in self.children:
                (<Column>child).add(reader, present)
        elif self.kind == AS_ARRAY:
            number = read_block(reader) if present else 0
            while number:
                (<Column>self.children[0]).add(reader, True)
                number = number - 1 or read_block(reader)
            self.add_offset((<Column>self.children[0]).rows)
        else:
            if present:
                span = read_counted(reader)
            if self.kind != AS_DECIMAL:
                self.data.add(span.cursor, span.end - span.cursor)
                self.add_offset(self.data.size)
            elif span.end - span.cursor <= 16:
                unscaled = sign_extended(span)
                self.data.add(<uint8_t*>&unscaled, 16)
            else:
                raise ValueError("a decimal is beyond 128 bits")
        self.rows += 1
        return 0

    cdef tuple take(self):
        validity = self.validity.take() if self.nullable else None
        children = [(<Column>child).take() for child in self.children]
        return self.rows, validity, self.offsets.take(), self.data.take(), children


cdef inline void set_field(object record, Py_ssize_t index, object value) noexcept:
    Py_INCREF(value)
    PyTuple_SET_ITEM(record, index, value)


def slice_messages(
    list messages not None, dict ranks not None, set headers not None, type raw_type not None, slice_type
):
    """Kafka messages as `Slicer` in bridge.client.reading.raw gives them, in the two named tuples that it passes.

    `headers` are those whose schemas start with the common fields. A message with any other is left to the caller.
    """
    cdef list parts = [], records = None
    cdef bytes value, header = None
    cdef Py_ssize_t size = 0
    cdef int64_t channel, day, session, sequence, rank = 0
    cdef int64_t last_channel = 0, last_day = 0, last_session = 0, last_sequence = 0
    cdef Reader reader
    if not issubclass(raw_type, tuple) or len(raw_type._fields) != 6:
        raise TypeError("a raw record is a named tuple of six fields")
    topic = partition = session_place = None
    for message in messages:
        its_topic, its_partition = message.topic(), message.partition()
        if its_topic != topic or its_partition != partition:
            topic, partition, records = its_topic, its_partition, None
            rank = ranks.get(topic, -1)
        value = message.value() if rank >= 0 else None
        if value is not None and (
            header is None or PyBytes_GET_SIZE(value) < size or memcmp(bytes_of(value), bytes_of(header), size)
        ):
            header = value[:5] if value[:1] == b"\0" else value[:10]
            size = PyBytes_GET_SIZE(header)
            if header not in headers:
                header = value = None
        if value is not None:
            reader = read_body(value)
            channel = read_long(&reader)
            day = read_long(&reader)
            session = read_long(&reader)
            sequence = read_long(&reader)
        if value is None or not 0 <= sequence <= INT64_MAX >> 2:
            parts.append(message)
            records = None
            continue
        if records is None or channel != last_channel or day != last_day or session != last_session or (
            sequence <= last_sequence
        ):
            records, last_channel, last_day, last_session = [], channel, day, session
            session_place = ((<object>day << 32) + <object>session) << 66
            parts.append(slice_type((topic, partition), channel, records))
        last_sequence = sequence
        # A named tuple's constructor is Python code, and would cost more than all the rest. The record holds only
        # numbers and text, so it can be in no cycle, and the garbage collector is spared from visiting it.
        raw = PyType_GenericAlloc(<PyTypeObject*>raw_type, 6)
        PyObject_GC_UnTrack(<void*>raw)
        set_field(raw, 0, session_place + <object>(sequence * 4 + rank))
        set_field(raw, 1, message.offset())
        set_field(raw, 2, <object>read_long(&reader) if read_presence(&reader) else None)
        set_field(raw, 3, message.key() or b"")
        set_field(raw, 4, value)
        set_field(raw, 5, topic)
        records.append(raw)
    return parts
