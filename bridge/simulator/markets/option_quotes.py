"""A day on an options exchange's quote feeds: mostly one side at a time, with trades and halts."""

import random
from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any

from bridge.simulator.markets.chains import ChainScript
from bridge.simulator.markets.script import Action, Event, Listing, dollars

_BOTH = ("bid", "offer")
_BLOCK = 70_000  # A size that needs the wide form.
_MOST_COMPACT_CENTS = 32_767


class _QuotingScript(ChainScript):
    first_id = 8_000_001

    def __init__(self, listing: Listing, rng: random.Random) -> None:
        super().__init__(listing, rng)
        self._trade_id = rng.getrandbits(30)

    def _quote_of(
        self, instrument: dict[str, Any], cents: int, kind: str, least_size: int, conditions: tuple[str, ...]
    ) -> Event:
        """`kind` ends in bid, offer or quote. Bids stay below `cents` and offers above, so no quote is crossed."""
        values = dict(instrument)
        for side in [side for side in _BOTH if kind.endswith(side)] or _BOTH:
            bits = self.rng.getrandbits(16)
            is_empty = bits & 31 == 0 and least_size < _BLOCK and not kind.startswith("improved")
            size = 0 if is_empty else least_size + (bits >> 5 & 127)
            away = (1 + (bits >> 12 & 3)) * (-1 if side == "bid" else 1)
            values[f"{side}_price"] = 0 if is_empty else dollars(cents + away)
            values[f"{side}_size"] = size
            values[f"{side}_priority_customer_size"] = size // 4 if bits >> 14 == 0 or "improved" in kind else 0
            values[f"{side}_condition"] = self.rng.choice(conditions)
        is_wide = least_size >= _BLOCK or abs(cents) + 4 > _MOST_COMPACT_CENTS
        return f"{'wide' if is_wide else 'compact'}_{kind}", values


class QuotesScript(_QuotingScript):
    def __init__(self, listing: Listing, rng: random.Random) -> None:
        super().__init__(listing, rng)
        self._trades: deque[dict[str, Any]] = deque(maxlen=8)

    def opening(self) -> Iterator[Event]:
        yield from self._definitions()
        for underlying in range(self._underlyings):
            yield self._status(underlying, "WILL_OPEN")
            yield from self._reopen(underlying)
        yield from self._trade()

    def actions(self) -> dict[Action, int]:
        often = {"bid": 35, "offer": 35, "quote": 4, "improved_bid": 2, "improved_offer": 2}
        quotes: dict[Action, int] = {partial(self._quote, kind): count for kind, count in often.items()}
        blocks: dict[Action, int] = {partial(self._quote, kind, least_size=_BLOCK): 1 for kind in often}
        return (
            quotes | blocks | {self._trade: 8, self._correct: 3, self._cancel: 1, self._update_series: 1, self._halt: 1}
        )

    def _reopen(self, underlying: int) -> Iterator[Event]:
        return self._quote("quote", underlying * self._chain)

    def _quote(self, kind: str, index: int | None = None, least_size: int = 1) -> Iterator[Event]:
        terms, premium = self._terms(self._pick() if index is None else index)
        conditions = (*["REGULAR"] * 6, "PUBLIC_CUSTOMER", "NOT_FIRM")
        yield self._quote_of({"product_id": terms["product_id"]}, premium, kind, least_size, conditions)

    def _trade(self) -> Iterator[Event]:
        terms, premium = self._terms(self._pick())
        self._trade_id += 1
        trade = {"product_id": terms["product_id"], "trade_id": self._trade_id, "correction_number": 0}
        trade |= {
            "reference_trade_id": 0,
            "reference_correction_number": 0,
            "condition": self.rng.choice(("", "I", "S")),
        }
        trade |= {"price": dollars(premium + self.rng.randint(-2, 2)), "size": self.rng.choice((1, 2, 5, 10, 50))}
        self._trades.append(trade)
        yield "trade", trade

    def _correct(self) -> Iterator[Event]:
        """The new version may have a new id. A cancel of the old one may come before it, after it, or not at all."""
        if not self._trades:
            return
        trade = self.rng.choice(self._trades)
        old = dict(trade)
        trade |= {"reference_trade_id": old["trade_id"], "reference_correction_number": old["correction_number"]}
        trade |= {"correction_number": old["correction_number"] + 1, "price": old["price"] + dollars(1)}
        if self.rng.random() < 0.3:
            self._trade_id += 1
            trade |= {"trade_id": self._trade_id, "correction_number": 0}
        new, cancel = ("trade", trade), ("trade_cancel", old)
        yield from self.rng.choice(([new], [new, cancel], [cancel, new]))

    def _cancel(self) -> Iterator[Event]:
        if self._trades:
            trade = self.rng.choice(self._trades)
            self._trades.remove(trade)
            yield "trade_cancel", trade


class ComplexQuotesScript(_QuotingScript):
    def opening(self) -> Iterator[Event]:
        yield from self._definitions()
        yield from (self._status(underlying, "WILL_OPEN") for underlying in range(self._underlyings))

    def actions(self) -> dict[Action, int]:
        often = {"bid": 30, "offer": 30, "quote": 15}
        quotes: dict[Action, int] = {partial(self._quote, kind): count for kind, count in often.items()}
        blocks: dict[Action, int] = {partial(self._quote, kind, least_size=_BLOCK): 2 for kind in often}
        definitions: dict[Action, int] = {self._new_strategy: 3, self._update_strategy: 1, self._update_series: 1}
        return quotes | blocks | definitions | {self._trade: 8, self._halt: 1}

    def _reopen(self, underlying: int) -> Iterator[Event]:
        return self._quote("quote")

    def _quote(self, kind: str, least_size: int = 1) -> Iterator[Event]:
        strategy = (yield from self._pick_strategy())["strategy_id"]
        conditions = (*["REGULAR"] * 6, "COMPLEX_AUCTION", "WIDE_MARKET")
        yield self._quote_of({"strategy_id": strategy}, _net_cents(strategy), kind, least_size, conditions)

    def _trade(self) -> Iterator[Event]:
        strategy = (yield from self._pick_strategy())["strategy_id"]
        self._trade_id += 1
        trade = {"strategy_id": strategy, "trade_id": self._trade_id, "size": self.rng.choice((1, 2, 5, 10))}
        price = dollars(_net_cents(strategy) + self.rng.randint(-1, 1))
        yield "trade", trade | {"price": price, "condition": self.rng.choice(("MATCHED", "MATCHED", "LEGGED"))}


class SapphireComplexScript(ComplexQuotesScript):
    """Its strategies have more legs, and ratios that need their four bytes."""

    leg_counts = (1, 1, 2, 2, 3, 4, 12)
    shares = 70_000


def _net_cents(strategy_id: int) -> int:
    """A third are credits."""
    return strategy_id * 131 % 900 - 300
