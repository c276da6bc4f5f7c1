"""MIAX Options Administrative Information Subscriber feed, 2.5 to 2.6b."""

from bridge.feeds.ais import REFRESH_KINDS, shared_messages
from bridge.feeds.common import NANOSECONDS
from bridge.feeds.options import OPTION, PRICE, SIDE, U32
from bridge.feeds.table import Feed, Field, Message, Price, Text, Topic, letters, reserved

_OPTION_STATE = letters({"P": "PRE_OPEN", "N": "OPEN_NO_FINAL_PRICE", "O": "OPEN_WITH_FINAL_PRICE"})
_PRICE_TYPE = letters({"E": "EXPECTED_OPENING", "A": "AUCTION_ONLY", "O": "OPENING", "S": "FINAL"})
_OPENING_CONDITION = letters(
    {
        "Q": "NEED_QUOTE",
        "C": "CROSSED_QUOTE",
        "A": "CROSSED_AWAY_QUOTE",
        "B": "NEED_BUYERS",
        "S": "NEED_SELLERS",
        "O": "WOULD_OPEN",
        "N": "OPEN_NO_FINAL_PRICE",
        "R": "OPEN_WITH_FINAL_PRICE",
    }
)

_REFERENCE_PRICE = Message(
    ord("M"),
    "settlement_reference_price",
    Topic(
        "settlement-reference-prices",
        "miax.ais.SettlementReferencePrice",
        "An option's part in an index settlement. Sent at intervals on the settlement day, until the final price.",
        latest=True,
    ),
    (
        NANOSECONDS,
        *OPTION,
        Field("option_state", _OPTION_STATE, "Whether the option has opened, and has its final price."),
        Field("prior_day_reference_price", PRICE, "The price that the index used at the last close."),
        Field("reference_price", PRICE, "Theoretical, unless `reference_price_type` is FINAL."),
        Field("reference_price_type", _PRICE_TYPE, "Where the reference price comes from."),
        Field("sao_buy_quantity", U32, "Settlement-auction-only (SAO) bids at the reference price or better."),
        Field("sao_sell_quantity", U32, "SAO offers at the reference price or better."),
        Field("sao_buy_quantity_all_prices", U32, "SAO bids at any price."),
        Field("sao_sell_quantity_all_prices", U32, "SAO offers at any price."),
        Field("non_sao_buy_quantity", U32, "Other bids at the reference price or better."),
        Field("non_sao_sell_quantity", U32, "Other offers at the reference price or better."),
        Field("total_buy_quantity", U32, "All bids at the reference price or better."),
        Field("total_sell_quantity", U32, "All offers at the reference price or better."),
        Field("imbalance_side", SIDE, "The side with excess liquidity."),
        Field("imbalance_quantity", U32, "Contracts on that side that cannot be matched."),
        Field("must_fill_quantity", U32, "Unmatched contracts priced better than the reference price."),
        Field("matched_quantity", U32, "Contracts that can match at the reference price."),
        Field("opening_condition", _OPENING_CONDITION, "What the opening waits for, or how it ended."),
        Field("best_bid", PRICE, "MIAX's best quoted bid."),
        Field("best_offer", PRICE, "MIAX's best quoted offer."),
        reserved(8),
    ),
    key="product_id",
)

_SETTLEMENT_PRICE = Message(
    ord("N"),
    "theoretical_settlement_price",
    Topic(
        "theoretical-settlement-prices",
        "miax.ais.TheoreticalSettlementPrice",
        "An index's settlement price so far.",
        latest=True,
    ),
    (
        NANOSECONDS,
        Field("settlement_symbol", Text(8), "The symbol of the settlement value."),
        Field("price", Price(4, decimals=2), "Always theoretical: this feed never carries the final price."),
        reserved(16),
    ),
    key="settlement_symbol",
)

FEED = Feed(
    name="options-ais",
    channels=24,
    recovery="SesM",
    price_precision=19,
    price_scale=4,
    messages=(*shared_messages(with_origin=True), _REFERENCE_PRICE, _SETTLEMENT_PRICE),
    refresh_kinds=REFRESH_KINDS,
)
