"""The PRIME and cPRIME auctions that are open now, and the options that they block."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import Any

from bridge.client.types import Notice, Record

_LIVE_SOURCES = ("A", "B")


@dataclass(frozen=True)
class Auction:
    """One auction, as `AuctionTracker` gives it.

    `options` gives the OSI symbol, if known, of each product that it blocks: its own option, or its legs'. A stock leg
    is left out, and it is empty if the strategy is unknown.
    """

    feed: str
    channel: int
    kind: str  # SIMPLE or COMPLEX; or COMPLEX_AUCTION, which is no PRIME auction but blocks them.
    event_id: int
    underlying_symbol: str | None
    agency_side: str
    quantity: int
    start_price: Decimal
    end_time_ns: int
    options: dict[int, str | None]
    record: Record
    clock: Callable[[], int] | None = field(default=None, compare=False, repr=False)  # Its tracker's.

    def time_left_ns(self, now_ns: int | None = None) -> int:
        """The time until it ends, or 0. `now_ns` defaults to its tracker's clock."""
        return max(self.end_time_ns - ((self.clock or time.time_ns)() if now_ns is None else now_ns), 0)


class AuctionTracker:
    """Give `update` whatever a stream of `prime-auctions` yields. Times default to this machine's, or to `clock`'s,
    which in a back-test is the stream's `clock_ns`.

    `auction_ms` serves records with no end time. With `complex_auction_ms`, the tracker also follows the complex
    auctions on `complex-liquidity-events`, and learns their legs from `strategies`.
    """

    def __init__(
        self, auction_ms: int = 100, complex_auction_ms: int | None = None, *, clock: Callable[[], int] | None = None
    ) -> None:
        self._auction_ms, self._complex_auction_ms, self._clock = auction_ms, complex_auction_ms, clock
        self._channels: dict[tuple[str, int], _Channel] = {}

    def update(self, item: Record | Notice) -> Auction | None:
        """The auction that `item` starts, if any. Repeats are dropped, and a new session ends its channel's auctions.

        A record with no event time ends `auction_ms` after it was received, or is left out if it came by gap fill.
        """
        record = item.record if isinstance(item, Notice) else item
        if record is None:
            return None
        channel, position = self._channels.get((record.feed, record.channel)), record.position
        if channel is None or position[:2] > channel.session:  # Ids, and so auctions, last one session.
            channel = self._channels[record.feed, record.channel] = _Channel(position[:2])
        if position[:2] < channel.session:
            return None
        if record.topic == "strategies" and self._complex_auction_ms:
            channel.legs[record.value["strategy_id"]] = record.value["legs"]
        is_new = position.sequence > channel.sequences.get(record.topic, 0)
        auction = self._auction(record, channel) if is_new else None
        if auction:
            channel.start(auction)
        return auction

    def open_auctions(self, now_ns: int | None = None) -> list[Auction]:
        """The auctions that are running, in the order in which they end."""
        now_ns = (self._clock or time.time_ns)() if now_ns is None else now_ns
        running = (one for channel in self._channels.values() for one in channel.auctions if one.end_time_ns > now_ns)
        return sorted(running, key=lambda one: one.end_time_ns)

    def blocked(self, feed: str, now_ns: int | None = None) -> dict[int, Auction]:
        """The product ids in which no PRIME or cPRIME auction can start, each with the auction that blocks it."""
        return {product: one for one in self.open_auctions(now_ns) if one.feed == feed for product in one.options}

    def _auction(self, record: Record, channel: "_Channel") -> Auction | None:
        value = record.value
        if record.topic == "prime-auctions":
            legs = [value] if value["kind"] == "SIMPLE" else value["legs"]
            terms = value["kind"], value["agency_side"], value["quantity"], value["start_price"]
            end_ns = value["end_time_ns"] or _end_ns(value, self._auction_ms)
        elif record.topic == "complex-liquidity-events" and value["event_type"] == "COMPLEX_AUCTION":
            legs = channel.legs.get(value["strategy_id"], [])
            size = value["matched_quantity"] + abs(value["imbalance_quantity"])
            terms = "COMPLEX_AUCTION", value["side"], size, value["price"]
            end_ns = _end_ns(value, self._complex_auction_ms) if self._complex_auction_ms else None
        else:
            return None
        if end_ns is None:
            return None
        options = {leg["product_id"]: leg["osi_symbol"] for leg in legs if leg["product_id"]}  # Stock is product 0.
        names = record.feed, record.channel, terms[0], value["event_id"], value["underlying_symbol"]
        return Auction(*names, *terms[1:], end_ns, options, record, self._clock)


def _end_ns(value: dict[str, Any], length_ms: int) -> int | None:
    """A gap fill's receive time says nothing of when its auction began."""
    start_ns = value["event_time_ns"] or (value["receive_time_ns"] if value["source"] in _LIVE_SOURCES else None)
    return start_ns + length_ms * 10**6 if start_ns else None


@dataclass
class _Channel:
    session: tuple[date, int]
    sequences: dict[str, int] = field(default_factory=dict)  # Each topic's last auction, so that repeats are dropped.
    auctions: list[Auction] = field(default_factory=list)
    legs: dict[int, list[dict[str, Any]]] = field(default_factory=dict)  # By strategy id.

    def start(self, auction: Auction) -> None:
        """The feed sends no end, but MIAX starts a PRIME auction only in options that are free."""
        value = auction.record.value
        start_ns = value["event_time_ns"] or value["receive_time_ns"]
        freed = set() if auction.kind == "COMPLEX_AUCTION" else set(auction.options)
        self.auctions = [one for one in self.auctions if one.end_time_ns > start_ns and freed.isdisjoint(one.options)]
        self.auctions.append(auction)
        self.sequences[auction.record.topic] = value["sequence"]
