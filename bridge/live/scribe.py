"""The recorder's queue of chunks, and the thread that writes them. Only `run` and `finish` wait for the disk."""

import logging
import threading
import time
from collections import Counter, deque
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bridge.journal.memory import BYTES_A_CHANNEL, Memory
from bridge.journal.segments import LINES, ChannelKey
from bridge.journal.writer import JournalWriter

log = logging.getLogger("bridge.journal")

_QUEUE_BYTES = 64 << 20
_ITEM_BYTES = 200
_SAVE_S = 2
_SLOW_S = 2  # For one write.
_FINISH_S = 0.5


class _Item(NamedTuple):
    key: ChannelKey
    kind: str
    chunk: bytes
    first_ns: int
    last_ns: int
    follows_loss: bool


class Scribe:
    def __init__(self, folder: Path, max_bytes: int, keys: list[ChannelKey]) -> None:
        self.memory, self.has_loaded = Memory(), threading.Event()
        self._folder, self._keys = folder, keys
        max_bytes -= min(BYTES_A_CHANNEL * (len(keys) + 1), max_bytes // 2)
        self._writer = JournalWriter(folder, max_bytes, keys, self._published_until_ns, self._note_gap)
        self.segment_bytes = self._writer.segment_bytes
        self._items: deque[_Item] = deque()
        self._queued_bytes = self._overflows = 0
        self._after_loss: set[ChannelKey] = set()  # The next chunk of these does not follow on.
        self._changed, self._finished = threading.Condition(), threading.Event()
        self._is_finishing = False
        self._busy_since_s: float | None = time.monotonic()

    @property
    def size_bytes(self) -> int:
        return self._writer.size_bytes

    @property
    def error(self) -> str:
        since_s = self._busy_since_s
        is_slow = (
            since_s is not None and time.monotonic() - since_s > _SLOW_S
        ) or self._queued_bytes > _QUEUE_BYTES // 2
        return "the disk is too slow" if is_slow else self._writer.error

    @property
    def totals(self) -> Counter[str]:
        writer = self._writer
        return Counter(
            failed_writes=writer.failed_writes + self._overflows,
            dropped_segments=writer.dropped_segments,
            dropped_unpublished_segments=writer.dropped_unpublished,
        )

    @property
    def gaps(self) -> dict[ChannelKey, list[tuple[int, int]]]:
        with self.memory.lock:
            return {key: self.memory.coverage[key].gaps_by(time.time_ns()) for key in self._keys}

    def queue(self, key: ChannelKey, kind: str, chunk: bytes, first_ns: int, last_ns: int) -> None:
        with self._changed:
            if self._queued_bytes + len(chunk) > _QUEUE_BYTES:
                self._overflows += 1
                log.error("the journal's disk is too slow, so some of the lines' traffic is not recorded")
                if kind == LINES:
                    self.note_loss(key, first_ns, last_ns)
                return
            follows_loss = kind == LINES and key in self._after_loss
            self._after_loss -= {key} if follows_loss else set()
            self._items.append(_Item(key, kind, chunk, first_ns, last_ns, follows_loss))
            self._queued_bytes += len(chunk) + _ITEM_BYTES
            self._changed.notify()

    def note_loss(self, key: ChannelKey, first_ns: int, last_ns: int) -> None:
        """Datagrams of these times were dropped before they came here."""
        with self._changed:
            self._after_loss.add(key)
        self._note_gap(key, first_ns, last_ns)

    def finish(self) -> None:
        with self._changed:
            self._is_finishing = True
            self._changed.notify()
        self._finished.wait(_FINISH_S)

    def run(self) -> None:
        self.memory.load(self._folder)
        self.has_loaded.set()
        for key in self._keys:
            self._write(_Item(key, LINES, b"", time.time_ns(), time.time_ns(), follows_loss=False))
        save_s = 0.0
        while not self._finished.is_set():
            with self._changed:
                self._busy_since_s = None
                self._changed.wait_for(lambda: self._items or self._is_finishing, _SAVE_S)
                items, self._items, is_last = self._items, deque(), self._is_finishing
            while items:
                self._write(item := items.popleft())
                with self._changed:
                    self._queued_bytes -= len(item.chunk) + _ITEM_BYTES
            if is_last or time.monotonic() >= save_s:
                self._busy_since_s = time.monotonic()
                save_s = self._busy_since_s + _SAVE_S
                with suppress(OSError):  # The segments' writes report a bad disk.
                    self.memory.save(self._folder)
            if is_last:
                self._finished.set()

    def _write(self, item: _Item) -> None:
        writer, error, self._busy_since_s = self._writer, self._writer.error, time.monotonic()
        if item.follows_loss:
            writer.note_break(item.key)
        writer.append(item.key, item.kind, item.chunk, item.first_ns, item.last_ns)
        if writer.error and writer.error != error:
            log.error("cannot write the journal in %s: %s; the live path goes on", self._folder, writer.error)
        elif error and not writer.error:
            log.info("the journal is being written again")
        if item.kind == LINES and item.chunk and not writer.error:
            with self.memory.lock:
                self.memory.coverage[item.key].note_recorded(item.first_ns, item.last_ns)

    def _published_until_ns(self, key: ChannelKey) -> int:
        return self.memory.published_until_ns.get(key, 0)

    def _note_gap(self, key: ChannelKey, first_ns: int, last_ns: int) -> None:
        with self.memory.lock:
            self.memory.coverage[key].note_gap(first_ns, last_ns)
