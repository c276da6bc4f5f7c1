"""The tables among a file's rows: each one's heading, the title that it stands under, and its rows."""

import re
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple

from bridge.config.addresses import cells
from bridge.config.addresses.cells import Row, TableError
from bridge.config.addresses.columns import SENDER, Content, is_heading, name_of, role_of, roles_of
from bridge.config.addresses.sheets import MAX_COLUMNS, Sheet
from bridge.config.addresses.spaced import regrouped
from bridge.config.addresses.titles import Subject
from bridge.config.problem import Problem, shown

_MOST_HEADING_ROWS = 3
_PAGE_FURNITURE = re.compile(r"(?i)\bpage\b|\bcont(inued|'d)\b|\b(channel|cloud)s? \d|^total\b|^\d+$")


class Title(NamedTuple):
    subject: Subject = Subject()
    text: str = ""
    unclear: str = ""  # A later title, of a table of its own, that names no feed.


@dataclass
class Table:
    heading: Row
    is_aligned: bool
    rows: list[tuple[Row, Title]] = field(default_factory=list)

    def columns(self, notes: list[str]) -> dict[str, int]:
        """Each role's column. It refuses a table in which an address would go unread."""
        rows = [row for row, _ in self.rows]
        width = max(len(row.cells) for row in [self.heading] * self.is_aligned + rows)
        if width > MAX_COLUMNS and any(any(row.cells[MAX_COLUMNS:]) for row in rows):
            raise TableError(f"has more than the limit of {MAX_COLUMNS} columns", self.heading)
        contents = [Content.of(rows, index) for index in range(min(width, MAX_COLUMNS))]
        headings = self.heading.cells if self.is_aligned else self._spaced_headings(rows, contents)
        headings = [*headings, *[""] * len(contents)][: len(contents)]
        try:
            roles = roles_of(headings, contents)
        except Problem as problem:
            raise TableError(str(problem), self.heading) from None
        for index in (index for index, role in enumerate(roles) if role is None):
            self._require_no_address(rows, headings, index)
        unused = [shown(name) for name, role in zip(headings, roles, strict=True) if name and role in (None, SENDER)]
        notes += [f"columns not used: {', '.join(unused[:20])}"] * bool(unused)
        return {role: index for index, role in enumerate(roles) if role and role != SENDER}

    def _spaced_headings(self, rows: list[Row], contents: list[Content]) -> list[str]:
        """Between spaces, nothing shows which cell of a short row is the empty one."""
        headings = self.heading.cells
        if len(headings) > len(contents):
            headings = regrouped(headings, contents) or headings
        for row in rows:
            if (count := len(row.cells)) != len(headings):
                cure = "write - for an empty one, or put" if count < len(headings) else "put"
                raise TableError(f"has {count} cells under {len(headings)} headings; {cure} commas between them", row)
        return headings

    def _require_no_address(self, rows: list[Row], headings: list[str], index: int) -> None:
        for row in rows:
            if cells.holds_address(cell := row.cell(index)):
                raise TableError(
                    f"the column {name_of(headings, index)} holds the address {shown(cell)}, which would not be used; "
                    "head it a, b, primary or backup, or source to pass it over",
                    row,
                )
            if cell and index >= len(self.heading.cells) and not row.sheet:
                raise TableError(f"has {len(row.cells)} cells under {len(self.heading.cells)} headings", row)


def tables_in(sheets: list[Sheet]) -> tuple[list[Table], list[str]]:
    """The tables that have rows, and a note for each line that is passed over."""
    finder = _Finder()
    for sheet in sheets:
        finder.read(sheet)
    return [table for table in finder.tables if table.rows], finder.notes


