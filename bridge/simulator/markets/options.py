"""A day on an options exchange: series, strategies, the opening, then auctions, halts and a settlement."""

import random
from collections import deque
from collections.abc import Iterator
from datetime import date, timedelta
from functools import partial
from typing import Any

from bridge.feeds.calendar import eastern_date
from bridge.simulator.markets.script import Action, Event, Listing, Script, dollars

_MAX_CHAIN = 480
_EXPIRY_WEEKS = (0, 4, 13, 52)
_SIDES = ("BID", "ASK")
_ORIGINS = ("PRIORITY_CUSTOMER", "MARKET_MAKER", "AWAY_MARKET_MAKER", "BROKER_DEALER", "FIRM", "NON_PRIORITY_CUSTOMER")
_BROKERS = (None, None, "SIMA", "SIMB")


class OptionsScript(Script):
    """A series follows from its index, so that a million of them take no memory."""

    def __init__(self, listing: Listing, rng: random.Random) -> None:
        super().__init__(listing, rng)
        self._chain = min(_MAX_CHAIN, (listing.instruments + 1) // 2)
        self._underlyings = -(-listing.instruments // self._chain)
        self._halted: int | None = None
        self._strategies: deque[dict[str, Any]] = deque(maxlen=64)
        self._strategy_id = self._id(0) - 1  # The two kinds of id overlap, as they may at the exchange.
        self._event_id = 0
        self._friday = date.min

    def opening(self) -> Iterator[Event]:
        today = eastern_date(self.listing.now_ns())
        self._friday = today + timedelta((4 - today.weekday()) % 7)
        yield from (self._series(index) for index in range(self.listing.instruments))
        for _ in range(4):
            yield from self._new_strategy()
        for underlying in range(self._underlyings):
            yield self._status(underlying, "WILL_OPEN")
            yield from self._simple("OPENING_IMBALANCE", underlying * self._chain, price=0)
            yield from self._simple("OPENING_IMBALANCE", underlying * self._chain)

    def actions(self) -> dict[Action, int]:
        actions: dict[Action, int] = {
            partial(self._simple, "PRIME"): 30,
            partial(self._simple, "ROUTE"): 10,
            partial(self._complex, "CPRIME"): 12,
            partial(self._complex, "COMPLEX_AUCTION"): 12,
            partial(self._complex, "LIQUIDITY_EXPOSURE"): 4,
            self._new_strategy: 3,
            self._update_strategy: 1,
            self._update_series: 2,
            self._halt: 1,
        }
        if "settlement_reference_price" in self.listing.feed.by_name:  # Emerald has none of these.
            actions[partial(self._simple, "LIQUIDITY_REFRESH")] = 10
            actions[partial(self._simple, "LIQUIDITY_EXPOSURE")] = 6
            actions[self._settlement] = 2
        return actions

    def _id(self, index: int) -> int:
        return (self.listing.channel << 24) + self.listing.shift + index + 1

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
        indexes = self.rng.sample(chain, min(len(chain), self.rng.choice((1, 2, 2, 2, 3, 4, 8))))
        legs = [
            {"product_id": self._id(index), "ratio": 2 if place == 2 else 1, "side": _SIDES[place % 2]}
            for place, index in enumerate(indexes)
        ]
        if len(legs) == 1:
            legs.append({"product_id": 0, "ratio": 100, "side": "ASK"})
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

    def _event(self, event_type: str) -> dict[str, Any]:
        self._event_id += 1
        is_imbalance = event_type.endswith("IMBALANCE")
        return {
            "event_type": event_type,
            "event_id": 0 if event_type == "OPENING_IMBALANCE" else self._event_id,
            "side": self.rng.choice(_SIDES),
            "matched_quantity": self.rng.choice((1, 2, 5, 10, 10, 25, 50, 100, 500)),
            "attributable_id": None if is_imbalance else self.rng.choice(_BROKERS),
            "origin": "MIXED" if is_imbalance else self.rng.choice(_ORIGINS),
        }

    def _simple(self, event_type: str, index: int | None = None, price: int | None = None) -> Iterator[Event]:
        terms, premium = self._terms(self._pick() if index is None else index)
        imbalance = 0 if event_type == "PRIME" else self.rng.randint(1, 200)
        yield (
            "simple_liquidity_event",
            {
                **self._event(event_type),
                "product_id": terms["product_id"],
                "price": dollars(premium + self.rng.randint(-4, 4) if price is None else price),
                "route_quantity": self.rng.randint(1, 50) if event_type == "ROUTE" else 0,
                "imbalance_quantity": imbalance,
                "must_fill_quantity": imbalance // 4,
            },
        )

    def _complex(self, event_type: str) -> Iterator[Event]:
        halted = None if self._halted is None else self.listing.ticker(self._halted)[0]
        strategy = self.rng.choice(self._strategies)
        if not strategy["active"] or strategy["underlying_symbol"] == halted:
            yield from self._new_strategy()
            strategy = self._strategies[-1]
        yield (
            "complex_liquidity_event",
            {
                **self._event(event_type),
                "strategy_id": strategy["strategy_id"],
                "price": dollars(self.rng.randint(-300, 600)),
                "imbalance_quantity": self.rng.randint(-20, 80) if event_type == "COMPLEX_AUCTION" else 0,
            },
        )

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
            yield from self._simple("OPENING_IMBALANCE", underlying * self._chain)
            return
        self._halted = self.rng.randrange(self._underlyings)
        yield self._status(self._halted, "HALTED")
        if self._underlyings == 1:  # Nothing else could trade meanwhile.
            yield from self._halt()

    def _settlement(self) -> Iterator[Event]:
        index = self._pick()
        terms, premium = self._terms(index)
        sao_buy, sao_sell, other_buy, other_sell = (self.rng.randrange(0, 500, 50) for _ in range(4))
        buy, sell = sao_buy + other_buy, sao_sell + other_sell
        side = "BID" if buy > sell else "ASK" if sell > buy else "NONE"
        yield from self._simple("SETTLEMENT_IMBALANCE", index)
        yield (
            "settlement_reference_price",
            {
                **terms,
                "option_state": "PRE_OPEN",
                "prior_day_reference_price": dollars(premium + 3),
                "reference_price": dollars(premium),
                "reference_price_type": "EXPECTED_OPENING",
                "sao_buy_quantity": sao_buy,
                "sao_sell_quantity": sao_sell,
                "sao_buy_quantity_all_prices": sao_buy + 20,
                "sao_sell_quantity_all_prices": sao_sell + 30,
                "non_sao_buy_quantity": other_buy,
                "non_sao_sell_quantity": other_sell,
                "total_buy_quantity": buy,
                "total_sell_quantity": sell,
                "imbalance_side": side,
                "imbalance_quantity": abs(buy - sell),
                "must_fill_quantity": abs(buy - sell) // 5,
                "matched_quantity": min(buy, sell),
                "opening_condition": {"BID": "NEED_SELLERS", "ASK": "NEED_BUYERS", "NONE": "WOULD_OPEN"}[side],
                "best_bid": dollars(premium - 2),
                "best_offer": dollars(premium + 2),
            },
        )
        price = dollars(self.rng.randint(1400, 1900))
        yield "theoretical_settlement_price", {"settlement_symbol": f"SPKCS{self.listing.channel}", "price": price}
