"""What to ask of a channel's retransmission servers, one connection at a time, and when to give up.

- A session's proof comes first, then its holes, then a refresh that is owed.
- A hole is asked for when every live line has passed it, or after the wait. Holes near each other share a request.
- A leap that no second piece bears out is asked about too: the server can be its witness.
- Recovery gives up when it has made no progress for its set time, and every server has failed. Time spent waiting
  for Kafka or for a refresh does not count.
- Live messages wait for a refresh while it works, since it brings their symbols and says if they are a test's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date

from bridge.sequencing.backoff import Backoff, doubling_ns
from bridge.sequencing.line import Line
from bridge.sequencing.outbox import Alarm, Outbox
from bridge.sequencing.pending import Hole
from bridge.sequencing.pieces import NEAR
from bridge.sequencing.request import OtherSessionError, RefusedError
from bridge.sequencing.request import Request as Request
from bridge.sequencing.session import Counts, Session
from bridge.sequencing.steps import MILLISECOND, NEVER, SECOND, SILENCE_NS, Refreshed, Servers
from bridge.wire import sesm
from bridge.wire.batch import Run

_LOGIN_TIMEOUT_NS = 3 * SECOND
_PROBE_LIFE_NS = SECOND  # From its close, for the fill that relies on it to start.
_MAX_REFRESH_BACKOFF_NS = 30 * SECOND
_BACKLOG_POLL_NS = 20 * MILLISECOND
_MERGE_DISTANCE = 1000  # Fetching this many messages again costs less than another connection.


@dataclass(frozen=True)
class Superseded:
    """A server has shown that the exchange is in another session."""

    time_ns: int
    number: int
    highest_sequence: int
    request: Request
    cause: str


@dataclass
class Refresh:
    kinds: list[str]  # Those still to fetch.
    patience: int  # Live messages wait until it has failed this often in a row.
    failures: int = 0
    not_before_ns: int = 0


@dataclass(frozen=True)
class Parts:
    """What the sequencer's parts share."""

    lines: Sequence[Line]
    outbox: Outbox
    alarm: Alarm
    counts: Counts
    has_room: Callable[[], bool]
    date_of: Callable[[int], date]
    wait_ns: int


