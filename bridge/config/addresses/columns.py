"""What each column of a table means, by its heading and by what stands under it."""

import re
from enum import Enum, auto
from functools import lru_cache

from bridge.config.addresses import cells
from bridge.config.addresses.cells import Row
from bridge.config.problem import Problem, shown

LINES, SERVERS = ("a", "b"), ("primary", "backup")
ADDRESSES = (*LINES, *SERVERS)
SENDER = "sender"  # The role of any number of columns, whose addresses are not the bridge's to use.

FIRST, SECOND = {"a", "primary"}, {"b", "backup", "secondary"}
_SERVER = {"retransmission", "retransmit", "retrans", "sesm", "esesm", "recovery", "gap", "server", "servers", "tcp"}
_MULTICAST = {"multicast", "mcast", "group", "groups", "udp", "line", "lines", "feed"}
_HOST = {"address", "addresses", "addr", "ip", "host", "destination"}
_SENDER = {"source", "sources", "src", "sender", "rp", "rendezvous", "interface", "nic"}
_TEXT = {"symbol", "symbols", "range", "ranges", "underlying", "underlyings", "note", "notes", "comment", "comments"}
_FILLER = {"name", "id", "no", "nr", "num", "number", "miax", "data", "multicast"}
_WHOLE_HEADINGS = {
    "channel": ({"channel"}, {"chan"}, {"ch"}, {"cloud"}),
    "feed": ({"feed"}, {"product"}),
    "exchange": ({"exchange"}, {"market"}, {"venue"}),
    "line": ({"line"}, {"side"}, {"a", "b"}, {"line", "a", "b"}, {"feed", "a", "b"}),
}
_NEXT_TO = {"a": "b", "primary": "backup"}


class Content(Enum):
    EMPTY = auto()
    GROUPS = auto()
    HOSTS = auto()
    NUMBERS = auto()
    LINE_NAMES = auto()
    TEXT = auto()

    @classmethod
    def of(cls, rows: list[Row], index: int) -> "Content":
        filled = [cell for row in rows if (cell := row.cell(index))]
        if addresses := [cell for cell in filled if cells.holds_address(cell)]:
            return cls.GROUPS if all(map(cells.is_group, addresses)) else cls.HOSTS
        if any(cells.number(cell).isdecimal() for cell in filled):
            return cls.NUMBERS
        return cls.EMPTY if not filled else cls.LINE_NAMES if all(map(cells.line_in, filled)) else cls.TEXT

    @property
    def is_addresses(self) -> bool:
        return self in (Content.GROUPS, Content.HOSTS)


@lru_cache(4096)
def words_of(heading: str) -> frozenset[str]:
    heading = re.sub(r"(?i)e?sesm", " sesm ", heading[:200])
    heading = re.sub(r"\b[A-Z] ?[-\u2013] ?[C-Z]\b", " range ", heading)  # The A of `A-Z` is no line.
    return frozenset(re.findall(r"[a-z]+|[0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()))


def role_of(heading: str, content: Content = Content.EMPTY) -> str | None:
    """One of `ADDRESSES` or `_WHOLE_HEADINGS`, `SENDER`, or `port`, which does not yet say whose."""
    words = words_of(heading)
    if words & _SENDER:
        return SENDER
    if words & _TEXT and not content.is_addresses:
        return None
    for role, forms in _WHOLE_HEADINGS.items():
        if words - _FILLER in forms and not content.is_addresses:
            return "line" if role == "feed" and content is Content.LINE_NAMES else role
    says_both = words & _HOST or re.search(r"(?i)(:|/|&|\band)\s*port", heading)
    if words & {"port", "ports"} and not content.is_addresses and (content is Content.NUMBERS or not says_both):
        return "port"
    return _address_role(words, content)


def _address_role(words: frozenset[str], content: Content) -> str | None:
    if words & _SERVER:
        return SERVERS[bool(words & (SECOND | {"2"}))]
    if words & (FIRST | SECOND):
        is_line = words & (_MULTICAST | {"a", "b"}) or content is Content.GROUPS
        return (LINES if is_line else SERVERS)[bool(words & SECOND)]
    is_line = words & (_HOST | _MULTICAST - {"line", "feed"}) or (words & _MULTICAST and content is Content.GROUPS)
    return "a" if is_line else None


def is_heading(headings: list[str]) -> bool:
    roles = set(map(role_of, headings))
    return "channel" in roles and not roles.isdisjoint(ADDRESSES)


def roles_of(headings: list[str], contents: list[Content]) -> list[str | None]:
    """Each column's role. A port's is its address's, as in `a port`."""
    roles = [role_of(heading, content) for heading, content in zip(headings, contents, strict=True)]
    for index, content in enumerate(contents):
        # A `Group name` beside a `Group` is no second address.
        has_rival = any(role == roles[index] and one.is_addresses for role, one in zip(roles, contents, strict=True))
        if roles[index] in ADDRESSES and has_rival and content in (Content.TEXT, Content.LINE_NAMES):
            roles[index] = None
        if index and not headings[index]:
            roles[index] = _under_merged_cell(roles[:index], content)
    ports = {index: _owner_of_port(index, headings, roles) for index, role in enumerate(roles) if role == "port"}
    roles = [f"{ports[index]} port" if index in ports else role for index, role in enumerate(roles)]
    for index, role in enumerate(roles):
        if role not in (None, SENDER) and (first := roles.index(role)) != index:
            both = " and ".join(name_of(headings, one) for one in (first, index))
            raise Problem(f"the columns {both} both look like `{role}`; rename or remove one")
    return roles


def name_of(headings: list[str], index: int) -> str:
    return shown(headings[index]) if index < len(headings) and headings[index] else f"{index + 1} (with no heading)"


def _under_merged_cell(before: list[str | None], content: Content) -> str | None:
    """A heading that spans columns is saved in the first alone. The next holds its port, or its second address."""
    if before[-1] in ADDRESSES and content is Content.NUMBERS:
        return "port"
    address = before[-2] if before[-1] == "port" and len(before) > 1 else before[-1]
    fits = content is (Content.GROUPS if address == "a" else Content.HOSTS)
    return _NEXT_TO.get(address or "") if fits else None


def _owner_of_port(index: int, headings: list[str], roles: list[str | None]) -> str:
    """The nearest address before it that its heading allows, or else the first after it."""
    words = words_of(headings[index])
    sides = {0} if words & FIRST else {1} if words & (SECOND | {"2"}) else {0, 1}
    kinds = [SERVERS] if words & _SERVER else [LINES] if words & _MULTICAST - {"feed"} else [LINES, SERVERS]
    allowed = {kind[side] for kind in kinds for side in sides}
    nearest = [*reversed(roles[:index]), *roles[index:]]
    if words & {"a", "b"} and not words & _SERVER and roles[index - 1] not in allowed:
        allowed &= set(LINES)
    return next((role for role in nearest if role in allowed), None) or min(allowed)
