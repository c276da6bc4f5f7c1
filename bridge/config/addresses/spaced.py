"""Headings that only spaces part, as in text from a PDF: in `Channel Line A Line B`, which words belong together?"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import islice

from bridge.config.addresses.cells import Row, TableError
from bridge.config.addresses.columns import (
    ADDRESSES,
    FIRST,
    LINES,
    SECOND,
    SENDER,
    SERVERS,
    Content,
    role_of,
    roles_of,
    with_twins_told_apart,
    words_of,
)
from bridge.config.addresses.headings import names_channel
from bridge.config.problem import Problem

_MOST_WORDS = 60
_MOST_WORDS_A_HEADING = 5
_MOST_WAYS = 500
_SUITABLE_ROLES: dict[Content, tuple[str | None, ...]] = {
    Content.GROUPS: LINES,
    Content.HOSTS: (*SERVERS, SENDER),
    Content.HOSTS_WITH_PORTS: (*SERVERS, SENDER),
    Content.NUMBERS: ("channel", "port", SENDER, None),
    Content.LINE_NAMES: ("line",),
    Content.TEXT: ("channel", "feed", "exchange", None),
    Content.EMPTY: (*LINES, *SERVERS, "port", SENDER, None),
}


def spaced_headings(heading: list[Row], rows: list[Row], contents: list[Content]) -> list[str]:
    """A heading for each column. It refuses a short row, since nothing shows which of its cells is the empty one."""
    main = next(filter(names_channel, heading))
    widest = max(rows, key=lambda row: len(row.cells))
    for row in rows:
        if len(row.cells) < len(widest.cells):
            is_widest_right = len(widest.cells) == len(main.cells)
            others = f"under {len(main.cells)} headings" if is_widest_right else f"but {widest.place} has more"
            raise TableError(
                f"has {len(row.cells)} cells {others}; write - for an empty one, or put commas between all cells", row
            )
    for ways in _readings(heading, main, contents):
        if headings := _only_meaning(ways, contents):
            return headings
    if len(heading) == 1 and len(main.cells) == len(contents):
        return main.cells  # What is wrong with them is told as for any other table.
    raise TableError(
        f"has {len(contents)} cells, and it is unclear which words on {main.place} head each; "
        "write the heading in one row, and put commas between all cells, empty ones too",
        rows[0],
    )


def _readings(heading: list[Row], main: Row, contents: list[Content]) -> Iterator[Iterator[list[str]]]:
    """The ways to head the columns, in sets from the likeliest down."""
    for other in heading:
        if other is not main:
            yield _labelled(main.cells, other.cells, contents)
            # The channel's heading may stand in the row of the labels.
            yield _labelled(main.cells[:1] + other.cells, main.cells[1:], contents)
            if not words_of(main.text) & (FIRST | SECOND):
                yield _groupings(main.cells[:1] + other.cells, contents)
    yield _groupings(main.cells, contents)


def _labelled(words: list[str], label_words: list[str], contents: list[Content]) -> Iterator[list[str]]:
    """One row has a heading for each column, and the other a label, such as `Feed A`, for each column of addresses."""
    for headings in islice(_groupings(words, contents, may_lack_label=True), _MOST_WAYS):
        roles = list(map(role_of, headings, contents))
        columns = [index for index, role in enumerate(roles) if role in ADDRESSES]
        for labels in _groupings(label_words, [contents[index] for index in columns]):
            label_of = dict(zip(columns, labels, strict=True))
            yield [f"{label_of.get(index, '')} {heading}".strip() for index, heading in enumerate(headings)]


def _only_meaning(ways: Iterator[list[str]], contents: list[Content]) -> list[str] | None:
    """None unless all the ways that make sense mean the same."""
    meanings: dict[tuple[str | None, ...], list[str]] = {}
    for count, headings in enumerate(ways):
        if count == _MOST_WAYS:
            return None
        with suppress(Problem):
            roles = roles_of(with_twins_told_apart(headings, contents), contents)
            is_port_alone = any(f"{role} port" in roles and role not in roles for role in ADDRESSES)
            if "channel" in roles and not is_port_alone:
                meanings.setdefault(tuple(roles), headings)
    # A way that takes a port's heading for a text's has only understood less.
    most = max((sum(map(bool, roles)) for roles in meanings), default=0)
    best = [headings for roles, headings in meanings.items() if sum(map(bool, roles)) == most]
    return best[0] if len(best) == 1 else None


def _groupings(words: list[str], contents: list[Content], *, may_lack_label: bool = False) -> Iterator[list[str]]:
    """Each way to make one heading for each column, which suits what the column holds."""

    @cache
    def ways(start: int, column: int) -> list[list[str]]:
        if column == len(contents):
            return [[]] if start == len(words) else []
        found: list[list[str]] = []
        for end in range(start + 1, min(len(words), start + _MOST_WORDS_A_HEADING) + 1):
            if _suits(words[start:end], contents[column], may_lack_label=may_lack_label):
                found += ([" ".join(words[start:end]), *rest] for rest in ways(end, column + 1))
        return found[: _MOST_WAYS + 1]

    if len(words) <= _MOST_WORDS:
        yield from ways(0, 0)


def _suits(words: list[str], content: Content, *, may_lack_label: bool) -> bool:
    heading = " ".join(words)
    role = role_of(heading, content)
    if may_lack_label and content.is_addresses and role == "a":  # A bare `IP` may yet be labelled as a server's.
        role = _SUITABLE_ROLES[content][0]
    if role not in _SUITABLE_ROLES[content] or len(set(words)) < len(words):
        return False
    # Any further `A` or `B` is a neighbour's.
    sides = words_of(heading) & (FIRST | SECOND)
    if role is None:
        return not sides
    return role == "line" or len(sides) <= 1
