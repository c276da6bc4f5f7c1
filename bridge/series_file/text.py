"""Reading and writing MIAX's Series Update file, whose separator is not published."""

import csv
import io
import re
import sys
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator
from typing import TextIO

import orjson

from bridge.config.text import encoding_of
from bridge.errors import InputError
from bridge.records.reference import osi_symbol
from bridge.series_file.cells import Dates, Numbers
from bridge.series_file.columns import NAMES, Row, column_named, reader_of, written

MAX_LINE_CHARACTERS = 4096
MAX_FILE_CHARACTERS = 1 << 29  # About five million rows.
MAX_TITLE_LINES = 50

_IN_MEMORY_BYTES = 16 << 20
_SEPARATORS = ";|\t,"
_PACKED = {b"\x1f\x8b": "gzip", b"PK\x03\x04": "zip or xlsx", b"\xd0\xcf\x11\xe0": "xls", b"\x28\xb5\x2f\xfd": "zstd"}
_STARTS_AS_A_ROW = re.compile(r"""[\s"']*\d\d?:\d\d:\d\d([.,]\d+)?[\s"']*[;|,\s][\s"']*\d""")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


class _BadLineError(Exception):
    """Its text is printed straight after the line's number, so it starts with a space or punctuation."""


def read_rows(path: str) -> Iterator[Row]:
    """Each row, with the `series` record's names and values. `-` is standard input."""
    name = "standard input" if path == "-" else path
    try:
        with open(sys.stdin.fileno() if path == "-" else path, "rb", closefd=path != "-") as file:
            yield from parse_rows(file, name)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None


def parse_rows(file: io.BufferedReader, name: str) -> Iterator[Row]:
    """It goes over the rows twice, since a late one may show how an early one is meant. A pipe cannot be read again,
    so the cells are kept in a temporary file."""
    layout, values = _Layout(), None
    with tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES) as kept:
        try:
            for number, line in _lines(file, name):
                if cells := layout.cells_of(_cleaned(line)):
                    values = values or _Values(layout)
                    values.observe(cells)
                    kept.write(orjson.dumps([number, cells], option=orjson.OPT_APPEND_NEWLINE))
            if not layout.separator:
                raise InputError(
                    f"{name} has no rows of {len(NAMES)} columns separated by comma, pipe, tab or semicolon"
                )
            kept.seek(0)
            while values and (entry := kept.readline()):
                number, cells = orjson.loads(entry)
                yield values.row(cells)
        except _BadLineError as error:
            raise InputError(f"{name}: line {number}{error}") from None


def write_rows(rows: Iterable[Row], file: TextIO, separator: str = ",", *, header: bool = False) -> None:
    writer = csv.writer(file, delimiter=separator, lineterminator="\n")
    if header:
        writer.writerow(NAMES)
    writer.writerows(map(written, rows))


def _lines(file: io.BufferedReader, name: str) -> Iterator[tuple[int, str]]:
    text = io.TextIOWrapper(file, _encoding(file.peek(4)[:4], name), errors="replace")
    size = 0
    for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_CHARACTERS + 1), ""), 1):
        size += len(line)
        if size > MAX_FILE_CHARACTERS:
            raise InputError(f"{name} has more than {MAX_FILE_CHARACTERS:,} characters: split it")
        yield number, line


def _encoding(start: bytes, name: str) -> str:
    for magic, kind in _PACKED.items():
        if start.startswith(magic):
            raise InputError(f"{name} is a {kind} file, not text: unpack it, or save it as CSV")
    return encoding_of(start) or "utf-8"  # Rows are ASCII, so another encoding shows only in a title.


def _cleaned(line: str) -> str:
    line = line.rstrip("\n")
    if len(line) > MAX_LINE_CHARACTERS:
        raise _BadLineError(f" is longer than {MAX_LINE_CHARACTERS} characters: is this a Series Update file?")
    if "\0" in line:
        raise _BadLineError(" is not text: is this a Series Update file?")
    return line if line.isascii() and line.isprintable() else unicodedata.normalize("NFKC", line).translate(_INVISIBLE)


