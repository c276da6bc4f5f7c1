"""Channels from a table of addresses, as a spreadsheet saves it or as it is pasted from a document."""

import csv
import io
import ipaddress
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from bridge.config import values
from bridge.config.columns import ADDRESSES, columns_of, is_heading
from bridge.config.load import validate
from bridge.config.model import ChannelSettings
from bridge.config.problem import Problem, shown
from bridge.config.text import read_text
from bridge.errors import InputError
from bridge.feeds import FEEDS

MAX_ROWS = 5000

_HEADING_WITHIN_ROWS = 100
_BLANKS = {"", "-", "--", "\u2013", "\u2014", "n/a", "#n/a", "na", "none", "null"}
_ANY_LOGIN = dict.fromkeys(("username", "computer_id", "application_protocol"), "x")

_Row = tuple[int, list[str]]


class AddressTable(NamedTuple):
    feeds: dict[str, list[ChannelSettings]]
    notes: list[str]  # What was passed over, for the user to check.


@dataclass
class _Channel:
    line: int
    addresses: dict[str, values.Address] = field(default_factory=dict)


def read_addresses(path: str, feed: str | None) -> AddressTable:
    """`feed` is the feed of a table that has no such column, or the one to pick from a table that has."""
    text = unicodedata.normalize("NFKC", read_text(path))
    try:
        (line, headings), *rows = _table(text)
        reader = _Reader(headings, line, feed)
        for row in rows:
            reader.add(*row)
        return AddressTable(reader.feeds(), reader.notes)
    except Problem as problem:
        raise InputError(f"{path}{f':{problem.line}' if problem.line else ''}: {problem}") from None


def _table(text: str) -> list[_Row]:
    """The heading and the rows below it. The separator is the one under which a heading appears."""
    if text.count("\n") > MAX_ROWS:
        raise Problem(f"has more than the limit of {MAX_ROWS:,} rows")
    for separator in ("\t", ";", ",", "|", r"\s{2,}", r"\s+"):
        rows = list(_split(text, separator))
        for index, (_, cells) in enumerate(rows[:_HEADING_WITHIN_ROWS]):
            if is_heading(cells):
                return rows[index:] if len(separator) == 1 else _without_holes(rows[index:])
    raise Problem("has no heading row with a channel and an address, such as: feed,channel,a,b,primary,backup")


def _without_holes(rows: list[_Row]) -> list[_Row]:
    """Between spaces, nothing shows which cell of a short row is the empty one."""
    for line, cells in rows:
        if len(cells) < len(rows[0][1]) and _has_address(cells) and not cells[0].startswith("#"):
            raise Problem(
                f"has {len(cells)} cells under {len(rows[0][1])} headings; write - for an empty one", line=line
            )
    return rows


def _split(text: str, separator: str) -> Iterator[_Row]:
    if len(separator) > 1:
        for number, line in enumerate(text.split("\n"), 1):
            if cells := [cell for cell in re.split(separator, line.strip()) if cell]:
                yield number, cells
        return
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [_clean(cell) for cell in row]):
                yield reader.line_num, cells
    except csv.Error:
        raise Problem("a quotation mark is never closed", line=reader.line_num) from None


def _has_address(cells: list[str]) -> bool:
    return any(re.search(r"\d\.\d+\.\d|:\d{4}", cell) for cell in cells)


def _clean(cell: str) -> str:
    """Without the marks by which spreadsheets and Markdown keep a cell as text."""
    return re.sub("[\u200b\ufeff]", "", cell).strip().removeprefix("=").strip("'\"`* ")


def _number(text: str) -> str:
    """A spreadsheet may show 51001 as 51,001, 51001.00 or 5.1001E+04."""
    # With too few digits, as in 5.10E+04, the number has been rounded.
    if (match := re.fullmatch(r"(\d)\.?(\d*)[eE]\+0?(\d)", text)) and len(match[2]) >= int(match[3]):
        text = f"{float(text):g}"
    text = re.sub(r"[.,]0{1,2}$", "", text)
    return re.sub(r"\D", "", text) if re.fullmatch(r"\d{1,2}[,.'\u2019\s]\d{3}", text) else text


