"""Reading and writing MIAX's Series Update file, whose separator is not published."""

import csv
import io
import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator
from typing import TextIO

from bridge.config.text import encoding_of
from bridge.errors import InputError
from bridge.records.reference import osi_symbol
from bridge.series_file.cells import Numbers
from bridge.series_file.columns import NAMES, Row, column_named, reader_of, written

MAX_LINE_CHARACTERS = 4096
MAX_FILE_CHARACTERS = 1 << 29  # About five million rows.
MAX_TITLE_LINES = 50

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
    layout = _Layout()
    text = io.TextIOWrapper(file, _encoding(file.peek(4)[:4], name), errors="replace")
    size = 0
    for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_CHARACTERS + 1), ""), 1):
        size += len(line)
        if size > MAX_FILE_CHARACTERS:
            raise InputError(f"{name} has more than {MAX_FILE_CHARACTERS:,} characters: split it")
        try:
            if row := layout.read(_cleaned(line)):
                yield row
        except _BadLineError as error:
            raise InputError(f"{name}: line {number}{error}") from None
    if not layout.separator:
        raise InputError(f"{name} has no rows of {len(NAMES)} columns separated by comma, pipe, tab or semicolon")


def write_rows(rows: Iterable[Row], file: TextIO, separator: str = ",", *, header: bool = False) -> None:
    writer = csv.writer(file, delimiter=separator, lineterminator="\n")
    if header:
        writer.writerow(NAMES)
    writer.writerows(map(written, rows))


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
        self._indexes = list(range(len(NAMES)))  # Where each column stands in this file's rows.
        self._width = len(NAMES)
        self._title_lines = 0

    def read(self, line: str) -> Row | None:
        if not line.strip(f"{_SEPARATORS} \"'") or (line.lstrip().startswith("#") and not self._is_header(line)):
            return None
        if not self.separator and not self._is_first_row(line):
            return None
        cells = _split(line, self.separator)
        return None if cells == self._header else self._row(cells)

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
            self._use(separator)
            return True
        if filled > len(NAMES) // 2 and any(map(column_named, cells)):
            self._use(separator)
            self._follow_header(cells)
            return False
        self._title_lines += 1
        if self._title_lines > MAX_TITLE_LINES:
            raise _BadLineError(f": still no row of {len(NAMES)} columns: is this a Series Update file?")
        return False

    def _use(self, separator: str) -> None:
        self.separator = separator
        self._numbers = Numbers(separator)
        self._readers = [reader_of(name, self._numbers) for name in NAMES]

    def _follow_header(self, cells: list[str]) -> None:
        self._header = cells
        names = list(map(column_named, cells))
        if all(names.count(name) == 1 for name in NAMES):
            self._indexes = [names.index(name) for name in NAMES]
            self._width = max(index for index, cell in enumerate(cells, 1) if cell)
            return
        for index, name in enumerate(names):
            if name and NAMES.index(name) != index:
                unclear = ", ".join(name for name in NAMES if names.count(name) != 1)
                raise _BadLineError(
                    f", column {index + 1}: {cells[index]!r} belongs in column {NAMES.index(name) + 1}, and the header "
                    f"does not name these once each: {unclear}"
                )

    def _row(self, cells: list[str]) -> Row:
        if len(cells) <= max(self._indexes) or any(cells[self._width :]):
            raise _BadLineError(self._wrong_width(cells))
        for name in ("strike_price", "priority_quote_width"):
            self._numbers.observe(cells[self._indexes[NAMES.index(name)]])
        row: Row = {}
        for name, index, read in zip(NAMES, self._indexes, self._readers, strict=True):
            try:
                row[name] = read(cells[index])
            except ValueError as error:
                what = f"{cells[index][:40]!r} {error}" if cells[index] else "is empty"
                raise _BadLineError(f", column {index + 1} ({name}): {what}") from None
            if name == "call_or_put":
                row["osi_symbol"] = osi_symbol(row)
        return row

    def _wrong_width(self, cells: list[str]) -> str:
        count = max((index for index, cell in enumerate(cells, 1) if cell), default=0)
        text = f", column {min(count, self._width) + 1}: the row has {count} of {self._width} columns"
        if count > self._width:
            text = f", column {self._width + 1}: the row has {count} columns, not {self._width}"
            return text + ("; a decimal comma needs quotes, or semicolons between columns" * (self.separator == ","))
        return f"{text}, separated by {self.separator!r}"
