"""An estimate of how a PRIME or cPRIME auction is shared out. docs/prime.md has the rules and the assumptions."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, NamedTuple, get_args

from bridge.errors import InputError

Priority = Literal["PRIORITY_CUSTOMER", "PRIORITY_QUOTE", "PROFESSIONAL"]
Submission = Literal["SINGLE_PRICE", "LAST_TO_FILL", "AUTO_MATCH_LIMIT", "AUTO_MATCH_MARKET"]

_Level = dict[Priority, Counter[str]]  # At one price: each responder's size, in order of arrival.
_Shares = Counter[str | None]  # By responder; None is the contra order.


class Response(NamedTuple):
    """`PRIORITY_QUOTE` is a market maker with a priority quote; any other market maker is `PROFESSIONAL`."""

    responder: str
    price: Decimal
    quantity: int
    priority: Priority = "PROFESSIONAL"


class Fill(NamedTuple):
    """The contracts that one responder, or the contra order, gets at one price."""

    responder: str | None  # None for the contra order.
    price: Decimal
    quantity: int


@dataclass(frozen=True)
class Allocation:
    """The fills, best price first. They add up to the agency order."""

    fills: tuple[Fill, ...]

    def quantity_of(self, responder: str | None) -> int:
        """That responder's contracts, at all prices together."""
        return sum(fill.quantity for fill in self.fills if fill.responder == responder)

    @property
    def contra_quantity(self) -> int:
        """The contra order's contracts, at all prices together."""
        return self.quantity_of(None)


def estimate_allocation(
    agency_side: str,
    quantity: int,
    start_price: Decimal,
    responses: Iterable[Response],
    *,
    kind: str = "SIMPLE",
    submission: Submission = "SINGLE_PRICE",
    limit_price: Decimal | None = None,
) -> Allocation:
    """Estimate who would get an auction's contracts. The first three arguments and `kind` are the auction's own.

    `responses` are in order of arrival. Prices fill from the best for the agency order, which is the lowest on BID and
    the highest on ASK, net prices included.

    `submission` and `limit_price` are the contra order's. Under SINGLE_PRICE and LAST_TO_FILL it trades only at the
    start price. Under AUTO_MATCH_MARKET it trades at every response's price, and under AUTO_MATCH_LIMIT at those up to
    `limit_price`.

    What the exchange would refuse, such as a response worse than the start price, raises `InputError`.
    """
    _check_order(agency_side, quantity, start_price, kind, submission, limit_price)
    sign = 1 if agency_side == "BID" else -1  # A lower `sign * price` is better for the agency order.
    if limit_price is not None and sign * limit_price > sign * start_price:
        raise InputError(f"the auto-match limit {limit_price} is worse than the start price {start_price}")
    levels = _levels(responses, quantity, start_price, sign)
    fills: list[Fill] = []
    left = quantity
    for price in sorted(levels, key=lambda price: sign * price):
        level = levels[price]
        offered = sum(sizes.total() for sizes in level.values())
        matches = submission == "AUTO_MATCH_MARKET" or (limit_price is not None and sign * price >= sign * limit_price)
        if price == start_price or (matches and 2 * offered >= left):
            shares = _final_shares(level, left, quantity, submission)
        else:
            shares = _response_shares(level, left)
            shares[None] = offered if matches else 0
        fills += [Fill(responder, price, size) for responder, size in shares.items() if size]
        left -= shares.total()
    return Allocation(tuple(fills))


def _check_order(side: str, quantity: int, price: Decimal, kind: str, submission: str, limit: Decimal | None) -> None:
    _check_choice("agency_side", side, ("BID", "ASK"))
    _check_choice("kind", kind, ("SIMPLE", "COMPLEX"))
    _check_choice("submission", submission, get_args(Submission))
    _check_amounts("the order", price, quantity)
    if limit is not None:
        _check_amounts("the auto-match limit", limit, quantity)
    if (limit is not None) != (submission == "AUTO_MATCH_LIMIT"):
        raise InputError("limit_price goes with the submission AUTO_MATCH_LIMIT, and with no other")
    if kind == "COMPLEX" and submission == "LAST_TO_FILL":
        raise InputError("cPRIME has no last-to-fill")


def _check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def _check_amounts(whose: str, price: object, quantity: object) -> None:
    if not isinstance(price, Decimal) or not price.is_finite():
        raise InputError(f"{whose} needs a Decimal price, not {price!r}")
    if not isinstance(quantity, int) or quantity < 1:
        raise InputError(f"{whose} needs a whole quantity of at least 1, not {quantity!r}")


def _levels(responses: Iterable[Response], quantity: int, start_price: Decimal, sign: int) -> dict[Decimal, _Level]:
    def empty() -> _Level:
        return {priority: Counter() for priority in get_args(Priority)}

    levels = {start_price: empty()}
    for responder, price, size, priority in responses:
        _check_amounts(f"{responder}'s response", price, size)
        _check_choice("priority", priority, get_args(Priority))
        if sign * price > sign * start_price:
            raise InputError(f"{responder}'s response at {price} is worse than the start price {start_price}")
        sizes = levels.setdefault(price, empty())[priority]
        sizes[responder] = min(sizes[responder] + size, quantity)
    return levels


def _final_shares(level: _Level, left: int, quantity: int, submission: Submission) -> _Shares:
    """The shares at the price that completes the order, where the contra order takes part."""
    after_customers = max(left - level["PRIORITY_CUSTOMER"].total(), 0)
    if submission == "SINGLE_PRICE":
        responders = {responder for sizes in level.values() for responder in sizes}
        assured = min(_percent(50 if len(responders) == 1 else 40, quantity), after_customers)
    else:
        assured = 0 if submission == "LAST_TO_FILL" else _percent(40, after_customers)
    shares = _response_shares(level, left - assured)
    shares[None] = left - shares.total()
    return shares


def _percent(percent: int, quantity: int) -> int:
    """It is rounded to the nearest contract, and a half goes to the contra order."""
    return (percent * quantity + 50) // 100


def _response_shares(level: _Level, available: int) -> _Shares:
    shares: _Shares = Counter()
    for responder, size in level["PRIORITY_CUSTOMER"].items():
        shares[responder] = min(size, available - shares.total())
    shares.update(_pro_rata(level["PRIORITY_QUOTE"], available - shares.total()))
    shares.update(_pro_rata(level["PROFESSIONAL"], available - shares.total()))
    return shares


def _pro_rata(sizes: Counter[str], available: int) -> _Shares:
    """Contracts left over by rounding down go to the largest fractions, which is the nearest whole number where
    those add up. Of equal fractions, the earlier response wins."""
    total = sizes.total()
    available = min(available, total)
    shares: _Shares = Counter({responder: size * available // total for responder, size in sizes.items()})
    by_fraction = sorted(sizes, key=lambda responder: -(sizes[responder] * available % total))
    shares.update(by_fraction[: available - shares.total()])
    return shares
