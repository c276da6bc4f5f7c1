"""A channel's sequencer joined to its translator: the part that `run`, `ingest`, `decode` and simulation share."""

from collections.abc import Callable

from bridge.config import ChannelSettings, FeedSettings
from bridge.feeds import Feed
from bridge.feeds.calendar import eastern_date
from bridge.records.checkpoint import Checkpoint
from bridge.records.state import ChannelState, OutgoingRecord
from bridge.records.translator import Translator
from bridge.sequencing.sequencer import Sequencer
from bridge.sequencing.steps import (
    MILLISECOND,
    SILENCE_NS,
    Ended,
    Filled,
    Missing,
    Refreshed,
    Resumption,
    Servers,
    Started,
    Step,
)
from bridge.wire import sesm
from bridge.wire.batch import GAP_FILL, Entry, Run, entries

_CAPTURE_BUFFER_BYTES = 1 << 30  # A capture cannot be asked again, so only the wait limits what is held.
_TOMBSTONES_A_STEP = 5000


def capture_sequencer(settings: FeedSettings) -> Sequencer:
    return Sequencer(eastern_date, settings.gap_wait_ms * MILLISECOND, _CAPTURE_BUFFER_BYTES)


def live_sequencer(feed: Feed, settings: FeedSettings, channel: ChannelSettings, checkpoint: Checkpoint) -> Sequencer:
    servers = resumption = None
    if channel.retransmission and (login := settings.login):
        dialect = sesm.DIALECTS[feed.recovery]
        servers = Servers(
            names=tuple(map(str, channel.retransmission)),
            dialect=dialect,
            login=sesm.login(dialect, login.username, login.computer_id, login.application_protocol),
            refresh_kinds=tuple(feed.refresh_kinds),
            recovery_timeout_ns=settings.recovery_timeout_ms * MILLISECOND,
            stall_timeout_ns=settings.stall_timeout_ms * MILLISECOND,
            refresh_on_late_join=settings.late_join == "refresh",
        )
    if checkpoint.session:
        anchor = Entry(checkpoint.anchor_sequence, checkpoint.anchor_time_ns, GAP_FILL, checkpoint.anchor_message)
        resumption = Resumption(
            mach_session=checkpoint.mach_session,
            sequence=checkpoint.sequence,
            heard_time_ns=max(checkpoint.anchor_time_ns, checkpoint.session_time_ns),
            anchor=anchor if checkpoint.anchor_sequence else None,
            ended=checkpoint.ended,
            refresh_due=checkpoint.refresh_due,
        )
    return Sequencer(eastern_date, settings.gap_wait_ms * MILLISECOND, settings.buffer_bytes, servers, resumption)


class Pipeline:
    """Records come out of `translate`. Between two calls of it, `seal` ends a transaction."""

    def __init__(
        self, sequencer: Sequencer, state: ChannelState, observe: Callable[[Step], None] = lambda step: None
    ) -> None:
        self.sequencer = sequencer
        self.state = state
        self.checkpoint = state.checkpoint
        self.translator = Translator(state, entries)
        self.take: Callable[[], Step | None] = sequencer.take
        self.uncommitted = 0  # Records since the last seal.
        self.moved = False  # Whether there has been a step since.
        self._observe = observe

    @property
    def has_work(self) -> bool:
        return self.sequencer.has_steps or self.checkpoint.clearing

    @property
    def transaction_size(self) -> int:
        """The records that a seal now would commit."""
        return self.uncommitted + self.translator.changed

    def translate(self, limit: int) -> list[OutgoingRecord]:
        """The records of the waiting steps. It stops at the first step that brings them to `limit`."""
        translator, records = self.translator, self.state.records
        while len(records) < limit:
            if self.checkpoint.clearing:
                translator.clear(min(limit - len(records), _TOMBSTONES_A_STEP))
            elif step := self.take():
                self._apply(step)
                self._observe(step)
                if isinstance(step, sesm.RefreshAnswers):  # It has no records yet, and may have many.
                    limit = 0
            else:
                break
            self.moved = True
        self.uncommitted += len(records)
        return translator.take_records()

    def seal(self, now_ns: int, owner: str) -> tuple[list[OutgoingRecord], OutgoingRecord]:
        """The changed last values, and the checkpoint that covers them and all that was translated."""
        checkpoint, sequencer = self.checkpoint, self.sequencer
        a, b = sequencer.lines
        checkpoint.time_ns, checkpoint.owner, checkpoint.open_gaps = now_ns, owner, sequencer.open_gaps
        checkpoint.line_a_time_ns, checkpoint.line_b_time_ns = (
            a.heard_ns or checkpoint.line_a_time_ns,
            b.heard_ns or checkpoint.line_b_time_ns,
        )
        if sequencer.is_recovering or checkpoint.clearing:
            checkpoint.state = "RECOVERING"
        else:
            checkpoint.state = "SILENT" if now_ns - max(a.heard_ns, b.heard_ns) > SILENCE_NS else "LIVE"
        self.uncommitted, self.moved = 0, False
        self.translator.write_last_values()
        return self.translator.take_records(), self.translator.checkpoint_record()

    def _apply(self, step: Step) -> None:
        translator = self.translator
        match step:
            case Run():
                was_in_test = self.checkpoint.test_sequence
                translator.translate(step.data)
                if was_in_test and not self.checkpoint.test_sequence and self.checkpoint.refresh_due:
                    self.sequencer.refresh_again()
                last = step.last_entry
                translator.advance(last.sequence, last.time_ns, last.message)
            case sesm.RefreshAnswers():
                translator.translate(step.entries)
            case Started():
                translator.start_session(step.mach_session, step.time_ns)
            case Ended():
                translator.end_session(step.time_ns)
            case Missing():
                translator.declare_missing(step.kind, step.time_ns, step.cause, step.first, step.last)
                self.checkpoint.refresh_due |= step.refresh_follows
            case Filled():
                translator.event("GAP_FILLED", step.time_ns, "", step.first, step.last)
            case Refreshed():
                # A test's values may have hidden production's.
                self.checkpoint.refresh_due = bool(self.checkpoint.test_sequence)
                translator.event("REFRESHED", step.time_ns, "")
