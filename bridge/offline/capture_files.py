"""One capture's bytes: a file, which can be read again and need not stay open, or a pipe."""

import os
import select
import stat

from bridge.errors import InputError

STANDARD_INPUT = "-"


class CaptureFile:
    """The path is not opened before the first read. With `keep_open` off, a file is closed again after each read."""

    def __init__(self, path: str) -> None:
        self.name = "standard input" if path == STANDARD_INPUT else path
        self.keep_open = True
        self.position = 0
        self._path = path
        self._descriptor: int | None = None
        try:
            status = os.fstat(0) if path == STANDARD_INPUT else os.stat(path)
            regular = stat.S_ISREG(status.st_mode)
            self._start = os.lseek(0, 0, os.SEEK_CUR) if regular and path == STANDARD_INPUT else 0
        except OSError as error:
            raise self._unreadable(error) from error
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{self.name} is a directory: name the captures in it")
        self.identity = status.st_dev, status.st_ino  # This is the same whatever path leads to the file.
        self.is_pipe = not regular  # Then it can be read only once, and its size is unknown.
        self.size = status.st_size - self._start

    def read(self, size: int) -> bytes:
        try:
            descriptor = self._open() if self._descriptor is None else self._descriptor
            if self.is_pipe:
                data = _read_pipe(descriptor, size)
            else:
                data = os.pread(descriptor, size, self._start + self.position)
                if not self.keep_open:
                    self.close()
        except OSError as error:
            raise self._unreadable(error) from error
        self.position += len(data)
        return data

    def rewind(self) -> None:
        self.close()
        self.position = 0

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _open(self) -> int:
        self._descriptor = os.dup(0) if self._path == STANDARD_INPUT else os.open(self._path, os.O_RDONLY)
        if os.isatty(self._descriptor):
            raise InputError(f"{self.name} is a terminal: pipe a capture in, or name a file")
        status = os.fstat(self._descriptor)
        if (status.st_dev, status.st_ino) != self.identity:
            raise InputError(f"{self.name} was replaced while it was being read")
        return self._descriptor

    def _unreadable(self, error: OSError) -> InputError:
        return InputError(f"{self.name} cannot be read: {error.strerror}")


def _read_pipe(descriptor: int, size: int) -> bytes:
    while True:
        try:
            return os.read(descriptor, size)
        except BlockingIOError:  # Some parents hand over a pipe that does not block.
            readable = select.poll()
            readable.register(descriptor, select.POLLIN)
            readable.poll()
