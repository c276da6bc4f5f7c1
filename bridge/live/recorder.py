"""The recorder's process. It needs nothing from Kafka, and a worker's end does not touch it.

One thread reads every line's socket, and queues chunks. Another writes them, so that a slow disk costs no datagram
until that queue is full. A third runs the menders, and a fourth talks to the instance.
"""

import logging
import os
import select
import signal
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

from bridge.channel.clock import Clock
from bridge.config import ChannelSettings, Config, FeedSettings
from bridge.errors import BridgeError
from bridge.journal.pcapng import destinations_of, to_blocks
from bridge.journal.segments import FILLS, LINES, ChannelKey
from bridge.live.journal_access import JournalAccess, receive_fills
from bridge.live.membership import Network
from bridge.live.menders import Menders
from bridge.live.multicast import Receiver, granted_bytes
from bridge.live.poller import Poller
from bridge.live.scribe import Scribe
from bridge.monitor.logs import configure_logging, secrets_of
from bridge.monitor.status import JournalStatus
from bridge.records.checkpoint import Checkpoint
from bridge.sequencing.steps import MILLISECOND, SECOND, SILENCE_NS
from bridge.wire.batch import datagram_at

log = logging.getLogger("bridge.journal")

_FLUSH_NS = 40 * MILLISECOND
_CHUNK_BYTES = 1 << 18
_FASTEST_BYTES_A_SECOND = 4e8  # Into a socket's buffer, as the kernel counts. The rests between reads allow for this.
_REST_S = 0.001, 0.04
_STATUS_S = 0.5


@dataclass(frozen=True)
class Checkpoints:
    """The instance tells the recorder of each channel's newest, and whether it has only just been written."""

    newest: dict[ChannelKey, tuple[Checkpoint, bool]]


@dataclass(frozen=True)
class HoldOff:
    duration_ns: int


Notice = Checkpoints | HoldOff


