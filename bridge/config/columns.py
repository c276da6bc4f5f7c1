"""What the headings of a table of addresses mean."""

import re

from bridge.config.problem import Problem, shown

ADDRESSES = ("a", "b", "primary", "backup")

_SERVER = {"retransmission", "retransmit", "retrans", "sesm", "esesm", "recovery", "gap", "server", "tcp"}
_MULTICAST = {"multicast", "mcast", "group", "udp", "line", "feed"}
_HOST = {"address", "addr", "ip", "host", "destination"}
_FIRST = {"a", "primary"}
_SECOND = {"b", "backup", "secondary"}
_OTHER_ADDRESS = {"source", "src", "sender", "rp", "rendezvous", "interface", "nic"}
_FILLER = {"name", "id", "no", "nr", "num", "number", "miax", "data", "multicast"}


def _words(heading: str) -> set[str]:
    heading = re.sub(r"(?i)e?sesm", " sesm ", heading)
    return set(re.findall(r"[a-z]+|[0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()))


def _address_role(words: set[str]) -> str | None:
    if words & _SERVER:
        return "backup" if words & (_SECOND | {"2"}) else "primary"
    if words & (_FIRST | _SECOND):
        is_line = words & (_MULTICAST | {"a", "b"})
        first, second = ("a", "b") if is_line else ("primary", "backup")
        return second if words & _SECOND else first
    return "a" if words & (_HOST | _MULTICAST - {"line", "feed"}) else None


def _role(heading: str, last_address: str | None) -> str | None:
    """`a port` and the like are roles too. A bare `port` belongs to the address before it."""
    words = _words(heading)
    core = words - _FILLER
    if words & _OTHER_ADDRESS:
        return None
    if core in ({"channel"}, {"chan"}, {"ch"}, {"cloud"}):
        return "channel"
    if core == {"feed"}:
        return "feed"
    if core in ({"line"}, {"side"}, {"a", "b"}, {"line", "a", "b"}):
        return "line"
    role = _address_role(words)
    holds_both = words & _HOST or re.search(r"(?i)(:|/|&|\band)\s*port", heading)
    if "port" not in words or holds_both:
        return role
    owner = last_address if core <= {"port", "udp", "tcp"} and last_address else role or "a"
    return f"{owner} port"


def is_heading(cells: list[str]) -> bool:
    roles = {_role(cell, None) for cell in cells[:200]}
    return "channel" in roles and not roles.isdisjoint(ADDRESSES)


def columns_of(headings: list[str], line: int) -> dict[str, int]:
    """Each role's column. Headings that mean nothing here are left out."""
    columns: dict[str, int] = {}
    last_address = None
    for index, heading in enumerate(headings):
        role = _role(heading, last_address)
        if role in columns:
            both = f"{shown(headings[columns[role]])} and {shown(heading)}"
            raise Problem(f"the columns {both} both look like `{role}`; rename or remove one", line=line)
        if role:
            columns[role] = index
            last_address = role if role in ADDRESSES else last_address
    return columns
