"""Captures, merged by time, as each channel's batches.

Every file is first read as far as its first wanted datagram, and closed. It is opened again when the
merge reaches that time, so rotated files are open one at a time, however many there are.

Within a file the order never changes, even if its clock steps back. In a tie, the file that starts first goes first,
and then names decide, with `x2` before `x10`. A file that is named twice is read once.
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
from bridge.wire.capture.scanner import CaptureScanner, Tally

CHUNK_BYTES = 256 << 10
SMALL_CHUNK_BYTES = 32 << 10  # For a first look, and for each of many files that overlap.
MAX_OPEN_FILES = 32  # If more files than this overlap in time, the rest are opened anew for each read.


class _Capture:
    """A file, and the part of it that is read but not yet merged."""

    def __init__(self, file: CaptureFile, router: Router) -> None:
        self.file = file
        self.scanner: CaptureScanner | None = None
        self.chunk, self.offset = b"", 0
        self.start_ns = 0
        self._router = router

    def advance(self, reassembler: Reassembler, read_bytes: int) -> bool:
        """Reads on until it has a datagram to merge. Returns False at the end of the file."""
        try:
            self.scanner = self.scanner or CaptureScanner(self.file.read, self._router, reassembler)
            while self.offset == len(self.chunk):
                if (chunk := self.scanner.next_chunk(read_bytes)) is None:
                    return False
                self.chunk, self.offset = chunk, 0
        except CaptureError as error:
            raise InputError(f"{self.file.name} {error}") from error
        return True

    def close(self) -> None:
        if self.scanner:
            self.scanner.close()
        self.scanner, self.chunk, self.offset = None, b"", 0
        self.file.close()

    def rewind(self) -> None:
        self.close()
        self.file.rewind()

    def sort_key(self) -> tuple[int, list[int | str]]:
        """By start, and then by name with `x2` before `x10`, so that the order of the arguments never matters."""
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
        self._reassembler = Reassembler()  # All files share it, since a rotation can fall between two fragments.
        self._captures = [_Capture(file, self._router) for file in _distinct(paths, warn)]
        self._finished_tally = Tally()  # An open file's counts are still in its scanner.
        self._files_cut_short = 0
        self._unused_file_warnings: list[str] = []  # They wait for the end, where one error may replace them all.
        files = [capture.file for capture in self._captures]
        self.total_bytes = None if any(file.is_pipe for file in files) else sum(file.size for file in files)
        try:
            if routes is None:
                self._discover_destinations()
            self._not_started = deque(sorted(filter(self._find_start, self._captures), key=_Capture.sort_key))
            self._check_one_destination()
            if not self._not_started:
                raise self._nothing_wanted_error()
        except BaseException:
            self.close()
            raise

    @property
    def bytes_read(self) -> int:
        """Like `total_bytes`, this counts the files as they are stored, before any decompression."""
        return sum(capture.file.position for capture in self._captures)

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        try:
            for chunk in self._merged():
                self._check_one_destination()
                yield from chunks.split(chunk)
        finally:
            self.close()
        self._reassembler.finish()
        if not self._finished_tally.datagrams:
            raise self._nothing_wanted_error()
        for warning in self._unused_file_warnings:
            self._warn(warning)
        if dropped := self._reassembler.dropped:
            self._warn(f"{report.count(dropped, 'IP fragment')} could not be made into whole datagrams")

    def summary(self) -> str:
        total = Tally()
        for tally in [self._finished_tally, *(capture.scanner.tally for capture in self._captures if capture.scanner)]:
            total.add(tally)
        return report.summary(total, len(self._captures), self._files_cut_short, self._reassembler.dropped)

    def close(self) -> None:
        """Iterating closes the files too, so only a caller that does not iterate needs this."""
        for capture in self._captures:
            if capture.scanner:
                self._finished_tally.add(capture.scanner.tally)
            capture.close()

    def _discover_destinations(self) -> None:
        """Finds every destination that carries MACH, in the files that can be read twice."""
        reassembler = Reassembler()
        for capture in self._captures:
            if not capture.file.is_pipe:
                while capture.advance(reassembler, CHUNK_BYTES):
                    capture.offset = len(capture.chunk)
                capture.rewind()
        self._check_one_destination()

    def _find_start(self, capture: _Capture) -> bool:
        """Notes when the file's first wanted datagram came. Returns False if it has none."""
        can_rewind = not capture.file.is_pipe
        # A file will be read again, so this first look must not give its fragments to the shared reassembler.
        if capture.advance(Reassembler() if can_rewind else self._reassembler, SMALL_CHUNK_BYTES):
            capture.start_ns = chunks.time_at(capture.chunk, 0)
        elif can_rewind and capture.scanner and capture.scanner.first_fragment_ns is not None:
            capture.start_ns = capture.scanner.first_fragment_ns  # Another file may have the other fragments.
        else:
            self._finish(capture)
            return False
        if can_rewind:
            capture.rewind()
        return True

    def _merged(self) -> Iterator[bytes]:
        active: list[_Capture] = []
        while active or self._not_started:
            until_ns = self._not_started[0].start_ns if self._not_started else chunks.END_OF_TIME_NS
            merged, offsets = chunks.merge(
                [capture.chunk for capture in active], [capture.offset for capture in active], until_ns, CHUNK_BYTES
            )
            for capture, offset in zip(active, offsets, strict=True):
                capture.offset = offset
            if merged:
                yield merged
            else:  # The next file starts before anything that the open ones hold.
                self._not_started[0].file.keep_open = len(active) < MAX_OPEN_FILES
                active.append(self._not_started.popleft())
            read_bytes = CHUNK_BYTES if len(active) <= MAX_OPEN_FILES else SMALL_CHUNK_BYTES
            for capture in [capture for capture in active if capture.offset == len(capture.chunk)]:
                if not capture.advance(self._reassembler, read_bytes):
                    active.remove(capture)
                    self._finish(capture)

    def _finish(self, capture: _Capture) -> None:
        assert capture.scanner
        name, tally, bad_end = capture.file.name, capture.scanner.tally, capture.scanner.bad_end
        capture.close()
        self._finished_tally.add(tally)
        if bad_end:
            self._files_cut_short += 1
            self._warn(f"{name} {bad_end}; everything before that was read")
        for warning in report.warnings(tally):
            self._warn(f"{name}: {warning}")
        if not tally.datagrams and not tally.fragments:
            self._unused_file_warnings.append(f"{name} has {self._what_is_missing()}: {report.contents(tally)}")

    def _check_one_destination(self) -> None:
        if len(found := self._router.discovered) > 1:
            raise InputError(
                f"{self._files_have()} MACH for {len(found)} destinations, and --feed takes only one; "
                f"give each its channel and line with --config: {report.destinations(sorted(found))}"
            )

    def _nothing_wanted_error(self) -> InputError:
        return InputError(f"{self._files_have()} {self._what_is_missing()}: {report.contents(self._finished_tally)}")

    def _what_is_missing(self) -> str:
        return "no MACH traffic" if self._router.discovering else "nothing for the configured channels"

    def _files_have(self) -> str:
        names = [capture.file.name for capture in self._captures]
        return f"{report.some(names, 5)} {'has' if len(names) == 1 else 'have'}"


def _distinct(paths: Sequence[str], warn: Callable[[str], None]) -> list[CaptureFile]:
    files: dict[tuple[int, int], CaptureFile] = {}
    for file in map(CaptureFile, paths):
        if files.setdefault(file.identity, file) is not file:
            warn(f"{file.name} is given twice, and is read once")
    return list(files.values())
