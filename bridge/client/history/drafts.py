"""A file that is replaced whole or not at all, so that a part of an export is never taken for all of it."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def is_stream(path: str | os.PathLike[str]) -> bool:
    """A pipe, a device, or a name such as /dev/stdout for something that is already open."""
    is_open_already = os.path.abspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/"))
    return is_open_already or (os.path.exists(path) and not os.path.isfile(path))


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Gives a draft to write, which takes the file's place if the block ends well. A stream is written directly."""
    if is_stream(path):
        yield Path(path)
        return
    target = Path(os.path.realpath(path))  # A link to it stays a link.
    folder, exists = target.parent, target.exists()
    if exists:
        target.open("ab").close()  # A file that may not be written is not replaced either.
        folder = folder if os.access(folder, os.W_OK) else Path(tempfile.gettempdir())
    # Readers of a folder of Parquet files pass over names that start with a dot.
    draft = folder / f".{target.name[:40]}.{secrets.token_hex(4)}.partial"
    try:
        draft.touch(exist_ok=False)
        if exists:
            shutil.copymode(target, draft)
        yield draft
        _put_in_place(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _put_in_place(draft: Path, target: Path) -> None:
    with draft.open("ab") as file:
        os.fsync(file)
    try:
        draft.replace(target)
    except OSError:  # The folder is not ours to change, or the file is mounted into a container.
        shutil.copyfile(draft, target)
