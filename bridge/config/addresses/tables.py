"""The tables among a file's rows: each one's heading, its rows, and the titles that each row stands under."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from bridge.config.addresses.cells import Row
from bridge.config.addresses.columns import role_of
from bridge.config.addresses.headings import MOST_HEADING_ROWS, aligned_heading_in, merged, spaced_heading_in
from bridge.config.addresses.sheets import Sheet
from bridge.config.addresses.subjects import feed_mentioned_in, wording_of
from bridge.config.addresses.titles import Scope, Titles, lists_several, subject_of_title
from bridge.config.problem import shown


@dataclass
class Table:
    heading: list[Row]  # Empty for addresses that stand above any heading.
    is_aligned: bool
    line_above: Row | None = None
    rows: list[tuple[Row, Scope]] = field(default_factory=list)

    @property
    def may_be_side_by_side(self) -> bool:
        """True if the line above the heading may give its columns to different feeds or sites."""
        if self.line_above is None or self.line_above.is_comment:
            return False
        wording = wording_of(self.line_above.text)
        if self.is_aligned:
            return sum(map(bool, self.line_above.cells)) > 1 or lists_several(wording.subject)
        return bool(wording.unknown_words or wording.subject.lines) or lists_several(wording.subject)


def tables_in(sheets: list[Sheet]) -> tuple[list[Table], list[str]]:
    """The tables that have rows, and a note for each line or sheet that is passed over."""
    tables: list[Table] = []
    notes: list[str] = []
    with_addresses = [sheet for sheet in sheets if any(row.holds_address for row in sheet.rows)]
    is_only_sheet = sum(not sheet.is_hidden for sheet in with_addresses) <= 1
    for sheet in sheets:
        if not sheet.is_hidden:
            tables += _tables_of(sheet, Titles(sheet.name, is_only_sheet=is_only_sheet), notes)
        elif sheet in with_addresses:
            notes.append(f"the hidden sheet {shown(sheet.name)} left out")
    return [table for table in tables if table.rows], notes


def _tables_of(sheet: Sheet, titles: Titles, notes: list[str]) -> list[Table]:
    tables = [Table([], sheet.is_aligned)]
    text: list[Row] = []  # The lines since the last row.

    def read_text() -> None:
        first_heading = tables[1].heading[0].line if tables[1:] else None
        for line in titles.read(text):
            is_in_table = first_heading is not None and line.line > first_heading
            if is_in_table or line.holds_address or feed_mentioned_in(line.text).names_feed:
                notes.append(f"{line.place} not used: {shown(line.text)}")
        text.clear()

    for row, heading in _rows_and_headings(sheet):
        table = tables[-1]
        if heading:
            if table.heading and not table.rows:  # What looked like a heading was a title.
                text += table.heading
            tables.append(Table(heading, sheet.is_aligned, text[-1] if text else None))
            text += _title_within(heading)
        elif not row.is_comment and (row.holds_address or _has_channel(table, row)):
            read_text()
            table.rows.append((row, titles.scope))
        else:
            text.append(row)
    read_text()
    return tables


def _rows_and_headings(sheet: Sheet) -> Iterator[tuple[Row, list[Row]]]:
    """Each row with the heading that it starts, if any. A heading's further rows are not given again."""
    heading_in = aligned_heading_in if sheet.is_aligned else spaced_heading_in
    rows = [row for row in sheet.rows if re.search(r"\w", row.text)]
    index = 0
    while index < len(rows):
        heading = heading_in(rows[index : index + MOST_HEADING_ROWS])
        yield rows[index], heading
        index += len(heading) or 1


def _title_within(heading: list[Row]) -> list[Row]:
    """A heading may name the feed, as `Emerald Line A` does."""
    for row in heading:
        named = [cell for cell in row.cells if any(subject_of_title(cell)) and feed_mentioned_in(cell).names_feed]
        if named:
            return [row._replace(cells=named)]
    return []


def _has_channel(table: Table, row: Row) -> bool:
    """A row with a channel's number and no address is a mistake to be told, but a page's or a section's is not."""
    if not table.heading or re.search(r"(?i)^total\b|\bpage\b", row.text):
        return False
    if table.is_aligned:
        return row.cell([role_of(heading) for heading in merged(table.heading)].index("channel")).isdecimal()
    return len(row.cells) > 1 and row.cells[0].isdecimal() and not subject_of_title(row.text).names_feed
