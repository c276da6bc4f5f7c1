"""What a reader is handed, and how it says where to read."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any, Literal, NamedTuple, TypedDict

LOSS_KINDS = ("GAP_LOST", "HISTORY_SKIPPED")


class Position(NamedTuple):
    """Where a message stands in its channel. Positions compare in the exchange's order."""

    trading_date: date
    session: int
    sequence: int


@dataclass(frozen=True)
class Offset:
    """Stands for the record at a Kafka offset of `topic`, which may be left out if only one is read."""

    offset: int
    topic: str | None = None


@dataclass(slots=True)
class Record:
    """One Kafka record. In `value`, prices are `Decimal`, dates are `date`, and `*_ns` are integers."""

    feed: str  # options-ais
    topic: str  # series
    key: str  # 33554433@7
    value: dict[str, Any]
    offset: int = -1  # In its partition; for a last value, that of the topic it was read from.
    schema: str = ""  # miax.ais.Series

    @property
    def channel(self) -> int:
        """A row of `series-file` has none, and gives 0."""
        channel: int = self.value.get("channel", 0)
        return channel

    @property
    def position(self) -> Position:
        """A feed event has the position of the message before it."""
        value = self.value
        sequence = value.get("sequence", value.get("after_sequence", 0))
        return Position(value["trading_date"], value.get("session", 0), sequence)


@dataclass(frozen=True, slots=True)
class Notice:
    """Something that happened to a channel, in its place among the channel's records.

    From `feed-events`, with that `record`: SESSION_STARTED, SESSION_ENDED, GAP_FILLED, GAP_LOST, HISTORY_SKIPPED and
    REFRESHED. From the checkpoints, while following: FEED_SILENT, BRIDGE_SILENT, and FEED_LIVE after either.

    FEED_SILENT means that the bridge hears neither line. BRIDGE_SILENT means that no checkpoint has come for 5 s, so
    the bridge or Kafka is down. Ids and last values of earlier sessions are void from SESSION_STARTED on.
    """

    feed: str
    channel: int
    kind: str
    time_ns: int
    detail: str = ""
    first_sequence: int | None = None
    last_sequence: int | None = None
    record: Record | None = None

    @property
    def is_loss(self) -> bool:
        """Whether `first_sequence` to `last_sequence` are missing. With no `last_sequence`, the end is unknown."""
        return self.kind in LOSS_KINDS

    def __str__(self) -> str:
        last = "the session's end" if self.last_sequence is None else self.last_sequence
        span = "" if self.first_sequence is None else f" {self.first_sequence} to {last}"
        return f"{self.feed} channel {self.channel}: {self.kind}{span}" + (f" ({self.detail})" if self.detail else "")


@dataclass(frozen=True)
class Tradability:
    """True or false in a condition. `reason` is for people."""

    tradable: bool
    reason: str

    def __bool__(self) -> bool:
        return self.tradable


class LossWarning(UserWarning):
    """An answer spans messages that were declared lost or skipped, or may lack a refresh's answers."""


class QueryWarning(UserWarning):
    """An answer is empty or short because of what was asked: an unknown symbol, or a range outside the data."""


# "earliest", "now", a time as ISO text or a datetime (US Eastern unless it has a zone), a position or an offset.
Bound = str | datetime | Position | Offset

Prices = Literal["exact", "float"]


class Range(TypedDict, total=False):
    """What an export covers. By default, everything that there is now."""

    channels: Iterable[int] | None
    symbols: Iterable[str | int] | None
    start: Bound
    end: Bound
