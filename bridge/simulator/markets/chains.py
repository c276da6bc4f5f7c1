"""What every options feed tells of: chains of series, strategies, and halts of their underlyings."""

import random
from abc import abstractmethod
from collections import deque
from collections.abc import Generator, Iterator
from datetime import date, timedelta
from typing import Any

from bridge.feeds.calendar import eastern_date
from bridge.simulator.markets.script import Event, Listing, Script, dollars

_MAX_CHAIN = 480
_EXPIRY_WEEKS = (0, 4, 13, 52)
SIDES = ("BID", "ASK")


class ChainScript(Script):
    """A series follows from its index, so that a million of them take no memory.

    So an exchange's feeds list the same options on a channel, but each under ids of its own.
    """

    first_id = 1
    leg_counts: tuple[int, ...] = (1, 2, 2, 2, 3, 4, 8)  # Of options. A single one goes with stock.
    shares = 100  # In a stock leg.

    def __init__(self, listing: Listing, rng: random.Random) -> None:
        super().__init__(listing, rng)
        self._chain = min(_MAX_CHAIN, (listing.instruments + 1) // 2)
        self._underlyings = -(-listing.instruments // self._chain)
        self._halted: int | None = None
        self._strategies: deque[dict[str, Any]] = deque(maxlen=64)
        self._strategy_id = self._id(0) - 1  # The two kinds of id overlap, as they may at the exchange.
        self._friday = date.min

    @abstractmethod
    def _reopen(self, underlying: int) -> Iterator[Event]:
        """What follows the end of a halt."""

    def _definitions(self) -> Iterator[Event]:
        today = eastern_date(self.listing.now_ns())
        self._friday = today + timedelta((4 - today.weekday()) % 7)
        yield from (self._series(index) for index in range(self.listing.instruments))
        for _ in range(4 if "strategy" in self.listing.feed.by_name else 0):
            yield from self._new_strategy()

    def _id(self, index: int) -> int:
        return (self.listing.channel << 24) + self.listing.shift + index + self.first_id

    def _pick(self) -> int:
        """A series that is trading."""
        index = self.rng.randrange(self.listing.instruments)
        if index // self._chain == self._halted:
            return (index // self._chain + 1) % self._underlyings * self._chain
        return index

    def _terms(self, index: int) -> tuple[dict[str, Any], int]:
        """The fields that name a series, and its premium in cents."""
        underlying, place = divmod(index, self._chain)
        symbol, spot = self.listing.ticker(underlying)
        rung, weeks, is_put = place // 8, _EXPIRY_WEEKS[place // 2 % 4], place % 2
        step = 500 if spot >= 20_000 else 100 if spot >= 4000 else 10
        strike = (spot // step + (rung // 2 + 1 if rung % 2 else -(rung // 2))) * step
        terms = {
            "product_id": self._id(index),
            "underlying_symbol": symbol,
            "security_symbol": symbol,
            "expiration_date": self._friday + timedelta(weeks=weeks),
            "strike_price": dollars(strike),
            "call_or_put": "PUT" if is_put else "CALL",
        }
        return terms, max(0, strike - spot if is_put else spot - strike) + int(spot * 0.012 * (weeks + 1) ** 0.5) + 5

    def _series(self, index: int, restricted: bool = False) -> Event:
        terms, _ = self._terms(index)
        is_fund = index // self._chain == 1
        return "series", {
            **terms,
            "opening_time": "09:30:00",
            "closing_time": "16:15:00" if is_fund else "16:00:00",
            "restricted": restricted,
            "long_term": (terms["expiration_date"] - self._friday).days > 270,
            "active": True,
            "bbo_increment": "PENNY" if is_fund else "PENNY_NICKEL",
            "acceptance_increment": "PENNY",
            "opening_market_code": "E",
            "priority_quote_width": dollars(500),
        }

    def _update_series(self) -> Iterator[Event]:
        yield self._series(self._pick(), restricted=self.rng.random() < 0.5)

    def _new_strategy(self) -> Iterator[Event]:
        underlying = self._pick() // self._chain
        chain = range(underlying * self._chain, min((underlying + 1) * self._chain, self.listing.instruments))
        indexes = self.rng.sample(chain, min(len(chain), self.rng.choice(self.leg_counts)))
        legs = [
            {"product_id": self._id(index), "ratio": 2 if place == 2 else 1, "side": SIDES[place % 2]}
            for place, index in enumerate(indexes)
        ]
        if len(legs) == 1:
            legs.append({"product_id": 0, "ratio": self.shares, "side": "ASK"})
        self._strategy_id += 1
        strategy = {
            "strategy_id": self._strategy_id,
            "underlying_symbol": self.listing.ticker(underlying)[0],
            "active": True,
            "update_reason": "NEW",
            "legs": legs,
        }
        self._strategies.append(strategy)
        yield "strategy", strategy

    def _update_strategy(self) -> Iterator[Event]:
        strategy = self.rng.choice(self._strategies)
        strategy.update(active=not strategy["active"], update_reason="UPDATED")
        yield "strategy", strategy

    def _pick_strategy(self) -> Generator[Event, None, dict[str, Any]]:
        """One that is trading. If the one that is drawn is not, a new one is defined."""
        halted = None if self._halted is None else self.listing.ticker(self._halted)[0]
        strategy = self.rng.choice(self._strategies)
        if not strategy["active"] or strategy["underlying_symbol"] == halted:
            yield from self._new_strategy()
            strategy = self._strategies[-1]
        return strategy

    def _status(self, underlying: int, status: str) -> Event:
        return "underlying_status", {
            "underlying_symbol": self.listing.ticker(underlying)[0],
            "status": status,
            "reason": self.rng.choice(("AUTOMATIC", "AUTOMATIC", "MANUAL")),
            "expected_event_time_ns": None if status == "HALTED" else self.listing.now_ns() + 10**6,
        }

    def _halt(self) -> Iterator[Event]:
        if self._halted is not None:
            underlying, self._halted = self._halted, None
            yield self._status(underlying, "WILL_RESUME")
            yield from self._reopen(underlying)
            return
        self._halted = self.rng.randrange(self._underlyings)
        yield self._status(self._halted, "HALTED")
        if self._underlyings == 1:  # Nothing else could trade meanwhile.
            yield from self._halt()
