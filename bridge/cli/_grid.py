"""Rows of text in aligned columns, fitted to a terminal.

A table that is too wide gives way in three steps. Times lose their date, which gets a line of its own, and their last
six digits. The columns that matter least are left out, and named. Long text is cut. A number is never cut.
"""

import re
from functools import cache
from typing import BinaryIO

from bridge.cli._reader import warn

TIME_SUFFIX = " (US Eastern)"  # It ends the heading of a column of times such as 2027-01-15 09:30:00.000000000.
FIELDS = "fields"  # The heading of the one column for all the fields of several topics.

_DATE, _SHORT_CLOCK = slice(0, 10), slice(11, 23)
_SIZING_ROWS = 200  # The columns are as wide as these need, and grow if a later row needs more.
_GAP = "  "
_LONG_TEXT = 30  # No number, time or symbol is longer.
_LEAST_CUT = 12
_RANKS = (  # Whatever none of these matches stands at the empty one.
    "topic|osi_symbol|symbol|kind|fields",
    "(bid_|offer_|start_)?(price|size)|(agency_)?side|quantity|open|high|low|close|volume|status|updated",
    "underlying_symbol|event_type|detail|legs|.*_quantity",
    "",
    "channel|sequence|key",
    ".*_id|.*_number|.*_ns|source|session|trading_date|.* .*",
)


@cache
def rank_of(name: str) -> int:
    """The lower, the more a reader misses the field."""
    return next((rank for rank, names in enumerate(_RANKS) if re.fullmatch(names, name)), _RANKS.index(""))


class Grid:
    """With no row, not even the heading is printed. With no `width`, nothing gives way."""

    def __init__(self, out: BinaryIO, heading: list[str], width: int | None) -> None:
        self._out, self._heading, self._width = out, heading, width
        self._rows: list[list[str]] = []
        self._cell_widths = [0] * len(heading)
        self._times = [index for index, name in enumerate(heading) if name.endswith(TIME_SUFFIX)]
        self._printed_heading: list[str] = []
        self._printed_date = ""

    def add(self, row: list[str]) -> None:
        self._rows.append([cell if cell.isprintable() else ascii(cell)[1:-1] for cell in row])
        if len(self._rows) >= _SIZING_ROWS:
            self.flush()

    def flush(self) -> None:
        rows, self._rows = self._rows, []
        if rows:
            self._cell_widths = [max(old, *(len(row[n]) for row in rows)) for n, old in enumerate(self._cell_widths)]
            widths = [max(len(name), width) for name, width in zip(self._heading, self._cell_widths, strict=True)]
            if self._width is None or len(_GAP.join(" " * width for width in widths)) <= self._width:
                self._print_heading(self._heading, dict(enumerate(widths)))
                for row in rows:
                    self._print(row, dict(enumerate(widths)))
            else:
                self._print_fitted(rows, widths, self._width)
        self._out.flush()

    def _print_fitted(self, rows: list[list[str]], widths: list[int], room: int) -> None:
        heading = self._heading.copy()
        for index in self._times:
            heading[index] = heading[index].removesuffix(TIME_SUFFIX).removesuffix("_time") + " (ET)"
            widths[index] = max(len(heading[index]), _SHORT_CLOCK.stop - _SHORT_CLOCK.start)
        shown = self._columns_that_fit(widths, room)
        if self._print_heading(heading, shown):
            left_out = [name for index, name in enumerate(heading) if index not in shown]
            self._out.flush()
            warn(f"--wide shows all{': this leaves out ' * bool(left_out)}{', '.join(left_out)}")
        for row in rows:
            for index in self._times:
                if clock := row[index][_SHORT_CLOCK]:
                    if index == self._times[0] and row[index][_DATE] != self._printed_date:
                        self._printed_date = row[index][_DATE]
                        self._out.write(f"{self._printed_date}\n".encode())
                    row[index] = clock
            self._print(row, shown)

    def _columns_that_fit(self, widths: list[int], room: int) -> dict[int, int]:
        """Each one's index, and the width that it gets."""

        def need(index: int) -> tuple[bool, int]:
            is_first_time = [index] == self._times[:1]
            return not self._cell_widths[index], -1 if is_first_time else rank_of(self._heading[index])

        shown: dict[int, int] = {}
        for index in sorted(range(len(widths)), key=need):
            may_be_cut = (widths[index] > _LONG_TEXT or self._heading[index] == FIELDS) and room >= _LEAST_CUT
            if widths[index] <= room or may_be_cut or not shown:
                shown[index] = min(widths[index], room) if may_be_cut else widths[index]
                room -= shown[index] + len(_GAP)
        return dict(sorted(shown.items()))

    def _print_heading(self, heading: list[str], shown: dict[int, int]) -> bool:
        """Only if the columns are not those that were printed last. Returns whether it did."""
        names = [heading[index] for index in shown]
        if is_new := names != self._printed_heading:
            self._printed_heading = names
            self._print(heading, shown)
        return is_new

    def _print(self, row: list[str], shown: dict[int, int]) -> None:
        cells = (_cut(row[index], width).ljust(width) for index, width in shown.items())
        self._out.write(_GAP.join(cells).rstrip().encode() + b"\n")


def _cut(text: str, width: int) -> str:
    """At a space or a comma if there is one, so that no number is shown in part."""
    if len(text) <= width:
        return text
    end = max(text.rfind(mark, 0, width - 3) for mark in " ,=")
    return f"{text[: end + 1 if end > 0 else width - 3]}..."
