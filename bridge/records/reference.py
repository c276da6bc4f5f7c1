"""Messages to Avro in plain Python, on fastavro. The compiled encoder is held byte-equal to this one."""

from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import partial
from typing import Any

from bridge.feeds.codec import MalformedError, decode
from bridge.feeds.common import SYSTEM_STATE, SYSTEM_TIME
from bridge.feeds.table import AuctionEnd, Constant, Copy, Field, Group, Lookup, Message, OsiSymbol
from bridge.records.framing import Codec
from bridge.records.own import SOURCES
from bridge.records.schemas import TEST_SESSION, UNDECODED, topics_of
from bridge.records.state import ChannelState

Values = dict[str, Any]
Entries = Callable[[bytes], Iterable[tuple[int, int, int, bytes]]]
_REFRESH = SOURCES.index("REFRESH")


def osi_symbol(option: Values) -> str | None:
    """The OCC symbol, which has eight digits for the strike in thousandths of a dollar."""
    thousandths: Decimal = option["strike_price"] * 1000
    if thousandths % 1 or not 0 <= thousandths < 10**8 or option["call_or_put"] not in ("CALL", "PUT"):
        return None
    day = option["expiration_date"]
    return f"{option['security_symbol']:<6}{day.year % 100:02}{day:%m%d}{option['call_or_put'][0]}{int(thousandths):08}"


