"""For `ingest`: which of a capture's steps Kafka has already.

The capture is sequenced from its start, as `decode` would. Receive times then place each of its sessions before
the checkpoint's, as the checkpoint's, or after it. A session that begins just after the checkpoint, below its sequence,
may be a lagging line's past or a restart. Its steps are held until the checkpoint's last message tells which.
"""

from collections import deque
from collections.abc import Callable
from copy import copy
from dataclasses import replace

from bridge.errors import InputError
from bridge.feeds.calendar import eastern_date
from bridge.records.checkpoint import Checkpoint
from bridge.sequencing.steps import LONGEST_LAG_NS, SECOND, SILENCE_NS, Ended, Missing, Started, Step
from bridge.wire.batch import Run


class CatchUp:
    def __init__(
        self, take: Callable[[], Step | None], has_ended: Callable[[], bool], checkpoint: Checkpoint, gap_wait_ns: int
    ) -> None:
        self.skipped = 0
        self._take, self.checkpoint, self._gap_wait_ns = take, copy(checkpoint), gap_wait_ns
        self._last_ns = max(checkpoint.anchor_time_ns, checkpoint.session_time_ns)
        self._sequence = checkpoint.sequence
        self._has_ended = has_ended
        self._out: deque[Step] = deque()
        self._held: list[Step] = []  # From a `Started` on.
        self._session: Started | None = None
        self._in_its_session = False
        self._past = not checkpoint.session
        self._latest_ns = 0

    @property
    def is_all_earlier(self) -> bool:
        """At the capture's end: whether the channel holds only later data."""
        return not (self._past or self._in_its_session) and 0 < self._latest_ns < self.checkpoint.origin_time_ns

    def take(self) -> Step | None:
        while not self._out:
            step = self._take()
            if self._held and (step or self._has_ended()):
                self._hold(step)
            elif step is None or self._past:
                return step
            elif isinstance(step, Started) and self._may_lag(step):
                self._held = [step]
            else:
                self._place(step)
        return self._out.popleft()

    def _may_lag(self, session: Started) -> bool:
        checkpoint = self.checkpoint
        is_just_after = 0 < session.time_ns - self._last_ns <= LONGEST_LAG_NS and not self._in_its_session
        return is_just_after and session.mach_session == checkpoint.mach_session and checkpoint.anchor_sequence > 0

    def _hold(self, step: Step | None) -> None:
        anchor, is_same = self.checkpoint.anchor_sequence, isinstance(step, Run) and self._has_anchor(step) is True
        self._held += [step] if step else []
        if isinstance(step, Run) and step.last < anchor and step.last_entry.time_ns - self._last_ns <= LONGEST_LAG_NS:
            return
        if isinstance(step, Missing) and step.last and step.last < anchor:
            return
        (session, *steps), self._held = self._held, []
        self._place(session)
        self._in_its_session = is_same
        for held in steps:
            if self._past:
                self._out.append(held)
            else:
                self._place(held)

    def _place(self, step: Step) -> None:
        if isinstance(step, Started):
            if self._in_its_session:
                self._past = True
                self._out.append(step)
            self._session = step
            return
        session = self._session
        assert session is not None
        self._latest_ns = max(self._latest_ns, step.last_entry.time_ns if isinstance(step, Run) else session.time_ns)
        self._in_its_session = self._in_its_session or self._is_its_session(session, step)
        if self._in_its_session:
            self._pass_what_is_new(step)
        elif session.time_ns > self._last_ns:
            self._past = True
            if not self.checkpoint.ended:
                cause = "no capture has the session's end"
                self._out.append(Missing("GAP_LOST", self._sequence + 1, None, session.time_ns, cause))
            self._out += (replace(session, away_until_ns=session.time_ns), step)
        elif isinstance(step, Run):
            self.skipped += step.last - step.first + 1

    def _is_its_session(self, session: Started, step: Step) -> bool:
        checkpoint = self.checkpoint
        if session.mach_session != checkpoint.mach_session:
            return False
        if session.time_ns > self._last_ns:  # The next file of a rotation, if it joins where the session could be.
            is_same_day = eastern_date(session.time_ns) == eastern_date(self._last_ns)
            if not checkpoint.sequence:  # Nothing of it is out, so nothing can be spliced or doubled.
                return is_same_day and not checkpoint.ended
            if not (isinstance(step, Missing) and step.kind == "HISTORY_SKIPPED" and step.last):
                return False
            if session.time_ns - self._last_ns <= SILENCE_NS and not checkpoint.ended:
                return step.last >= checkpoint.sequence // 2  # The lagging line may repeat a little.
            return is_same_day and step.last >= checkpoint.sequence
        if session.time_ns >= checkpoint.session_time_ns:
            return True
        if not isinstance(step, Run):
            return False
        time_ns = step.last_entry.time_ns  # It began earlier: it is the same if it was still going on.
        is_about_then = time_ns >= checkpoint.session_time_ns - SECOND
        return time_ns > checkpoint.session_time_ns + self._gap_wait_ns or (
            is_about_then and self._has_anchor(step) is True
        )

    def _has_anchor(self, run: Run) -> bool | None:
        sequence = self.checkpoint.anchor_sequence
        if not run.first <= sequence <= run.last:
            return None
        return run.cut(sequence, sequence).first_entry.message == self.checkpoint.anchor_message

    def _pass_what_is_new(self, step: Step) -> None:
        match step:
            case Run():
                if self._has_anchor(step) is False:
                    raise InputError(
                        f"channel {self.checkpoint.channel}: message {self.checkpoint.anchor_sequence} of the "
                        "capture is not the one that Kafka holds from the same time: ingest it under another "
                        "topics.prefix"
                    )
                self.skipped += max(0, min(step.last, self._sequence) - step.first + 1)
                if step.last > self._sequence:
                    self._lose_up_to(step.first - 1, step.first_entry.time_ns, "no capture has it")
                    self._out.append(step if step.first > self._sequence else step.cut(self._sequence + 1, step.last))
                    self._sequence = step.last
            case Missing(last=int(last)):
                cause = step.cause if step.kind == "GAP_LOST" else "it falls between two captures"
                self._lose_up_to(last, step.time_ns, cause)
            case Missing() | Ended() if not self.checkpoint.ended:
                self._out.append(step)

    def _lose_up_to(self, last: int, time_ns: int, cause: str) -> None:
        if last > self._sequence:
            self._out.append(Missing("GAP_LOST", self._sequence + 1, last, time_ns, cause))
            self._sequence = last
