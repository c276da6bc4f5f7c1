"""Records as the commands print them."""

import codecs
import csv
from collections.abc import Iterable
from datetime import date, datetime
from itertools import chain
from typing import Any, BinaryIO, Protocol

import orjson

from bridge.cli._grid import FIELDS, TIME_SUFFIX, Grid, rank_of
from bridge.client.reading.selection import schemas_in
from bridge.client.types import Record
from bridge.feeds.calendar import EASTERN
from bridge.records.own import COMMON_FIELDS
from bridge.records.text import json_line, plain

_COMMON = {field["name"] for field in COMMON_FIELDS}
_SELF_EVIDENT = {"osi_symbol", "symbol", "kind", "event_type", "status"}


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

    def __init__(self, out: BinaryIO, topics: list[tuple[str, str]], width: int | None = None) -> None:
        self._is_mixed = len(topics) > 1 or topics[0][1] == "test-session"
        self._names_feeds = len({feed for feed, _ in topics}) > 1
        self._must_fit = width is not None
        self._columns = [name for name in _columns(topics) if name not in _COMMON]
        own = ["topic", "key", FIELDS] if self._is_mixed else self._columns
        self._grid = Grid(out, [f"time{TIME_SUFFIX}", "channel", "sequence", *own], width)

    def write(self, record: Record) -> None:
        value = record.value
        if self._must_fit and value.get("osi_symbol"):  # Its padding would cost a column.
            value = value | {"osi_symbol": value["osi_symbol"].replace(" ", "")}
        if self._is_mixed:
            fields = _fields_in_brief(value) if self._must_fit else _fields(value)
            own = [f"{record.feed}.{record.topic}" if self._names_feeds else record.topic, record.key, fields]
        else:
            own = [_text(value.get(name)) for name in self._columns]
        row = [_clock(value.get("event_time_ns")), str(record.channel), str(record.position.sequence), *own]
        self._grid.add(row)

    def flush(self) -> None:
        self._grid.flush()


def _fields(value: dict[str, Any]) -> str:
    return " ".join(f"{name}={_text(value[name])}" for name in value if name not in _COMMON)


def _fields_in_brief(value: dict[str, Any]) -> str:
    """The line will be cut, so what matters most comes first, and what explains itself has no name."""
    names = [name for name in value if name not in _COMMON and value[name] is not None]
    names.sort(key=lambda name: rank_of(name, bool(value.get("osi_symbol"))))
    return " ".join(_text(value[name]) if name in _SELF_EVIDENT else f"{name}={_text(value[name])}" for name in names)


def write_rows(out: BinaryIO, form: str, columns: list[str], rows: Iterable[dict[str, Any]], width: int | None) -> None:
    """Plain rows, which have no topic or key. `width` is the terminal's, for a table."""
    if form == "json":
        out.writelines(orjson.dumps(row, plain, orjson.OPT_APPEND_NEWLINE) for row in rows)
    elif form == "csv":
        cells = (map(_cell, row.values()) for row in rows)
        csv.writer(codecs.getwriter("utf-8")(out)).writerows(chain([columns], cells))
    else:
        grid = Grid(out, [name[:-3] + TIME_SUFFIX if name.endswith("_ns") else name for name in columns], width)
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
