# One field of a message to its Avro bytes. bridge.records.program makes an Operation for each.

cdef enum Kind:
    INTEGER, PRICE, TEXT, DATE, INSTANT, CHOICE, CONSTANT, OSI, LOOKUP, GROUP, COPY, AUCTION_END, CARRIED

KINDS = "integer,price,text,date,instant,choice,constant,osi,lookup,group,copy,auction end,carried".split(",")

cdef int64_t NO_DATE = -(1 << 40)
cdef int64_t BILLION = 1000000000


@cython.final
cdef class Operation:
    cdef Kind kind
    cdef int offset, size, table
    cdef bint nullable, is_signed
    cdef int64_t factor  # A price's multiplier, a group's item size, or the feed's scale for an OSI symbol.
    cdef bytes data, shape  # A constant, which choices are listed, or the path to a held field; and its shape.
    cdef tuple choices, parts
    cdef str name

    def __init__(
        self, kind, *, offset, size, nullable, is_signed=False, factor=1, table=-1, data=b"", shape=b"",
        choices=(), parts=(), name="",
    ):
        self.kind = <Kind><int>KINDS.index(kind)
        self.offset, self.size, self.nullable, self.is_signed = offset, size, nullable, is_signed
        self.factor, self.table, self.data, self.shape = factor, table, data, shape
        self.choices, self.parts, self.name = choices, parts, name


cdef inline int64_t integer_at(Operation operation, const uint8_t* message) noexcept:
    cdef int spare = 64 - 8 * operation.size
    cdef uint64_t value = little(message + operation.offset, operation.size)
    return <int64_t>(value << spare) >> spare if operation.is_signed else <int64_t>value


cdef inline int text_size(const uint8_t* text, int size) noexcept:
    """Without padding, or -1 if it is not ASCII."""
    cdef int i
    for i in range(size):
        if text[i] > 127:
            return -1
    while size and (text[size - 1] == 32 or text[size - 1] == 0):
        size -= 1
    return size


cdef int64_t days_since_epoch(const uint8_t* text) noexcept:
    cdef int number = 0, i
    for i in range(8):
        if not 48 <= text[i] <= 57:
            return NO_DATE
        number = number * 10 + text[i] - 48
    cdef int year = number // 10000, month = number // 100 % 100, day = number % 100
    cdef bint leap = year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)
    if year < 1 or not 1 <= month <= 12:
        return NO_DATE
    if not 1 <= day <= (28 + leap if month == 2 else 30 + (month + month // 8) % 2):
        return NO_DATE
    if month <= 2:  # Count from March, so that the leap day ends the year.
        year, month = year - 1, month + 12
    return 365 * year + year // 4 - year // 100 + year // 400 + (153 * (month - 3) + 2) // 5 + day - 719469


cdef int add_osi_symbol(Buffer out, Operation operation, const uint8_t* message) except -1:
    cdef Operation root = <Operation>operation.parts[0], strike = <Operation>operation.parts[3]
    cdef uint8_t right = message[(<Operation>operation.parts[2]).offset]
    cdef uint128_t thousandths = <uint128_t><uint64_t>integer_at(strike, message) * <uint64_t>strike.factor * 1000
    cdef uint64_t unit = 1
    cdef int i, size = text_size(message + root.offset, root.size)
    for i in range(operation.factor):
        unit *= 10
    if thousandths % unit or thousandths // unit >= 100000000 or (right != b"C" and right != b"P") or size < 0:
        return add_byte(out, 0)
    cdef uint32_t digits = <uint32_t>(thousandths // unit)
    cdef int width = max(size, 6)
    add_byte(out, 2)
    add_long(out, width + 15)
    cdef uint8_t* cursor = out.extend(width + 15)
    memset(cursor, 32, width)
    memcpy(cursor, message + root.offset, size)
    memcpy(cursor + width, message + (<Operation>operation.parts[1]).offset + 2, 6)
    cursor[width + 6] = right
    for i in range(8):
        cursor[width + 14 - i] = 48 + digits % 10
        digits //= 10
    return 0


cdef inline bint add_plain_field(Buffer out, Operation operation, const uint8_t* message) except -1:
    """A field that needs nothing but its own bytes. False if they are malformed."""
    cdef const uint8_t* cursor = message + operation.offset
    cdef int64_t value = 0
    if operation.kind == TEXT:
        value = text_size(cursor, operation.size)
    elif operation.kind == DATE:
        value = days_since_epoch(cursor)
    elif operation.kind == INSTANT:
        value = <int64_t>little(cursor, 4) * BILLION + <int64_t>little(cursor + 4, 4)
    else:
        value = integer_at(operation, message)

    if operation.nullable:
        if value == 0 and (operation.kind == TEXT or operation.kind == INSTANT):
            add_byte(out, 0)
            return True
        add_byte(out, 2)
    if operation.kind == PRICE:
        if operation.is_signed and value < 0:
            add_decimal(out, <uint128_t>(0 - <uint64_t>value) * <uint64_t>operation.factor, True)
        else:
            add_decimal(out, <uint128_t><uint64_t>value * <uint64_t>operation.factor, False)
    elif value == NO_DATE if operation.kind == DATE else value < 0 and not operation.is_signed:
        return False
    elif operation.kind == TEXT:
        add_counted(out, cursor, value)
    else:
        add_long(out, value)
    return True
