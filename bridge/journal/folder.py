"""Claiming a folder for one instance's journal."""

import fcntl
import logging
import os
from pathlib import Path

from bridge.journal.memory import FILE_NAME

log = logging.getLogger(__name__)

_MOST_INSTANCES = 16


def claim(path: Path) -> Path:
    """The folder itself or, if instances share it, one inside it. The claim lasts as long as the process.

    Of those that are free, it takes the one that was last written, which after a restart is its own.
    Raises OSError if the folder cannot be written.
    """
    folders = [path, *(path / f"instance-{number}" for number in range(2, _MOST_INSTANCES + 1))]
    for folder in sorted(folders, key=_written_ns, reverse=True):
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            continue
        if folder != path:
            log.warning("instances share %s, so this one records in %s", path, folder)
        return folder
    raise OSError(f"{_MOST_INSTANCES} other instances record there")


def _written_ns(folder: Path) -> int:
    try:
        return (folder / FILE_NAME).stat().st_mtime_ns
    except OSError:
        return 0
