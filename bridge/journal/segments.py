"""The journal's files: their names, and the chunks in them. This is format 1.

    <folder>/<feed>/<channel>/<serial>-<time of its first chunk>.pcapng     the lines
    <folder>/<feed>/<channel>/<serial>-<time of its first chunk>.fills      what servers sent for holes

A *chunk* is what one write added. A *marker* before it has its size, times and checksum, so a reader can step over it,
and never takes damaged bytes for a message. A marker is a pcapng block of a private type, which other readers ignore.

A segment goes on from the one before it only if that has the serial before, and ends with a marker of size 0. Anything
else is a *break*: there, something may have been sent that the journal lacks.
"""

import os
import re
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

from bridge.journal.pcapng import file_header

ChannelKey = tuple[str, int]  # The feed, and the channel's number.
LINES, FILLS = ".pcapng", ".fills"
HEADERS = {LINES: file_header(), FILLS: b""}

# The block's type and size; the chunk's size, checksum, first time and last time.
_FIELDS = struct.Struct("<IIIIqq")
_END = struct.Struct("<II")  # The checksum of those fields, and the block's size again.
_TYPE = 0x804D4201  # The top bit makes it private, and the last byte is the format.
MARKER_BYTES = _FIELDS.size + _END.size
MARKER_START = struct.pack("<II", _TYPE, MARKER_BYTES)
_NAME = re.compile(r"(\d{10})-(\d{1,19})(\.pcapng|\.fills)")


class Segment(NamedTuple):
    serial: int
    first_ns: int
    path: Path


class Marker(NamedTuple):
    size: int
    checksum: int
    first_ns: int
    last_ns: int


def directory_of(folder: Path, key: ChannelKey) -> Path:
    return folder / key[0] / str(key[1])


def path_of(directory: Path, serial: int, first_ns: int, kind: str) -> Path:
    return directory / f"{serial:010}-{first_ns}{kind}"


def segments_in(directory: Path, kind: str) -> list[Segment]:
    """Oldest first. Any other file is not the journal's, and is left alone."""
    try:
        names = os.listdir(directory)
    except (FileNotFoundError, NotADirectoryError):
        return []
    found = (match for name in names if (match := _NAME.fullmatch(name)) and match[3] == kind)
    return sorted(Segment(int(match[1]), int(match[2]), directory / match[0]) for match in found)


def marker_for(chunk: bytes, first_ns: int, last_ns: int) -> bytes:
    fields = _FIELDS.pack(_TYPE, MARKER_BYTES, len(chunk), zlib.crc32(chunk), first_ns, last_ns)
    return fields + _END.pack(zlib.crc32(fields), MARKER_BYTES)


def parse_marker(data: bytes) -> Marker | None:
    """None if it is cut or damaged."""
    fields = data[: _FIELDS.size]
    if not data.startswith(MARKER_START) or data[_FIELDS.size :] != _END.pack(zlib.crc32(fields), MARKER_BYTES):
        return None
    return Marker(*_FIELDS.unpack(fields)[2:])
