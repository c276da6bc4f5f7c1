"""A table's rows and cells, and what a cell looks like."""

import re
import unicodedata
from typing import NamedTuple

_BLANKS = {"", "-", "--", "\u2013", "\u2014", "n/a", "#n/a", "na", "none", "null"}
_ADDRESS = re.compile(r"(?<![\d.])\d{1,3}(\.\d{1,3}){3}|[\w.]:\d{4}")
_HOST_NAME = re.compile(r"(?!www\.)[A-Za-z][\w-]*(\.[\w-]+)+\.[A-Za-z]{2,}")
_GROUP = re.compile(r"2(2[4-9]|3\d)\.\d")
_LINE = re.compile(r"(?:line|feed|side)?\s*(?:(?P<first>a|primary)|b|backup|secondary)(?: line| feed| side)?")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|#{3,}")
_SECTION_NUMBER = re.compile(r"[1-9](\.\d\d?){3}\.? (?=[A-Za-z])")
_CHANNEL = re.compile(r"(?i)(?:channel|cloud|ch)?\s*([0-9]{1,4})")


class Row(NamedTuple):
    cells: list[str]
    line: int
    sheet: str = ""

    @property
    def text(self) -> str:
        return " ".join(filter(None, self.cells))

    @property
    def place(self) -> str:
        return f"line {self.line}" + (f" of the sheet {self.sheet!r}" if self.sheet else "")

    @property
    def holds_address(self) -> bool:
        """The number in `4.2.1.3 Multicast addresses` is none."""
        if section := _SECTION_NUMBER.match(self.text):
            return any(map(holds_address, self.text[section.end() :].split()))
        return any(map(holds_address, self.cells))

    @property
    def is_comment(self) -> bool:
        """A row of addresses that starts with a spreadsheet's `#REF!` or `####` is none."""
        first = next(filter(None, self.cells), "")
        return first.startswith("#") and not (_SPREADSHEET_ERROR.fullmatch(first) and self.holds_address)

    def cell(self, index: int) -> str:
        """Empty if it is a dash or the like, or if the row is shorter."""
        return self.cells[index] if index < len(self.cells) and self.cells[index].lower() not in _BLANKS else ""


class TableError(Exception):
    def __init__(self, text: str, row: Row | None = None) -> None:
        super().__init__(text)
        self._row = row

    def text_for(self, path: str) -> str:
        if self._row is None:
            return f"{path}: {self}"
        sheet = f"in the sheet {self._row.sheet!r}, " if self._row.sheet else ""
        return f"{path}:{self._row.line}: {sheet}{self}"


def cleaned(cell: str) -> str:
    """Without the marks by which spreadsheets and Markdown keep a cell as text."""
    text = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFKC", cell))
    return " ".join(text.split()).removeprefix("=").strip("'\"`* ")


def number(text: str) -> str:
    """A spreadsheet may show 51001 as 51,001, 51001.00 or 5.1001E+04."""
    # With too few digits, as in 5.10E+04, the number has been rounded.
    if (match := re.fullmatch(r"(\d)\.?(\d*)[eE]\+0?(\d)", text)) and len(match[2]) >= int(match[3]):
        text = f"{float(text):g}"
    text = re.sub(r"[.,]0{1,2}$", "", text)
    return re.sub(r"\D", "", text) if re.fullmatch(r"\d{1,2}[,.'\u2019\s]\d{3}", text) else text


def holds_address(cell: str) -> bool:
    return bool(_ADDRESS.search(cell) or _HOST_NAME.fullmatch(cell))


def has_port(cell: str) -> bool:
    return ":" in cell


def is_group(cell: str) -> bool:
    return bool(_GROUP.match(cell))


def channel_in(cell: str) -> int | None:
    match = _CHANNEL.fullmatch(number(cell))
    return int(match[1]) if match else None


def line_in(cell: str) -> str | None:
    """`a` or `b`, for a cell such as `Line A` or `Secondary`."""
    match = _LINE.fullmatch(cell.lower())
    if match is None:
        return None
    return "a" if match["first"] else "b"