class Recovery:
    def __init__(self, servers: Servers, parts: Parts, *, compiled: bool) -> None:
        self.servers = servers
        self.request: Request | None = None
        self.refresh: Refresh | None = None
        self.superseded: Superseded | None = None
        self.progress_ns = self.requests_failed = 0
        self.error = ""
        self._parts, self._alarm, self._compiled = parts, parts.alarm, compiled
        self._backoff = Backoff(len(servers.names))
        self._stall_timeout_ns = min(servers.stall_timeout_ns, servers.recovery_timeout_ns)
        self._held_since_ns: int | None = None  # While live messages, and so holes, wait for a refresh.
        self._reachable = True  # The last login was accepted.
        self._probe: Request | None = None  # The last request, if it was a probe that succeeded.

    # For the releaser.

    @property
    def holds_live_messages(self) -> bool:
        return self.refresh is not None and self.refresh.failures < self.refresh.patience

    def skips_history(self, session: Session) -> bool:
        return self.servers.refresh_on_late_join and session.lacks_history

    def stalled_since_ns(self, hole: Hole) -> int:
        return max(hole.opened_ns + hole.excused_ns, self.progress_ns) if self._held_since_ns is None else NEVER

    def gives_up(self, hole: Hole) -> bool:
        limit_ns = max(hole.opened_ns + hole.excused_ns, self.progress_ns) + self.servers.recovery_timeout_ns
        barred = {server for server, until_ns in enumerate(self._backoff.barred_until_ns) if until_ns > limit_ns}
        if len(barred | hole.failed_at) < len(self.servers.names):
            return False
        is_hopeless = self._backoff.available_ns > limit_ns + SILENCE_NS
        return is_hopeless or self._alarm.due(limit_ns)

    def owe_refresh(self, *, at_join: bool = False) -> None:
        """It starts again from system state, which says whether a test is on."""
        if self.request and (self.request.kind or not self.request.succeeded):
            self.request = None
        kinds = list(self.servers.refresh_kinds)
        if self.refresh and self.refresh.failures:
            self.refresh.kinds = kinds
        else:
            self.refresh = Refresh(kinds, len(self.servers.names) if at_join else int(self._reachable))

    def overrule(self, superseded: Superseded) -> None:
        """The lines have gone on in our session, so it is the server that is in the wrong one."""
        self.superseded, self.request = None, superseded.request
        self.close(superseded.cause, self._alarm.now_ns)

    def forget_session(self) -> None:
        self.request = self.superseded = self.refresh = self._probe = self._held_since_ns = None

    def step_back(self, by_ns: int) -> None:
        self.progress_ns -= by_ns
        self._backoff.step_back(by_ns)
        if self._held_since_ns is not None:
            self._held_since_ns -= by_ns
        if self.request:
            self.request.deadline_ns -= by_ns
        if self.refresh:
            self.refresh.not_before_ns -= by_ns
        self.superseded = self._probe = None

    # On each tick.

    def excuse(self, now_ns: int) -> None:
        """The time until now was the bridge's own delay."""
        self.progress_ns = now_ns
        if self.request:
            self.request.deadline_ns = max(self.request.deadline_ns, now_ns + _LOGIN_TIMEOUT_NS)

    def watch(self, session: Session) -> None:
        """Before the releaser moves: end what has timed out."""
        request, now_ns = self.request, self._alarm.now_ns
        if self._parts.outbox.is_backed_up:
            self.progress_ns = now_ns
        if request and self._parts.outbox.is_backed_up:
            request.deadline_ns = max(request.deadline_ns, now_ns + self._stall_timeout_ns)
        if request and now_ns >= request.deadline_ns:
            self.close("it stalled" if request.login else "no answer", now_ns, stalled=True)
        if (refresh := self.refresh) and not self.request:
            if refresh.failures and session.end is not None:
                self.refresh = None  # A session that is over is served no more.
            elif self._backoff.available_ns > now_ns + SILENCE_NS:
                refresh.patience = 0
        if self._held_since_ns is not None and not (self.holds_live_messages and session.proven):
            self._excuse_holes(session, now_ns - self._held_since_ns)

    def _excuse_holes(self, session: Session, held_ns: int) -> None:
        """Only by the time held: a fresh start after each loss's refresh would cost each lost hole a whole timeout."""
        self._held_since_ns = None
        for hole in session.pending.holes():
            hole.excused_ns = min(self.stalled_since_ns(hole) + held_ns, self._alarm.now_ns) - hole.opened_ns
            if not self.refresh:  # A server is working, so it is worth one more try.
                hole.failed_at = frozenset()

    def ask(self, session: Session) -> None:
        """After the releaser has moved: start what is due."""
        pending, alarm = session.pending, self._alarm
        if not (self.request or self.refresh or pending.items or session.leaps or session.proof):
            return
        if self._held_since_ns is None and self.holds_live_messages and session.proven:
            self._held_since_ns = alarm.now_ns
        if self._parts.outbox.is_backed_up:
            alarm.due(alarm.now_ns + _BACKLOG_POLL_NS)
        elif not (self.request or self.superseded or session.successor):
            self._choose(session)
        if self.request:
            alarm.due(self.request.deadline_ns)

    def _choose(self, session: Session) -> None:
        if not self._alarm.due(self._backoff.available_ns):
            return  # Before looking for what is wanted, which may walk all that is held.
        if not session.proven:
            if session.proof:
                self._start_fill(session, NEVER)
        elif not self.holds_live_messages and (last := self._wanted_up_to(session)):
            self._start_fill(session, last)
        elif self.refresh and self._alarm.due(self.refresh.not_before_ns):
            self._start(session).kind = self.refresh.kinds[0]

    def _wanted_up_to(self, session: Session) -> int:
        """The end of the first hole, or of those near it; 0 if none is due."""
        if self.skips_history(session):
            return 0
        alarm, wait_ns, pending = self._alarm, self._parts.wait_ns, session.pending
        live = [line.index for line in self._parts.lines if line.is_live(alarm.now_ns)]
        passed = min((session.high[index] for index in live), default=NEVER)
        last = 0
        for item in pending.items:
            if last and item.first > last + _MERGE_DISTANCE:
                break
            if isinstance(item, Hole):
                if passed < item.last and not alarm.due(item.opened_ns + wait_ns):
                    break
                self._parts.counts.count_gap(item)
                last = item.last
        for leap in () if pending.items else session.leaps:
            is_fresh = alarm.now_ns - leap.time_ns < self.servers.recovery_timeout_ns
            all_passed = live == [leap.line] or session.is_on_both_lines(leap)
            is_believable = is_fresh and not leap.denials and leap.first <= pending.top + NEAR
            if is_believable and (all_passed or alarm.due(leap.time_ns + wait_ns)):
                return leap.first - 1
        return last

    def _start_fill(self, session: Session, last: int) -> None:
        probe, pending, anchor = self._probe, session.pending, session.pending.anchor
        request = self._start(session)
        request.needed, request.first, request.last = pending.next, pending.next, last
        held = next((item.first_entry for item in pending.items if isinstance(item, Run)), None)
        if anchor and anchor.sequence == pending.next - 1:
            request.reference, request.first = anchor, anchor.sequence
        elif probe and probe.login and probe.server == request.server and probe.deadline_ns >= self._alarm.now_ns:
            request.least_highest = probe.login.highest_sequence
        elif reference := anchor or held:
            request.reference, request.is_probe = reference, True
            request.first = request.last = reference.sequence

    def _start(self, session: Session) -> Request:
        now_ns, parts = self._alarm.now_ns, self._parts
        self._probe, self.request = (
            None,
            Request(
                session,
                self._backoff.choose(now_ns),
                sesm.Parser(self.servers.dialect, compiled=self._compiled),
                parts.outbox,
                parts.has_room,
                parts.date_of,
                self._stall_timeout_ns,
                deadline_ns=now_ns + min(_LOGIN_TIMEOUT_NS, self._stall_timeout_ns),
            ),
        )
        return self.request

    # The connection.

    def receive(self, data: bytes, now_ns: int) -> bytes:
        """Returns what to send."""
        request, reply = self.request, b""
        assert request is not None
        try:
            for event in request.parser.feed(data, now_ns):
                reply += request.handle(event, now_ns)
        except sesm.ServerError as error:
            reply = sesm.logout() if request.login and not request.received else b""
            self._stopped(request, error, now_ns)
        self.progress_ns = max(self.progress_ns, request.progress_ns)
        if request.kind and request.succeeded and self.refresh and self.refresh.kinds[0] == request.kind:
            self._refreshed(self.refresh, now_ns)
        return reply

    def close(self, cause: str, now_ns: int, *, stalled: bool = False) -> None:
        """The connection is over. `cause` matters only if it brought nothing."""
        request, self.request = self.request, None
        assert request is not None
        self._reachable = request.login is not None
        if request.succeeded and request.is_probe:
            self._probe, request.deadline_ns = request, now_ns + _PROBE_LIFE_NS
        elif request.succeeded:
            self._backoff.succeeded()
            self.error = ""
            for hole in request.session.pending.holes() if request.progress_ns else ():
                hole.failed_at = frozenset()
        else:
            self.requests_failed += 1
            self.error = f"{self.servers.names[request.server]}: {cause}"
            self._backoff.failed(now_ns)
            self._note_failure(request, now_ns, stalled)

    def _stopped(self, request: Request, error: sesm.ServerError, now_ns: int) -> None:
        if isinstance(error, RefusedError):
            self._backoff.refused(now_ns, misconfigured=error.is_misconfigured)
        if isinstance(error, OtherSessionError) and (login := request.login):
            lines_disagree = any(now_ns - line.steady_ns <= SILENCE_NS for line in self._parts.lines)
            if login.session == request.session.number or not lines_disagree:
                self.superseded = Superseded(now_ns, login.session, login.highest_sequence, request, str(error))
                self.request = None
                return
        self.close(str(error), now_ns)

    def _note_failure(self, request: Request, now_ns: int, stalled: bool) -> None:
        session, login = request.session, request.login
        if session.proof:
            session.proof.failed_at |= {request.server}
        if request.kind and (refresh := self.refresh):
            refresh.failures += 1
            refresh.not_before_ns = now_ns + doubling_ns(refresh.failures, 50 * MILLISECOND, _MAX_REFRESH_BACKOFF_NS)
        for index, hole in enumerate(session.pending.holes()):
            if login is None or login.highest_sequence < hole.first:
                has_failed = True
            elif request.kind:
                has_failed = False
            elif request.reference and request.received:  # It lacks the reference, and the next hole has another.
                has_failed = index == 0
            else:
                has_failed = index == 0 or stalled or hole.first <= request.last
            if has_failed:
                hole.failed_at |= {request.server}

    def _refreshed(self, refresh: Refresh, now_ns: int) -> None:
        del refresh.kinds[0]
        refresh.failures = refresh.not_before_ns = 0
        if not refresh.kinds:
            self.refresh = None
            self._parts.outbox.put(Refreshed(now_ns))
