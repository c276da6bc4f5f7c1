"""Rows of text in aligned columns, fitted to a terminal.

A table that is too wide gives way in three steps. Times lose their date, which gets a line of its own, and their last
six digits. The columns that matter least are left out, and named. Long text is cut. A number is never cut.
"""

import re
import sys
from functools import cache
from typing import BinaryIO

TIME_SUFFIX = " (US Eastern)"  # It ends the heading of a column of times such as 2027-01-15 09:30:00.000000000.
FIELDS = "fields"  # The heading of the one column for all the fields of several topics.

_DATE, _SHORT_CLOCK = slice(0, 10), slice(11, 23)
_SIZING_ROWS = 200  # The columns are as wide as these need, and grow if a later row needs more.
_GAP = "  "
_LONG_TEXT = 30  # No number, time or symbol is longer.
_LEAST_CUT = 12
_MOST_MISSED = (  # Patterns of fields' names, the most missed first. Any other field comes next.
    "topic|osi_symbol|symbol|kind|fields",
    "(bid_|offer_|start_|reference_)?price|event_type|(agency_)?side|status|active|open|high|low|close",
    "(bid_|offer_)?size|quantity|volume",
    "underlying_symbol|detail|legs|.*_quantity",
)
_LEAST_MISSED = ("channel|sequence|key", ".*_id|.*_number|.*_ns|source|session|trading_date|.* .*")
_SAID_BY_OSI_SYMBOL = {"underlying_symbol", "security_symbol", "expiration_date", "strike_price", "call_or_put"}


@cache
def rank_of(name: str, has_osi_symbol: bool) -> int:
    """The lower, the more a reader misses the field."""
    usual = len(_MOST_MISSED)
    if has_osi_symbol and name in _SAID_BY_OSI_SYMBOL:
        return usual + 1
    ranked = (*enumerate(_MOST_MISSED), *enumerate(_LEAST_MISSED, usual + 1))
    return next((rank for rank, names in ranked if re.fullmatch(names, name)), usual)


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
                if self._heading != self._printed_heading:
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
        if [heading[index] for index in shown] != self._printed_heading:
            left_out = [name for index, name in enumerate(heading) if index not in shown]
            self._out.flush()
            what = f"leaves out {', '.join(left_out)}" if left_out else "is shortened"
            print(f"miax-bridge: to fit the terminal, this table {what}; --wide shows all", file=sys.stderr)
            self._print_heading(heading, shown)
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
            is_empty, is_first_time = not self._cell_widths[index], index in self._times[:1]
            return is_empty, -1 if is_first_time else rank_of(self._heading[index], "osi_symbol" in self._heading)

        shown: dict[int, int] = {}
        for index in sorted(range(len(widths)), key=need):
            may_be_cut = (widths[index] > _LONG_TEXT or self._heading[index] == FIELDS) and room >= _LEAST_CUT
            if widths[index] <= room or may_be_cut or not shown:
                shown[index] = min(widths[index], room) if may_be_cut else widths[index]
                room -= shown[index] + len(_GAP)
        return dict(sorted(shown.items()))

    def _print_heading(self, heading: list[str], shown: dict[int, int]) -> None:
        self._printed_heading = [heading[index] for index in shown]
        self._print(heading, shown)

    def _print(self, row: list[str], shown: dict[int, int]) -> None:
        cells = (_cut(row[index], width).ljust(width) for index, width in shown.items())
        self._out.write(_GAP.join(cells).rstrip().encode() + b"\n")


def _cut(text: str, width: int) -> str:
    """At a space or a comma if there is one, so that no number is shown in part."""
    if len(text) <= width:
        return text
    end = max(text.rfind(mark, 0, width - 3) for mark in " ,")
    return f"{text[: end + 1 if end > 0 else width - 3]}..."
