"""The recorder's loop for the channels whose checkpoints have stopped. `bridge.journal.mending` has the rules."""

import logging
import time

from bridge.channel.clock import Clock
from bridge.channel.pipeline import servers_of
from bridge.config import ChannelSettings, Config
from bridge.errors import BridgeError
from bridge.feeds import FEEDS
from bridge.journal import mending
from bridge.journal.memory import Memory
from bridge.journal.segments import ChannelKey
from bridge.live.intake import Intake
from bridge.live.journal_access import JournalAccess
from bridge.live.membership import Network
from bridge.live.poller import Poller
from bridge.records.checkpoint import Checkpoint
from bridge.sequencing.sequencer import Sequencer
from bridge.sequencing.steps import MILLISECOND, NEVER, SECOND, Missing

log = logging.getLogger("bridge.journal")

_TURN_S = 0.005  # Nobody waits for these messages, so datagrams gather between turns.
_CHECK_NS = 200 * MILLISECOND


class _Mender:
    def __init__(self, menders: "Menders", feed: str, channel: ChannelSettings) -> None:
        self.key, self.due_ns = (feed, channel.channel), NEVER
        self.duty = mending.Duty(self.key, menders.memory, menders.clock.now_ns)
        self._menders, self._settings, self._channel = menders, menders.config.feeds[feed], channel
        self.intake = Intake(self, feed, self._settings, channel, menders.poller, menders.clock, menders.journal)
        self._log = logging.LoggerAdapter(log, {"feed": feed, "channel": channel.channel})
        self._sequencer: Sequencer | None = None
        self._recovery_error = ""

    @property
    def is_mending(self) -> bool:
        return self._sequencer is not None

    def check(self) -> None:
        is_wanted = self.duty.check(self._menders.clock.now_ns) and bool(self._channel.retransmission)
        if is_wanted and not self.is_mending:
            self._start()
        elif self.is_mending and not is_wanted:
            self._log.info("the channel has caught up in Kafka, so its owner fills its holes again")
            self._stop()

    def turn(self, ready: set[int]) -> None:
        if not (sequencer := self._sequencer):
            return
        self.intake.turn(ready)
        for step in iter(sequencer.take, None):
            mending.advance(self._position, step, self._menders.clock.offset_ns)
            if isinstance(step, Missing) and step.kind == "GAP_LOST":
                self._log.warning("the journal lacks %d to %s: %s", step.first, step.last or "the end", step.cause)
        self.duty.note_position(self._position)
        if sequencer.recovery and sequencer.recovery.error not in ("", self._recovery_error):
            self._recovery_error = sequencer.recovery.error
            self._log.warning("cannot fetch a hole for the journal: %s", self._recovery_error)
        self.due_ns = self.intake.prepare_to_wait()

    def fail(self, error: Exception) -> None:
        self._log.error("cannot mend the journal: %s", error, exc_info=not isinstance(error, BridgeError))
        self._stop()
        self.duty.hold_off(self._menders.clock.now_ns + mending.STALE_AFTER_NS)

    def _start(self) -> None:
        self._log.info("the channel's checkpoints have paused, so holes in both lines are fetched for the journal")
        self._position = self.duty.position
        servers = servers_of(FEEDS[self.key[0]], self._settings, self._channel)
        self.intake.resolver.look_up_later()
        self.intake.listen(self._log)
        self._sequencer = self.intake.attach(self._position, {}, servers and mending.without_refreshes(servers))
        self.intake.watch()
        self.due_ns = 0

    def _stop(self) -> None:
        self.intake.close()
        self._sequencer, self.due_ns = None, NEVER


class Menders:
    """`run` has a thread of its own. The other methods are for any thread."""

    def __init__(self, config: Config, journal: JournalAccess, memory: Memory) -> None:
        self.config, self.journal, self.memory = config, journal, memory
        self.clock, self.poller = Clock(time.monotonic_ns, time.time_ns), Poller[_Mender]()
        recorded = ((name, one) for name, feed in config.feeds.items() for one in feed.channels if one.is_multicast)
        self._menders = {mender.key: mender for mender in (_Mender(self, *one) for one in recorded)}

    @property
    def count(self) -> int:
        return sum(mender.is_mending for mender in self._menders.values())

    def hold_off(self, duration_ns: int) -> None:
        """Kafka answers, and the channels are about to start."""
        for mender in self._menders.values():
            if not mender.is_mending:
                mender.duty.hold_off(self.clock.now_ns + duration_ns)

    def note_checkpoint(self, key: ChannelKey, checkpoint: Checkpoint, *, is_new: bool) -> None:
        if mender := self._menders.get(key):
            mender.duty.note_checkpoint(checkpoint, self.clock.now_ns, is_new=is_new)

    def run(self) -> None:
        menders, check_ns, join_ns = self._menders.values(), 0, 0
        while True:
            due_ns = min([check_ns, *(mender.due_ns for mender in menders)])
            if (wait_s := (due_ns - self.clock.read()) / 1e9) > 0 and self.count:
                self.poller.rest(min(wait_s, _TURN_S))
            active, ready = self.poller.wait(max(0, (due_ns - self.clock.read()) / 1e9))
            now_ns = self.clock.read()
            network, is_check_due = Network() if now_ns >= join_ns else None, now_ns >= check_ns
            check_ns, join_ns = (
                now_ns + _CHECK_NS if is_check_due else check_ns,
                now_ns + SECOND if network else join_ns,
            )
            for mender in menders:
                try:
                    if is_check_due:
                        mender.check()
                    if network:
                        mender.intake.keep_joined(network)
                    if mender in active or mender.due_ns <= now_ns:
                        self.clock.read()
                        mender.turn(ready)
                except Exception as error:
                    mender.fail(error)
