"""What a session has sent, and the last values that it adds up to.

This is the reference that the bridge is judged by, so it shares only the layouts with `bridge.records`.

MIAX's documents do not say what a refresh holds during a test. Here the test's values hide production's until it ends.
"""

from array import array
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache
from typing import Any

from bridge.feeds import Feed, codec
from bridge.feeds.table import Date, Group, Integer, Message, Text, placed

_SIDES = ("bid", "offer")
_NO_INTEREST = {"price": 0, "size": 0, "priority_customer_size": 0, "condition": "REGULAR"}


@dataclass(eq=False)
class SessionLog:
    """`number` is MACH's. The message with sequence n is `messages[n - 1]`."""

    number: int
    messages: list[bytes] = field(default_factory=list, repr=False)
    ended: bool = False


class _Layout:
    def __init__(self, message: Message) -> None:
        spans = [(field, slice(start, start + field.type.size)) for field, start in placed(message.fields, 1)]
        self.name, self.topic, self.size = message.name, message.topic, message.size
        self.spans = {field.name: span for field, span in spans if field.type.size}
        self.sides = [side for side in _SIDES if f"{side}_size" in self.spans]  # Of a quote: those that it brings.
        self.older = _Layout(message.older) if message.older else None
        self._key = self.spans[message.key] if message.key else None
        self._key_is_text = message.key is not None and isinstance(message.field(message.key).type, Text)
        self._texts = [span for field, span in spans if isinstance(field.type, Text)]
        self._dates = [span for field, span in spans if isinstance(field.type, Date)]
        self._longs = [span for field, span in spans if field.type == Integer(8)]
        last = message.fields[-1].type
        self._item_size = last.item_size if isinstance(last, Group) else 0

    def fits(self, raw: bytes) -> bool:
        if len(raw) < self.size or len(raw) < self.size + raw[self.size - 1] * self._item_size:
            return False
        return not (self._texts or self._dates or self._longs) or (
            all(raw[span].isascii() for span in self._texts)
            and all(_is_date(raw[span]) for span in self._dates)
            and all(raw[span][-1] < 0x80 for span in self._longs)
        )

    def id(self, raw: bytes) -> str | None:
        if self._key is None:
            return None
        data = raw[self._key]
        return data.rstrip(b" \0").decode() if self._key_is_text else str(int.from_bytes(data, "little"))


@lru_cache(maxsize=1024)
def _is_date(data: bytes) -> bool:
    try:
        date(int(data[:4]), int(data[4:6]), int(data[6:]))
    except ValueError:
        return False
    return data.isdigit()


class LastValues:
    """The sequence of each last value, by topic and id, in the first `position` messages of a session."""

    def __init__(self, feed: Feed, log: SessionLog) -> None:
        self.log = log
        self.position = 0
        self.system_time = 0
        self.production: dict[str, dict[str | None, int]] = defaultdict(dict)
        self.test: dict[str, dict[str | None, int]] | None = None
        self._feed = feed
        self._other_sides = array("q", [0])  # By sequence: where a one-sided quote's other side was last sent, or 0.
        self._layouts = {bytes([message.type]): _Layout(message) for message in feed.messages}

    def advance(self, position: int) -> None:
        for raw in self.log.messages[self.position : position]:
            self.position += 1
            self._other_sides.append(0)
            if (layout := self._layout_of(raw)) and layout.fits(raw):
                self._apply(layout, raw)

    def current(self, topic: str) -> list[int]:
        """What the engine holds now, in order. During a test, the test's values hide production's."""
        return sorted({**self.production[topic], **(self.test[topic] if self.test else {})}.values())

    def by_key(self, channel: int) -> dict[tuple[str, str], int]:
        """What the `.latest` topics must hold: the sequence for each (topic's name, Kafka key)."""
        return {
            (topic, str(channel) if name is None else f"{name}@{channel}"): sequence
            for topic, values in self.production.items()
            for name, sequence in values.items()
        }

    def sides_at(self, sequence: int) -> dict[str, Any]:
        """Both sides' fields, as of the quote message with that sequence. A side that was never sent has none."""
        fields: dict[str, Any] = {}
        for raw in (self.log.messages[at - 1] for at in (self._other_sides[sequence], sequence) if at):
            fields |= codec.decode(self._feed.layout_of(raw) or self._feed.by_type[raw[0]], raw)
        return fields

    def answer(self, sequence: int) -> bytes:
        """A refresh repeats each last message, but gives both sides of a quote in one."""
        raw = self.log.messages[sequence - 1]
        if (layout := self._layout_of(raw)) is None or len(layout.sides) != 1:
            return raw
        fields = {f"{side}_{name}": value for side in _SIDES for name, value in _NO_INTEREST.items()}
        fields |= self.sides_at(sequence)
        with suppress(OverflowError):
            compact = codec.encode(self._feed.by_name["compact_quote"], fields)
            if codec.decode(self._feed.by_name["compact_quote"], compact) == fields:
                return compact
        return codec.encode(self._feed.by_name["wide_quote"], fields)

    def _layout_of(self, raw: bytes) -> _Layout | None:
        layout = self._layouts.get(raw[:1])
        return layout.older if layout and layout.older and layout.older.size == len(raw) else layout

    def _apply(self, layout: _Layout, raw: bytes) -> None:
        values = self.production if self.test is None else self.test
        if layout.name == "system_time":
            self.system_time = self.position
        elif layout.name == "system_state":
            self.production[layout.topic.name][None] = self.position
            status = raw[layout.spans["status"]]
            if status == b"1" and self.test is None:
                self.test = defaultdict(dict)
            elif status in (b"2", b"S"):
                self.test = None
        elif layout.name in ("trade", "trade_cancel"):
            self._last_sale(values["trades"], layout, raw)
        elif layout.topic.latest:
            table, name = values[layout.topic.name], layout.id(raw)
            if len(layout.sides) == 1 and (last := table.get(name)):
                before = self._layout_of(self.log.messages[last - 1])
                is_same_side = before is not None and before.sides == layout.sides
                self._other_sides[self.position] = self._other_sides[last] if is_same_side else last
            table[name] = self.position

    def _last_sale(self, sales: dict[str | None, int], layout: _Layout, raw: bytes) -> None:
        """An equities correction repeats its trade's id. An options one refers to it, and there a cancel names one
        version of a trade. A complex trade is never corrected."""
        symbol, trade = layout.id(raw), self._layouts[bytes([self._feed.by_name["trade"].type])].spans
        last, own = self.log.messages[sales[symbol] - 1] if symbol in sales else b"", layout.spans
        has_references = "reference_trade_id" in trade
        if layout.name == "trade_cancel":
            names = ("trade_id", "correction_number") if has_references else ("trade_id",)
            if all(last[trade[name]] == raw[own[name]] for name in names):
                del sales[symbol]
            return
        corrected = raw[own["reference_trade_id" if has_references else "trade_id"]]
        is_new = not any(corrected if has_references else raw[own.get("correction_number", slice(0))])
        if is_new or corrected == last[trade["trade_id"]]:
            sales[symbol] = self.position
