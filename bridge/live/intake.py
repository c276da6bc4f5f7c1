"""All that feeds one channel's sequencer: its sockets, its server's connection, and at first the journal.

An owner has one, and so has the recorder while it mends a channel. Only `resolver.look_up` blocks.
"""

import logging
import select
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import replace
from typing import Generic, TypeVar

from bridge.channel.clock import Clock
from bridge.channel.pipeline import live_sequencer
from bridge.config import ChannelSettings, FeedSettings
from bridge.errors import BridgeError
from bridge.journal import fills
from bridge.journal.catch_up import CatchUp, Read, is_overflowing
from bridge.journal.playback import Playback, Seam
from bridge.journal.segments import directory_of
from bridge.live.journal_access import JournalAccess
from bridge.live.link import Resolver, ServerLink
from bridge.live.membership import Network
from bridge.live.multicast import Receiver
from bridge.live.poller import Poller
from bridge.records.checkpoint import Checkpoint
from bridge.sequencing.sequencer import Sequencer
from bridge.sequencing.steps import NEVER, Fetched, Servers, Step
from bridge.threads import on_a_thread

T = TypeVar("T")


class Intake(Generic[T]):
    """Each attempt goes through `listen`, `attach`, `watch` and any number of turns, and ends with `close`."""

    def __init__(
        self,
        owner: T,
        feed: str,
        settings: FeedSettings,
        channel: ChannelSettings,
        poller: Poller[T],
        clock: Clock,
        journal: JournalAccess | None,
    ) -> None:
        self.resolver = Resolver(channel.retransmission)
        self.has_unread = False  # Datagrams still wait, in the sockets or in the journal.
        self._owner, self._key, self._settings, self._channel = owner, (feed, channel.channel), settings, channel
        self._poller, self._clock, self._journal = poller, clock, journal if channel.is_multicast else None
        self._receiver: Receiver | None = None
        self._link: ServerLink | None = None
        self._catch_up: CatchUp | None = None
        self._is_drained = True
        self._is_muted: bool | None = None  # None until the sockets are watched.

    @property
    def receiver(self) -> Receiver:
        assert self._receiver is not None
        return self._receiver

    @property
    def is_catching_up(self) -> bool:
        return self._catch_up is not None

    def listen(self, log: "logging.LoggerAdapter[logging.Logger]") -> None:
        self._receiver, self._log = Receiver(self._settings, self._channel, self._clock, log), log
        self._listening_since_ns = self._clock.read()

    def attach(
        self, checkpoint: Checkpoint, system_states: Mapping[bytes, bytes], servers: Servers | None
    ) -> Sequencer:
        settings, channel, clock = self._settings, self._channel, self._clock
        servers = replace(servers, keep=self._keep) if servers and self._journal else servers
        sequencer = live_sequencer(checkpoint, system_states, servers, settings, channel, clock)
        self._link = ServerLink(sequencer, channel.retransmission, self.resolver)
        if self._journal:
            playback = Playback(
                directory_of(self._journal.folder, self._key), settings, channel, checkpoint, clock.offset_ns
            )
            since_ns = self._listening_since_ns
            self._catch_up = CatchUp(sequencer, playback, self._start_reading, clock, since_ns, settings.buffer_bytes)
            self.has_unread = True
        return sequencer

    def watch(self, *, is_muted: bool = False) -> None:
        """Have the lines' datagrams wake the loop, unless they are muted."""
        if is_muted != self._is_muted:
            self._is_muted = is_muted
            for sock in self.receiver.sockets.values():
                self._poller.watch(self._owner, sock, 0 if is_muted else select.EPOLLIN)

    def keep_joined(self, network: Network) -> None:
        if self._receiver:
            self._receiver.keep_joined(network)

    def turn(self, ready: set[int]) -> int:
        """`ready` are the sockets that can be served. Returns how many bytes came from the lines."""
        assert self._link is not None
        link, sequencer, now_ns = self._link, self._link.sequencer, self._clock.now_ns
        batch, self._is_drained = self.receiver.read()
        if self._catch_up:
            self._advance_catch_up(self._catch_up, batch)
        elif batch:
            if self._journal and self._journal.is_recording and is_overflowing(sequencer, batch, self._settings):
                raise BridgeError("more than buffer_bytes is waiting for Kafka, so it waits in the journal instead")
            sequencer.receive(batch, now_ns)
        self.has_unread = not self._is_drained or self._catch_up is not None
        if link.socket and link.socket.fileno() in ready and not (self._catch_up and self._catch_up.has_old_datagrams):
            link.serve(now_ns)
        if now_ns >= self._tick_due_ns(sequencer):
            sequencer.tick(now_ns)
        if link.socket or sequencer.request:
            link.follow(now_ns)
        return len(batch)

    def prepare_to_wait(self) -> int:
        """After the steps are taken. Returns when the next turn is due, even if no socket is ready."""
        assert self._link is not None
        link = self._link
        self._poller.watch_link(self._owner, link.socket, link.events if link.socket else 0)
        due_ns = min(self._tick_due_ns(link.sequencer), self._catch_up.due_ns if self._catch_up else NEVER)
        return due_ns if self._is_drained else 0

    def close(self) -> None:
        self._poller.forget(self._owner)
        if self._link:
            self._link.close()
        if self._receiver:
            self._receiver.close()
        self._receiver = self._link = self._catch_up = self._is_muted = None
        self.has_unread = False

    def _tick_due_ns(self, sequencer: Sequencer) -> int:
        """No wait is judged by the clock while a hole's other copy may only be unread."""
        may_be_unread = self._catch_up.has_old_datagrams if self._catch_up else not self._is_drained
        return NEVER if may_be_unread else sequencer.deadline_ns

    def _advance_catch_up(self, catch_up: CatchUp, batch: bytes) -> None:
        catch_up.advance(batch)
        if catch_up.is_over:
            self._catch_up = None
            if catch_up.shortfall:
                self._log.error("going on without the rest of the journal: %s", catch_up.shortfall)

    def _start_reading(self, read: Read) -> "Future[list[Step] | Seam]":
        """Each read has a thread of its own, which a disk that hangs may keep."""
        job = on_a_thread(read)
        job.add_done_callback(lambda _: self._poller.wake(self._owner))
        return job

    def _keep(self, fetched: Fetched) -> None:
        assert self._journal is not None
        self._journal.keep_fill(self._key, *fills.to_chunk(fetched, self._clock.offset_ns))