class _Reader:
    def __init__(self, headings: list[str], line: int, feed: str | None) -> None:
        self._headings = headings
        self._only = self._feed = feed
        self._number = ""
        self._channels: dict[str, dict[int, _Channel]] = {}
        self._columns = columns_of(headings, line)
        if feed is None and "feed" not in self._columns:
            raise Problem(f"has no `feed` column; say which feed it is with --feed: {', '.join(FEEDS)}", line=line)
        unused = [one for index, one in enumerate(headings) if one and index not in self._columns.values()]
        self.notes = [f"columns not used: {', '.join(map(shown, unused[:20]))}"] if unused else []

    def add(self, line: int, cells: list[str]) -> None:
        if cells == self._headings or not re.search(r"\w", "".join(cells)):
            return
        present = {role: cells[index] for role, index in self._columns.items() if index < len(cells)}
        row = {role: cell for role, cell in present.items() if cell.lower() not in _BLANKS}
        if re.match(r"(?i)#|total\b", cells[0]) or not (_has_address(cells) or row.get("channel", "").isdecimal()):
            self.notes.append(f"line {line} not used: {shown(' '.join(filter(None, cells)))}")
            return
        try:
            if any(cells[len(self._headings) :]):
                raise Problem(f"has {len(cells)} cells under {len(self._headings)} headings")
            self._add(line, row)
        except Problem as problem:
            raise Problem(str(problem), line=line) from None

    def _add(self, line: int, row: dict[str, str]) -> None:
        # A cell that spans several rows is saved in the first alone.
        self._feed = values.feed_name(row["feed"]) if "feed" in row else self._feed
        self._number = row.get("channel", self._number if "line" in row else "")
        if self._feed is None:
            raise Problem("names no feed")
        if self._only not in (None, self._feed):
            return
        match = re.fullmatch(r"(?i)(?:channel|cloud|ch)?\s*([0-9]{1,4})", _number(self._number))
        if not match or int(match[1]) == 0:
            raise Problem(f"{shown(self._number)} is not a channel's number")
        channel = self._channels.setdefault(self._feed, {}).setdefault(int(match[1]), _Channel(line))
        for role, address in self._addresses(row):
            if role in channel.addresses or (channel.line != line and "line" not in self._columns):
                raise Problem(f"channel {match[1]} of {self._feed} is given twice, first on line {channel.line}")
            channel.addresses[role] = address

    def _addresses(self, row: dict[str, str]) -> Iterator[tuple[str, values.Address]]:
        # With a row for each line, line B's row holds its group and the backup server.
        renamed = {"a": "b", "primary": "backup"} if "line" in self._columns and _is_b(row.get("line", "")) else {}
        for role in ADDRESSES:
            host, port = row.get(role, ""), row.get(f"{role} port")
            if host or port:
                read: Callable[[str], values.Address] = values.line_address if role in ("a", "b") else _server
                yield renamed.get(role, role), read(f"{host}:{_number(port)}" if port else host)

    def feeds(self) -> dict[str, list[ChannelSettings]]:
        if not self._channels:
            raise Problem(f"lists no channels{f' of {self._only}' if self._only else ''}")
        ordered = {name: sorted(channels.items()) for name, channels in self._channels.items()}
        feeds = {
            name: {"login": _ANY_LOGIN, "channels": [_settings(*channel) for channel in channels]}
            for name, channels in ordered.items()
        }
        try:
            return {name: list(feed.channels) for name, feed in validate({"feeds": feeds}).feeds.items()}
        except Problem as problem:
            _, name, _, index, *_ = problem.place
            raise Problem(str(problem), line=ordered[str(name)][int(index)][1].line) from None


def _is_b(line: str) -> bool:
    match = re.fullmatch(r"(?:line|feed|side)?\s*(?:(a|primary)|b|backup|secondary)", line.lower())
    if not match:
        raise Problem(f"the line must be A or B, not {shown(line)}")
    return not match[1]


def _server(text: str) -> values.Address:
    address = values.host_and_port(text)
    if re.fullmatch(r"[0-9.]+", address.host) and ipaddress.IPv4Address(address.host).is_multicast:
        raise Problem(f"{address} is a multicast group, not a retransmission server; head the lines' columns a and b")
    return address


def _settings(number: int, channel: _Channel) -> dict[str, object]:
    found = channel.addresses
    servers = [found[role] for role in ("primary", "backup") if role in found]
    return {"channel": number, "a": found.get("a"), "b": found.get("b"), "retransmission": servers}
