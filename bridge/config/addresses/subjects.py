"""What a piece of text speaks of: which exchange, product, environment and line."""

import re
from functools import lru_cache
from typing import NamedTuple

from bridge.feeds import FEEDS

MIAX = "miax"  # Alone, it is the name of both the group of exchanges and its first exchange, MIAX Options.
OTHER = "other"  # An exchange or a product that the bridge does not carry.
PRODUCTION = "production"

# Each match is struck out before the next pattern is tried, so `Emerald Options` is not MIAX Options too.
_EXCHANGES = {
    r"(opra|cboe|nasdaq|nyse|cme|memx|iex)( options| equities)?": {OTHER},
    r"(pearl )?equit(y|ies)|eprl": {"pearl-equities"},
    r"pearl options|mprl": {"pearl-options"},
    r"pearl": {"pearl-options", "pearl-equities"},
    r"(emerald|emld)( options)?": {"emerald"},
    r"(sapphire|sphr)( options)?": {"sapphire"},
    r"onyx|futures": {OTHER},
    r"options|xmio": {"options"},
    r"miax": {MIAX},
}
_PRODUCTS = {
    r"ais|administrative information( subscriber)?": {"ais"},
    r"c ?tom|complex (tom|top of market)": {"ctom"},
    r"tom|top of market": {"tom"},
    r"mor|plf|slf|dom|mei|meo|fix|order feed|liquidity feed|depth of market": {OTHER},
}
_ENVIRONMENTS = {
    r"(firm )?test(ing| ?bed)?|ftb|uat|cert(ification)?|qa|staging|sandbox|non prod(uction)?": {"test"},
    r"dr|disaster recovery|(backup|secondary) (site|data ?cent(er|re))": {"disaster recovery"},
    r"old|retired|obsolete|deprecated|decommissioned": {"retired"},
    r"prod(uction)?|live|primary (site|data ?cent(er|re))": {PRODUCTION},
}
_LINES = {
    r"(feed|line|side) a|a (feed|line|side)|^a$|primary": {"a"},
    r"(feed|line|side) b|b (feed|line|side)|^b$|secondary|backup": {"b"},
}
# Any table's title may have these words, which do not change whose table it is.
_PLAIN_WORD = re.compile(
    r"[a-z]|(feed|line|side|channel|cloud|group|port|server|table|sheet|symbol|exchange|detail|setting|assignment)s?"
    r"|address(es)?|ips?|udp|tcp|multicast|mcast|retrans(missions?)?|e?sesm|gap|fill|recovery|market|data|network"
    r"|connectivity|config(uration)?|information|list|environment|appendix|section|continued|cont|version|rev(ision)?"
    r"|confidential|and|for|of|the|to"
)
# Outside a title these are everyday words, as in `ask Tom` and `Acme Equities LLC`.
_EVERYDAY_WORD = re.compile(r"\b(?!ToM\b)(?i:tom|dom|mor|mei|fix|options|equit(y|ies)|futures|miax)\b")


class Subject(NamedTuple):
    """An empty set means that the text does not say."""

    exchanges: frozenset[str] = frozenset()
    products: frozenset[str] = frozenset()
    environments: frozenset[str] = frozenset()
    lines: frozenset[str] = frozenset()

    @property
    def names_feed(self) -> bool:
        """True if it gives at least a part of a feed's name."""
        return bool(self.exchanges - {MIAX} or self.products)

    @property
    def names_whole_feed(self) -> bool:
        return bool(self.exchanges and self.products)

    def then(self, later: "Subject") -> "Subject":
        """What `later` does not say still holds: `Emerald` under `MIAX Options AIS` is about AIS."""
        merged = Subject(*(new or old for old, new in zip(self, later, strict=True)))
        if later.exchanges == {MIAX} and self.exchanges:
            return merged._replace(exchanges=self.exchanges & {"options"} or self.exchanges)
        return merged

    def feeds(self, *, miax_is_options: bool = False) -> list[str]:
        """The bridge's feeds that it may be about."""
        exchanges = self.exchanges
        if exchanges == {MIAX}:
            exchanges = frozenset({"options"} if miax_is_options else ())
        parts = {name: name.rpartition("-") for name in FEEDS}
        return [
            name
            for name, (exchange, _, product) in parts.items()
            if exchange in (exchanges or {exchange}) and product in (self.products or {product})
        ]


class Wording(NamedTuple):
    subject: Subject
    known_words: int
    unknown_words: int


@lru_cache(4096)
def wording_of(text: str) -> Wording:
    words = re.findall("[a-z]+", text.lower())
    rest = " ".join(words)
    parts = []
    for patterns in _EXCHANGES, _PRODUCTS, _ENVIRONMENTS, _LINES:
        found: set[str] = set()
        for pattern, names in patterns.items():
            rest, count = re.subn(rf"\b({pattern})\b", "", rest)
            if count:
                found |= names
        parts.append(frozenset(found - {MIAX} or found))
    unknown = sum(not _PLAIN_WORD.fullmatch(word) for word in rest.split())
    return Wording(Subject(*parts), len(words) - unknown, unknown)


def feed_mentioned_in(text: str) -> Subject:
    """The exchanges and products that a sentence mentions beyond doubt."""
    subject = wording_of(text).subject
    if not (subject.names_whole_feed or re.search(r"(?i)\bmiax (options|equities|futures)\b", text)):
        subject = wording_of(_EVERYDAY_WORD.sub("", text)).subject
    return Subject(subject.exchanges, subject.products)
