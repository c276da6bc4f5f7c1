"""MIAX Pearl Equities Top of Market feed, 1.1.a to 1.1.c."""

from bridge.feeds.common import NANOSECONDS, market_codes, system_state, system_time
from bridge.feeds.table import (
    Amends,
    Code,
    Feed,
    Field,
    Flag,
    Integer,
    Lookup,
    LowBit,
    Message,
    Price,
    Text,
    Topic,
    reserved,
)

_PRICE = Price(8, decimals=6)
_SYMBOL_ID = Field("symbol_id", Integer(4), "The security's id. It lasts one session.")
_START = (
    NANOSECONDS,
    _SYMBOL_ID,
    Field("symbol", Lookup("symbols", "symbol_id"), "The ticker, from the session's definitions, if known.", True),
)
_TRADE = (
    *_START,
    Field("trade_id", Integer(8), "Unique in the day. A trade's corrections and its cancel repeat it."),
    Field("correction_number", Integer(1), "0 for a new trade, then 1 more for each correction."),
    Field("price", _PRICE, "The trade's price, as last corrected."),
    Field("size", Integer(4), "Shares, as last corrected. Summing over corrections counts a trade twice."),
)

_SYMBOL = Message(
    1,
    "symbol",
    Topic("symbols", "miax.tom.Symbol", "A security's definition, sent each morning and on a change.", latest=True),
    (
        NANOSECONDS,
        _SYMBOL_ID,
        Field("symbol", Text(11), "The ticker, in Nasdaq's integrated platform form."),
        reserved(1),
        Field("test_security", Flag(), "Whether it exists only for testing."),
        reserved(1),
        Field("lot_size", Integer(2), "Shares in a round lot."),
        Field("opening_time", Text(8), "HH:MM:SS, US Eastern."),
        Field("closing_time", Text(8), "HH:MM:SS, US Eastern."),
        Field("primary_market_code", market_codes("ABCFGHIJKLMNPQUVWXYZ"), "The listing market."),
    ),
    key="symbol_id",
)

_TRADING_STATUS = Message(
    4,
    "trading_status",
    Topic("trading-status", "miax.tom.TradingStatus", "Whether a security trades.", latest=True),
    (
        *_START,
        Field(
            "status",
            Code({1: "PRE_OPEN", 2: "TRADING", 3: "HALTED", 4: "OPERATIONAL_HALT", 5: "CLOSED"}, binary=True),
            "The security's state.",
        ),
        Field(
            "market_state",
            Code({1: "PRE_OPENING", 2: "EARLY", 3: "REGULAR", 4: "LATE"}, binary=True),
            "The part of the trading day.",
        ),
        Field("short_sale_restricted", Flag(), "Whether a short sale restriction is in effect."),
    ),
    key="symbol_id",
)

_QUOTES = Topic("quotes", "miax.tom.Quote", "The best bid and offer on Pearl Equities alone.", latest=True)


def _quote(message_type: int, name: str, price: Price, size: Integer) -> Message:
    fields = (
        *_START,
        Field("bid_price", price, "The best displayed bid. With a size of 0 there is no bid."),
        Field("bid_size", size, "Shares displayed at the bid."),
        Field("offer_price", price, "The best displayed offer. With a size of 0 there is no offer."),
        Field("offer_size", size, "Shares displayed at the offer."),
    )
    return Message(message_type, name, _QUOTES, fields, key="symbol_id")


_LAST_SALE = Message(
    10,
    "trade",
    Topic("trades", "miax.tom.Trade", "A trade, or a correction of an earlier one.", latest=True),
    (*_TRADE, Field("sip_reportable", LowBit(), "Whether the trade is reported to the consolidated tape.")),
    key="symbol_id",
    amends=Amends("trades", match={"trade_id": "trade_id"}, new_if_zero="correction_number"),
)

_TRADE_CANCEL = Message(
    11,
    "trade_cancel",
    Topic("trade-cancels", "miax.tom.TradeCancel", "An earlier trade no longer stands."),
    _TRADE,
    key="symbol_id",
    amends=Amends("trades", match={"trade_id": "trade_id"}, deletes=True),
)

FEED = Feed(
    name="pearl-equities-tom",
    channels=24,
    recovery="ESesM",
    price_precision=20,
    price_scale=6,
    messages=(
        system_time(49),
        system_state(83, session_id_size=1),
        _SYMBOL,
        _TRADING_STATUS,
        _quote(2, "compact_quote", Price(2, decimals=2), Integer(2)),
        _quote(3, "wide_quote", _PRICE, Integer(4)),
        _LAST_SALE,
        _TRADE_CANCEL,
    ),
    refresh_kinds={"s": "system-state", "S": "symbols", "t": "trading-status", "Q": "quotes"},
)
