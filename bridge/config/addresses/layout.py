"""Which of a table's columns are read, and as what. A table in which an address would go unread is refused."""

from typing import NamedTuple

from bridge.config.addresses import cells
from bridge.config.addresses.cells import Row, TableError
from bridge.config.addresses.columns import (
    ADDRESSES,
    FIRST,
    NOTES,
    SECOND,
    SENDER,
    SYMBOLS,
    Content,
    as_servers_under,
    name_of,
    roles_of,
    with_twins_told_apart,
    words_of,
)
from bridge.config.addresses.headings import merged
from bridge.config.addresses.sheets import MAX_COLUMNS
from bridge.config.addresses.spaced import spaced_headings
from bridge.config.addresses.subjects import feed_mentioned_in
from bridge.config.addresses.tables import Table
from bridge.config.addresses.titles import lists_several
from bridge.config.problem import Problem, shown


class Layout(NamedTuple):
    columns: dict[str, int]  # By role.
    labels: list[int]  # Columns of text with no role, such as `Description`. They may say whose a row is.
    remarks: list[int]  # The same, but headed `Notes` or the like.
    names_lines: bool  # True if the headings say which line or server a column is, and so no title does.
    notes: list[str]


def layout_of(table: Table) -> Layout:
    rows = [row for row, _ in table.rows]
    if not table.heading:
        raise TableError("has an address, but no heading is above it; start it with # to pass it over", rows[0])
    if any(any(row.cells[MAX_COLUMNS:]) for row in rows):
        raise TableError(f"has more than the limit of {MAX_COLUMNS} columns", table.heading[0])
    headings = merged(table.heading) if table.is_aligned else []
    width = min(max(len(headings), *(len(row.cells) for row in rows)), MAX_COLUMNS)
    contents = [Content.of(rows, index) for index in range(width)]
    headings = headings or spaced_headings(table.heading, rows, contents)
    written = headings + [""] * (width - len(headings))
    if table.line_above and not table.line_above.is_comment:
        written = as_servers_under(table.line_above.text, written, contents)

    is_plain = not table.may_be_side_by_side and (table.is_aligned or len(table.heading) == 1)
    told_apart = with_twins_told_apart(written, contents) if is_plain else written
    try:
        roles = roles_of(told_apart, contents)
        _require_one_feed([heading for heading, role in zip(written, roles, strict=True) if role in ADDRESSES])
    except Problem as problem:
        raise TableError(str(problem), table.heading[0]) from None
    unused = [index for index, role in enumerate(roles) if role in (None, SENDER)]
    for index in unused:
        _require_no_address(rows, headings, index, is_senders=roles[index] == SENDER)

    notes = [
        f"the second column headed {shown(old)} is read as {shown(role)}"
        for old, new, role in zip(written, told_apart, roles, strict=True)
        if old != new
    ]
    if names := [shown(written[index]) for index in unused if written[index]]:
        notes.append(f"columns not used: {', '.join(names[:20])}")
    columns = {role: index for index, role in enumerate(roles) if role and role != SENDER}
    texts = [index for index in unused if contents[index] is Content.TEXT and not words_of(written[index]) & SYMBOLS]
    remarks = [index for index in texts if words_of(written[index]) & NOTES]
    first_address = written[columns.get("a", columns.get("primary", 0))]
    names_lines = "b" in columns or bool(words_of(first_address) & (FIRST | SECOND))
    return Layout(columns, [index for index in texts if index not in remarks], remarks, names_lines, notes)


def _require_one_feed(headings: list[str]) -> None:
    if lists_several(feed_mentioned_in(" ".join(headings))):
        names = ", ".join(map(shown, headings))
        raise Problem(f"the columns {names} are of different feeds; give each feed a table of its own")


def _require_no_address(rows: list[Row], headings: list[str], index: int, *, is_senders: bool) -> None:
    for row in rows:
        cell = row.cell(index)
        is_group = cells.is_group(cell) and cells.holds_address(cell)
        if is_group or (cells.holds_address(cell) and not is_senders):
            cure = "a or b, or remove it" if is_group else "a, b, primary or backup, or source to pass it over"
            raise TableError(
                f"the column {name_of(headings, index)} holds the address {shown(cell)}, which would not be used; "
                f"head it {cure}",
                row,
            )
        if cell and index >= len(headings) and not row.sheet:
            raise TableError(f"has {len(row.cells)} cells under {len(headings)} headings", row)
