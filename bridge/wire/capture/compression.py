"""gzip and zstd, recognised by their first bytes, and expanded a bounded piece at a time."""

import zlib
from collections.abc import Iterator

import zstandard

from bridge.wire.capture.frames import CaptureError, Read

MAX_ZSTD_WINDOW_BYTES = 128 << 20  # What `zstd --long` and `--ultra -22` use.
_LEAST_PIECE_BYTES = 16 << 10
_ZSTD_FEED_BYTES = 512  # Its decompressor takes no limit on output, and this much can expand to 16 MiB.
_GZIP = b"\x1f\x8b"
_ZSTD = (b"\x28\xb5\x2f\xfd", *(bytes([first, 0x2A, 0x4D, 0x18]) for first in range(0x50, 0x60)))  # or skippable


class Expander:
    """A `Read` of the plain bytes, whether or not the input is compressed."""

    def __init__(self, read: Read) -> None:
        self._read = read
        self.cut = False  # whether compressed data stopped short
        self._piece, self._offset = b"", 0
        self._size = 0  # of the latest read: asking for little keeps little in memory
        while len(self._piece) < 4 and (more := read(4 - len(self._piece))):
            self._piece += more
        self._pieces: Iterator[bytes] | None = None
        if self._piece.startswith(_GZIP):
            self._pieces, self._piece = self._gzip(self._piece), b""
        elif self._piece.startswith(_ZSTD):
            self._pieces, self._piece = self._zstd(self._piece), b""

    def read(self, size: int) -> bytes:
        self._size = max(size, _LEAST_PIECE_BYTES)
        while self._offset >= len(self._piece):
            if self._pieces is None:
                return self._read(size)
            try:
                self._piece, self._offset = next(self._pieces), 0
            except StopIteration:
                return b""
            except (zlib.error, zstandard.ZstdError) as error:
                raise CaptureError(f"cannot be decompressed: {error}") from error
        self._offset += size
        return self._piece[self._offset - size : self._offset]

    def close(self) -> None:
        """Frees the decompressor now. Its generator refers back to this object, so it would wait for the collector."""
        self._pieces, self._piece = iter(()), b""

    def _gzip(self, data: bytes) -> Iterator[bytes]:
        member = zlib.decompressobj(wbits=31)
        while data := data or self._read(self._size):
            if member.eof:
                if not (data := data.lstrip(b"\0")):  # Padding may follow a member.
                    continue
                member = zlib.decompressobj(wbits=31)
            yield member.decompress(data, self._size)
            data = member.unused_data if member.eof else member.unconsumed_tail
        if not member.eof:
            yield member.flush()
        self.cut = not member.eof

    def _zstd(self, data: bytes) -> Iterator[bytes]:
        decompressor = zstandard.ZstdDecompressor(max_window_size=MAX_ZSTD_WINDOW_BYTES)
        frame = decompressor.decompressobj()
        while data:
            for start in range(0, len(data), _ZSTD_FEED_BYTES):
                part = data[start : start + _ZSTD_FEED_BYTES]
                while part:
                    if frame.eof:
                        frame = decompressor.decompressobj()
                    yield frame.decompress(part)
                    part = frame.unused_data if frame.eof else b""
            data = self._read(self._size)
        self.cut = not frame.eof
