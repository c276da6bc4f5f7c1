"""Records as the commands print them."""

import codecs
import csv
from collections.abc import Iterable
from datetime import date, datetime
from itertools import chain
from typing import Any, BinaryIO, Protocol

import orjson

from bridge.client.reading.selection import schemas_in
from bridge.client.types import Record
from bridge.feeds.calendar import EASTERN
from bridge.records.own import COMMON_FIELDS
from bridge.records.text import json_line, plain

_COMMON = {field["name"] for field in COMMON_FIELDS}
_SIZING_ROWS = 200  # A table's columns are as wide as these need, and grow if a later row needs more.


class Sink(Protocol):
    def write(self, record: Record) -> None: ...

    def flush(self) -> None:
        """Called whenever there is nothing to write for the moment, and at the end."""


class JsonLines:
    def __init__(self, out: BinaryIO, prefix: str, suffix: str = "") -> None:
        self._out, self._prefix, self._suffix = out, prefix, suffix

    def write(self, record: Record) -> None:
        topic = f"{self._prefix}.{record.feed}.{record.topic}{self._suffix}"
        self._out.write(json_line(topic, record.key, record.value))

    def flush(self) -> None:
        self._out.flush()


class Csv:
    """The columns are those of all of `topics`, each a feed's name and a topic's."""

    def __init__(self, out: BinaryIO, topics: list[tuple[str, str]], prefix: str, suffix: str = "") -> None:
        self._out, self._prefix, self._suffix = out, prefix, suffix
        self._columns = _columns(topics)
        self._writer = csv.writer(codecs.getwriter("utf-8")(out))
        self._writer.writerow(["topic", "key", *self._columns])

    def write(self, record: Record) -> None:
        topic = f"{self._prefix}.{record.feed}.{record.topic}{self._suffix}"
        self._writer.writerow(map(_cell, (topic, record.key, *map(record.value.get, self._columns))))

    def flush(self) -> None:
        self._out.flush()


def _cell(value: Any) -> str:
    """An apostrophe keeps a spreadsheet from running text as a formula. Numbers are not text."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else _text(value)


class Table:
    """Columns for people to read. A single topic gets one for each field, and several share one for theirs."""

    def __init__(self, out: BinaryIO, topics: list[tuple[str, str]]) -> None:
        self._out = out
        self._is_mixed = len(topics) > 1 or topics[0][1] == "test-session"
        self._names_feeds = len({feed for feed, _ in topics}) > 1
        self._columns = [name for name in _columns(topics) if name not in _COMMON]
        own = ["topic", "key", "fields"] if self._is_mixed else self._columns
        self._grid = _Grid(out, ["time (US Eastern)", "channel", "sequence", *own])

    def write(self, record: Record) -> None:
        value = record.value
        if self._is_mixed:
            fields = (f"{name}={_text(item)}" for name, item in value.items() if name not in _COMMON)
            own = [f"{record.feed}.{record.topic}" if self._names_feeds else record.topic, record.key, " ".join(fields)]
        else:
            own = [_text(value.get(name)) for name in self._columns]
        row = [_clock(value.get("event_time_ns")), str(record.channel), str(record.position.sequence), *own]
        self._grid.add(row)

    def flush(self) -> None:
        self._grid.flush()


class _Grid:
    """Rows of text in aligned columns. With no row, not even the heading is printed."""

    def __init__(self, out: BinaryIO, heading: list[str]) -> None:
        self._out = out
        self._heading = [heading]  # Emptied once it is printed.
        self._rows: list[list[str]] = []
        self._widths = [0] * len(heading)

    def add(self, row: list[str]) -> None:
        self._rows.append([cell if cell.isprintable() else ascii(cell)[1:-1] for cell in row])
        if len(self._rows) >= _SIZING_ROWS:
            self.flush()

    def flush(self) -> None:
        if self._rows:
            self._rows, self._heading = self._heading + self._rows, []
        self._widths = [max([width, *(len(row[n]) for row in self._rows)]) for n, width in enumerate(self._widths)]
        for row in self._rows:
            self._out.write("  ".join(map(str.ljust, row, self._widths)).rstrip().encode() + b"\n")
        self._rows.clear()
        self._out.flush()


def write_rows(out: BinaryIO, form: str, columns: list[str], rows: Iterable[dict[str, Any]]) -> None:
    """Plain rows, which have no topic or key."""
    if form == "json":
        out.writelines(orjson.dumps(row, plain, orjson.OPT_APPEND_NEWLINE) for row in rows)
    elif form == "csv":
        cells = (map(_cell, row.values()) for row in rows)
        csv.writer(codecs.getwriter("utf-8")(out)).writerows(chain([columns], cells))
    else:
        grid = _Grid(out, [f"{name[:-3]} (US Eastern)" if name.endswith("_ns") else name for name in columns])
        for row in rows:
            grid.add([_clock(value) if name.endswith("_ns") else _text(value) for name, value in row.items()])
        grid.flush()


def _columns(topics: list[tuple[str, str]]) -> list[str]:
    schemas = (schema for feed, name in topics for schema in schemas_in(feed, name))
    return list(dict.fromkeys(field["name"] for schema in schemas for field in schema["fields"]))


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool | list | dict):
        return orjson.dumps(value, plain).decode()
    return str(value) if isinstance(value, str | int | float | date) else plain(value)


def _clock(time_ns: int | None) -> str:
    if time_ns is None:
        return "-"
    return f"{datetime.fromtimestamp(time_ns // 10**9, EASTERN):%Y-%m-%d %H:%M:%S}.{time_ns % 10**9:09}"
