"""The files under a folder or a prefix of an object store, through pyarrow's file systems."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow
import pyarrow.fs

from bridge.errors import BridgeError, InputError


class Store:
    """Names are relative to the place, with `/` between their parts. A failure is a `BridgeError`."""

    def __init__(self, place: str | os.PathLike[str]) -> None:
        text = os.fspath(place)
        self._shown = re.sub(r"://.*@", "://[hidden]@", text)
        if not text:
            raise InputError("an archive's place is a folder, or a URL such as s3://bucket/miax, and cannot be empty")
        try:
            if re.match(r"[a-z0-9]+://", text):
                self._files, root = pyarrow.fs.FileSystem.from_uri(text)
            else:
                self._files, root = pyarrow.fs.LocalFileSystem(), os.path.abspath(os.path.expanduser(text))
        except (pyarrow.ArrowException, OSError, ValueError) as error:
            kind = BridgeError if isinstance(error, OSError) else InputError
            raise kind(f"cannot open the archive {self}: {str(error).replace(text, self._shown)}") from None
        self._root: str = root.rstrip("/")
        self.folder = Path(root) if isinstance(self._files, pyarrow.fs.LocalFileSystem) else None

    def __str__(self) -> str:
        return self._shown

    def read(self, name: str) -> bytes | None:
        """None if there is no such file."""
        with (
            self.failing(f"read {name}"),
            suppress(FileNotFoundError, NotADirectoryError),
            self._files.open_input_stream(self._path(name), compression=None) as file,
        ):
            return bytes(file.read())
        return None

    def open(self, name: str) -> Any:
        """For reading parts of it. Call it within `failing`."""
        return self._files.open_input_file(self._path(name))

    @contextmanager
    def creating(self, name: str, draft: str) -> Iterator[Any]:
        """The file appears whole and on disk, or not at all. Until then it is written as `draft`.

        An upload needs a draft too, since pyarrow completes it with whatever it has when an error closes it.
        """
        with self.failing(f"write {name}"):
            if self.folder:
                for parent in {(self.folder / name).parent, (self.folder / draft).parent}:
                    parent.mkdir(parents=True, exist_ok=True)
            with self._files.open_output_stream(self._path(draft), compression=None) as file:
                yield file
            self._sync(draft)
            self._files.move(self._path(draft), self._path(name))
            for parent in Path(name).parents:
                self._sync(str(parent))

    def write(self, name: str, data: bytes) -> None:
        with self.creating(name, f"{name}.draft") as file:
            file.write(data)

    def delete(self, name: str) -> None:
        with self.failing(f"delete {name}"), suppress(FileNotFoundError):
            self._files.delete_file(self._path(name))

    def names_in(self, folder: str) -> list[str]:
        """What lies directly in it, if it exists."""
        with self.failing(f"list {folder or 'the files'}"):
            selector = pyarrow.fs.FileSelector(self._path(folder).rstrip("/"), allow_not_found=True)
            return [info.base_name for info in self._files.get_file_info(selector)]

    @contextmanager
    def failing(self, action: str) -> Iterator[None]:
        try:
            yield
        except (OSError, pyarrow.ArrowException) as error:
            cause = "the file is missing" if isinstance(error, FileNotFoundError) else " ".join(str(error).split())
            raise BridgeError(f"cannot {action} in the archive {self}: {cause}") from None

    def _path(self, name: str) -> str:
        return f"{self._root}/{name}"

    def _sync(self, name: str) -> None:
        if self.folder:
            descriptor = os.open(self.folder / name, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
