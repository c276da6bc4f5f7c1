"""Captures, merged by time, as each channel's batches.

Every file is first read as far as its first wanted datagram, and closed. It is opened again when the
merge reaches that time, so rotated files are open one at a time, however many there are.
"""

import re
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence

from bridge.errors import InputError
from bridge.offline.capture_files import CaptureFile
from bridge.wire.capture import chunks, report
from bridge.wire.capture.fragments import Reassembler
from bridge.wire.capture.frames import CaptureError
from bridge.wire.capture.routing import Router
from bridge.wire.capture.stream import CaptureStream, Tally

CHUNK_BYTES = 256 << 10
SMALL_CHUNK_BYTES = 32 << 10  # For a first look, and for each of many files that overlap.
MAX_OPEN_FILES = 32  # Any more that overlap are opened for each read.


class _Source:
    """A file, and the part of it that is read but not yet merged."""

    def __init__(self, file: CaptureFile, router: Router) -> None:
        self.file = file
        self.stream: CaptureStream | None = None
        self.chunk, self.offset = b"", 0
        self.start_ns = 0
        self._router = router

    def advance(self, reassembler: Reassembler, read_bytes: int) -> bool:
        """Reads on until it holds a datagram. False at the end of the file."""
        try:
            self.stream = self.stream or CaptureStream(self.file.read, self._router, reassembler)
            while self.offset == len(self.chunk):
                if (chunk := self.stream.next_chunk(read_bytes)) is None:
                    return False
                self.chunk, self.offset = chunk, 0
        except CaptureError as error:
            raise InputError(f"{self.file.name} {error}") from error
        return True

    def release(self) -> None:
        if self.stream:
            self.stream.close()
        self.stream, self.chunk, self.offset = None, b"", 0
        self.file.close()

    def rewind(self) -> None:
        self.release()
        self.file.rewind()

    def rank(self) -> tuple[int, list[int | str]]:
        """Names settle a tie, `x2` before `x10`, so that the order in which files are given never matters."""
        parts = re.split("([0-9]+)", self.file.name)
        return self.start_ns, [int(part) if index % 2 else part for index, part in enumerate(parts)]


