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
SYMBOLS = {"symbol", "symbols", "range", "ranges", "underlying", "underlyings"}
NOTES = {"note", "notes", "comment", "comments", "remark", "remarks"}
_FILLER = {"name", "id", "no", "nr", "num", "number", "miax", "data", "multicast"}
_WHOLE_HEADINGS = {
    "channel": ({"channel"}, {"chan"}, {"ch"}, {"cloud"}),
    "feed": ({"feed"}, {"product"}),
    "exchange": ({"exchange"}, {"market"}, {"venue"}),
    "line": ({"line"}, {"side"}, {"a", "b"}, {"line", "a", "b"}, {"feed", "a", "b"}),
}
_NEXT_TO = {"a": "b", "primary": "backup"}
_PORT = {"port", "ports"}
HEADING_WORDS = FIRST | SECOND | SYMBOLS | _SERVER | _MULTICAST | _HOST | _SENDER | _PORT | _FILLER | {"side", "fill"}
SHARED_PORTS = {LINES: "lines port", SERVERS: "servers port"}  # The roles of a port that serves both of a pair.


class Content(Enum):
    EMPTY = auto()
    GROUPS = auto()
    HOSTS = auto()
    HOSTS_WITH_PORTS = auto()
    NUMBERS = auto()
    LINE_NAMES = auto()
    TEXT = auto()

    @classmethod
    def of(cls, rows: list[Row], index: int) -> "Content":
        filled = [cell for row in rows if (cell := row.cell(index))]
        if addresses := [cell for cell in filled if cells.holds_address(cell)]:
            if all(map(cells.is_group, addresses)):
                return cls.GROUPS
            return cls.HOSTS_WITH_PORTS if any(map(cells.has_port, addresses)) else cls.HOSTS
        if any(cells.number(cell).isdecimal() for cell in filled):
            return cls.NUMBERS
        if not filled:
            return cls.EMPTY
        return cls.LINE_NAMES if all(map(cells.line_in, filled)) else cls.TEXT

    @property
    def is_addresses(self) -> bool:
        return self in (Content.GROUPS, Content.HOSTS, Content.HOSTS_WITH_PORTS)


