"""A day on an AIS feed: the definitions, the opening, then auctions, halts and a settlement."""

import random
from collections.abc import Iterator
from functools import partial
from typing import Any

from bridge.simulator.markets.chains import SIDES, ChainScript
from bridge.simulator.markets.script import Action, Event, Listing, dollars

_ORIGINS = ("PRIORITY_CUSTOMER", "MARKET_MAKER", "AWAY_MARKET_MAKER", "BROKER_DEALER", "FIRM", "NON_PRIORITY_CUSTOMER")
_BROKERS = (None, None, "SIMA", "SIMB")


class AisScript(ChainScript):
    def __init__(self, listing: Listing, rng: random.Random) -> None:
        super().__init__(listing, rng)
        self._event_id = 0

    def opening(self) -> Iterator[Event]:
        yield from self._definitions()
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

    def _event(self, event_type: str) -> dict[str, Any]:
        self._event_id += 1
        is_imbalance = event_type.endswith("IMBALANCE")
        return {
            "event_type": event_type,
            "event_id": 0 if event_type == "OPENING_IMBALANCE" else self._event_id,
            "side": self.rng.choice(SIDES),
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
        strategy = yield from self._pick_strategy()
        yield (
            "complex_liquidity_event",
            {
                **self._event(event_type),
                "strategy_id": strategy["strategy_id"],
                "price": dollars(self.rng.randint(-300, 600)),
                "imbalance_quantity": self.rng.randint(-20, 80) if event_type == "COMPLEX_AUCTION" else 0,
            },
        )

    def _reopen(self, underlying: int) -> Iterator[Event]:
        return self._simple("OPENING_IMBALANCE", underlying * self._chain)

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
