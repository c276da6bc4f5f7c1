"""The messages that the Options and Emerald AIS feeds share."""

from dataclasses import replace

from bridge.feeds.common import NANOSECONDS, market_codes, system_state, system_time
from bridge.feeds.table import (
    AuctionEnd,
    Constant,
    Copy,
    Date,
    Field,
    Flag,
    Group,
    Instant,
    Integer,
    Lookup,
    Message,
    OsiSymbol,
    Price,
    SecondRecord,
    Text,
    Topic,
    letters,
    reserved,
)

REFRESH_KINDS = {"S": "system-state", "P": "series", "C": "strategies", "U": "underlying-status"}

U32 = Integer(4)
PRICE = Price(4, decimals=4)
SIDE = letters({"B": "BID", "A": "ASK", " ": "NONE"})
_INCREMENT = letters({"P": "PENNY", "N": "PENNY_NICKEL", "D": "NICKEL_DIME"})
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

_PRODUCT_ID = Field("product_id", U32, "The option's id. It lasts one session.")
_STRATEGY_ID = Field("strategy_id", U32, "The strategy's id. It lasts one session, and may equal a product id.")
_UNDERLYING = Field("underlying_symbol", Text(11), "The underlying's ticker.")
_ACTIVE = Field("active", Flag("A", "I"), "Whether it is tradable this session. A halt shows in underlying-status.")
_ATTRIBUTABLE = Field("attributable_id", Text(4), "The executing broker's MPID; null if not given.", nullable=True)
_OSI_DOC = "The 21-character OCC symbol; null where the strike does not fit it"
_DEFINED_OSI = Field("osi_symbol", Lookup("series", "product_id"), f"{_OSI_DOC} or the series is unknown.", True)
_DEFINED_UNDERLYING_DOC = "The underlying's ticker, from the session's definitions; null if unknown."
_NET_PRICE_DOC = "On side BID positive is a net debit and negative a net credit; on side ASK, the reverse."

OPTION = (
    _PRODUCT_ID,
    _UNDERLYING,
    Field("security_symbol", Text(6), "The option's root symbol."),
    Field("expiration_date", Date(), "The day on which the option expires."),
    Field("strike_price", PRICE, "The strike, in dollars."),
    Field("call_or_put", letters({"C": "CALL", "P": "PUT"}), "The option's type."),
    Field("osi_symbol", OsiSymbol(), f"{_OSI_DOC}.", nullable=True),
)

_SERIES = Message(
    ord("P"),
    "series",
    Topic("series", "miax.ais.Series", "An option's definition, sent each morning and on a change.", latest=True),
    (
        NANOSECONDS,
        *OPTION,
        Field("opening_time", Text(8), "HH:MM:SS, US Eastern."),
        Field("closing_time", Text(8), "HH:MM:SS, US Eastern."),
        Field("restricted", Flag(), "Whether only orders that close a position are accepted."),
        Field("long_term", Flag(), "Whether it is a far-month expiration."),
        _ACTIVE,
        Field("bbo_increment", _INCREMENT, "The tick of posted prices. Two names: up to $3, and above."),
        Field("acceptance_increment", _INCREMENT, "The tick of accepted quotes and orders, named the same way."),
        Field(
            "opening_market_code",
            market_codes("ABCDEFHIJKLMNPQTUVWXYZ"),
            "The market whose opening of the underlying opens the option; E for whichever is first.",
        ),
        Field("priority_quote_width", PRICE, "The widest priority quote after the opening; 0 if not applicable."),
        reserved(8),
    ),
    key="product_id",
)

_LEGS = Group(
    "miax.ais.Leg",
    (
        Field("product_id", U32, "The leg's option, or 0 for stock."),
        Field("ratio", Integer(2), "Contracts, or shares of stock, in one strategy."),
        Field("side", SIDE, "The leg's side."),
        _DEFINED_OSI,
        reserved(8),
    ),
)

_STRATEGY = Message(
    ord("C"),
    "strategy",
    Topic("strategies", "miax.ais.Strategy", "A complex strategy's definition. Many are made intraday.", latest=True),
    (
        NANOSECONDS,
        _STRATEGY_ID,
        _UNDERLYING,
        _ACTIVE,
        reserved(1),
        Field("update_reason", letters({"N": "NEW", "U": "UPDATED"}), "An update changes only `active`."),
        reserved(10),
        Field("legs", _LEGS, "The strategy's legs."),
    ),
    key="strategy_id",
)

_UNDERLYING_STATUS = Message(
    ord("H"),
    "underlying_status",
    Topic("underlying-status", "miax.ais.UnderlyingStatus", "The status of all options on an underlying.", latest=True),
    (
        NANOSECONDS,
        _UNDERLYING,
        Field(
            "status",
            letters({"H": "HALTED", "R": "WILL_RESUME", "O": "WILL_OPEN", "C": "CLOSED"}),
            "No message says that trading has begun: WILL_OPEN and WILL_RESUME stay after their time.",
        ),
        Field("reason", letters({"A": "AUTOMATIC", "M": "MANUAL"}), "Whether the market or the exchange caused it."),
        Field("expected_event_time_ns", Instant(), "When the opening or reopening starts; null in a halt.", True),
    ),
    key="underlying_symbol",
)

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
        Field("underlying_symbol", Copy("underlying_symbol"), _DEFINED_UNDERLYING_DOC, nullable=True),
        replace(_DEFINED_OSI, type=Constant(None, like=Text(21))),
        Field("legs", Constant((), like=_LEGS), "The strategy's legs; empty if SIMPLE, or the strategy is unknown."),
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
            _PRODUCT_ID,
            Field("underlying_symbol", Lookup("series", "product_id"), _DEFINED_UNDERLYING_DOC, nullable=True),
            _DEFINED_OSI,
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
            _STRATEGY_ID,
            Field("underlying_symbol", Lookup("strategies", "strategy_id"), _DEFINED_UNDERLYING_DOC, nullable=True),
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
        _SERIES,
        _STRATEGY,
        _UNDERLYING_STATUS,
        _simple_event(ending),
        _complex_event(ending),
    )