@lru_cache(4096)
def words_of(heading: str) -> frozenset[str]:
    heading = re.sub(r"(?i)e?sesm", " sesm ", heading[:200])
    heading = re.sub(r"\b[A-Z] ?[-\u2013] ?[C-Z]\b", " range ", heading)  # The A of `A-Z` is no line.
    return frozenset(re.findall(r"[a-z]+|[0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()))


def role_of(heading: str, content: Content = Content.EMPTY) -> str | None:
    """One of `ADDRESSES` or `_WHOLE_HEADINGS`, `SENDER`, or `port`, which does not yet say whose."""
    words = words_of(heading)
    if _is_senders(heading, content):
        return SENDER
    if words & (SYMBOLS | NOTES) and not content.is_addresses:
        return None
    for role, forms in _WHOLE_HEADINGS.items():
        if words - _FILLER in forms and not content.is_addresses:
            return "line" if role == "feed" and content is Content.LINE_NAMES else role
    says_both = words & _HOST or re.search(r"(?i)(:|/|&|\band)\s*port", heading)
    if words & _PORT and not content.is_addresses and (content is Content.NUMBERS or not says_both):
        return "port"
    return _address_role(words, content)


def _is_senders(heading: str, content: Content) -> bool:
    """A multicast group is never a sender's or an interface's address, and nor is a server's with its port."""
    if content is Content.GROUPS or (content is Content.HOSTS_WITH_PORTS and words_of(heading) & _SERVER):
        return False
    if content is not Content.HOSTS:  # What is in brackets is an aside, as in `Port B (NIC 2)`.
        heading = re.sub(r"\([^()]*\)", "", heading)
    return bool(words_of(heading) & _SENDER)


def _address_role(words: frozenset[str], content: Content) -> str | None:
    if words & _SERVER:
        return "backup" if words & (SECOND | {"2"}) else "primary"
    if words & (FIRST | SECOND):
        is_line = words & (_MULTICAST | {"a", "b"}) or content is Content.GROUPS
        first, second = LINES if is_line else SERVERS
        return second if words & SECOND else first
    is_line = words & (_HOST | _MULTICAST - {"line", "feed"}) or (words & _MULTICAST and content is Content.GROUPS)
    return "a" if is_line else None


def is_heading(headings: list[str]) -> bool:
    roles = set(map(role_of, headings))
    return "channel" in roles and not roles.isdisjoint(ADDRESSES)


def as_servers_under(title: str, headings: list[str], contents: list[Content]) -> list[str]:
    """Under `Retransmission servers`, a bare `IP` heads a server and not a line."""
    if not words_of(title) & _SERVER or words_of(title) & {"multicast", "udp"} or Content.GROUPS in contents:
        return headings
    if any(role in SERVERS for role in map(role_of, headings, contents)):
        return headings
    return [
        f"{heading} server" if role_of(heading, content) in LINES else heading
        for heading, content in zip(headings, contents, strict=True)
    ]


def with_twins_told_apart(headings: list[str], contents: list[Content]) -> list[str]:
    """In `Group, Port, Group, Port` the second group is line B. The same goes for two columns of servers."""
    roles = list(map(role_of, headings, contents))
    told_apart = list(headings)
    for first, second in LINES, SERVERS:
        twins = [index for index, role in enumerate(roles) if role == first and contents[index].is_addresses]
        if len(twins) != 2 or second in roles or "line" in roles:
            continue
        left, right = twins
        is_same = headings[left] == headings[right] and contents[left] is contents[right]
        if is_same and not words_of(headings[left]) & FIRST and (contents[left] is Content.GROUPS) == (first == "a"):
            told_apart[right] += f" {second}"
    return told_apart


def roles_of(headings: list[str], contents: list[Content]) -> list[str | None]:
    """Each column's role. A port's is its address's, as in `a port`, or one of `SHARED_PORTS`."""
    roles = list(map(role_of, headings, contents))
    for index, content in enumerate(contents):
        if content in (Content.TEXT, Content.LINE_NAMES) and _has_better_column(roles[index], roles, contents):
            roles[index] = None
        if index and not headings[index]:
            roles[index] = _under_merged_cell(roles[:index], content)
    roles = _with_ports_assigned(headings, roles)
    for index, role in enumerate(roles):
        if role not in (None, SENDER) and (first := roles.index(role)) != index:
            raise Problem(
                f"the columns {first + 1} and {index + 1}, {shown(headings[first])} and {shown(headings[index])}, "
                f"both look like `{role}`; rename or remove one, or give each feed a table of its own"
            )
    return roles


def name_of(headings: list[str], index: int) -> str:
    return shown(headings[index]) if index < len(headings) and headings[index] else f"{index + 1} (with no heading)"


def _has_better_column(role: str | None, roles: list[str | None], contents: list[Content]) -> bool:
    """A `Group name` beside a `Group` is no second address, nor a `Channel name` a second channel."""
    rivals = [content for other, content in zip(roles, contents, strict=True) if other == role]
    if role == "channel":
        return Content.NUMBERS in rivals
    return role in ADDRESSES and any(content.is_addresses for content in rivals)


def _under_merged_cell(before: list[str | None], content: Content) -> str | None:
    """A heading that spans columns is saved in the first alone. The next holds its port, or its second address."""
    if before[-1] in ADDRESSES and content is Content.NUMBERS:
        return "port"
    address = before[-2] if before[-1] == "port" and len(before) > 1 else before[-1]
    fits = content.is_addresses and (content is Content.GROUPS) == (address == "a")
    return _NEXT_TO.get(address or "") if fits else None


def _with_ports_assigned(headings: list[str], roles: list[str | None]) -> list[str | None]:
    ports = [index for index, role in enumerate(roles) if role == "port"]
    addresses = [index for index, role in enumerate(roles) if role in ADDRESSES]
    ports_lead = all(port + 1 in addresses for port in ports) and ports[:1] < addresses[:1]
    owners = {port: _owner_of_port(port, headings, roles, ports_lead=ports_lead) for port in ports}
    assigned = [f"{owners[index]} port" if index in owners else role for index, role in enumerate(roles)]
    # A pair's only port serves both, unless it names one of them or stands between them.
    for pair, shared in SHARED_PORTS.items():
        own = [port for port, owner in owners.items() if owner in pair]
        if len(own) == 1 and all(role in roles for role in pair):
            left, right = sorted(map(roles.index, pair))
            if not (left < own[0] < right or words_of(headings[own[0]]) & (FIRST | SECOND | {"1", "2"})):
                assigned[own[0]] = shared
    return assigned


def _owner_of_port(index: int, headings: list[str], roles: list[str | None], *, ports_lead: bool) -> str:
    """The nearest address before it that its heading allows, or else the first after it."""
    words = words_of(headings[index])
    allowed = set(ADDRESSES)
    if words & FIRST:
        allowed &= {"a", "primary"}
    elif words & (SECOND | {"2"}):
        allowed &= {"b", "backup"}
    if words & _SERVER:
        allowed &= set(SERVERS)
    elif words & _MULTICAST - {"feed"} or (words & {"a", "b"} and roles[index - 1] not in allowed):
        allowed &= set(LINES)
    before, after = roles[:index][::-1], roles[index:]
    nearest = after + before if ports_lead else before + after
    return next((role for role in nearest if role in allowed), None) or min(allowed)
