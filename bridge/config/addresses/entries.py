"""A table's rows with their cells by role, and with what each row itself says of whose it is."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from bridge.config import values
from bridge.config.addresses import cells
from bridge.config.addresses.cells import Row, TableError
from bridge.config.addresses.columns import LINES
from bridge.config.addresses.layout import Layout
from bridge.config.addresses.subjects import Subject, feed_mentioned_in, wording_of
from bridge.config.addresses.tables import Table
from bridge.config.addresses.titles import Scope, subject_of_title
from bridge.config.problem import Problem, shown

_SYMBOL_RANGE = re.compile(r"[A-Z] ?[-\u2013] ?[A-Z]+|[A-Z]+ ?[-\u2013] ?[A-Z]")


class Entry(NamedTuple):
    row: Row
    heading: Row
    cells: dict[str, str]  # By role. An empty cell is absent.
    scope: Scope
    layout: Layout


def entries_of(table: Table, layout: Layout, notes: list[str]) -> Iterator[Entry]:
    # A cell that spans several rows is saved in the first alone, so a label that starts in the first row runs on.
    labels = dict.fromkeys(layout.labels, "")
    spanning_labels = [index for index in layout.labels if table.rows[0][0].cell(index)]
    exchanges = {row.cell(layout.columns["exchange"]) for row, _ in table.rows if "exchange" in layout.columns} - {""}
    by_role: dict[str, str] = {}
    for row, titled in table.rows:
        own = {role: cell for role, index in layout.columns.items() if (cell := row.cell(index))}
        by_role = _spanning_cells(by_role, own, row, notes) | own
        labels = {index: row.cell(index) or (labels[index] if index in spanning_labels else "") for index in labels}
        scope = titled
        for text in labels.values():
            scope = scope.under(text, _subject_of_label(text))
            if (mentioned := feed_mentioned_in(text)).names_whole_feed:
                scope = scope.doubting(row._replace(cells=[text]), scope.subject.then(mentioned))
        for text in map(row.cell, layout.remarks):
            scope = scope.under(text, _subject_of_remark(text))
        try:
            if exchange := by_role.get("exchange", ""):
                scope = scope.under(exchange, _subject_of_exchange(exchange, exchanges))
            if feed := by_role.get("feed"):
                scope = scope.under(f"{exchange} {feed}".strip(), _subject_of_feed(feed))
        except Problem as problem:
            raise TableError(str(problem), row) from None
        if layout.names_lines or "line" in layout.columns:
            scope = scope.forgetting(lines=frozenset())
        yield Entry(row, table.heading[0], by_role, scope, layout)


def _spanning_cells(above: dict[str, str], own: dict[str, str], row: Row, notes: list[str]) -> dict[str, str]:
    """The cells of the row above that also stand for this row's empty ones."""
    roles = ["feed", "exchange"]
    if "line" in own and "channel" not in own:
        roles.append("channel")
        for line in LINES:
            port = f"{line} port"
            if port in above and port not in own and line in own and not cells.has_port(own[line]):
                roles.append(port)
                notes.append(f"{row.place} has no port, and takes that of the row above")
    return {role: above[role] for role in roles if role in above}


def _subject_of_label(text: str) -> Subject:
    subject = subject_of_title(text)
    if not any(subject) or _SYMBOL_RANGE.fullmatch(text):
        return Subject()
    return feed_mentioned_in(text)._replace(environments=subject.environments)


def _subject_of_remark(text: str) -> Subject:
    subject = subject_of_title(text)
    return subject if subject.names_whole_feed else Subject()


def _subject_of_exchange(text: str, all_in_column: set[str]) -> Subject:
    """A column that says the same in every row, such as `US`, tells no rows apart and need not be understood."""
    subject = wording_of(text).subject
    if not subject.exchanges and not subject.products and len(all_in_column) > 1:
        raise Problem(f"{shown(text)} is not a known exchange; write one such as MIAX Options, or remove the row")
    return subject


def _subject_of_feed(text: str) -> Subject:
    wording = wording_of(text)
    if not wording.subject.names_feed or (wording.unknown_words and not wording.subject.products):
        values.feed_name(text)  # It raises, with the nearest name.
    return wording.subject
