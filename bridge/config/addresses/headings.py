"""Which rows make a table's heading."""

from itertools import zip_longest

from bridge.config.addresses import cells
from bridge.config.addresses.cells import Row
from bridge.config.addresses.columns import FIRST, HEADING_WORDS, SECOND, is_heading, role_of, words_of
from bridge.config.addresses.sheets import MAX_COLUMNS

MOST_HEADING_ROWS = 3


def aligned_heading_in(rows: list[Row]) -> list[Row]:
    """As many of the first rows as make one heading together, or none."""
    for count in range(len(rows), 0, -1):
        if all(map(_can_be_in_heading, rows[:count])) and is_heading(merged(rows[:count])):
            return rows[:count]
    return []


def spaced_heading_in(rows: list[Row]) -> list[Row]:
    """The same where spaces part the cells. A second row, above or below the channel's, has only headings' words."""
    first, second = rows[0], rows[1] if len(rows) > 1 else None
    if second and _can_be_in_heading(first) and _can_be_in_heading(second) and is_heading(first.cells + second.cells):
        upper, lower = words_of(first.text), words_of(second.text)
        if names_channel(second):
            if upper <= HEADING_WORDS and upper & FIRST and upper & SECOND:
                return [first, second]
        elif lower <= HEADING_WORDS and not cells.line_in(second.text):
            return [first, second]
    return aligned_heading_in([first])


def names_channel(row: Row) -> bool:
    return "channel" in map(role_of, row.cells[:MAX_COLUMNS])


def merged(rows: list[Row]) -> list[str]:
    """A cell that spans several columns is saved in the first alone, and heads each of those below it."""
    *uppers, last = rows
    headings = last.cells[:MAX_COLUMNS]
    for row in reversed(uppers):
        spanning, joined = "", []
        for upper, lower in zip_longest(row.cells[:MAX_COLUMNS], headings, fillvalue=""):
            own = upper or (spanning if lower else "")
            spanning = "" if role_of(own) == "channel" else own
            joined.append(lower if role_of(lower) == "channel" else f"{own} {lower}".strip())
        headings = joined
    return headings


def _can_be_in_heading(row: Row) -> bool:
    """A title is in its first cell alone."""
    if row.holds_address or any(cell.isdecimal() for cell in row.cells):
        return False
    first, *others = map(role_of, row.cells[:MAX_COLUMNS])
    return any(others) or (first == "channel" and len(row.cells) > 1)