class _Finder:
    def __init__(self) -> None:
        self.tables: list[Table] = []
        self.notes: list[str] = []
        self._table: Table | None = None
        self._title = Title()
        self._texts_seen: set[str] = set()
        self._unexplained = ""  # A line since the last row that could be a title, but names no feed.

    def read(self, sheet: Sheet) -> None:
        self._table, self._title, self._unexplained = None, Title(), ""
        self._take_title(sheet.name)
        rows, index = [row for row in sheet.rows if re.search(r"\w", row.text)], 0
        while index < len(rows):
            heading_rows = _heading_at(rows[index : index + (_MOST_HEADING_ROWS if sheet.is_aligned else 1)])
            if heading_rows:
                self._start_table(heading_rows, sheet)
            else:
                self._take_row(rows[index])
            index += len(heading_rows) or 1

    def _start_table(self, heading_rows: list[Row], sheet: Sheet) -> None:
        if self._table and not self._table.rows:  # What looked like a heading was a title.
            self._take_title(self._table.heading.text)
        for upper in heading_rows[:-1]:
            self._take_title(upper.text, may_be_unclear=False)
        if self._unexplained:
            self._title = self._title._replace(unclear=self._unexplained)
        self._table = Table(_merged(heading_rows), sheet.is_aligned)
        self.tables.append(self._table)

    def _take_row(self, row: Row) -> None:
        has_address, is_comment = any(map(cells.holds_address, row.cells)), row.text.startswith("#")
        if self._table and not is_comment and (has_address or _has_channel(self._table, row)):
            self._table.rows.append((row, self._title))
            self._unexplained = ""
            return
        if has_address and not is_comment:
            raise TableError("has an address, but no heading is above it; start it with # to pass it over", row)
        if not (not has_address and self._take_title(row.text, may_be_unclear=not is_comment)) and self._table:
            self.notes.append(f"{row.place} not used: {shown(row.text)}")

    def _take_title(self, text: str, *, may_be_unclear: bool = True) -> bool:
        """Returns whether it names a feed."""
        subject, is_new = Subject.of(text), text not in self._texts_seen
        self._texts_seen.add(text)
        if any(subject):
            self._title, self._unexplained = Title(self._title.subject.then(subject), text), ""
        elif may_be_unclear and is_new and not _PAGE_FURNITURE.search(text) and self._follows_untitled_rows():
            self._unexplained = text
        return any(subject)

    def _follows_untitled_rows(self) -> bool:
        """Whether there were rows, and no title has named a feed since."""
        last = next((table.rows[-1] for table in reversed(self.tables) if table.rows), None)
        return last is not None and self._title in (last[1], Title())


def _has_channel(table: Table, row: Row) -> bool:
    """A row with a channel's number and no address is a mistake to be told, but a page's number is not."""
    if not table.is_aligned:
        return len(row.cells) > 1 and row.cells[0].isdecimal() and not _PAGE_FURNITURE.search(row.text)
    index = [role_of(heading) for heading in table.heading.cells].index("channel")
    return row.cell(index).isdecimal() and not re.match(r"(?i)total\b", row.text)


def _heading_at(rows: list[Row]) -> list[Row]:
    """As many of the first rows as make one heading together, or none."""
    for count in range(len(rows), 0, -1):
        if all(map(_can_be_in_heading, rows[:count])) and is_heading(_merged(rows[:count]).cells):
            return rows[:count]
    return []


def _can_be_in_heading(row: Row) -> bool:
    """A title is in its first cell alone."""
    if any(cells.holds_address(cell) or cell.isdecimal() for cell in row.cells):
        return False
    first, *others = map(role_of, row.cells[:MAX_COLUMNS])
    return any(others) or (first == "channel" and len(row.cells) > 1)


def _merged(rows: list[Row]) -> Row:
    """A cell that spans several columns is saved in the first alone, and heads each of those below it."""
    *uppers, last = rows
    headings = last.cells[:MAX_COLUMNS]
    for row in reversed(uppers):
        spanning, merged = "", []
        for upper, lower in zip_longest(row.cells[:MAX_COLUMNS], headings, fillvalue=""):
            own = upper or (spanning if lower else "")
            spanning = "" if role_of(own) == "channel" else own
            merged.append(lower if role_of(lower) == "channel" else f"{own} {lower}".strip())
        headings = merged
    return rows[0]._replace(cells=headings)
