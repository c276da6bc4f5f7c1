"""The messages that every options feed has, on all four exchanges: series, strategies and the underlyings' status."""

from dataclasses import replace
from decimal import Decimal

from bridge.feeds.common import NANOSECONDS, market_codes
from bridge.feeds.table import (
    Constant,
    Date,
    Field,
    FieldType,
    Flag,
    Group,
    Instant,
    Integer,
    Lookup,
    Message,
    OsiSymbol,
    Price,
    Text,
    Topic,
    letters,
    reserved,
)

U32 = Integer(4)
PRICE = Price(4, decimals=4)
SIDE = letters({"B": "BID", "A": "ASK", " ": "NONE"})
_INCREMENT = letters({"P": "PENNY", "N": "PENNY_NICKEL", "D": "NICKEL_DIME"})

PRODUCT_ID = Field("product_id", U32, "The option's id. It lasts one session.")
STRATEGY_ID = Field("strategy_id", U32, "The strategy's id. It lasts one session, and may equal a product id.")
_UNDERLYING = Field("underlying_symbol", Text(11), "The underlying's ticker.")
_ACTIVE = Field("active", Flag("A", "I"), "Whether it is tradable this session. A halt shows in underlying-status.")
_OSI_DOC = "The 21-character OCC symbol; null where the strike does not fit it"
DEFINED_OSI = Field("osi_symbol", Lookup("series", "product_id"), f"{_OSI_DOC} or the series is unknown.", True)
DEFINED_UNDERLYING_DOC = "The underlying's ticker, from the session's definitions; null if unknown."
OPTION_UNDERLYING = Field("underlying_symbol", Lookup("series", "product_id"), DEFINED_UNDERLYING_DOC, nullable=True)
STRATEGY_UNDERLYING = replace(OPTION_UNDERLYING, type=Lookup("strategies", "strategy_id"))

OPTION = (
    PRODUCT_ID,
    _UNDERLYING,
    Field("security_symbol", Text(6), "The option's root symbol."),
    Field("expiration_date", Date(), "The day on which the option expires."),
    Field("strike_price", PRICE, "The strike, in dollars."),
    Field("call_or_put", letters({"C": "CALL", "P": "PUT"}), "The option's type."),
    Field("osi_symbol", OsiSymbol(), f"{_OSI_DOC}.", nullable=True),
)

SERIES = Message(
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

LEGS = Group(
    "miax.ais.Leg",
    (
        Field("product_id", U32, "The leg's option, or 0 for stock."),
        Field("ratio", Integer(2), "Contracts, or shares of stock, in one strategy."),
        Field("side", SIDE, "The leg's side."),
        DEFINED_OSI,
        reserved(8),
    ),
)

STRATEGY = Message(
    ord("C"),
    "strategy",
    Topic("strategies", "miax.ais.Strategy", "A complex strategy's definition. Many are made intraday.", latest=True),
    (
        NANOSECONDS,
        STRATEGY_ID,
        _UNDERLYING,
        _ACTIVE,
        reserved(1),
        Field("update_reason", letters({"N": "NEW", "U": "UPDATED"}), "An update changes only `active`."),
        reserved(10),
        Field("legs", LEGS, "The strategy's legs."),
    ),
    key="strategy_id",
)

UNDERLYING_STATUS = Message(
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


def retyped(fields: tuple[Field, ...], name: str, kind: FieldType) -> tuple[Field, ...]:
    return tuple(replace(field, type=kind) if field.name == name else field for field in fields)


# Pearl and Sapphire have no priority quote width, and reserve its bytes.
_NO_WIDTH = retyped(SERIES.fields, "priority_quote_width", Constant(Decimal(0), like=PRICE))
SERIES_WITHOUT_WIDTH = replace(SERIES, fields=(*_NO_WIDTH, reserved(PRICE.size)))

# Sapphire's ratio has four bytes. A wider type would break the readers of the released schema, so it has its own.
SAPPHIRE_STRATEGY = replace(
    STRATEGY,
    topic=replace(STRATEGY.topic, record="miax.sapphire.Strategy"),
    fields=retyped(STRATEGY.fields, "legs", Group("miax.sapphire.Leg", retyped(LEGS.fields, "ratio", U32))),
)
