# A run of messages to records and last values: the twin of bridge.records.reference, which states the rules.

cdef extern from "Python.h":
    void PyObject_GC_UnTrack(void*)

cdef enum:
    REFRESH = 3
    RECENT = 4096  # Ids whose keys are remembered. The same object has its hash, and is found in a dict unread.
    GENERATIONS = 16  # One for each table. Any further tables share them.

cdef struct Found:  # What a look-up gave for a recent id. It holds while no definition in its table has changed.
    uint64_t identifier, generation
    uint32_t field
    uint8_t size
    uint8_t data[23]

cdef tuple SOURCES = (b"\x02A", b"\x02B", b"\x10GAP_FILL", b"\x0eREFRESH")


@cython.final
cdef class Route:
    """What becomes of one type of message. An offset of 0, or a table of -1, means that there is none."""

    cdef public int size, time_offset, status_offset, table, second_offset, second_byte
    cdef public bint is_clock, is_definition, is_refreshable, deletes
    cdef public tuple operations, second_operations, statuses
    cdef public tuple matches  # Each field that must match the last value's, with the path to that.
    cdef public Operation key, new_if_zero
    cdef public Route older
    cdef public frozenset carried  # None unless the topic has carried fields. `carried_path` leads to the first.
    cdef public str name, topic, second_topic
    cdef public bytes header, test_header, second_header, second_key_prefix, carried_path


cdef inline int64_t sequence_in(bytes value) except? -1:
    if value is None:
        return 0
    cdef Reader reader = read_body(value)
    step_along(&reader, b"vvv")
    return read_long(&reader)


cdef inline int add_held(Buffer out, bytes held, Operation fields) except -1:
    """Copy from a last value what lies at the operation's path."""
    cdef Reader reader = read_body(held)
    step_along(&reader, fields.data)
    cdef const uint8_t* start = reader.cursor
    step_along(&reader, fields.shape)
    return out.add(start, reader.cursor - start)


cdef bint end_alike(bytes one, bytes other, bytes path) except -1:
    """Whether two values have the same fields from the end of the path on."""
    cdef Reader first = read_body(one), second = read_body(other)
    step_along(&first, path)
    step_along(&second, path)
    cdef Py_ssize_t size = first.end - first.cursor
    return size == second.end - second.cursor and memcmp(first.cursor, second.cursor, size) == 0


