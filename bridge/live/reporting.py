"""A running channel's status and log lines, gathered for each step and commit, never for each message."""

import logging
import time
from collections import Counter
from typing import Any

from bridge.channel.pipeline import Pipeline
from bridge.config import ChannelSettings
from bridge.live.multicast import Receiver, granted_bytes
from bridge.monitor.hours import is_in_hours
from bridge.monitor.status import ChannelStatus, LineStatus
from bridge.records.framing import Decoder
from bridge.sequencing.steps import Ended, Filled, Missing, Refreshed, Started, Step
from bridge.wire.batch import GAP_FILL, Run

log = logging.getLogger("bridge.channel")


class Reporter:
    def __init__(self, feed: str, settings: ChannelSettings, decoder: Decoder) -> None:
        lines = {
            name: LineStatus(str(group)) for name, group in zip("AB", (settings.a, settings.b), strict=True) if group
        }
        self.status = ChannelStatus(feed, settings.channel, lines, owned_since_ns=time.time_ns())
        self.log = logging.LoggerAdapter(log, {"feed": feed, "channel": settings.channel})
        self.wants_lag = True  # Once a commit.
        self._decoder = decoder
        self._counted: Counter[tuple[int, str]] = Counter()  # How much of the pipeline's counters is in the status.
        self._open, self._sealed = _Transaction(), _Transaction()
        self._lead: tuple[int, int, int] | None = None  # A line, a sequence it showed first, and when.

    def start(self, pipeline: Pipeline, receiver: Receiver) -> None:
        self._pipeline, self._receiver = pipeline, receiver
        self._counted.clear()
        self._open, self._lead = _Transaction(), None
        checkpoint, status = pipeline.checkpoint, self.status
        status.state, status.error = "SILENT", ""
        status.trading_date, status.session, status.sequence = (
            checkpoint.trading_date.isoformat(),
            checkpoint.session,
            checkpoint.sequence,
        )
        for line, sock in receiver.sockets.items():
            status.lines["AB"[line]].receive_buffer_bytes = granted_bytes(sock)
        self.log.info("running from %s session %d, sequence %d", *checkpoint.position)

    def stop(self) -> None:
        self.refresh(time.time_ns())
        del self._pipeline, self._receiver

    def observe(self, step: Step) -> None:
        """Called once the step is translated."""
        if isinstance(step, Run):
            self._observe_run(step)
            return
        status = self.status
        match step:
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
        transaction, count = self._open, run.last - run.first + 1
        transaction.messages += count
        if run.source == GAP_FILL:
            self.status.messages_filled += count
        elif not transaction.receive_time_ns:
            transaction.receive_time_ns = run.first_entry.time_ns
            record = self._last_record()
            if record["event_time_ns"] is not None and len(record) > 7:  # A System Time has only whole seconds.
                self.status.exchange_to_receive.observe(
                    max(0, record["receive_time_ns"] - record["event_time_ns"]) / 1e9
                )

    def _last_record(self) -> dict[str, Any]:
        return self._decoder.decode(self._pipeline.state.records[-1][1] or b"")

    def sample_lag(self) -> None:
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
            if abs(lag_s) < 0.9:  # Or it compared one line's heartbeat with the other's a second earlier.
                self.status.b_lag_s = -lag_s if line else lag_s
                self.wants_lag = False
            self._lead = None

    def sealed(self, now_ns: int) -> None:
        checkpoint = self._pipeline.checkpoint
        self._sealed, self._open, self.wants_lag = self._open, _Transaction(), True
        self._sealed.time_ns, self._sealed.position = (
            now_ns,
            (checkpoint.trading_date.isoformat(), checkpoint.session, checkpoint.sequence),
        )
        self.status.state = (
            "LIVE" if checkpoint.state == "LIVE" else "SILENT" if checkpoint.state == "SILENT" else "RECOVERING"
        )

    def committed(self, now_ns: int) -> None:
        status, transaction = self.status, self._sealed
        status.trading_date, status.session, status.sequence = transaction.position
        status.messages += transaction.messages
        status.commits += 1
        status.last_commit_time_ns = now_ns
        status.commit.observe((now_ns - transaction.time_ns) / 1e9)
        if transaction.receive_time_ns:
            status.receive_to_commit.observe((now_ns - transaction.receive_time_ns) / 1e9)

    def note_recovery(self) -> None:
        recovery = self._pipeline.sequencer.recovery
        if recovery and recovery.error != self.status.recovery_error:
            self.status.recovery_error = recovery.error
            if recovery.error:
                self.log.warning("retransmission failed: %s", recovery.error)

    def refresh(self, now_ns: int) -> None:
        pipeline, status = self._pipeline, self.status
        sequencer, state = pipeline.sequencer, pipeline.state
        for name, shown in status.lines.items():
            line = sequencer.lines["AB".index(name)]
            shown.last_time_ns = line.heard_ns or shown.last_time_ns
            self._count(shown, datagrams=line.datagrams, damaged=line.damaged, strays=line.strays)
            self._count(shown, wins=sequencer.wins[line.index], kernel_drops=self._receiver.kernel_drops[line.index])
        failed = sequencer.recovery.requests_failed if sequencer.recovery else 0
        self._count(status, gaps_opened=sequencer.gaps_opened, requests_failed=failed)
        for total, recent in ((status.undecoded, state.undecoded), (status.unlisted_codes, state.unlisted)):
            total.update(recent)
            recent.clear()
        status.open_gaps, status.buffered_bytes = sequencer.open_gaps, sequencer.buffered_bytes
        status.recovery_stalled_s = sequencer.stalled_ns(now_ns) / 1e9
        status.in_hours = is_in_hours(pipeline.checkpoint, state.latest["system-state"].values.values())

    def _count(self, target: object, **totals: int) -> None:
        for name, total in totals.items():
            setattr(target, name, getattr(target, name) + total - self._counted[id(target), name])
            self._counted[id(target), name] = total


class _Transaction:
    messages = 0
    receive_time_ns = 0  # Of its first message from a line.
    time_ns = 0
    position = ("", 0, 0)
