"""The vocabulary in which a feed's messages are written down.

A message is a row of fields in wire order. Derived fields take no bytes and stand where the record wants them,
so the same row gives the layout, the Avro schema and the compiled path's program.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any, Literal


@dataclass(frozen=True)
class Integer:
    size: int
    signed: bool = False


@dataclass(frozen=True)
class Price:
    size: int
    decimals: int
    signed: bool = False


@dataclass(frozen=True)
class Text:
    """ASCII, padded on the right. In a nullable field, blank is null."""

    size: int


@dataclass(frozen=True)
class Date:
    """YYYYMMDD."""

    size: int = 8


@dataclass(frozen=True)
class Code:
    """One byte that stands for a name. In a nullable field, a zero byte is null."""

    names: Mapping[int, str]
    binary: bool = False
    size: int = 1


@dataclass(frozen=True)
class Flag:
    true: str = "Y"
    false: str = "N"
    size: int = 1


@dataclass(frozen=True)
class LowBit:
    size: int = 1


@dataclass(frozen=True)
class Instant:
    """Seconds and nanoseconds since the epoch. Zero is null."""

    size: int = 8


@dataclass(frozen=True)
class Clock(Integer):
    """The `seconds` of a System Time, or another message's `nanoseconds` past them. Part of `event_time_ns`."""

    size: int = 4


@dataclass(frozen=True)
class Reserved:
    size: int


@dataclass(frozen=True)
class Group:
    """A count byte, then that many items. It ends its message."""

    name: str
    fields: tuple["Field", ...]
    size: int = 1

    @property
    def item_size(self) -> int:
        return sum(field.type.size for field in self.fields)


@dataclass(frozen=True)
class Derived:
    """A value that takes no bytes of the message."""

    size = 0


@dataclass(frozen=True)
class OsiSymbol(Derived):
    """The OCC symbol, from the message's `security_symbol`, `expiration_date`, `call_or_put` and `strike_price`."""


@dataclass(frozen=True)
class Lookup(Derived):
    """The field of this name in the last value of `topic` whose id is in this message's field `by`."""

    topic: str
    by: str


@dataclass(frozen=True)
class Constant(Derived):
    value: str | bool | Decimal | tuple[()] | None
    like: "FieldType"


@dataclass(frozen=True)
class Carried(Derived):
    """The field of this name in the record's own last value, for a message that brings only a part of the record.

    The field must be nullable. It is null with no last value, during a test, and if the last value is a later one.
    """

    like: "FieldType"


@dataclass(frozen=True)
class Copy(Derived):
    """In a second record: a field of the first."""

    original: str


@dataclass(frozen=True)
class AuctionEnd(Derived):
    """The event time plus the configured length of an auction."""


FieldType = Integer | Price | Text | Date | Code | Flag | LowBit | Instant | Reserved | Group | Derived


@dataclass(frozen=True)
class Field:
    name: str
    type: FieldType
    doc: str = ""
    nullable: bool = False

    @property
    def published(self) -> bool:
        return not isinstance(self.type, Clock | Reserved)


@dataclass(frozen=True)
class Topic:
    """`record` is the Avro record's full name. With `latest`, a compacted `<name>.latest` stands beside it.

    An `urgent` topic's records must be answered within moments, so they are committed sooner than others.
    """

    name: str
    record: str
    doc: str
    latest: bool = False
    urgent: bool = False


@dataclass(frozen=True)
class Amends:
    """A message that touches the last value in `topic` only if they `match`: each key there is a field of the message,
    and must equal the last value's field that it maps to. All are integers.

    It then replaces that value, or `deletes` it. Where its field `new_if_zero` is 0, it replaces any value.
    """

    topic: str
    match: Mapping[str, str]
    new_if_zero: str | None = None
    deletes: bool = False


@dataclass(frozen=True)
class SecondRecord:
    """A further record, for messages whose code field `when[0]` has the name `when[1]`."""

    topic: Topic
    when: tuple[str, str]
    fields: tuple[Field, ...]
    key_prefix: str = ""


@dataclass(frozen=True)
class Message:
    """`key` names the field that identifies the instrument; without one the record is about the channel.

    A message that has exactly the size of the `older` layout is read in that one.
    """

    type: int
    name: str
    topic: Topic
    fields: tuple[Field, ...]
    key: str | None = None
    amends: Amends | None = None
    second: SecondRecord | None = None
    older: "Message | None" = None

    @cached_property
    def size(self) -> int:
        """With the type byte, and without a group's items."""
        return 1 + sum(field.type.size for field in self.fields)

    @cached_property
    def carried(self) -> frozenset[str]:
        return frozenset(field.name for field in self.fields if isinstance(field.type, Carried))

    def field(self, name: str) -> Field:
        return next(field for field in self.fields if field.name == name)

    @cached_property
    def last_value_topic(self) -> str | None:
        """The topic whose last values this message changes, if it changes any."""
        if self.amends:
            return self.amends.topic
        return self.topic.name if self.topic.latest else None

    def last_value_action(
        self, record: Mapping[str, Any], held: Callable[[], Mapping[str, Any]], *, held_is_newer: bool
    ) -> Literal["keep", "replace", "delete"]:
        """What this message's record does to the last value of its key. The bridge and the client share this rule.

        `held` decodes that value, or gives an empty mapping if there is none. It can be newer than the record, as
        after a refresh, and then it stays until the stream has passed it.
        """
        amends = self.amends
        if held_is_newer:
            return "keep"
        if amends is None or (amends.new_if_zero and record[amends.new_if_zero] == 0):
            return "replace"
        last = held()
        if any(last.get(theirs) != record[own] for own, theirs in amends.match.items()):
            return "keep"
        return "delete" if amends.deletes else "replace"


@dataclass(frozen=True, eq=False)
class Feed:
    """`refresh_kinds` maps each request letter to the topic it refreshes, system state first, then definitions."""

    name: str
    channels: int
    recovery: Literal["SesM", "ESesM"]
    price_precision: int
    price_scale: int
    messages: tuple[Message, ...]
    refresh_kinds: Mapping[str, str]

    @cached_property
    def by_type(self) -> Mapping[int, Message]:
        return {message.type: message for message in self.messages}

    @cached_property
    def by_name(self) -> Mapping[str, Message]:
        return {message.name: message for message in self.messages}

    @cached_property
    def carried_fields(self) -> Mapping[str, frozenset[str]]:
        """For each topic whose records are put together from several messages, the fields that any of them carries."""
        topics = {message.topic.name for message in self.messages if message.carried}
        return {name: frozenset().union(*(m.carried for m in self.messages if m.topic.name == name)) for name in topics}

    def layout_of(self, raw: bytes) -> Message | None:
        """None if its type is unknown."""
        message = self.by_type.get(raw[0]) if raw else None
        return message.older if message and message.older and len(raw) == message.older.size else message

    def message_of(self, topic: str) -> Message:
        """The first message of `topic`. All of them have its record's fields, though maybe at other widths."""
        return next(message for message in self.messages if message.topic.name == topic)


def placed(fields: tuple[Field, ...], start: int) -> Iterator[tuple[Field, int]]:
    """Each field with its offset, the first being at `start`."""
    for field in fields:
        yield field, start
        start += field.type.size


def letters(names: Mapping[str, str]) -> Code:
    return Code({ord(letter): name for letter, name in names.items()})


def reserved(size: int) -> Field:
    return Field("reserved", Reserved(size))