@cython.final
cdef class Encoder:
    cdef object state, checkpoint, partition, epoch, trading_date
    cdef list routes, tables, records
    cdef str undecoded_topic, test_topic
    cdef bytes undecoded_header, channel_key, key_suffix, key
    cdef Buffer out, scratch
    cdef list recent_keys
    cdef uint64_t recent_ids[RECENT]
    cdef Found found[RECENT]
    cdef uint64_t generations[GENERATIONS]
    cdef int64_t channel, day, session, auction_ns, seconds, test_sequence, refresh_test_sequence, refreshed_sequence
    cdef bint is_refresh_due
    # The message in hand.
    cdef const uint8_t* message
    cdef Py_ssize_t size
    cdef int64_t sequence, receive_time_ns, event_time_ns
    cdef int source, key_offset
    cdef bint is_redefining, is_behind_held
    cdef bytes definition  # Its key's value in the table `definition_table`, once that has been looked up.
    cdef int definition_table

    def __init__(self, state, dict routes, *, list tables, tuple undecoded, str test_topic, epoch):
        self.state, self.checkpoint, self.partition, self.epoch = state, state.checkpoint, state.partition, epoch
        self.routes = [<Route?>routes[byte] if byte in routes else None for byte in range(256)]
        self.tables = [(<dict?>values, <dict?>changed, <dict?>in_test) for values, changed, in_test in tables]
        self.undecoded_topic, self.undecoded_header = undecoded
        self.test_topic, self.auction_ns, self.channel = test_topic, state.auction_ns, state.checkpoint.channel
        self.channel_key = b"%d" % self.channel
        self.key_suffix = b"@" + self.channel_key
        self.out, self.scratch, self.recent_keys = Buffer(), Buffer(), [None] * RECENT

    def encode_run(self, bytes run not None):
        cdef const uint8_t* cursor = bytes_of(run)
        cdef const uint8_t* end = cursor + PyBytes_GET_SIZE(run)
        cdef int64_t seconds, refreshed_sequence, clock_offset_ns = self.state.clock_offset_ns
        if self.checkpoint.test_sequence != self.test_sequence:
            self.forget_found()
        if self.checkpoint.trading_date is not self.trading_date:
            self.trading_date = self.checkpoint.trading_date
            self.day = (self.trading_date - self.epoch).days
        self.records, self.session = self.state.records, self.checkpoint.session
        self.seconds = seconds = -1 if self.checkpoint.system_time_s is None else self.checkpoint.system_time_s
        self.refreshed_sequence = refreshed_sequence = self.checkpoint.refreshed_sequence
        self.is_refresh_due = self.checkpoint.refresh_due
        self.read_test_state()
        while cursor < end:
            if (end - cursor < ENTRY_HEADER or end - cursor - ENTRY_HEADER < <Py_ssize_t>little(cursor + 16, 2)
                    or cursor[18] > REFRESH):
                raise ValueError("a run is damaged")
            self.sequence, self.receive_time_ns = little(cursor, 8), little(cursor + 8, 8) + clock_offset_ns
            self.size, self.source, self.message = little(cursor + 16, 2), cursor[18], cursor + ENTRY_HEADER
            self.encode()
            cursor += ENTRY_HEADER + self.size
        if self.seconds != seconds:
            self.checkpoint.system_time_s = None if self.seconds < 0 else self.seconds
        if self.refreshed_sequence != refreshed_sequence:
            self.checkpoint.refreshed_sequence = self.refreshed_sequence
        self.records = None

    cdef int read_test_state(self) except -1:
        self.test_sequence, self.refresh_test_sequence = self.checkpoint.test_sequence, self.state.refresh_test_sequence
        return 0

    cpdef forget_found(self):
        """Whoever changes the definitions from outside must call it."""
        cdef int index
        for index in range(GENERATIONS):
            self.generations[index] += 1

    cdef int encode(self) except -1:
        cdef Route route = <Route>self.routes[self.message[0]] if self.size else None
        if route is not None and route.older is not None and self.size == route.older.size:
            route = route.older
        cdef bint fits = route is not None and self.size >= route.size
        self.event_time_ns, self.definition_table, self.is_behind_held = -1, -1, False
        self.is_redefining = route is not None and (route.is_definition or route.status_offset != 0)
        if self.is_redefining and route.status_offset:  # A test may begin or end.
            self.forget_found()
        elif self.is_redefining:
            self.generations[route.table % GENERATIONS] += 1
        if self.source == REFRESH:
            if fits and self.build(route, route.header) and route.is_refreshable:
                self.keep_refreshed(route, self.out.take())
            return 0
        if route is not None and route.is_clock:
            self.seconds = <int64_t>little(self.message + route.time_offset, 4) if fits else -1
        if fits and self.seconds >= 0:
            self.event_time_ns = self.seconds * BILLION
            if route.time_offset and not route.is_clock:
                self.event_time_ns += <int64_t>little(self.message + route.time_offset, 4)
        cdef bint in_test = fits and self.test_sequence != 0 and route.key is not None
        if not (fits and self.build(route, route.test_header if in_test else route.header)):
            return self.publish_undecoded("UNKNOWN_TYPE" if self.size and route is None else "MALFORMED")

        cdef bytes value = self.out.take()
        cdef tuple record = (self.test_topic if in_test else route.topic, value, self.key, self.partition)
        PyObject_GC_UnTrack(<void*>record)  # It can be in no cycle.
        self.records.append(record)
        if in_test:
            if route.is_definition:
                (<tuple>self.tables[route.table])[2][self.key] = value
            return 0
        if route.table >= 0:
            self.keep(route, value)
        if route.second_offset and self.message[route.second_offset] == route.second_byte:
            self.begin(route.second_header)
            self.add_fields(route.second_operations, self.message, False)
            self.records.append((route.second_topic, self.out.take(), route.second_key_prefix + self.key, self.partition))
        if route.status_offset:
            self.state.note_status(route.statuses[self.message[route.status_offset]], self.sequence)
            self.read_test_state()
        return 0

    cdef int publish_undecoded(self, str reason) except -1:
        cdef bytes text = reason.encode()
        self.state.undecoded[reason] += 1
        self.event_time_ns = -1
        self.begin(self.undecoded_header)
        add_counted(self.out, bytes_of(text), len(text))
        add_counted(self.out, self.message, self.size)
        self.records.append((self.undecoded_topic, self.out.take(), self.channel_key, self.partition))
        return 0

    cdef int keep(self, Route route, bytes value) except -1:
        cdef tuple table = <tuple>self.tables[route.table]
        cdef dict values = <dict>table[0]
        if self.is_refresh_due and route.carried is not None:
            self.state.mender.note(route.name, self.key, route.carried, self.sequence)
        if self.is_behind_held:
            return 0
        if self.sequence < self.refreshed_sequence and sequence_in(values.get(self.key)) > self.sequence:
            return 0
        if route.matches is not None and (route.new_if_zero is None or integer_at(route.new_if_zero, self.message)):
            if not self.matches(route, values.get(self.key)):
                return 0
        if route.deletes:
            del values[self.key]
            value = None
        else:
            values[self.key] = value
        (<dict>table[1])[self.key] = value
        return 0

    cdef bint matches(self, Route route, bytes held) except -1:
        cdef Reader reader
        if held is None:
            return False
        for own, path in route.matches:
            reader = read_body(held)
            step_along(&reader, <bytes>path)
            if read_long(&reader) != integer_at(<Operation?>own, self.message):
                return False
        return True

    cdef int keep_refreshed(self, Route route, bytes value) except -1:
        values, changed, in_test = <tuple>self.tables[route.table]
        cdef int64_t held = sequence_in(values.get(self.key))
        if route.status_offset:
            self.state.note_refreshed_status(route.statuses[self.message[route.status_offset]], self.sequence, held)
            self.read_test_state()
        if route.key is not None and 0 < self.refresh_test_sequence < self.sequence:
            if self.test_sequence and route.is_definition:
                in_test[self.key] = value
        elif self.sequence > held:
            values[self.key] = changed[self.key] = value
            self.refreshed_sequence = max(self.refreshed_sequence, self.sequence)
            self.state.publish_answer(route.name, self.key, is_new=True)
        elif route.carried is not None and self.mend(route, values.get(self.key), value):
            return 0
        elif self.sequence == held:
            self.state.publish_answer(route.name, self.key, is_new=False)
        return 0

    cdef bint mend(self, Route route, bytes held, bytes answer) except -1:
        """Most answers only confirm the last value, and those are not decoded."""
        if held is None or end_alike(held, answer, route.carried_path):
            return False
        return self.state.mend(route.name, self.key, answer)

    cdef inline bint build(self, Route route, bytes header) except -1:
        """Make the key, and the record in `out`. False if the message is malformed."""
        self.key = self.channel_key if route.key is None else self.make_key(route.key, self.message)
        self.key_offset = 0 if route.key is None else route.key.offset
        self.begin(header)
        return self.add_fields(route.operations, self.message, True)

    cdef bytes make_key(self, Operation identifier, const uint8_t* message):
        cdef const uint8_t* cursor = message + identifier.offset
        if identifier.kind == TEXT:
            self.scratch.add(cursor, max(0, text_size(cursor, identifier.size)))
            add_bytes(self.scratch, self.key_suffix)
            return self.scratch.take()
        cdef uint64_t number = little(cursor, identifier.size)
        cdef int slot = number % RECENT, start = 20
        cdef uint8_t digits[20]
        if self.recent_ids[slot] != number or self.recent_keys[slot] is None:
            self.recent_ids[slot], self.recent_keys[slot] = number, None
            while number or start == 20:
                start -= 1
                digits[start] = 48 + number % 10
                number //= 10
            self.scratch.add(digits + start, 20 - start)
            add_bytes(self.scratch, self.key_suffix)
            self.recent_keys[slot] = self.scratch.take()
        return <bytes>self.recent_keys[slot]

    cdef int begin(self, bytes header) except -1:
        """The header and the common fields."""
        cdef Buffer out = self.out
        out.size = 0
        add_bytes(out, header)
        add_long(out, self.channel)
        add_long(out, self.day)
        add_long(out, self.session)
        add_long(out, self.sequence)
        self.add_time(0)
        add_long(out, self.receive_time_ns)
        return add_bytes(out, <bytes>SOURCES[self.source])

    cdef inline int add_time(self, int64_t later_ns) except -1:
        if self.event_time_ns < 0:
            return add_byte(self.out, 0)
        add_byte(self.out, 2)
        return add_long(self.out, self.event_time_ns + later_ns)

    cdef bint add_fields(self, tuple operations, const uint8_t* message, bint counting) except -1:
        cdef Operation operation
        cdef Py_ssize_t index
        cdef uint8_t byte
        for index in range(len(operations)):
            operation = <Operation>operations[index]
            if operation.kind <= INSTANT:
                if not add_plain_field(self.out, operation, message):
                    return False
            elif operation.kind == CHOICE:
                byte = message[operation.offset]
                add_bytes(self.out, <bytes>operation.choices[byte])
                if counting and not bytes_of(operation.data)[byte]:
                    self.state.unlisted[operation.name] += 1
            elif operation.kind == LOOKUP:
                self.add_looked_up(operation, message)
            elif operation.kind == CARRIED:
                self.add_carried(operation)
            elif operation.kind == OSI:
                add_osi_symbol(self.out, operation, message)
            elif operation.kind == CONSTANT:
                add_bytes(self.out, operation.data)
            elif operation.kind == AUCTION_END:
                self.add_time(self.auction_ns)
            elif operation.kind == COPY:
                if operation.nullable:
                    add_byte(self.out, 2)
                self.add_fields(operation.parts, message, False)
            elif not self.add_group(operation, message, counting):
                return False
        return True

    cdef bint add_group(self, Operation group, const uint8_t* message, bint counting) except -1:
        cdef int count = message[group.offset], index
        cdef const uint8_t* items = message + group.offset + 1
        if count * group.factor > self.message + self.size - items:
            return False
        if count:
            add_long(self.out, count)
        for index in range(count):
            if not self.add_fields(group.parts, items + index * group.factor, counting):
                return False
        add_byte(self.out, 0)
        return True

    cdef int add_carried(self, Operation fields) except -1:
        cdef bytes held = None if self.test_sequence else (<dict>(<tuple>self.tables[fields.table])[0]).get(self.key)
        self.is_behind_held = sequence_in(held) > self.sequence
        if held is None or self.is_behind_held:
            memset(self.out.extend(fields.size), 0, fields.size)  # A null for each.
            return 0
        return add_held(self.out, held, fields)

    cdef int add_looked_up(self, Operation lookup, const uint8_t* message) except -1:
        cdef Operation identifier = <Operation>lookup.parts[0]
        cdef uint64_t number = little(message + identifier.offset, identifier.size) if identifier.kind == INTEGER else 0
        # The length of the path to a field tells it from the table's others. Each field has its own slot for an id.
        cdef uint32_t field = (PyBytes_GET_SIZE(lookup.data) << 8 | lookup.table) << 1 | lookup.nullable
        cdef Found* found = &self.found[(number + field % 4093 * 389) % RECENT]
        cdef uint64_t generation = self.generations[lookup.table % GENERATIONS]
        cdef Py_ssize_t before = self.out.size
        if identifier.kind != INTEGER or self.is_redefining:
            return self.look_up(lookup, identifier, message)
        if found.generation == generation and found.identifier == number and found.field == field:
            return self.out.add(found.data, found.size)
        self.look_up(lookup, identifier, message)
        if self.out.size - before <= <Py_ssize_t>sizeof(found.data):
            found.identifier, found.generation, found.field = number, generation, field
            found.size = self.out.size - before
            memcpy(found.data, self.out.data + before, found.size)
        return 0

    cdef int look_up(self, Operation lookup, Operation identifier, const uint8_t* message) except -1:
        cdef bint is_own = message == self.message and identifier.offset == self.key_offset
        cdef bytes key, held = self.definition
        cdef tuple table = <tuple>self.tables[lookup.table]
        if not (is_own and self.definition_table == lookup.table):
            key = self.key if is_own else self.make_key(identifier, message)
            held = (<dict>table[2]).get(key) if self.test_sequence else None
            if held is None:
                held = (<dict>table[0]).get(key)
            if is_own:
                self.definition, self.definition_table = held, lookup.table
        if held is None:
            return add_byte(self.out, 0)  # Null, or an empty array.
        if lookup.nullable:
            add_byte(self.out, 2)
        return add_held(self.out, held, lookup)
