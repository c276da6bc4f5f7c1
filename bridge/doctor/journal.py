"""The journal's folder: whether it can be written, and whether its disk has the room."""

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from bridge.config import Config, journal_of
from bridge.doctor.finding import Finding


def check(config: Config) -> Iterator[Finding]:
    settings = journal_of(config)
    if not settings.path:
        return
    folder = Path(settings.path).absolute()
    existing = next(one for one in (folder, *folder.parents) if os.path.lexists(one))  # `run` makes the rest.
    if not (os.path.isdir(existing) and os.access(existing, os.W_OK | os.X_OK)):
        text = f"this user cannot write in {existing}: change its owner or its mount, or change journal.path"
        yield Finding("FAIL", "journal", text)
    elif (room_bytes := shutil.disk_usage(existing).free + _size_bytes(folder)) < settings.max_bytes:
        text = f"{folder} has room for {room_bytes:,} bytes, not {settings.max_bytes:,}: lower journal.max_bytes"
        yield Finding("warn", "journal", text)
    else:
        yield Finding("ok", "journal", f"{folder} can be written, and has room for {settings.max_bytes:,} bytes")


def _size_bytes(folder: Path) -> int:
    total = 0
    for path in folder.glob("*/*/*"):
        with suppress(OSError):  # A running bridge drops segments.
            total += path.stat().st_size
    return total
