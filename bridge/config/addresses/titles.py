"""Which feeds a title, a sheet's name or a cell speaks of."""

import re
from typing import NamedTuple

from bridge.feeds import FEEDS

# A feed's name is an exchange's and a product's. Those that the bridge does not carry are here to be told from ours.
# Each match is struck out before the next pattern is tried, so `Emerald Options` is not MIAX Options too.
_EXCHANGES = {
    r"(pearl )?equit(y|ies)": {"pearl-equities"},
    r"pearl options": {"pearl-options"},
    r"pearl": {"pearl-options", "pearl-equities"},
    r"(emerald|emld)( options)?": {"emerald"},
    r"(sapphire|sphr)( options)?": {"sapphire"},
    r"onyx|futures": {"futures"},
    r"options": {"options"},
}
_PRODUCTS = {
    r"ais|administrative information": {"ais"},
    r"c ?tom|complex (tom|top of market)": {"ctom"},
    r"tom|top of market": {"tom"},
    r"mor|plf|slf|dom|order feed|liquidity feed|depth of market": {"other"},
}


class Subject(NamedTuple):
    """An empty set stands for any."""

    exchanges: frozenset[str] = frozenset()
    products: frozenset[str] = frozenset()

    @classmethod
    def of(cls, text: str) -> "Subject":
        words = " ".join(re.findall("[a-z]+", text.lower()))
        return cls(_named(words, _EXCHANGES), _named(words, _PRODUCTS))

    def then(self, later: "Subject") -> "Subject":
        """`Emerald` under `MIAX Options AIS` is still about AIS."""
        return Subject(later.exchanges or self.exchanges, later.products or self.products)

    def feeds(self) -> list[str]:
        parts = {name: name.rpartition("-") for name in FEEDS}
        return [
            name
            for name, (exchange, _, product) in parts.items()
            if exchange in (self.exchanges or {exchange}) and product in (self.products or {product})
        ]


def _named(words: str, patterns: dict[str, set[str]]) -> frozenset[str]:
    found: set[str] = set()
    for pattern, names in patterns.items():
        words, count = re.subn(rf"\b({pattern})\b", "", words)
        found |= names if count else set()
    return frozenset(found)
