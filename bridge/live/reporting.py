"""A running channel's status and log lines, gathered for each step and commit, never for each message."""

import logging
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from typing import Any

from bridge.channel.clock import Clock
from bridge.channel.hours import is_in_hours
from bridge.channel.life import BEHIND_AFTER_NS, ChannelLife, State
from bridge.channel.pipeline import Pipeline
from bridge.config import ChannelSettings
from bridge.errors import BridgeError
from bridge.kafka.ownership import NotConfirmedError
from bridge.live.multicast import Receiver, granted_bytes
from bridge.monitor.overview import ROUTINE_S, STOPPED_CAUSE, source_title
from bridge.monitor.recognition import WINDOW, FeedRecogniser
from bridge.monitor.status import ChannelStatus, LineStatus, RecoveryCause
from bridge.monitor.trend import Totals
from bridge.records.framing import Decoder
from bridge.sequencing.steps import Ended, Filled, Missing, Refreshed, Started, Step
from bridge.wire.batch import GAP_FILL, Run, entries

log = logging.getLogger("bridge.channel")

_QUIET_REFUSALS = 4  # The group often refuses to confirm a channel while it rebalances.
_FAR_CLOCK_S = 3  # A System Time names a whole second, and a line may lag, so less than this proves nothing.
_SYSTEM_TIME_FIELDS = 7
_SAMPLES_A_REPORT = 32  # Messages shown to the recogniser. A quiet channel saves them up, to a whole window.


@dataclass
class _CommitFacts:
    """What is reported of a transaction once it is committed."""

    messages: int = 0
    first_received_ns: int = 0  # Of its first message from a line.
    sealed_ns: int = 0
    position: tuple[str, int, int] = ("", 0, 0)


