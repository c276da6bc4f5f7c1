"""Top of Market on the four options exchanges: Options 1.9 to 2.5a, Pearl 1.2, Emerald 1.3 and Sapphire 2.0."""

from dataclasses import replace

from bridge.feeds.common import NANOSECONDS, system_state, system_time
from bridge.feeds.options import (
    DEFINED_OSI,
    OPTION_UNDERLYING,
    PRICE,
    PRODUCT_ID,
    SERIES,
    SERIES_WITHOUT_WIDTH,
    U32,
    UNDERLYING_STATUS,
)
from bridge.feeds.quote_sides import QuoteLayout
from bridge.feeds.table import Amends, Constant, Feed, Field, Flag, Integer, Message, Price, Topic, letters

_OPTION = (PRODUCT_ID, OPTION_UNDERLYING, DEFINED_OSI)

_WIDE = QuoteLayout(
    Topic("quotes", "miax.options.Quote", "An option's best bid and offer on this exchange alone.", latest=True),
    _OPTION,
    PRICE,
    U32,
    letters({"A": "REGULAR", "B": "PUBLIC_CUSTOMER", "C": "NOT_FIRM", "T": "HALTED"}),
    "The best {side}.",
)
_COMPACT = replace(_WIDE, price=Price(2, decimals=2), size=Integer(2))


def _quote(letter: str, name: str, layout: QuoteLayout, updated: str, *, is_improved: bool = False) -> Message:
    doc = "Whether a new priority customer order has just improved the price."
    flag = Field("priority_customer_improved", Constant(is_improved, like=Flag()), doc)
    return layout.message(letter, name, updated, flag)


_CONDITIONS = letters({" ": ""} | {letter: letter for letter in "ABCDEFGHIJLMPQRSXabcefghijklmnopqs"})
_VERSION = (
    Field("trade_id", U32, "The trade's id. A correction may keep it or have a new one."),
    Field("correction_number", Integer(1), "With the id, it names one version. A correction with a new id may have 0."),
)
_TERMS = (
    Field("price", PRICE, "The trade's price."),
    Field("size", U32, "Contracts. Summing over corrections counts a trade twice."),
    Field("condition", _CONDITIONS, "MIAX's letter, which follows OPRA's only loosely; empty for a regular trade."),
)

_TRADE = Message(
    ord("T"),
    "trade",
    Topic("trades", "miax.options.Trade", "A trade, or a correction of an earlier one.", latest=True),
    (
        NANOSECONDS,
        *_OPTION,
        *_VERSION,
        Field("reference_trade_id", U32, "The trade that this corrects, or 0 for a new trade."),
        Field("reference_correction_number", Integer(1), "That trade's correction number."),
        *_TERMS,
    ),
    key="product_id",
    amends=Amends("trades", match={"reference_trade_id": "trade_id"}, new_if_zero="reference_trade_id"),
)

_TRADE_CANCEL = Message(
    ord("X"),
    "trade_cancel",
    Topic(
        "trade-cancels",
        "miax.options.TradeCancel",
        "One version of a trade no longer stands. A correction brings one too, before or after its new version.",
    ),
    (NANOSECONDS, *_OPTION, *_VERSION, *_TERMS),
    key="product_id",
    amends=Amends("trades", match={"trade_id": "trade_id", "correction_number": "correction_number"}, deletes=True),
)

_QUOTES_AND_TRADES = (
    _quote("B", "compact_bid", _COMPACT, "BID"),
    _quote("O", "compact_offer", _COMPACT, "OFFER"),
    _quote("h", "compact_improved_bid", _COMPACT, "BID", is_improved=True),
    _quote("i", "compact_improved_offer", _COMPACT, "OFFER", is_improved=True),
    _quote("d", "compact_quote", _COMPACT, "BOTH"),
    # A topic's schema is made from its last message, so the widest comes last.
    _quote("W", "wide_bid", _WIDE, "BID"),
    _quote("A", "wide_offer", _WIDE, "OFFER"),
    _quote("j", "wide_improved_bid", _WIDE, "BID", is_improved=True),
    _quote("k", "wide_improved_offer", _WIDE, "OFFER", is_improved=True),
    _quote("D", "wide_quote", _WIDE, "BOTH"),
    _TRADE,
    _TRADE_CANCEL,
)


def _feed(name: str, channels: int, series: Message) -> Feed:
    common = system_time(ord("1")), system_state(ord("S"), session_id_size=4), series, UNDERLYING_STATUS
    return Feed(
        name=name,
        channels=channels,
        recovery="SesM",
        price_precision=19,
        price_scale=4,
        messages=(*common, *_QUOTES_AND_TRADES),
        refresh_kinds={"S": "system-state", "P": "series", "U": "underlying-status", "Q": "quotes"},
    )


FAMILY = (
    _feed("options-tom", 24, SERIES),
    _feed("pearl-options-tom", 12, SERIES_WITHOUT_WIDTH),
    _feed("emerald-tom", 12, SERIES),
    _feed("sapphire-tom", 24, SERIES_WITHOUT_WIDTH),  # Its documents give no number of channels, so this is a bound.
)