class ReferenceEncoder:
    def __init__(self, state: ChannelState, entries: Entries) -> None:
        self._state, self._entries = state, entries
        self._codecs = {name: Codec(spec.schemas[0]) for name, spec in topics_of(state.feed).items() if spec.schemas}

    def encode_run(self, run: bytes) -> None:
        for entry in self._entries(run):
            self._encode(*entry)

    def forget_found(self) -> None:
        """The compiled encoder caches its look-ups. This one has nothing to forget."""

    def _encode(self, sequence: int, receive_time_ns: int, source: int, raw: bytes) -> None:
        checkpoint = self._state.checkpoint
        common = {
            "channel": checkpoint.channel,
            "trading_date": checkpoint.trading_date,
            "session": checkpoint.session,
            "sequence": sequence,
            "event_time_ns": None,
            "receive_time_ns": receive_time_ns + self._state.clock_offset_ns,
            "source": SOURCES[source],
        }
        message = self._state.feed.layout_of(raw)
        values = self._decode(message, raw) if message else None
        if source == _REFRESH:
            if message and values and message.topic.latest:
                self._refreshed(message, self._record(message, common | values))
            return
        if message and message.topic is SYSTEM_TIME:
            checkpoint.system_time_s = values["seconds"] if values else None
        if message is None or values is None:
            reason = "UNKNOWN_TYPE" if raw and message is None else "MALFORMED"
            self._state.undecoded[reason] += 1
            self._publish(UNDECODED, self._key(None), common | {"reason": reason, "message": raw})
            return
        if checkpoint.system_time_s is not None:
            common["event_time_ns"] = checkpoint.system_time_s * 10**9 + values.get("nanoseconds", 0)
        self._live(message, self._record(message, common | values))

    def _decode(self, message: Message, raw: bytes) -> Values | None:
        try:
            return decode(message, raw, lambda name: self._state.unlisted.update([name]))
        except MalformedError:
            return None

    def _record(self, message: Message, values: Values) -> Values:
        record = self._complete(message.fields, values)
        if message.carried:
            held = self._held(message.topic.name, self._key(values[message.key] if message.key else None))
            is_usable = not self._state.checkpoint.test_sequence and held.get("sequence", 0) <= values["sequence"]
            record |= {name: held.get(name) if is_usable else None for name in message.carried}
        return record

    def _live(self, message: Message, record: Values) -> None:
        state, topic = self._state, message.topic.name
        key = self._key(record[message.key] if message.key else None)
        if state.checkpoint.test_sequence and message.key:
            value = self._publish(TEST_SESSION, key, record, schema_of=topic)
            if topic in state.definitions:
                state.latest[topic].in_test[key] = value
            return
        self._keep(message, key, record, self._publish(topic, key, record))
        if (second := message.second) and record[second.when[0]] == second.when[1]:
            self._publish(second.topic.name, second.key_prefix.encode() + key, self._complete(second.fields, record))
        if message.topic is SYSTEM_STATE:
            state.note_status(record["status"], record["sequence"])

    def _keep(self, message: Message, key: bytes, record: Values, value: bytes) -> None:
        """Bring the last value up to date."""
        if (topic := message.last_value_topic) is None:
            return
        table, sequence = self._state.latest[topic], record["sequence"]
        held = partial(self._held, topic, key)
        # A refresh puts a last value ahead of the stream, and so may a crash without transactions. After a crash the
        # stream brings that value again, so only a record that is not whole in itself has to leave it be.
        may_be_newer = sequence < self._state.checkpoint.refreshed_sequence or bool(message.carried)
        is_newer = may_be_newer and held().get("sequence", 0) > sequence
        if self._state.checkpoint.refresh_due and topic in self._state.feed.carried_fields:
            self._state.mender.note(topic, key, message.carried, sequence)
        match message.last_value_action(record, held, held_is_newer=is_newer):
            case "replace":
                table.values[key] = table.changed[key] = value
            case "delete":
                del table.values[key]
                table.changed[key] = None

    def _refreshed(self, message: Message, record: Values) -> None:
        state, topic, sequence = self._state, message.topic.name, record["sequence"]
        table = state.latest[topic]
        key = self._key(record[message.key] if message.key else None)
        value = self._codecs[topic].encode(state.header(topic), record)
        held_sequence = self._held(topic, key).get("sequence", 0)
        if message.topic is SYSTEM_STATE:
            state.note_refreshed_status(record["status"], sequence, held_sequence)
        if message.key and 0 < state.refresh_test_sequence < sequence:
            if state.checkpoint.test_sequence and topic in state.definitions:
                table.in_test[key] = value
        elif sequence > held_sequence:
            table.values[key] = table.changed[key] = value
            state.checkpoint.refreshed_sequence = max(state.checkpoint.refreshed_sequence, sequence)
            state.publish_answer(topic, key, is_new=True)
        elif topic in state.feed.carried_fields and state.mend(topic, key, value):
            return
        elif sequence == held_sequence:
            state.publish_answer(topic, key, is_new=False)

    def _complete(self, fields: tuple[Field, ...], values: Values) -> Values:
        """`values` with the derived fields added."""
        record = dict(values)
        for field in fields:
            match field.type:
                case Group(_, item_fields):
                    record[field.name] = [self._complete(item_fields, item) for item in values[field.name]]
                case OsiSymbol():
                    record[field.name] = osi_symbol(values)
                case Lookup(topic, by):
                    definition = self._definition(topic, self._key(values[by]))
                    record[field.name] = definition.get(field.name, None if field.nullable else [])
                case Constant(value):
                    record[field.name] = value
                case Copy(original):
                    record[field.name] = values[original]
                case AuctionEnd():
                    start_ns = values["event_time_ns"]
                    record[field.name] = None if start_ns is None else start_ns + self._state.auction_ns
        return record

    def _definition(self, topic: str, key: bytes) -> Values:
        value = self._state.latest[topic].in_test.get(key)
        return self._codecs[topic].decode(value) if value else self._held(topic, key)

    def _held(self, topic: str, key: bytes) -> Values:
        value = self._state.latest[topic].values.get(key)
        return self._codecs[topic].decode(value) if value else {}

    def _key(self, identifier: int | str | None) -> bytes:
        channel = self._state.checkpoint.channel
        return (str(channel) if identifier is None else f"{identifier}@{channel}").encode()

    def _publish(self, topic: str, key: bytes, record: Values, schema_of: str | None = None) -> bytes:
        state = self._state
        value = self._codecs[schema_of or topic].encode(state.header(topic, schema_of), record)
        state.records.append((state.names.topic(topic), value, key, state.partition))
        return value
