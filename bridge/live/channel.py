"""One owned channel's sockets, which feed its sequencer. `bridge.channel.life` decides all else.

`turn` runs on the worker's loop and never blocks, so one channel's trouble stalls no other.
"""

import select
from dataclasses import dataclass

from bridge.channel.clock import Clock
from bridge.channel.driver import Driver
from bridge.channel.life import ChannelLife, State
from bridge.channel.pacing import CommitPolicy
from bridge.channel.pipeline import Pipeline, live_sequencer
from bridge.config import ChannelSettings, Config
from bridge.errors import BridgeError
from bridge.kafka.channel_writer import ChannelWriter
from bridge.kafka.cluster import Cluster, Headers
from bridge.kafka.ownership import Ownership
from bridge.live.link import Resolver, ServerLink
from bridge.live.membership import Network
from bridge.live.multicast import Receiver
from bridge.live.poller import Poller
from bridge.live.reporting import Reporter
from bridge.records.state import ChannelState
from bridge.sequencing.steps import MILLISECOND, NEVER, SECOND


@dataclass(frozen=True)
class FeedContext:
    """What a feed's channels share within a worker."""

    config: Config
    feed: str
    cluster: Cluster
    headers: Headers
    ownership: Ownership
    poller: "Poller[LiveChannel]"
    clock: Clock


class LiveChannel(Driver):
    def __init__(self, context: FeedContext, settings: ChannelSettings) -> None:
        self.due_ns = 0
        self._context, self._settings, self._feed_settings = context, settings, context.config.feeds[context.feed]
        self._resolver = Resolver(settings.retransmission)
        self._receiver: Receiver | None = None
        self._link: ServerLink | None = None
        self._writer = ChannelWriter(
            context.config,
            context.cluster,
            context.headers,
            context.feed,
            settings.channel,
            confirm=self._prepare,
            wake=lambda: context.poller.wake(self),
        )
        kafka = context.cluster.kafka
        # The group gives a silent worker's channels away after the session timeout.
        standstill_ns = max(kafka.session_timeout_ms * MILLISECOND - SECOND, 2 * SECOND)
        self.life = ChannelLife(
            self,
            self._writer,
            CommitPolicy(kafka, live=True),
            context.clock,
            NEVER if self._writer.is_transactional else standstill_ns,
        )
        self.reporter = Reporter(context.feed, settings, context.cluster.decoder, context.clock, self.life)

    @property
    def has_stopped(self) -> bool:
        """Whether it will write nothing more. Any thread may ask."""
        return self.life.state is State.STOPPED and self._writer.closed.done()

    def stop(self, *, gracefully: bool) -> None:
        self.life.stop(gracefully=gracefully)
        self.due_ns = self.life.due_ns

    def clock_was_set_back(self) -> None:
        """A channel that is starting has clients that cannot be woken. It holds nothing yet, so it starts again."""
        if self.life.state in (State.FENCING, State.RELOADING):
            self.life.fail(BridgeError("the clock was set back while the channel was starting"))
        self._writer.clock_was_set_back()

    def keep_joined(self, network: Network) -> None:
        if self._receiver:
            self._receiver.keep_joined(network)

    def turn(self, ready: set[int]) -> int:
        """`ready` are the sockets that can be served. Returns how many bytes came from the lines."""
        life, batch, drained = self.life, b"", True
        self._context.clock.read()
        try:
            if life.is_running and self._receiver and self._link:
                batch, drained = self._receiver.read()
                self._feed_sequencer(self._link, batch, drained, ready)
        except Exception as error:
            life.fail(error)
        life.advance(has_unread=not drained)
        self.due_ns = life.due_ns
        if life.is_running and (link := self._link):
            self._context.poller.watch_link(self, link.socket, link.events if link.socket else 0)
            self.due_ns = min(life.due_ns, link.sequencer.deadline_ns) if drained else 0
        return len(batch)

    def _feed_sequencer(self, link: ServerLink, batch: bytes, drained: bool, ready: set[int]) -> None:
        sequencer, now_ns = link.sequencer, self._context.clock.now_ns
        if batch:
            sequencer.receive(batch, now_ns)
            if self.reporter.wants_line_lag:
                self.reporter.sample_line_lag()
        if link.socket and link.socket.fileno() in ready:
            link.serve(now_ns)
        if drained and now_ns >= sequencer.deadline_ns:  # Otherwise a hole's other copy may only be unread.
            sequencer.tick(now_ns)
        if link.socket or sequencer.request:
            link.follow(now_ns)
            self.reporter.note_recovery()

    def _prepare(self) -> None:
        """On the writer's thread, since both steps can block."""
        self._resolver.look_up()
        self._context.ownership.confirm(self._settings.channel)

    # What `life` tells its driver.

    def fenced(self) -> None:
        """The kernel keeps what arrives during the reload."""
        self._receiver = Receiver(self._feed_settings, self._settings, self._context.clock, self.reporter.log)

    def reloaded(self, state: ChannelState) -> Pipeline:
        assert self._receiver is not None
        sequencer = live_sequencer(state, self._feed_settings, self._settings, self._context.clock)
        pipeline = Pipeline(sequencer, state, self.reporter.observe, self._context.clock)
        self._link = ServerLink(sequencer, self._settings.retransmission, self._resolver)
        self.reporter.attach(pipeline, self._receiver)
        return pipeline

    def started(self) -> None:
        assert self._receiver is not None
        self.reporter.started()
        for sock in self._receiver.sockets.values():
            self._context.poller.watch(self, sock, select.EPOLLIN)

    def sealed(self) -> None:
        self.reporter.sealed()

    def committed(self) -> None:
        self.reporter.committed()

    def dropped(self) -> None:
        self._context.poller.forget(self)
        if self._link:
            self.reporter.detach()
            self._link.close()
        if self._receiver:
            self._receiver.close()
        self._receiver = self._link = None

    def failed(self, error: Exception, timed_out: bool) -> None:
        self.reporter.failed(error, timed_out)