class Reporter:
    """It keeps steady times, and makes wall times of them for each report. So setting the clock changes no age."""

    def __init__(self, feed: str, settings: ChannelSettings, decoder: Decoder, clock: Clock, life: ChannelLife) -> None:
        groups = {"A": settings.a, "B": settings.b}
        lines = {name: LineStatus(str(group)) for name, group in groups.items() if group}
        self.log = logging.LoggerAdapter(log, {"feed": feed, "channel": settings.channel})
        self.wants_line_lag = True  # It is sampled once a commit.
        self._status = ChannelStatus(feed, settings.channel, lines)
        self._status.servers = ("primary", "backup")[: len(settings.retransmission)]
        self._decoder, self._clock, self._life = decoder, clock, life
        self._owned_ns, self._committed_ns = clock.now_ns, 0
        self._heard_ns: dict[str, int] = {}  # By line.
        self._was_behind = False
        self._cause_since_ns = 0  # When a report first had the present cause of recovery.
        self._recogniser, self._samples_left = FeedRecogniser(feed), WINDOW

    def attach(self, pipeline: Pipeline, receiver: Receiver) -> None:
        self._pipeline, self._receiver = pipeline, receiver
        self._counted: Counter[tuple[int, str]] = Counter()  # How much of the pipeline's counters is in the status.
        self._open = _CommitFacts()
        self._lead: tuple[int, int, int] | None = None  # A line, a sequence that it showed first, and when.

    def detach(self) -> None:
        self._read_pipeline()
        self._status.is_catching_up = False
        self._status.recovery_cause, self._status.recovering_s = None, 0.0
        self._status.set_aside, self._status.is_stopped = {}, False  # The next attempt judges the sources afresh.
        del self._pipeline, self._receiver

    def started(self) -> None:
        status = self._status
        status.state, status.error = "SILENT", ""
        for line, sock in self._receiver.sockets.items():
            status.lines["AB"[line]].receive_buffer_bytes = granted_bytes(sock)
        trading_date, session, sequence = self._sealed.position
        if session:
            self.log.info("running from %s session %d, sequence %d", trading_date, session, sequence)
        else:
            self.log.info("running, with nothing published before")

    def failed(self, error: Exception, timed_out: bool) -> None:
        if self._life.state is State.STOPPED:
            self.log.warning("the last commit failed, and the next owner will redo it: %s", str(error))
        elif isinstance(error, NotConfirmedError) and self._life.failures <= _QUIET_REFUSALS:
            self.log.debug("waiting: %s", str(error))
        else:
            cause = f"{error}; {self._life.policy.describe_shrinking()}" if timed_out else str(error)
            self.log.error("starting again from Kafka: %s", cause, exc_info=not isinstance(error, BridgeError))
            self._status.state, self._status.error = "FAILED", cause
            self._status.commit_failures += 1

    def observe(self, step: Step) -> None:
        """Called once the step is translated."""
        status = self._status
        match step:
            case Run():
                self._observe_run(step)
                return
            case Filled():
                status.gaps_filled += 1
                status.recovery.observe(step.waited_ns / 1e9)
                self.log.debug("filled %d to %d", step.first, step.last)
            case Missing(kind="HISTORY_SKIPPED"):
                status.messages_skipped += step.last or 0
                self.log.warning("joined late, and skipped %d to %s: %s", step.first, step.last, step.cause)
            case Missing():
                status.gaps_lost += 1
                status.messages_lost += step.last - step.first + 1 if step.last else 0
                self.log.error("lost %d to %s: %s", step.first, step.last or "the session's end", step.cause)
            case Refreshed():
                status.refreshes += 1
                self.log.info("refreshed the last values")
            case Started() | Ended():
                self.log.info("session %d %s", self._pipeline.checkpoint.session, type(step).__name__.lower())
            case _:
                return
        status.events.append(self._last_record())

    def _observe_run(self, run: Run) -> None:
        count = run.last - run.first + 1
        self._open.messages += count
        if self._samples_left:
            for entry in islice(entries(run.data), self._samples_left):
                self._recogniser.observe(entry.message)
            self._samples_left = max(0, self._samples_left - count)
        if run.source == GAP_FILL:
            self._status.messages_filled += count
        elif not self._open.first_received_ns:
            self._open.first_received_ns = run.first_entry.time_ns
            if (record := self._last_record())["event_time_ns"] is not None:
                self._compare_clocks((record["receive_time_ns"] - record["event_time_ns"]) / 1e9, len(record))

    def _compare_clocks(self, ahead_s: float, fields: int) -> None:
        status = self._status
        if fields > _SYSTEM_TIME_FIELDS:  # A System Time has only whole seconds, which is too coarse for a latency.
            status.exchange_to_receive.observe(max(0, ahead_s))
        if abs(ahead_s) > _FAR_CLOCK_S >= abs(status.clock_ahead_s or 0):
            text = "this machine's clock is %.0f s %s the exchange's System Time, so stamps and dates may be wrong"
            self.log.warning(text, abs(ahead_s), "ahead of" if ahead_s > 0 else "behind")
        status.clock_ahead_s = ahead_s

    def _last_record(self) -> dict[str, Any]:
        return self._decoder.decode(self._pipeline.state.records[-1][1] or b"")

    def sample_line_lag(self) -> None:
        """After a batch. The two times are those of the lines' last datagrams, so it is as fine as a batch."""
        sequencer = self._pipeline.sequencer
        if (highs := sequencer.high_marks()) is None:
            self._lead = None
            return
        leader = int(highs[1] > highs[0])
        if self._lead is None:
            self._lead = leader, highs[leader], sequencer.lines[leader].steady_ns
        line, sequence, time_ns = self._lead
        if highs[1 - line] >= sequence:
            lag_s = (sequencer.lines[1 - line].steady_ns - time_ns) / 1e9
            if abs(lag_s) < 0.9:  # A longer lag compares one line's heartbeat with the other's of a second earlier.
                self._status.b_lag_s = -lag_s if line else lag_s
                self.wants_line_lag = False
            self._lead = None

    def sealed(self) -> None:
        day, session, sequence = self._pipeline.checkpoint.position
        self._sealed, self._open, self.wants_line_lag = self._open, _CommitFacts(), True
        self._sealed.sealed_ns, self._sealed.position = self._clock.now_ns, (day.isoformat(), session, sequence)
        if self._life.is_running:
            self._note_sources()  # A source may be set aside and believed again between two reports.

    def committed(self) -> None:
        status, facts, now_ns = self._status, self._sealed, self._clock.now_ns
        status.trading_date, status.session, status.sequence = facts.position
        status.messages += facts.messages
        status.commits += 1
        self._committed_ns = now_ns
        status.commit.observe((now_ns - facts.sealed_ns) / 1e9)
        if facts.first_received_ns:
            status.receive_to_commit.observe((now_ns - facts.first_received_ns) / 1e9)

    def note_catching_up(self, is_catching_up: bool) -> None:
        self._status.is_catching_up = is_catching_up

    def note_recovery(self) -> None:
        recovery = self._pipeline.sequencer.recovery
        if recovery and recovery.error != self._status.recovery_error:
            self._status.recovery_error = recovery.error
            self._status.is_login_refused = recovery.is_login_refused
            if recovery.error:
                self.log.warning("retransmission failed: %s", recovery.error)

    def report(self) -> ChannelStatus:
        status, life, offset_ns = self._status, self._life, self._clock.offset_ns
        status.behind_s, status.transaction_limit = life.behind_ns / 1e9, life.policy.size_limit
        status.commit_spacing_s = life.policy.commit_spacing_ns / 1e9
        if life.is_running:
            self._read_pipeline()
            self._note_behind(life.behind_ns > BEHIND_AFTER_NS)
            self._note_state()
            self._note_sources()
            self._note_feed()
        status.owned_since_ns = self._owned_ns + offset_ns
        status.last_commit_time_ns = self._committed_ns + offset_ns if self._committed_ns else None
        for name, heard_ns in self._heard_ns.items():
            status.lines[name].last_time_ns = heard_ns + offset_ns
        latency = status.receive_to_commit
        status.trend.observe(Totals(self._clock.now_ns, status.messages, latency.sum_s, sum(latency.counts)))
        return status

    def _note_state(self) -> None:
        """It is not the last checkpoint's: holes come and go between two, and a commit that is stuck writes none."""
        status, now_ns, state = self._status, self._clock.now_ns, self._pipeline.state_at(self._clock.wall_ns)
        gap_s = self._pipeline.sequencer.oldest_gap_ns(now_ns) / 1e9
        is_recovering = state == "RECOVERING" or status.open_gaps or self._was_behind
        cause = self._recovery_cause(gap_s) if is_recovering else None
        # Two reports that each meet a hole need not have met the same one, so only the hole's own age counts.
        if cause != status.recovery_cause or cause in (None, "GAP", "FILLED"):
            self._cause_since_ns = now_ns
        status.state, status.recovery_cause = "RECOVERING" if cause else state, cause
        behind_s = status.behind_s if self._was_behind and cause != "GAP" else 0.0
        status.recovering_s = max(gap_s, behind_s, (now_ns - self._cause_since_ns) / 1e9)

    def _recovery_cause(self, gap_s: float) -> RecoveryCause:
        status, sequencer = self._status, self._pipeline.sequencer
        if status.is_catching_up:
            return "JOURNAL"
        if sequencer.is_refreshing:
            return "REFRESH"
        if status.open_gaps and (gap_s >= ROUTINE_S or not self._was_behind):
            return "GAP"
        if self._pipeline.checkpoint.clearing:
            return "CLEARING"
        if self._was_behind:
            return "BEHIND"
        return "UNCONFIRMED" if sequencer.is_unconfirmed else "FILLED"

    def _note_behind(self, is_behind: bool) -> None:
        if is_behind and not self._was_behind:
            cause = "Kafka or the link to it is slow or throttled, or the worker is short of CPU"
            cause = "a gap is open" if self._status.open_gaps else cause
            self.log.warning(
                "falling behind: %s", "the journal is being played" if self._status.is_catching_up else cause
            )
        elif self._was_behind and not is_behind:
            self.log.info("caught up")
        self._was_behind = is_behind

    def _note_sources(self) -> None:
        status, sequencer = self._status, self._pipeline.sequencer
        set_aside, is_stopped = sequencer.set_aside, sequencer.is_stopped
        for source in sorted(set_aside.keys() - status.set_aside.keys()):
            self.log.error("%s is set aside: %s", source_title(source), set_aside[source])
        for source in sorted(status.set_aside.keys() - set_aside.keys()):
            self.log.info("%s is believed again", source_title(source))
        if is_stopped and not status.is_stopped:
            self.log.error("stopped: %s; `miax-bridge doctor` compares them", STOPPED_CAUSE)
        elif status.is_stopped and not is_stopped:
            self.log.info("no longer stopped")
        status.set_aside, status.is_stopped = set_aside, is_stopped

    def _note_feed(self) -> None:
        status, recogniser = self._status, self._recogniser
        recogniser.system_state = b"".join(self._pipeline.state.latest["system-state"].values.values())
        verdict = recogniser.verdict()
        if verdict and verdict != status.wrong_feed:
            self.log.error("wrong feed: %s: check this channel's addresses, and the feed that it is under", verdict)
        elif status.wrong_feed and not verdict:
            self.log.info("the traffic looks like %s again", status.feed)
        status.wrong_feed = verdict
        self._samples_left = min(WINDOW, self._samples_left + _SAMPLES_A_REPORT)

    def _read_pipeline(self) -> None:
        pipeline, status = self._pipeline, self._status
        sequencer, state = pipeline.sequencer, pipeline.state
        for name, shown in status.lines.items():
            line = sequencer.lines["AB".index(name)]
            if heard_ns := pipeline.lines_heard_ns[line.index]:
                self._heard_ns[name] = heard_ns
            self._count(shown, datagrams=line.datagrams, damaged=line.damaged, strays=line.strays)
            self._count(shown, wins=sequencer.wins[line.index], kernel_drops=self._receiver.kernel_drops[line.index])
        failed = sequencer.recovery.requests_failed if sequencer.recovery else 0
        self._count(status, gaps_opened=sequencer.gaps_opened, requests_failed=failed)
        for total, recent in ((status.undecoded, state.undecoded), (status.unlisted_codes, state.unlisted)):
            total.update(recent)
            recent.clear()
        status.open_gaps, status.buffered_bytes = sequencer.open_gaps, sequencer.buffered_bytes
        status.recovery_stalled_s = sequencer.stalled_ns(self._clock.now_ns) / 1e9
        status.has_session = pipeline.checkpoint.session > 0 and not pipeline.checkpoint.ended
        status.in_hours = is_in_hours(pipeline.checkpoint, state.latest["system-state"].values.values())

    def _count(self, target: object, **totals: int) -> None:
        """Add to the status what each of this attempt's counters has gained since the last call."""
        for name, total in totals.items():
            setattr(target, name, getattr(target, name) + total - self._counted[id(target), name])
            self._counted[id(target), name] = total