class CaptureReader:
    """Iterate once, for (channel, batch). Making one checks every file, and raises InputError for a bad one.

    `routes` gives the (channel, line) of each wanted (host, port). With None, the captures must hold MACH
    for just one destination, which becomes line 0 of channel 0.
    """

    def __init__(
        self,
        paths: Sequence[str],
        routes: Mapping[tuple[str, int], tuple[int, int]] | None,
        warn: Callable[[str], None],
    ) -> None:
        self._warn = warn
        self._router = Router(routes)
        self._reassembler = Reassembler()  # One for all, since a rotation can fall between two fragments.
        self._sources = [_Source(file, self._router) for file in _distinct(paths, warn)]
        self._tally = Tally()  # of the files that are finished
        self._bad_ends: list[str] = []
        self._quiet: list[str] = []
        sizes = [source.file.size for source in self._sources]
        self.total_bytes = None if None in sizes else sum(size or 0 for size in sizes)
        try:
            if routes is None:
                self._survey()
            self._waiting = deque(sorted(filter(self._find_start, self._sources), key=_Source.rank))
            self._check_one_destination()
            if not self._waiting:
                raise self._nothing_wanted()
        except BaseException:
            self.close()
            raise

    @property
    def bytes_read(self) -> int:
        """Of the files as they are stored, like `total_bytes`."""
        return sum(source.file.position for source in self._sources)

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        try:
            for chunk in self._merged():
                self._check_one_destination()
                yield from chunks.split(chunk)
        finally:
            self.close()
        self._reassembler.finish()
        if not self._tally.datagrams:
            raise self._nothing_wanted()
        for line in self._quiet:
            self._warn(line)
        if dropped := self._reassembler.dropped:
            self._warn(f"{report.count(dropped, 'IP fragment')} could not be made into whole datagrams")

    def summary(self) -> str:
        total = Tally()
        for tally in [self._tally, *(source.stream.tally for source in self._sources if source.stream)]:
            total.add(tally)
        return report.summary(total, len(self._sources), len(self._bad_ends), self._reassembler.dropped)

    def close(self) -> None:
        """Needed only by a caller that does not iterate."""
        for source in self._sources:
            if source.stream:
                self._tally.add(source.stream.tally)
            source.release()

    def _survey(self) -> None:
        """Finds every destination that carries MACH, in the files that can be read twice."""
        reassembler = Reassembler()
        for source in self._sources:
            if source.file.size is not None:
                while source.advance(reassembler, CHUNK_BYTES):
                    source.offset = len(source.chunk)
                source.rewind()
        self._check_one_destination()

    def _find_start(self, source: _Source) -> bool:
        """False if the file proves to have nothing to give."""
        again = source.file.size is not None
        if source.advance(Reassembler() if again else self._reassembler, SMALL_CHUNK_BYTES):
            source.start_ns = chunks.time_at(source.chunk, 0)
        elif again and source.stream and source.stream.first_fragment_ns is not None:
            source.start_ns = source.stream.first_fragment_ns  # Another file may have the other fragments.
        else:
            self._finish(source)
            return False
        if again:
            source.rewind()
        return True

    def _merged(self) -> Iterator[bytes]:
        active: list[_Source] = []
        while active or self._waiting:
            until_ns = self._waiting[0].start_ns if self._waiting else chunks.END_OF_TIME_NS
            merged, offsets = chunks.merge(
                [source.chunk for source in active], [source.offset for source in active], until_ns, CHUNK_BYTES
            )
            for source, offset in zip(active, offsets, strict=True):
                source.offset = offset
            if merged:
                yield merged
            else:  # The next file starts before anything that the open ones hold.
                self._waiting[0].file.keep_open = len(active) < MAX_OPEN_FILES
                active.append(self._waiting.popleft())
            read_bytes = CHUNK_BYTES if len(active) <= MAX_OPEN_FILES else SMALL_CHUNK_BYTES
            for source in [source for source in active if source.offset == len(source.chunk)]:
                if not source.advance(self._reassembler, read_bytes):
                    active.remove(source)
                    self._finish(source)

    def _finish(self, source: _Source) -> None:
        assert source.stream
        name, tally, bad_end = source.file.name, source.stream.tally, source.stream.bad_end
        source.release()
        self._tally.add(tally)
        if bad_end:
            self._bad_ends.append(name)
            self._warn(f"{name} {bad_end}; everything before that was read")
        for warning in report.warnings(tally):
            self._warn(f"{name}: {warning}")
        if not tally.datagrams and not tally.fragments:
            self._quiet.append(f"{name} has {self._lack()}: {report.contents(tally)}")

    def _check_one_destination(self) -> None:
        if len(found := self._router.discovered) > 1:
            raise InputError(
                f"{self._subject()} MACH for {len(found)} destinations, and --feed takes only one; "
                f"give each its channel and line with --config: {report.destinations(sorted(found))}"
            )

    def _nothing_wanted(self) -> InputError:
        return InputError(f"{self._subject()} {self._lack()}: {report.contents(self._tally)}")

    def _lack(self) -> str:
        return "no MACH traffic" if self._router.discovering else "nothing for the configured channels"

    def _subject(self) -> str:
        names = [source.file.name for source in self._sources]
        return f"{report.some(names, 5)} {'has' if len(names) == 1 else 'have'}"


def _distinct(paths: Sequence[str], warn: Callable[[str], None]) -> list[CaptureFile]:
    files: dict[tuple[int, int], CaptureFile] = {}
    for file in map(CaptureFile, paths):
        if files.setdefault(file.identity, file) is not file:
            warn(f"{file.name} is given twice, and is read once")
    return list(files.values())
