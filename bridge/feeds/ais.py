"""The messages that the Options and Emerald AIS feeds share."""

from dataclasses import replace

from bridge.feeds.common import NANOSECONDS, system_state, system_time
from bridge.feeds.options import (
    DEFINED_OSI,
    DEFINED_UNDERLYING_DOC,
    LEGS,
    OPTION_UNDERLYING,
    PRICE,
    PRODUCT_ID,
    SERIES,
    SIDE,
    STRATEGY,
    STRATEGY_ID,
    STRATEGY_UNDERLYING,
    U32,
    UNDERLYING_STATUS,
)
from bridge.feeds.table import (
    AuctionEnd,
    Constant,
    Copy,
    Field,
    Integer,
    Lookup,
    Message,
    Price,
    SecondRecord,
    Text,
    Topic,
    letters,
    reserved,
)

REFRESH_KINDS = {"S": "system-state", "P": "series", "C": "strategies", "U": "underlying-status"}

_ORIGIN = letters(
    {
        "1": "MARKET_MAKER",
        "2": "AWAY_MARKET_MAKER",
        "3": "BROKER_DEALER",
        "4": "FIRM",
        "5": "PRIORITY_CUSTOMER",
        "6": "NON_PRIORITY_CUSTOMER",
        " ": "MIXED",
    }
)

_ATTRIBUTABLE = Field("attributable_id", Text(4), "The executing broker's MPID; null if not given.", nullable=True)
_NET_PRICE_DOC = "On side BID positive is a net debit and negative a net credit; on side ASK, the reverse."

_PRIME_AUCTIONS = Topic(
    "prime-auctions",
    "miax.ais.PrimeAuction",
    "The start of a PRIME or cPRIME auction. It repeats a liquidity event, under the same position.",
)


def _auction(kind: str, event_type: str, key_prefix: str, **own: Copy | Lookup) -> SecondRecord:
    fields = (
        Field("kind", Constant(kind, like=Text(7)), "SIMPLE for PRIME, COMPLEX for cPRIME."),
        Field("event_id", Copy("event_id"), "The id that a response must quote."),
        Field("product_id", Constant(None, like=U32), "The option of a SIMPLE auction.", nullable=True),
        Field("strategy_id", Constant(None, like=U32), "The strategy of a COMPLEX auction.", nullable=True),
        Field("underlying_symbol", Copy("underlying_symbol"), DEFINED_UNDERLYING_DOC, nullable=True),
        replace(DEFINED_OSI, type=Constant(None, like=Text(21))),
        Field("legs", Constant((), like=LEGS), "The strategy's legs; empty if SIMPLE, or the strategy is unknown."),
        Field("agency_side", Copy("side"), "The side of the order on auction. Responders take the other."),
        Field("quantity", Copy("matched_quantity"), "The auction's size."),
        Field("start_price", Copy("price"), f"The stop price. If COMPLEX it is a net price. {_NET_PRICE_DOC}"),
        Field("end_time_ns", AuctionEnd(), "The event time plus the configured length. The feed sends no end.", True),
        replace(_ATTRIBUTABLE, type=Copy("attributable_id")),
        Field("origin", Copy("origin"), "Whose order it is; null on Emerald and before AIS 2.6.", nullable=True),
    )
    filled = tuple(replace(field, type=own.get(field.name, field.type)) for field in fields)
    return SecondRecord(_PRIME_AUCTIONS, ("event_type", event_type), filled, key_prefix)


def _simple_event(ending: tuple[Field, ...]) -> Message:
    event_types = {
        "L": "LIQUIDITY_REFRESH",
        "O": "OPENING_IMBALANCE",
        "R": "ROUTE",
        "P": "PRIME",
        "S": "SETTLEMENT_IMBALANCE",
        "E": "LIQUIDITY_EXPOSURE",
    }
    return Message(
        ord("L"),
        "simple_liquidity_event",
        Topic(
            "simple-liquidity-events",
            "miax.ais.SimpleLiquidityEvent",
            "The exchange seeks liquidity in an option.",
            urgent=True,
        ),
        (
            NANOSECONDS,
            PRODUCT_ID,
            OPTION_UNDERLYING,
            DEFINED_OSI,
            Field("event_type", letters(event_types), "The mechanism that seeks liquidity."),
            Field("event_id", U32, "The id that a response must quote; always 0 in an opening imbalance."),
            Field("price", PRICE, "The event's price. An imbalance before the open has 0, which is no price."),
            Field("side", SIDE, "The side with excess liquidity; in PRIME, the agency order's."),
            Field("matched_quantity", U32, "Contracts that can match at the price; in PRIME, the auction's size."),
            Field("route_quantity", U32, "Contracts that may be routed to other markets."),
            Field("imbalance_quantity", U32, "Contracts on `side` that cannot be matched."),
            Field("must_fill_quantity", U32, "Unmatched contracts that are priced through the price."),
            *ending,
        ),
        key="product_id",
        second=_auction("SIMPLE", "PRIME", "", product_id=Copy("product_id"), osi_symbol=Copy("osi_symbol")),
    )


def _complex_event(ending: tuple[Field, ...]) -> Message:
    event_types = {"C": "COMPLEX_AUCTION", "P": "CPRIME", "E": "LIQUIDITY_EXPOSURE"}
    legs = Lookup("strategies", "strategy_id")
    return Message(
        ord("l"),
        "complex_liquidity_event",
        Topic(
            "complex-liquidity-events",
            "miax.ais.ComplexLiquidityEvent",
            "An auction starts in a strategy.",
            urgent=True,
        ),
        (
            NANOSECONDS,
            STRATEGY_ID,
            STRATEGY_UNDERLYING,
            Field("event_type", letters(event_types), "The kind of auction."),
            Field("event_id", U32, "The id that a response must quote."),
            Field("side", SIDE, "The side that started the auction; in cPRIME, the agency order's."),
            Field("price", Price(8, decimals=4, signed=True), f"The net price. {_NET_PRICE_DOC}"),
            Field("matched_quantity", U32, "Strategies that can match at the price; in cPRIME, the auction's size."),
            Field("imbalance_quantity", Integer(4, signed=True), "Strategies unmatched; negative on the other side."),
            *ending,
        ),
        key="strategy_id",
        second=_auction("COMPLEX", "CPRIME", "S", strategy_id=Copy("strategy_id"), legs=legs),
    )


def shared_messages(*, with_origin: bool) -> tuple[Message, ...]:
    """Options AIS 2.6 gave the liquidity events' first reserved byte to the origin. Emerald did not."""
    origin = Field(
        "origin",
        _ORIGIN if with_origin else Constant(None, like=_ORIGIN),
        "Whose interest it is; null on Emerald and before AIS 2.6.",
        nullable=True,
    )
    ending = (_ATTRIBUTABLE, origin, reserved(8 - origin.type.size))
    return (
        system_time(ord("1")),
        system_state(ord("S"), session_id_size=4),
        SERIES,
        STRATEGY,
        UNDERLYING_STATUS,
        _simple_event(ending),
        _complex_event(ending),
    )
