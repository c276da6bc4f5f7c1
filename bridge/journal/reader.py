"""Reading one channel's chunks in order, while the recorder writes new segments and drops old ones."""

import logging
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from bridge.journal.segments import HEADERS, MARKER_BYTES, MARKER_START, Segment, parse_marker, segments_in

log = logging.getLogger(__name__)

_SEARCH_BYTES = 1 << 16


class Chunk(NamedTuple):
    data: bytes
    first_ns: int
    last_ns: int
    follows_break: bool
    is_cut: bool  # A crash ended it early, so it has no checksum to go by.


class ChunkReader:
    """It starts at the first segment from `serial` on, and steps over the chunks that ended before `since_ns`."""

    def __init__(self, directory: Path, kind: str, serial: int = 0, since_ns: int = 0) -> None:
        self.damaged = 0  # Places in which it has found damage.
        self._directory, self._kind, self._since_ns = directory, kind, since_ns
        self._serial = serial - 1  # Of the segment that is open, or was last.
        self._file: BinaryIO | None = None
        self._offset = 0
        self._later: list[Segment] = []
        self._is_newest = self._is_broken = True

    def __iter__(self) -> Iterator[Chunk]:
        return iter(self.read, None)

    def __del__(self) -> None:
        self._close()

    def read(self) -> Chunk | None:
        """None at the journal's present end. A later call may give more."""
        while self._file or self._open_next():
            try:
                if chunk := self._read_chunk():
                    return chunk
            except OSError as error:
                self._note_damage(error.strerror or str(error))
                self._close()
            # The segment is over only if its end is reached after a later one is known to exist.
            if self._file and self._is_newest and not self._look_for_later():
                return None
        return None

    def _look_for_later(self) -> bool:
        if not self._later:
            self._later = [one for one in segments_in(self._directory, self._kind) if one.serial > self._serial]
        self._is_newest = not self._later
        return bool(self._later)

    def _open_next(self) -> bool:
        while not self._file and self._look_for_later():
            segment = self._later.pop(0)
            self._is_broken |= segment.serial != self._serial + 1
            self._serial, self._path, self._is_newest = segment.serial, segment.path, not self._later
            self._offset = len(HEADERS[self._kind])
            try:
                self._file = segment.path.open("rb")
            except OSError as error:
                self._note_damage(error.strerror or str(error))
        return self._file is not None

    def _read_chunk(self) -> Chunk | None:
        """None at the segment's end. It is then closed, unless it is the newest."""
        assert self._file is not None
        while True:
            self._file.seek(self._offset)
            if len(head := self._file.read(MARKER_BYTES)) < MARKER_BYTES:
                break
            if (marker := parse_marker(head)) is None:
                if not self._find_marker(self._offset + 1):
                    break
                self._note_damage("a marker is damaged")
                continue
            if not marker.size:
                self._close()
                return None
            if marker.last_ns < self._since_ns:
                self._offset, self._is_broken = self._offset + MARKER_BYTES + marker.size, False
                continue
            data = self._file.read(marker.size)
            if (is_cut := len(data) < marker.size) and self._is_newest:
                break  # It is being written.
            self._offset, self._since_ns = self._offset + MARKER_BYTES + marker.size, 0
            if is_cut or zlib.crc32(data) == marker.checksum:
                follows_break, self._is_broken = self._is_broken, False
                return Chunk(data, marker.first_ns, marker.last_ns, follows_break, is_cut)
            self._note_damage("a chunk's checksum is wrong")
        if not self._is_newest:
            self._is_broken = True
            self._close()
        return None

    def _find_marker(self, offset: int) -> bool:
        """Move to the first marker from `offset` on, if there is one."""
        assert self._file is not None
        while True:
            self._file.seek(offset)
            data = self._file.read(_SEARCH_BYTES)
            if (index := data.find(MARKER_START)) >= 0:
                self._offset = offset + index
                return True
            if len(data) < _SEARCH_BYTES:
                return False
            offset += _SEARCH_BYTES - len(MARKER_START)

    def _note_damage(self, cause: str) -> None:
        log.error("part of the journal cannot be read, in %s: %s", self._path, cause)
        self.damaged, self._is_broken = self.damaged + 1, True

    def _close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None
