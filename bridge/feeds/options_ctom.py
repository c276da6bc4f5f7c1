"""Complex Top of Market on three options exchanges: Options 1.0 to 1.3b, Emerald 1.0a and Sapphire 1.0a."""

from dataclasses import replace

from bridge.feeds.common import NANOSECONDS, system_state, system_time
from bridge.feeds.options import (
    SAPPHIRE_STRATEGY,
    SERIES,
    SERIES_WITHOUT_WIDTH,
    STRATEGY,
    STRATEGY_ID,
    STRATEGY_UNDERLYING,
    U32,
    UNDERLYING_STATUS,
)
from bridge.feeds.quote_sides import QuoteLayout
from bridge.feeds.table import Constant, Feed, Field, Integer, Message, Price, Topic, letters, reserved

_NET_PRICE = Price(8, decimals=4, signed=True)
_QUOTE_CONDITIONS = {
    "A": "REGULAR",
    "T": "HALTED",
    "W": "WIDE_MARKET",
    "S": "SIMPLE_AUCTION",
    "C": "COMPLEX_AUCTION",
    "M": "SIMPLE_MARKET_PROTECTION",
    "L": "LEG_MARKET_PROTECTION",
}
_TRADE_CONDITIONS = letters({"S": "MATCHED", "L": "LEGGED"})

_WIDE = QuoteLayout(
    Topic("quotes", "miax.options.ComplexQuote", "A strategy's best bid and offer on this exchange.", latest=True),
    (STRATEGY_ID, STRATEGY_UNDERLYING),
    _NET_PRICE,
    U32,
    letters(_QUOTE_CONDITIONS),
    "The best net {side}, of which 0 is a real one. A positive bid is a debit, and a positive offer a credit.",
)
_COMPACT = replace(_WIDE, price=Price(2, decimals=2, signed=True), size=Integer(2))


def _quotes(width: str, layout: QuoteLayout, types: str, *, had_version_1_0: bool) -> list[Message]:
    """Version 1.1 put the priority customer size between the size and the condition, so the length tells them apart."""
    messages = []
    for letter, name, updated in zip(types, ("bid", "offer", "quote"), ("BID", "OFFER", "BOTH"), strict=True):
        older = replace(layout, has_customer_size=False).message(letter, f"{width}_{name}", updated)
        messages.append(replace(layout.message(letter, older.name, updated), older=older if had_version_1_0 else None))
    return messages


def _trade(*, has_condition: bool) -> Message:
    kind = _TRADE_CONDITIONS if has_condition else Constant(None, like=_TRADE_CONDITIONS)
    return Message(
        ord("t"),
        "trade",
        Topic(
            "trades", "miax.options.ComplexTrade", "A strategy's trade. None is corrected or cancelled.", latest=True
        ),
        (
            NANOSECONDS,
            STRATEGY_ID,
            STRATEGY_UNDERLYING,
            Field("trade_id", U32, "Unique among complex trades. It may equal the id of a trade in an option."),
            Field("price", _NET_PRICE, "The net price, which may be 0 or negative."),
            Field("size", U32, "Strategies."),
            Field("condition", kind, "Whether it met another complex order, or its legs. Null on Sapphire.", True),
            reserved(17 - kind.size),
        ),
        key="strategy_id",
    )


def _feed(name: str, channels: int, *, is_sapphire: bool = False, had_version_1_0: bool = False) -> Feed:
    return Feed(
        name=name,
        channels=channels,
        recovery="SesM",
        price_precision=19,
        price_scale=4,
        messages=(
            system_time(ord("1")),
            system_state(ord("S"), session_id_size=4),
            *((SERIES_WITHOUT_WIDTH, SAPPHIRE_STRATEGY) if is_sapphire else (SERIES, STRATEGY)),
            UNDERLYING_STATUS,
            *_quotes("compact", _COMPACT, "bom", had_version_1_0=had_version_1_0),
            *_quotes("wide", _WIDE, "efw", had_version_1_0=had_version_1_0),  # The last gives the topic its schema.
            _trade(has_condition=not is_sapphire),
        ),
        refresh_kinds={"S": "system-state", "P": "series", "C": "strategies", "U": "underlying-status", "T": "quotes"},
    )


FAMILY = (
    _feed("options-ctom", 24, had_version_1_0=True),
    _feed("emerald-ctom", 12),
    _feed("sapphire-ctom", 24, is_sapphire=True),  # Its documents give no number of channels, so this is a bound.
)
