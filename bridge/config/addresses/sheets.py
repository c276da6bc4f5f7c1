"""A file as rows of cells: text with any separator, or a workbook."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from bridge.config.addresses.cells import Row, TableError, cleaned, holds_address, line_in
from bridge.config.addresses.columns import is_heading
from bridge.config.text import text_of

MAX_ROWS = 5000
MAX_COLUMNS = 200
MAX_UNPACKED_BYTES = 16 << 20

_HEADING_WITHIN_ROWS = 100
_ZIP = b"PK\x03\x04"
_OTHER_FORMATS = {
    b"%PDF": "is a PDF; copy the table's text into a text file",
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Office file; save it as .xlsx or CSV",
}
_SPACED_PORT = re.compile(r"(?<=\d) ?: ?(?=\d{4})")
_WIDELY_SPACED_CELL = re.compile(r"\S+(?:\s\S+)*")
_WORD = re.compile(r"\S+")
# In a row of addresses, the spaces within `Cloud 1`, `Line A` and `A - AMZN` part no cells.
_CELL_AMONG_ADDRESSES = re.compile(
    r"(?:(?i:channel|cloud|ch) \d+|(?i:line|feed|side) [AB]|[A-Z][A-Z.]* (?:[-\u2013]|to|thru|through) [A-Z][A-Z.]*)"
    r"(?!\S)|\S+"
)


class Sheet(NamedTuple):
    rows: list[Row]
    name: str = ""
    is_aligned: bool = True  # False if spaces part the cells: then an empty cell leaves no trace.
    is_hidden: bool = False


def readings_of(data: bytes, path: str) -> Iterator[list[Sheet]]:
    """The ways to read the file in which it has a heading, the likeliest first. Only spaces allow more than one."""
    for magic, problem in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise TableError(problem)
    if data.startswith(_ZIP):
        sheets = _workbook(data)
        if any(_has_heading(sheet.rows) for sheet in sheets):
            yield sheets
        return
    text = text_of(data, path)
    if text.count("\n") > MAX_ROWS:
        raise TableError(f"has more than the limit of {MAX_ROWS:,} rows")
    for separator in "\t;,|":
        if _has_heading(rows := list(_split_at(text, separator))):
            yield [Sheet(rows)]
            return
    for is_wide in True, False:
        if _has_heading(rows := list(_split_at_spaces(text, is_wide=is_wide))):
            yield [Sheet(rows, is_aligned=False)]


def _split_at_spaces(text: str, *, is_wide: bool) -> Iterator[Row]:
    """With `is_wide`, it takes two spaces to part cells."""
    above: list[str] = []
    for number, line in enumerate(_SPACED_PORT.sub(":", text).split("\n"), 1):
        narrow = _CELL_AMONG_ADDRESSES if holds_address(line) else _WORD
        cells = [cleaned(cell) for cell in (_WIDELY_SPACED_CELL if is_wide else narrow).findall(line)]
        # Line B's row lacks the channel's cell if that spans both lines' rows.
        if holds_address(line) and len(cells) == len(above) - 1 and line_in(cells[0]) and line_in(above[1]):
            cells.insert(0, "")
        if any(cells):
            above = cells
            yield Row(cells, number)


def _has_heading(rows: list[Row]) -> bool:
    """It may be in two rows, of which one names the channel and the other the addresses."""
    first = [row.cells[:MAX_COLUMNS] for row in rows[:_HEADING_WITHIN_ROWS]]
    return any(len(one) > 1 and is_heading(one + below) for one, below in zip(first, [*first[1:], []], strict=False))


def _split_at(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if (row := Row([cleaned(cell) for cell in cells], reader.line_num)).text:
                yield row
    except csv.Error:
        raise TableError("a quotation mark is never closed", Row([], reader.line_num)) from None


def _workbook(data: bytes) -> list[Sheet]:
    try:
        import openpyxl
    except ImportError:
        raise TableError(
            "is a workbook, which needs openpyxl: install the extra, as with pip install '.[xlsx]' in a clone, "
            "or save the sheet as CSV"
        ) from None
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_UNPACKED_BYTES:
            raise TableError(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes")
        with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions that it would not keep.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results).worksheets
                for results in (True, False)
            )
            return [
                Sheet(list(_rows(sheet, written)), sheet.title, is_hidden=sheet.sheet_state != "visible")
                for sheet, written in zip(values, formulas, strict=True)
            ]
    except TableError:
        raise
    except Exception:  # Damage shows as an error of zip, zlib, XML or openpyxl, and they have no common kind.
        raise TableError("is not a text file or a whole .xlsx workbook; save it as one, or as CSV") from None


def _rows(values: Any, formulas: Any) -> Iterator[Row]:
    values.reset_dimensions()  # Some programs store a wrong size, and cells beyond it would be dropped.
    formulas.reset_dimensions()
    both = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (cells, written) in enumerate(islice(both, 1 << 20), 1):
        row = Row([cleaned("" if cell.value is None else str(cell.value)) for cell in cells], number, values.title)
        # A formula whose result is an empty text has the type "str".
        if any(
            one.value is None and one.data_type == "n" and formula for one, formula in zip(cells, written, strict=True)
        ):
            raise TableError("a formula has no stored result; open the workbook in a spreadsheet, and save it", row)
        if row.text:
            if number > MAX_ROWS:
                raise TableError(f"has more than the limit of {MAX_ROWS:,} rows", row)
            yield row
