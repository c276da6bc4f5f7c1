"""Headings that only spaces part, as in text from a PDF: in `Channel Line A Line B`, which words belong together?"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from bridge.config.addresses.columns import (
    FIRST,
    LINES,
    SECOND,
    SENDER,
    SERVERS,
    Content,
    role_of,
    roles_of,
    words_of,
)
from bridge.config.problem import Problem

_MOST_WORDS = 60
_MOST_WORDS_A_HEADING = 5
_MOST_STEPS = 20_000
_SUITABLE_ROLES: dict[Content, tuple[str | None, ...]] = {
    Content.GROUPS: LINES,
    Content.HOSTS: (*SERVERS, SENDER),
    Content.NUMBERS: ("channel", "port", SENDER, None),
    Content.LINE_NAMES: ("line",),
    Content.TEXT: ("channel", "feed", "exchange", None),
    Content.EMPTY: (*LINES, *SERVERS, "port", SENDER, None),
}


def regrouped(words: list[str], contents: list[Content]) -> list[str] | None:
    """A heading for each column, which suits what it holds. None unless all the ways to get there mean the same."""
    steps = list(islice(_groupings(words, contents, []), _MOST_STEPS)) if len(words) <= _MOST_WORDS else []
    meanings: dict[tuple[str | None, ...], list[str]] = {}
    for headings in filter(None, steps):
        with suppress(Problem):
            roles = roles_of(headings, contents)
            if "channel" in roles and all(role.split()[0] in roles for role in roles if role):  # No port is alone.
                meanings.setdefault(tuple(roles), headings)
    # A way that takes a port's heading for a text's has only understood less.
    most = max((sum(map(bool, roles)) for roles in meanings), default=0)
    best = [headings for roles, headings in meanings.items() if sum(map(bool, roles)) == most]
    return best[0] if len(best) == 1 and len(steps) < _MOST_STEPS else None


def _groupings(words: list[str], contents: list[Content], headings: list[str]) -> Iterator[list[str] | None]:
    """Also gives None at each step, so that the caller can limit the search."""
    yield None if words or contents else headings
    for count in range(1, min(len(words), _MOST_WORDS_A_HEADING) + 1) if contents else ():
        heading = " ".join(words[:count])
        role, sides = role_of(heading, contents[0]), words_of(heading) & (FIRST | SECOND)
        most_sides = {None: 0, "line": 2}.get(role, 1)  # Or a neighbour's `A` has been taken in.
        if role in _SUITABLE_ROLES[contents[0]] and len(sides) <= most_sides and len(set(words[:count])) == count:
            yield from _groupings(words[count:], contents[1:], [*headings, heading])