class _RecordedChannel:
    def __init__(
        self, feed: str, settings: FeedSettings, channel: ChannelSettings, clock: Clock, scribe: Scribe
    ) -> None:
        self.key, self._clock, self._scribe = (feed, channel.channel), clock, scribe
        own_log = logging.LoggerAdapter(log, {"feed": feed, "channel": channel.channel})
        self.receiver, self._destinations = Receiver(settings, channel, clock, own_log), destinations_of(channel)
        self._batches: list[bytes] = []
        self._size_bytes = self._last_ns = self._offset_ns = 0
        self._drops, self._dropped_ns = [0, 0], [0, 0]  # By line: the kernel's count, and when it last rose.

    def read(self) -> bool:
        """Returns whether the sockets are drained."""
        batch, is_drained = self.receiver.read()
        if self._offset_ns != self._clock.offset_ns:
            self.flush()
            self._offset_ns = self._clock.offset_ns
        if batch:
            self._batches.append(batch)
            self._size_bytes += len(batch)
        if self._size_bytes >= min(_CHUNK_BYTES, self._scribe.segment_bytes // 4):
            self.flush()
        return is_drained

    def flush(self) -> None:
        if not self._batches:
            return
        batch, self._batches, self._size_bytes = b"".join(self._batches), [], 0
        first_ns = datagram_at(batch, 0)[0] + self._offset_ns
        if self._drops != self.receiver.kernel_drops and self._has_every_line_dropped():
            self._scribe.note_loss(self.key, self._last_ns, first_ns)
        chunk, self._last_ns = to_blocks(batch, self._destinations, self._offset_ns)
        self._scribe.queue(self.key, LINES, chunk, first_ns, self._last_ns)

    def _has_every_line_dropped(self) -> bool:
        """Each line that is heard, within the last second. What only one dropped, the other has."""
        receiver, now_ns = self.receiver, self._clock.now_ns
        for line in (line for line in receiver.sockets if receiver.kernel_drops[line] != self._drops[line]):
            self._drops[line], self._dropped_ns[line] = receiver.kernel_drops[line], now_ns
        heard = (line for line in receiver.sockets if now_ns - receiver.heard_ns[line] < SILENCE_NS)
        return all(now_ns - self._dropped_ns[line] < SECOND for line in heard)


class _Recorder:
    def __init__(self, config: Config, folder: Path, max_bytes: int, pipe: Connection, fills: socket.socket) -> None:
        self._pipe, self._fills, self._max_bytes = pipe, fills, max_bytes
        self._clock, self._poller = Clock(time.monotonic_ns, time.time_ns), Poller[_RecordedChannel]()
        configured = [(name, feed, channel) for name, feed in config.feeds.items() for channel in feed.channels]
        for name, _, channel in (one for one in configured if not one[2].is_multicast):
            log.warning("%s channel %d has a unicast line, so it cannot be recorded", name, channel.channel)
        configured = [one for one in configured if one[2].is_multicast]
        self._scribe = Scribe(folder, max_bytes, [(name, channel.channel) for name, _, channel in configured])
        self._channels = [_RecordedChannel(*one, self._clock, self._scribe) for one in configured]
        self._menders = Menders(config, JournalAccess(folder, self._keep_fill), self._scribe.memory)
        self._stopping = False

    def run(self) -> None:
        """Until the instance closes the pipe, or is gone."""
        for work in (self._scribe.run, self._mend, self._talk, self._take_fills):
            threading.Thread(target=_or_exit, args=(work,), name=work.__name__, daemon=True).start()
        sockets = [(channel, sock) for channel in self._channels for sock in channel.receiver.sockets.values()]
        for channel, sock in sockets:
            self._poller.watch(channel, sock, select.EPOLLIN)
        least_bytes = min((granted_bytes(sock) for _, sock in sockets), default=0)
        self._record(rest_s=min(max(least_bytes / _FASTEST_BYTES_A_SECOND, _REST_S[0]), _REST_S[1]))
        for channel in self._channels:
            channel.read()
            channel.flush()
        self._scribe.finish()

    def _record(self, rest_s: float) -> None:
        flush_ns = join_ns = 0
        waiting: set[_RecordedChannel] = set()  # For a flush.
        undrained: set[_RecordedChannel] = set()
        while not self._stopping:
            active = undrained | self._poller.wait(0 if undrained else _FLUSH_NS / 1e9 if waiting else 1)[0]
            now_ns = self._clock.read()
            undrained = {channel for channel in active if not channel.read()}
            waiting |= active
            if now_ns >= flush_ns:
                while waiting:
                    waiting.pop().flush()
                flush_ns = now_ns + _FLUSH_NS
            if now_ns >= join_ns:
                network, join_ns = Network(), now_ns + SECOND
                for channel in self._channels:
                    channel.receiver.keep_joined(network)
            if active and not undrained:
                self._poller.rest(rest_s)

    def _mend(self) -> None:
        self._scribe.has_loaded.wait()
        self._menders.run()

    def _talk(self) -> None:
        status_s = 0.0
        with suppress(EOFError, OSError):
            while True:
                if time.monotonic() >= status_s:
                    self._pipe.send(self._status())
                    status_s = time.monotonic() + _STATUS_S
                if self._pipe.poll(_STATUS_S / 2):
                    self._heed(self._pipe.recv())
        self._stopping = True
        self._poller.wake()

    def _heed(self, notice: Notice) -> None:
        if isinstance(notice, HoldOff):
            self._menders.hold_off(notice.duration_ns)
            return
        for key, (checkpoint, is_new) in notice.newest.items():
            self._menders.note_checkpoint(key, checkpoint, is_new=is_new)

    def _take_fills(self) -> None:
        receive_fills(self._fills, self._keep_fill)

    def _keep_fill(self, key: ChannelKey, chunk: bytes, time_ns: int) -> None:
        self._scribe.queue(key, FILLS, chunk, time_ns, time_ns)

    def _status(self) -> JournalStatus:
        scribe = self._scribe
        drops = sum(sum(channel.receiver.kernel_drops) for channel in self._channels)
        totals = scribe.totals + Counter(kernel_drops=drops)
        return JournalStatus(self._max_bytes, scribe.size_bytes, scribe.error, scribe.gaps, self._menders.count, totals)


def _or_exit(work: Callable[[], None]) -> None:
    """The instance replaces a recorder that ends, and would never notice one that had lost a thread."""
    try:
        work()
    except Exception as error:
        log.error("the recorder cannot go on: %s", error, exc_info=not isinstance(error, BridgeError))
        logging.shutdown()
        os._exit(1)


def record(config: Config, folder: Path, max_bytes: int, pipe: Connection, fills: socket.socket) -> None:
    """A signal to the whole process group leaves it recording until the workers have made their last commits."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)
    configure_logging(config.log, secrets_of(config))
    _or_exit(lambda: _Recorder(config, folder, max_bytes, pipe, fills).run())
    logging.shutdown()
    os._exit(0)