def _split(line: str, separator: str) -> list[str]:
    """Each line is split by itself, so that a stray quote spoils its own row and no other."""
    if '"' not in line and "'" not in line:
        return [cell.strip() for cell in line.split(separator)]
    return [_unquoted(cell.strip()) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _unquoted(cell: str) -> str:
    """Spreadsheets keep a cell as text with ="..." or a leading apostrophe."""
    match = re.fullmatch(r"""=?"(.*)"|'(.*?)'?""", cell)
    return (match[1] or match[2] or "").strip() if match else cell


class _Layout:
    """Finds the separator in the header or the first row, and holds every later row to it."""

    def __init__(self) -> None:
        self.separator = ""
        self._header: list[str] = []
        self.indexes = list(range(len(NAMES)))  # Where each column stands in this file's rows.
        self._width = len(NAMES)
        self._title_lines = 0

    def cells_of(self, line: str) -> list[str] | None:
        """A row's cells, in the order of `NAMES`. None for any other line."""
        if not line.strip(f"{_SEPARATORS} \"'") or (line.lstrip().startswith("#") and not self._is_header(line)):
            return None
        if not self.separator and not self._is_first_row(line):
            return None
        cells = _split(line, self.separator)
        if cells == self._header:
            return None
        if len(cells) <= max(self.indexes) or any(cells[self._width :]):
            raise _BadLineError(self._wrong_width(cells))
        return [cells[index] for index in self.indexes]

    def _is_header(self, line: str) -> bool:
        """Whether a line that starts with # is the header, which some files write as a comment."""
        widest = max((_split(line, separator) for separator in _SEPARATORS), key=len)
        return not self.separator and sum(column_named(cell) is not None for cell in widest) > len(NAMES) // 2

    def _is_first_row(self, line: str) -> bool:
        """A damaged first row must not pass for a title, so whatever is at all like a row is read as one."""
        separator = max(_SEPARATORS, key=lambda one: sum(map(bool, _split(line, one))))
        cells = _split(line, separator)
        filled, numeric = sum(map(bool, cells)), sum(cell[:1].isdigit() for cell in cells)
        if _STARTS_AS_A_ROW.match(line) or (filled >= 6 and numeric >= 2):
            self.separator = separator
            return True
        if filled > len(NAMES) // 2 and any(map(column_named, cells)):
            self.separator = separator
            self._follow_header(cells)
            return False
        self._title_lines += 1
        if self._title_lines > MAX_TITLE_LINES:
            raise _BadLineError(f": still no row of {len(NAMES)} columns: is this a Series Update file?")
        return False

    def _follow_header(self, cells: list[str]) -> None:
        self._header = cells
        names = list(map(column_named, cells))
        if all(names.count(name) == 1 for name in NAMES):
            self.indexes = [names.index(name) for name in NAMES]
            self._width = max(index for index, cell in enumerate(cells, 1) if cell)
            return
        for index, name in enumerate(names):
            if name and NAMES.index(name) != index:
                unclear = ", ".join(name for name in NAMES if names.count(name) != 1)
                raise _BadLineError(
                    f", column {index + 1}: {cells[index]!r} belongs in column {NAMES.index(name) + 1}, and the header "
                    f"does not name these once each: {unclear}"
                )

    def _wrong_width(self, cells: list[str]) -> str:
        count = max((index for index, cell in enumerate(cells, 1) if cell), default=0)
        text = f", column {min(count, self._width) + 1}: the row has {count} of {self._width} columns"
        if count > self._width:
            text = f", column {self._width + 1}: the row has {count} columns, not {self._width}"
            return text + ("; a decimal comma needs quotes, or semicolons between columns" * (self.separator == ","))
        return f"{text}, separated by {self.separator!r}"


class _Values:
    """Turns cells into values, once it has observed every row."""

    def __init__(self, layout: _Layout) -> None:
        self._indexes = layout.indexes
        self._numbers, self._dates = Numbers(layout.separator), Dates()
        self._readers = [reader_of(name, self._numbers, self._dates) for name in NAMES]

    def observe(self, cells: list[str]) -> None:
        self._numbers.observe_product_id(cells[NAMES.index("product_id")])
        for column in "strike_price", "priority_quote_width":
            self._numbers.observe_price(column, cells[NAMES.index(column)])
        self._dates.observe(cells[NAMES.index("expiration_date")])

    def row(self, cells: list[str]) -> Row:
        row: Row = {}
        for name, index, cell, read in zip(NAMES, self._indexes, cells, self._readers, strict=True):
            try:
                row[name] = read(cell)
            except ValueError as error:
                what = f"{cell[:40]!r} {error}" if cell else "is empty"
                raise _BadLineError(f", column {index + 1} ({name}): {what}") from None
            if name == "call_or_put":
                row["osi_symbol"] = osi_symbol(row)
        return row
