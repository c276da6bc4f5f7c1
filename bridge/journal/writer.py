"""Writing segments, and keeping them all within `max_bytes`. Every call here may block on the disk, and none raises.

1. A write that fails is dropped, and leaves a break. The next write tries a new segment.
2. To make room, the segment that ended longest ago goes, whichever channel's it is.
3. On a full disk, only segments that are in Kafka go. The others are worth more than what would take their place.
"""

import errno
import heapq
import logging
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from bridge.journal.segments import (
    FILLS,
    HEADERS,
    LINES,
    MARKER_BYTES,
    ChannelKey,
    directory_of,
    marker_for,
    path_of,
    segments_in,
)

log = logging.getLogger(__name__)

_SEGMENT_BYTES = 4096, 16 << 20  # The least and the most.
_SEGMENTS_A_CHANNEL = 16
_CHUNKS_A_SEGMENT = 4096  # A reader steps through a segment chunk by chunk.
_FULL = (errno.ENOSPC, errno.EDQUOT)


def segment_bytes(max_bytes: int, channels: int) -> int:
    return min(max(max_bytes // (_SEGMENTS_A_CHANNEL * max(1, channels)), _SEGMENT_BYTES[0]), _SEGMENT_BYTES[1])


@dataclass(order=True)
class _Stored:
    last_ns: int
    path: Path
    key: ChannelKey = field(compare=False)
    size_bytes: int = field(compare=False)
    chunks: int = field(default=0, compare=False)


@dataclass
class _Series:
    """One channel's segments of one kind."""

    next_serial: int = 1
    newest: _Stored | None = None  # While it is open.
    descriptor: int = -1


class JournalWriter:
    """`published_until_ns` says how far a channel is in Kafka. `lacks` is told of each time that the lines now lack."""

    def __init__(
        self,
        folder: Path,
        max_bytes: int,
        keys: Iterable[ChannelKey],
        published_until_ns: Callable[[ChannelKey], int],
        lacks: Callable[[ChannelKey, int, int], None],
    ) -> None:
        self.size_bytes = self.failed_writes = self.dropped_segments = self.dropped_unpublished = 0
        self.error = ""  # Why the last write failed, until one succeeds.
        self._folder, self._max_bytes = folder, max_bytes
        self._published_until_ns, self._lacks = published_until_ns, lacks
        self._series = {(key, kind): _Series() for key in keys for kind in (LINES, FILLS)}
        self.segment_bytes = segment_bytes(max_bytes, len(self._series) // 2)
        self._closed: list[_Stored] = []  # A heap.
        self._has_looked, self._found_none_ns = False, 0

    def append(self, key: ChannelKey, kind: str, chunk: bytes, first_ns: int, last_ns: int) -> None:
        """An empty chunk only opens a segment, which tells readers that the one before it is over."""
        data = marker_for(chunk, first_ns, last_ns) + chunk if chunk else b""
        try:
            self._look_at_folder()
            try:
                self._append(key, kind, data, first_ns, last_ns)
            except OSError as error:
                if error.errno not in _FULL or not self._drop_published(len(data) + self.segment_bytes, last_ns):
                    raise
                self._append(key, kind, data, first_ns, last_ns)
        except OSError as error:
            self.note_break(key, kind)
            if kind == LINES:
                self._lacks(key, first_ns, last_ns)
            self.failed_writes, self.error = self.failed_writes + 1, error.strerror or str(error)
        else:
            self.error = ""

    def note_break(self, key: ChannelKey, kind: str = LINES) -> None:
        """What is written next does not follow on."""
        self._close(self._series[key, kind])

    def close(self) -> None:
        for series in self._series.values():
            self._close(series)

    def _look_at_folder(self) -> None:
        """Once. Channels that are no longer configured count too, so their segments go in their turn."""
        if self._has_looked:
            return
        found = []
        for directory in (one for one in self._folder.glob("*/*") if one.name.isdecimal()):
            key = directory.parent.name, int(directory.name)
            for kind in (LINES, FILLS):
                segments = segments_in(directory, kind)
                for segment, following in zip(segments, [*segments[1:], None], strict=False):
                    about = segment.path.stat()
                    last_ns = min(about.st_mtime_ns, following.first_ns) if following else about.st_mtime_ns
                    found.append(_Stored(last_ns, segment.path, key, about.st_size))
                if segments and (series := self._series.get((key, kind))):
                    series.next_serial = segments[-1].serial + 2  # A serial that is left out marks a break.
        self._closed, self.size_bytes, self._has_looked = sorted(found), sum(one.size_bytes for one in found), True

    def _append(self, key: ChannelKey, kind: str, data: bytes, first_ns: int, last_ns: int) -> None:
        series = self._series[key, kind]
        self._make_room(len(HEADERS[kind]) + len(data) + MARKER_BYTES)
        if series.newest and not os.fstat(series.descriptor).st_nlink:  # Somebody has deleted it.
            self._lacks(key, 0, first_ns)
            self._close(series)
        if series.newest is None:
            self._open(series, key, kind, first_ns)
        segment = self._write(series, data)
        segment.last_ns, segment.chunks = last_ns, segment.chunks + 1
        if segment.size_bytes >= self.segment_bytes or segment.chunks >= _CHUNKS_A_SEGMENT:
            self._finish(series)

    def _open(self, series: _Series, key: ChannelKey, kind: str, first_ns: int) -> None:
        path = path_of(directory_of(self._folder, key), series.next_serial, first_ns, kind)
        path.parent.mkdir(parents=True, exist_ok=True)
        series.descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND, 0o666)
        series.newest, series.next_serial = _Stored(first_ns, path, key, 0), series.next_serial + 1
        self._write(series, HEADERS[kind])

    def _write(self, series: _Series, data: bytes) -> _Stored:
        """All of it or none, so that a full disk leaves a file that any reader can read."""
        assert series.newest is not None
        segment, rest = series.newest, memoryview(data)
        try:
            while rest:
                rest = rest[os.write(series.descriptor, rest) :]
        except OSError:
            with suppress(OSError):
                os.ftruncate(series.descriptor, segment.size_bytes)
            if not segment.size_bytes:
                self._close(series)
            raise
        segment.size_bytes += len(data)
        self.size_bytes += len(data)
        return segment

    def _finish(self, series: _Series) -> None:
        """The next segment will follow on."""
        with suppress(OSError):
            self._write(series, marker_for(b"", 0, 0))
        self._close(series, is_break=False)

    def _close(self, series: _Series, *, is_break: bool = True) -> None:
        series.next_serial += is_break
        if segment := series.newest:
            series.newest = None
            with suppress(OSError):
                os.close(series.descriptor)
            if segment.chunks:
                heapq.heappush(self._closed, segment)
            else:
                self._remove(segment)

    def _make_room(self, wanted_bytes: int) -> None:
        if wanted_bytes > self._max_bytes:
            raise OSError(errno.EFBIG, "journal.max_bytes is less than what arrived at once")
        while self.size_bytes + wanted_bytes > self._max_bytes:
            if not self._closed:
                for series in (one for one in self._series.values() if one.newest):
                    self._finish(series)
            if self._closed:
                self._drop(heapq.heappop(self._closed))

    def _drop_published(self, wanted_bytes: int, now_ns: int) -> bool:
        """Returns whether any went. After finding none, it does not look through them all again for a second."""
        if abs(now_ns - self._found_none_ns) < 10**9:
            return False
        before, self._closed, segments = self.size_bytes, [], sorted(self._closed)
        for segment in segments:
            if before - self.size_bytes < wanted_bytes and self._is_published(segment):
                self._drop(segment)
            else:
                self._closed.append(segment)  # A sorted list is a heap.
        self._found_none_ns = now_ns if self.size_bytes == before else 0
        return self.size_bytes < before

    def _is_published(self, segment: _Stored) -> bool:
        is_carried = (segment.key, LINES) in self._series
        return not is_carried or segment.last_ns <= self._published_until_ns(segment.key)

    def _drop(self, segment: _Stored) -> None:
        self._remove(segment)
        self.dropped_segments += 1
        if segment.path.suffix == LINES and (segment.key, LINES) in self._series:
            self._lacks(segment.key, 0, segment.last_ns)
        if not self._is_published(segment):
            self.dropped_unpublished += 1
            text = "the journal is full, and dropped a segment of %s channel %d that is not yet in Kafka: %s"
            log.error(text, *segment.key, "raise journal.max_bytes")

    def _remove(self, segment: _Stored) -> None:
        self.size_bytes -= segment.size_bytes
        try:
            segment.path.unlink(missing_ok=True)
        except OSError as error:
            log.error("cannot remove %s from the journal: %s", segment.path, error.strerror)
