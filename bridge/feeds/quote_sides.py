"""The quote messages of the options exchanges, which bring one side or both, compact or wide.

Every record is the whole quote: the side that a message lacks is carried over from the last value.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from bridge.feeds.common import NANOSECONDS
from bridge.feeds.table import Carried, Code, Constant, Field, Integer, Message, Price, Text, Topic

_UNKNOWN = "The side is null while it is unknown, as before its first quote of the session."


@dataclass(frozen=True)
class QuoteLayout:
    """`start` has the instrument's id first. `price_doc` says what a side's price means, with `{side}` for its name."""

    topic: Topic
    start: tuple[Field, ...]
    price: Price
    size: Integer
    conditions: Code
    price_doc: str
    has_customer_size: bool = True

    def message(self, letter: str, name: str, updated: str, *more: Field) -> Message:
        """`updated` is BID, OFFER or BOTH. `more` are derived fields."""
        brought = Field("updated", Constant(updated, like=Text(5)), "What the message brought: BID, OFFER or BOTH.")
        sides = (field for side in ("bid", "offer") for field in self._side(side, updated in (side.upper(), "BOTH")))
        fields = (NANOSECONDS, *self.start, brought, *more, *sides)
        return Message(ord(letter), name, self.topic, fields, key=self.start[0].name)

    def _side(self, side: str, is_brought: bool) -> Iterator[Field]:
        customer_size = self.size if self.has_customer_size else Constant(None, like=self.size)
        for field in (
            Field(f"{side}_price", self.price, f"{self.price_doc.format(side=side)} {_UNKNOWN}", nullable=True),
            Field(f"{side}_size", self.size, f"The size at that price. With 0 there is no {side}.", nullable=True),
            Field(
                f"{side}_priority_customer_size", customer_size, "The priority customers' part of it.", nullable=True
            ),
            Field(f"{side}_condition", self.conditions, "The side's state.", nullable=True),
        ):
            like = field.type.like if isinstance(field.type, Constant) else field.type
            yield field if is_brought else replace(field, type=Carried(like))
