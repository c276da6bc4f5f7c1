"""Claiming a folder for one instance's journal."""

import fcntl
import logging
import os
from pathlib import Path

log = logging.getLogger(__name__)

_MOST_INSTANCES = 16


def claim(path: Path) -> Path:
    """The folder itself or, while other instances have that, one inside it. The claim lasts as long as the process.

    Raises OSError if the folder cannot be written.
    """
    for number in range(1, _MOST_INSTANCES + 1):
        folder = path if number == 1 else path / f"instance-{number}"
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            continue
        if number > 1:
            log.warning("another instance records in %s, so this one records in %s", path, folder)
        return folder
    raise OSError(f"{_MOST_INSTANCES} other instances record there")
