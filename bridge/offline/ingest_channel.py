"""One channel of `ingest`.

A capture cannot be asked again, as the exchange can. So each step is kept until it is committed, and after a
transaction that timed out, the steps are translated again into smaller ones. Any other failure ends the command.
"""

from collections import Counter, deque
from collections.abc import Callable

from bridge.channel.clock import Clock
from bridge.channel.driver import Driver, Writer
from bridge.channel.life import ChannelLife, State
from bridge.channel.pacing import CommitPolicy
from bridge.channel.pipeline import Pipeline, capture_sequencer
from bridge.config import KafkaSettings
from bridge.errors import BridgeError
from bridge.kafka.publisher import PublishError
from bridge.offline.catch_up import CatchUp
from bridge.offline.playback import CapturedChannel, Totals, take_oddities
from bridge.records.state import ChannelState
from bridge.sequencing.steps import MILLISECOND, Step

_MOST_TIMEOUTS = 20  # In a row. That is enough to halve the default size limit down to one record.


class IngestChannel(Driver):
    catch_up: CatchUp
    _pipeline: Pipeline  # Of the last attempt that got as far as the reload.

    def __init__(
        self,
        captured: CapturedChannel,
        writer: Writer,
        kafka: KafkaSettings,
        clock: Clock,
        totals: Totals,
        warn: Callable[[str], None],
    ) -> None:
        self.sequencer, self._captured = capture_sequencer(captured.settings), captured
        self.life = ChannelLife(self, writer, CommitPolicy(kafka, load=None), clock)
        self.error: Exception | None = None  # Why it gave up.
        self._gap_wait_ns, self._totals, self._warn = captured.settings.gap_wait_ms * MILLISECOND, totals, warn
        self._to_redo: deque[Step] = deque()
        self._open: list[Step] = []  # Translated since the last seal.
        self._sealed: list[Step] = []
        self._sealed_oddities: Counter[str] = Counter()
        # A checkpoint's time tells it from every other. These are the last that was sealed, and the last that landed.
        self._sealed_ns: int | None = None
        self._committed_ns: int | None = None

    def can_take_more(self) -> bool:
        """Whether the channel is running, and has translated all that it was given."""
        return self.life.is_running and not self._pipeline.has_work

    def is_committed(self) -> bool:
        return self.can_take_more() and self.life.state is State.GATHERING and not self._pipeline.has_news

    def reloaded(self, state: ChannelState) -> Pipeline:
        checkpoint = state.checkpoint
        if self._committed_ns is None:
            self.catch_up = CatchUp(
                self.sequencer.take, lambda: self.sequencer.is_finished, checkpoint, self._gap_wait_ns
            )
            self._committed_ns = checkpoint.time_ns
        else:
            if checkpoint.time_ns == self._sealed_ns:  # The last commit landed, even if it seemed to fail.
                self.committed()
            if checkpoint.time_ns != self._committed_ns:
                raise BridgeError(f"{checkpoint.owner} has written to channel {checkpoint.channel} meanwhile")
            untranslated = [self._pipeline.next_step] if self._pipeline.next_step else []
            self._to_redo.extendleft(reversed(self._sealed + self._open + untranslated))
            self._sealed, self._open = [], []
        self._pipeline = Pipeline(self.sequencer, state, lambda step: self._open.append(step))
        self._pipeline.take = lambda: self._to_redo.popleft() if self._to_redo else self.catch_up.take()
        return self._pipeline

    def sealed(self) -> None:
        self._sealed, self._open, self._sealed_ns = self._open, [], self._pipeline.checkpoint.time_ns
        self._sealed_oddities = take_oddities(self._pipeline.state)

    def committed(self) -> None:
        for step in self._sealed:
            self._totals.observe(self._captured, step)
        self._totals.counts.update(self._sealed_oddities)
        self._sealed, self._sealed_oddities, self._committed_ns = [], Counter(), self._sealed_ns

    def failed(self, error: Exception, timed_out: bool) -> None:
        if timed_out and self.life.failures < _MOST_TIMEOUTS:
            self._warn(f"{error}; {self.life.policy.describe_shrinking()}")
            return
        can_resume = isinstance(error, PublishError)
        self.error = BridgeError(f"{error}; run the same command again to resume") if can_resume else error
        self.life.stop(gracefully=False)
