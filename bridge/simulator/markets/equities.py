"""A day on Pearl Equities: symbols, the opening, then quotes, trades, corrections, cancels and halts."""

import random
from array import array
from collections import deque
from collections.abc import Iterator
from decimal import Decimal
from functools import partial
from typing import Any

from bridge.simulator.markets.script import Action, Event, Listing, Script, dollars

_MAX_COMPACT = 65_535


class EquitiesScript(Script):
    def __init__(self, listing: Listing, rng: random.Random) -> None:
        super().__init__(listing, rng)
        self._cents = array("q")
        self._halted: int | None = None
        self._trades: deque[dict[str, Any]] = deque(maxlen=8)
        self._trade_id = listing.channel << 48 | rng.getrandbits(16) << 32

    def opening(self) -> Iterator[Event]:
        indexes = range(self.listing.instruments)
        for index in indexes:
            symbol, cents = self.listing.ticker(index)
            self._cents.append(cents)
            yield (
                "symbol",
                {
                    "symbol_id": self._id(index),
                    "symbol": symbol,
                    "test_security": self.listing.test,
                    "lot_size": 100,
                    "opening_time": "09:30:00",
                    "closing_time": "16:00:00",
                    "primary_market_code": "QPNZ"[index % 4],
                },
            )
        yield from (self._status(index, "PRE_OPEN", "PRE_OPENING") for index in indexes)
        yield from (self._status(index, "TRADING") for index in indexes)
        yield from self._trade()

    def actions(self) -> dict[Action, int]:
        return {
            self._quote: 80,
            partial(self._quote, least_size=70_000): 4,  # A block, which needs the wide form.
            self._trade: 12,
            self._correct: 2,
            self._cancel: 1,
            self._halt: 1,
        }

    def _id(self, index: int) -> int:
        return (self.listing.channel - 1) * 100_000 + self.listing.shift + index + 1

    def _pick(self) -> int:
        """A symbol that is trading. The first ones are the busiest."""
        index = int(self.rng.random() ** 2 * self.listing.instruments)
        return (index + 1) % self.listing.instruments if index == self._halted else index

    def _status(self, index: int, status: str, market_state: str = "REGULAR") -> Event:
        values = {"status": status, "market_state": market_state, "short_sale_restricted": index % 11 == 10}
        return "trading_status", {"symbol_id": self._id(index), **values}

    def _quote(self, least_size: int = 100) -> Iterator[Event]:
        index, bits = self._pick(), self.rng.getrandbits(16)
        bid = self._cents[index] = max(100, self._cents[index] + (-1, 0, 0, 1)[bits & 3])
        offer = bid + 1 + (bits >> 2 & 3)
        bid_size, offer_size = least_size + 100 * (bits >> 4 & 15), 100 + 100 * (bits >> 8 & 15)
        yield (
            "compact_quote" if max(offer, bid_size) <= _MAX_COMPACT else "wide_quote",
            {
                "symbol_id": self._id(index),
                "bid_price": dollars(bid),
                "bid_size": bid_size,
                "offer_price": dollars(offer),
                "offer_size": offer_size,
            },
        )

    def _trade(self) -> Iterator[Event]:
        index = self._pick()
        self._trade_id += 1
        trade = {
            "symbol_id": self._id(index),
            "trade_id": self._trade_id,
            "correction_number": 0,
            "price": dollars(self._cents[index]) + Decimal(self.rng.choice(("0", "0.005", "0.01"))),
            "size": self.rng.choice((1, 17, 50, 100, 100, 100, 200, 500)),
            "sip_reportable": True,
        }
        self._trades.append(trade)
        yield "trade", trade

    def _correct(self) -> Iterator[Event]:
        """Of any recent trade, so that only some corrections touch the last sale."""
        if self._trades:
            trade = self.rng.choice(self._trades)
            trade["correction_number"] += 1
            trade["price"] += dollars(1)
            yield "trade", trade

    def _cancel(self) -> Iterator[Event]:
        if self._trades:
            trade = self.rng.choice(self._trades)
            self._trades.remove(trade)
            yield "trade_cancel", trade

    def _halt(self) -> Iterator[Event]:
        if self._halted is not None:
            index, self._halted = self._halted, None
            yield self._status(index, "TRADING")
            return
        index = self._halted = self.rng.randrange(self.listing.instruments)
        yield self._status(index, self.rng.choice(("HALTED", "OPERATIONAL_HALT")))
        empty = dict.fromkeys(("bid_price", "bid_size", "offer_price", "offer_size"), 0)
        yield "compact_quote", {"symbol_id": self._id(index), **empty}
        if self.listing.instruments == 1:  # Nothing else could trade meanwhile.
            yield from self._halt()
