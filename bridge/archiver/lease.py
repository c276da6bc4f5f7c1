"""One writer at a time for each feed of an archive.

In a folder, the kernel's lock decides, and it ends with its process. An object store has no such lock that pyarrow
can reach. There the writer keeps rewriting a small file, and another takes over only once that has stood still.
"""

import fcntl
import threading
import time
import uuid
from contextlib import suppress
from typing import Protocol

from bridge.client.archive import layout
from bridge.client.archive.store import Store
from bridge.errors import BridgeError
from bridge.kafka.channel_writer import owner_name

RENEWAL_S = 2.0
_VALID_RENEWALS, _EXPIRED_RENEWALS = 4, 8  # The difference is the time that a step of a commit may take.
_LOCK_WAIT_S = 3.0


class Lease(Protocol):
    def confirm(self) -> None:
        """Raise unless it is still held."""

    def release(self) -> None: ...


def take_lease(store: Store, feed: str) -> Lease:
    return _FileLock(store, feed) if store.folder else _RenewedLease(store, feed)


def _taken(store: Store, feed: str, holder: bytes | None) -> BridgeError:
    name = (holder or b"").decode(errors="replace").partition(" ")[0] or "another process"
    return BridgeError(f"{name} is writing {feed} to the archive {store}, and only one may at a time")


class _FileLock:
    def __init__(self, store: Store, feed: str) -> None:
        assert store.folder
        path, deadline = store.folder / layout.INDEX / feed / "lease", time.monotonic() + _LOCK_WAIT_S
        with store.failing("take the lease"):
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("ab", buffering=0)
            while not self._try_to_lock():
                if time.monotonic() > deadline:
                    self._file.close()
                    raise _taken(store, feed, path.read_bytes())
                time.sleep(0.1)
            self._file.truncate(0)
            self._file.write(owner_name().encode())

    def confirm(self) -> None:
        """Nobody can take it away."""

    def release(self) -> None:
        self._file.close()

    def _try_to_lock(self) -> bool:
        with suppress(BlockingIOError):
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        return False


class _RenewedLease:
    def __init__(self, store: Store, feed: str) -> None:
        self._store, self._feed, self._name = store, feed, f"{layout.INDEX}/{feed}/lease"
        self._own = f"{owner_name()} {uuid.uuid4()}".encode()
        self._renewing, self._released = threading.Lock(), threading.Event()
        self._await_expiry()
        self._write()
        time.sleep(RENEWAL_S / 2)  # Of two that start together, the later write wins, and both see that.
        self._renew()
        threading.Thread(target=self._keep_renewing, name="lease", daemon=True).start()

    def confirm(self) -> None:
        if time.monotonic() - self._renewed_s > _VALID_RENEWALS * RENEWAL_S:
            self._renew()

    def release(self) -> None:
        self._released.set()
        with self._renewing, suppress(BridgeError):
            if (self._store.read(self._name) or b"").startswith(self._own):
                self._store.delete(self._name)

    def _await_expiry(self) -> None:
        first = held = self._store.read(self._name)
        deadline = time.monotonic() + _EXPIRED_RENEWALS * RENEWAL_S
        while held is not None and time.monotonic() < deadline:
            time.sleep(RENEWAL_S / 4)
            if (held := self._store.read(self._name)) not in (first, None):
                raise _taken(self._store, self._feed, held)

    def _keep_renewing(self) -> None:
        while not self._released.wait(RENEWAL_S):
            with suppress(BridgeError):  # `confirm` tries again, and raises.
                self._renew()

    def _renew(self) -> None:
        with self._renewing:
            if not (held := self._store.read(self._name) or b"").startswith(self._own):
                raise _taken(self._store, self._feed, held)
            self._write()

    def _write(self) -> None:
        began_s = time.monotonic()
        self._store.write(self._name, self._own + f" {began_s}".encode())
        self._renewed_s = began_s
