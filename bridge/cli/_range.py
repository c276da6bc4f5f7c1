"""The flags that say from where to where a command reads."""

from __future__ import annotations

import argparse
import contextlib
import re
from datetime import date
from typing import TYPE_CHECKING

from bridge.errors import InputError

if TYPE_CHECKING:
    from bridge.client.types import Bound

_POSITION = re.compile(r"([\d-]+)[/:,](\d{1,9})[/:,](\d{1,18})")


def add_arguments(parser: argparse.ArgumentParser, *, of_one_stream: bool = False) -> None:
    """Only one stream has offsets, and can run on into live data."""
    span = parser.add_argument_group("the range: by default all that there is now; its end is not included")
    start, end = (span.add_mutually_exclusive_group().add_argument for _ in range(2))
    start(
        "--from", dest="from_time", metavar="TIME", help="event time: 09:31, 4:00 PM, 2027-01-15T09:31:00.5; US Eastern"
    )
    start("--from-position", metavar="DATE/SESSION/SEQUENCE", help="such as 2027-01-15/1/5000")
    if of_one_stream:
        start("--from-offset", type=int, metavar="N", help="a Kafka offset of the one --topic")
    end("--to", dest="to_time", metavar="TIME", help="a time may end in a zone: UTC, CT, -06:00, Europe/London")
    end("--to-position", metavar="DATE/SESSION/SEQUENCE")
    if of_one_stream:
        end("--to-offset", type=int, metavar="N")
        end("--follow", action="store_true", help="run on into live data")


def bounds(arguments: argparse.Namespace) -> tuple[Bound, Bound]:
    given = vars(arguments)
    start, end = (
        bound(given[f"{to}_time"], given[f"{to}_position"], given.get(f"{to}_offset")) for to in ("from", "to")
    )
    return start or "earliest", end or "now"


def bound(time: str | None, position: str | None = None, offset: int | None = None) -> Bound | None:
    from bridge.client import Offset, Position
    from bridge.client.reading.bounds import check

    if offset is not None:
        return Offset(offset)
    if position is not None:
        with contextlib.suppress(ValueError):
            if match := _POSITION.fullmatch(position):
                return Position(date.fromisoformat(match[1]), int(match[2]), int(match[3]))
        raise InputError(f"{position!r} is not a position: write the date, session and sequence as 2027-01-15/1/5000")
    check(time)  # A mistake is told before Kafka is asked anything.
    return time
