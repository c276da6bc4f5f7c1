"""What to ask of a channel's retransmission servers, one connection at a time, and when to give up.

- A session's proof comes first, then its holes, then a refresh that is owed, then a witness for what is in doubt.
- A hole is asked for when every live line has passed it, or after the wait. Holes near each other share a request.
  A fill for a line's jump reaches one message into what the line holds, and so confirms it. A fill for a hole in the
  journal reaches past the hole too, since the journal's jumps were believed with no server to ask.
- While no line is heard and traffic is due, a server is asked every two seconds how far the session has come.
- Recovery gives up when it has made no progress for its set time, and every server has failed. Time spent waiting
  for Kafka, for a refresh or for a turn at the login does not count.
- Live messages wait for a refresh while it works, since it brings their symbols and says if they are a test's.
"""

from dataclasses import dataclass
from itertools import takewhile

from bridge.sequencing.context import Context
from bridge.sequencing.digests import is_distinctive
from bridge.sequencing.line import Line
from bridge.sequencing.pending import Hole
from bridge.sequencing.request import LOGIN_TIMEOUT_NS, Fill, Probe, Refresh, Request, RequestState
from bridge.sequencing.router import Router
from bridge.sequencing.servers import Rota, Server, Standing
from bridge.sequencing.session import Session, SessionState
from bridge.sequencing.steps import (
    FIRST_HEARTBEAT_NS,
    MILLISECOND,
    NEVER,
    SECOND,
    SILENCE_NS,
    Refreshed,
    Servers,
    doubling_ns,
)
from bridge.sequencing.stretch import NEAR, Kind, Stretch
from bridge.wire import sesm

_POLL_NS = 2 * SECOND
_AFTER_END_NS = 600 * SECOND
_RECHECK_NS = 30 * SECOND  # Of a server that is set aside.
_REFRESH_BACKOFF_NS = 50 * MILLISECOND, 30 * SECOND
_BACKLOG_POLL_NS = 20 * MILLISECOND
_MERGE_DISTANCE = 1000  # Fetching this many messages again costs less than another connection.
_CONFIRMING_MESSAGES = 2  # One of them may be a System Time, which proves nothing.
_TIMEOUTS_A_TURN = 20  # Other channels may have the login for this many recovery timeouts, and at least a minute.


@dataclass
class OwedRefresh:
    kinds: list[str]  # Those still to fetch.
    patience: int  # Live messages wait until it has failed this often in a row.
    failures: int = 0
    not_before_ns: int = 0


class Recovery:
    def __init__(self, context: Context, router: Router, servers: Servers) -> None:
        self.servers = servers
        self.request: Request | None = None
        self.refresh: OwedRefresh | None = None
        self.progress_ns = self.requests_failed = 0
        self.no_session_ns = 0  # When a server last said that it has no session.
        self.error = ""
        self._context, self._alarm, self._router, self.rota = context, context.alarm, router, Rota(context.servers)
        self._held_since_ns = 0  # While live messages, and so holes, wait for a refresh.
        self._answered_ns = 0  # When a server last answered a login.
        self._is_reachable = True  # The last login was accepted, or will be in its turn.
        self._waiting_since_ns = 0  # While another channel has the login.

    @property
    def is_login_refused(self) -> bool:
        """As wrong, by every server that has answered one."""
        logins = [server.login for server in self._context.servers if server.login.status]
        return bool(logins) and all(login.is_misconfigured for login in logins)

    # For the judge and the releaser.

    @property
    def holds_live_messages(self) -> bool:
        return self.refresh is not None and self.refresh.failures < self.refresh.patience

    def skips_history(self, session: Session) -> bool:
        return self.servers.refresh_on_late_join and session.lacks_history

    def stalled_since_ns(self, hole: Hole) -> int:
        return NEVER if self._held_since_ns else max(hole.opened_ns + hole.excused_ns, self.progress_ns)

    def have_all_failed(self, sequence: int, since_ns: int) -> bool:
        since_ns = max(since_ns, self.progress_ns)
        limit_ns = since_ns + self.servers.recovery_timeout_ns
        return all(
            server.barred_until_ns > limit_ns or (server.failed_ns >= since_ns and sequence <= server.failed_up_to)
            for server in self._context.servers
        )

    def gives_up(self, sequence: int, since_ns: int, excused_ns: int = 0) -> bool:
        limit_ns = max(since_ns + excused_ns, self.progress_ns) + self.servers.recovery_timeout_ns
        is_hopeless = self.rota.available_ns > limit_ns + SILENCE_NS
        is_trying = self.request is not None or self._alarm.now_ns < self.rota.available_ns + SECOND
        return is_trying and self.have_all_failed(sequence, since_ns) and (is_hopeless or self._alarm.due(limit_ns))

    def has_had_time(self, since_ns: int, *, is_patient: bool) -> bool:
        """To confirm a stretch. A server that answers and does not confirm it speaks against it, so it has longer."""
        if self._answered_ns > since_ns and is_patient:
            return self._alarm.due(max(since_ns, self.progress_ns) + self.servers.recovery_timeout_ns)
        return self.have_all_failed(0, since_ns) or self._alarm.due(max(since_ns, self.progress_ns) + SECOND)

    def owe_refresh(self, *, at_join: bool = False) -> None:
        """It starts again from system state, which says whether a test is on."""
        if not self.servers.refresh_kinds:
            return
        if self.request and (isinstance(self.request, Refresh) or self.request.state is not RequestState.SUCCEEDED):
            self.request = None
        kinds = list(self.servers.refresh_kinds)
        if self.refresh and self.refresh.failures:
            self.refresh.kinds = kinds
        else:
            self.refresh = OwedRefresh(kinds, len(self.servers.names) if at_join else int(self._is_reachable))

    def forget_session(self) -> None:
        self.request, self.refresh, self._held_since_ns, self.progress_ns = None, None, 0, self._alarm.now_ns
        self.rota.reset(self.rota.choose(self._alarm.now_ns))
        for server in self._context.servers:
            server.forget_session()

    # On each tick.

    def excuse(self, now_ns: int) -> None:
        """The time until now was the bridge's own delay."""
        self.progress_ns = max(self.progress_ns, now_ns)
        if self.request:
            self.request.deadline_ns = max(self.request.deadline_ns, now_ns + LOGIN_TIMEOUT_NS)

    def watch(self) -> None:
        """Before anything is judged or given out: end what has timed out."""
        request, session, now_ns = self.request, self._context.session, self._alarm.now_ns
        if self._context.outbox.is_backed_up:
            self.excuse(now_ns)
        if request and now_ns >= request.deadline_ns:
            request.speaks_for = NEVER
            self.close("it stalled" if request.login.status else "no answer", now_ns)
        if session and (refresh := self.refresh) and not self.request:
            if refresh.failures and session.end is not None:
                self.refresh = None  # A session that is over is served no more.
            elif self.rota.available_ns > now_ns + SILENCE_NS and not self._waiting_since_ns:
                refresh.patience = 0
        if session and self._held_since_ns and not self.holds_live_messages:
            # Extend each hole's deadline by the time that the refresh blocked it. A reset would add a full timeout.
            held_ns, self._held_since_ns = now_ns - self._held_since_ns, 0
            for hole in session.pending.holes():
                hole.excused_ns = min(self.stalled_since_ns(hole) + held_ns, now_ns) - hole.opened_ns

    def ask(self) -> None:
        """After all that can be has been given out: start what is due."""
        context, alarm = self._context, self._alarm
        if self._is_idle():
            return
        if self.holds_live_messages:
            self._held_since_ns = self._held_since_ns or alarm.now_ns
        if context.outbox.is_backed_up:
            alarm.due(alarm.now_ns + _BACKLOG_POLL_NS)
        elif not self.request and alarm.due(self.rota.available_ns):  # Only then walk all that is held.
            self.request = self._next_request(context.session, self.rota.choose(alarm.now_ns))
            if self.request:
                self.rota.forget_old_failures(alarm.now_ns)
        if self.request:
            alarm.due(self.request.deadline_ns)

    def _is_idle(self) -> bool:
        """The usual case, which must cost little: a line is heard, and nothing is missing, owed or in doubt."""
        session, (a, b), servers = self._context.session, self._context.lines, self._context.servers
        if not session or session.state is not SessionState.HEARD or session.pending.items or a.held or b.held:
            return False
        if self.request or self.refresh or servers[0].fault or servers[-1].fault or self._rests_on_one_line(session):
            return False
        return not self._alarm.due(max(a.steady_ns, b.steady_ns) + SILENCE_NS)

    def _rests_on_one_line(self, session: Session) -> bool:
        """Whether one of two lines has been believed on its own word, and no other source has matched it since."""
        return not session.matched_ns and self._context.listening.lines > 1 and session.pending.top > 0

    def _next_request(self, session: Session | None, server: Server) -> Request | None:
        context, due, parts = self._context, self._alarm.due, (self._context, self._router, server)
        if session and session.state is not SessionState.UNPROVEN:
            is_matched = self._alarm.now_ns <= server.proven_until_ns
            if not self.holds_live_messages and (gap := self._wanted(session)):
                anchor = session.pending.anchor
                if anchor and (anchor.sequence < gap.first - 1 or not is_distinctive(anchor.message)):
                    anchor = None
                is_doubted = server.asked or server.standing in (Standing.BEHIND, Standing.DIFFERENT)
                return Fill(*parts, gap, anchor) if is_matched or (anchor and not is_doubted) else Probe(*parts)
            if self.refresh and due(self.refresh.not_before_ns):
                return Refresh(*parts, self.refresh.kinds[0]) if is_matched else Probe(*parts)
        if not context.is_replaying and self._wants_a_witness(session):
            return Probe(*parts)
        aside = next((one for one in context.servers if one.fault and due(one.failed_ns + _RECHECK_NS)), None)
        return Probe(context, self._router, aside) if aside else None

    def _wanted(self, session: Session) -> Hole | None:
        """The first gap, with those near it, if it is due."""
        context, pending = self._context, session.pending
        if self.skips_history(session) or not (pending.items or context.lines[0].held or context.lines[1].held):
            return None
        passed = min((line.reach for line in context.lines if context.is_live(line)), default=NEVER)

        def is_due(gap: Hole) -> bool:
            return gap.first <= gap.last <= passed or self._alarm.due(gap.opened_ns + context.wait_ns)

        wanted: Hole | None = None
        for hole in takewhile(is_due, pending.holes()):
            if wanted and hole.first > wanted.last + _MERGE_DISTANCE:
                break
            context.count_gap(hole.first, hole.last)
            wanted = Hole(pending.next, hole.last, (wanted or hole).opened_ns)
        if wanted and context.is_replaying:
            wanted.last = min(wanted.last + _CONFIRMING_MESSAGES, pending.top)
        jumps = [one for line in context.lines if not line.fault for one in line.jumps if one.last > pending.top]
        for stretch in () if pending.items else sorted(jumps, key=lambda one: one.first):
            front = next(stretch.reaching(pending.next))
            gap = Hole(pending.next, front.first - 1, front.time_ns)
            if self._is_fresh(stretch) and (stretch.is_firm or gap.last < gap.first + NEAR) and is_due(gap):
                context.count_gap(gap.first, gap.last)
                due_ns = NEVER if passed >= stretch.last else self._alarm.now_ns - context.wait_ns
                return Hole(gap.first, stretch.confirming(pending.top, _MERGE_DISTANCE, due_ns), gap.opened_ns)
        return wanted

    def _is_fresh(self, stretch: Stretch) -> bool:
        return self._alarm.now_ns - stretch.latest_ns < self.servers.recovery_timeout_ns

    def _wants_a_witness(self, session: Session | None) -> bool:
        """Whether a server should show which session it has, and how far that has come."""
        context, due, lines = self._context, self._alarm.due, self._context.lines
        served_ns = session.served_ns if session else 0
        is_unproven = session is not None and session.state is SessionState.UNPROVEN
        if session and is_unproven and not session.has_ended:
            return True
        for line, stretch in context.stretches():
            is_elsewhere = stretch.kind is not Kind.CURRENT or context.is_behind(line, stretch)
            is_open = is_unproven or (stretch.is_firm and is_elsewhere and not context.is_served(stretch))
            if is_open and self._is_fresh(stretch) and due(stretch.since_ns + context.wait_ns):
                is_asked_again = not any(map(context.goes_on, lines)) and due(served_ns + _POLL_NS)
                if served_ns <= stretch.since_ns or is_asked_again:
                    return True
        if not context.is_deaf:
            failed_ns = max(server.failed_ns for server in context.servers)
            return bool(
                session and self._rests_on_one_line(session) and not session.has_ended and due(failed_ns + 2 * _POLL_NS)
            )
        if not due(max(served_ns + _POLL_NS, context.listening.since_ns + SILENCE_NS)):
            return False
        # A session whose end was only inferred may go on after all.
        may_go_on = session and session.has_ended and session.end is None and not due(session.heard_ns + _AFTER_END_NS)
        return may_go_on or context.is_traffic_due()

    # The connection.

    def receive(self, data: bytes, now_ns: int) -> bytes:
        """Returns what to send."""
        request, reply = self.request, b""
        assert request is not None
        was_logged_in = request.state is not RequestState.LOGGING_IN
        try:
            for event in request.parser.feed(data, now_ns):
                reply += request.handle(event, now_ns)
        except sesm.ServerError as error:
            reply = sesm.logout() if request.login.status == sesm.ACCEPTED and not was_logged_in else b""
            self.close(str(error), now_ns)
        self.progress_ns = max(self.progress_ns, request.progress_ns)
        if request.login.status in (sesm.ACCEPTED, sesm.NO_SESSION):
            self._answered_ns = now_ns
        refresh, is_done = self.refresh, request.state is RequestState.SUCCEEDED
        if refresh and is_done and isinstance(request, Refresh) and refresh.kinds[0] == request.kind:
            del refresh.kinds[0]
            refresh.failures = refresh.not_before_ns = 0
            if not refresh.kinds:
                self.refresh = None
                self._context.outbox.put(Refreshed(now_ns))
        return reply

    def close(self, cause: str, now_ns: int) -> None:
        """The connection is over. `cause` matters only if it brought nothing."""
        request, self.request, session = self.request, None, self._context.session
        assert request is not None
        server, status = request.server, request.login.status
        self._is_reachable = status in (sesm.ACCEPTED, sesm.IN_USE)
        if status:
            self._waiting_since_ns = (self._waiting_since_ns or now_ns) if status == sesm.IN_USE else 0
            server.note_login(request.login, now_ns)
        if request.state is RequestState.SUCCEEDED and server.standing is Standing.MATCHED:
            server.lend_proof(0 if isinstance(request, Fill) else now_ns)  # The next fill has to compare again.
            # A probe only leads up to the request that is wanted, so it does not end a run of failures.
            if not (isinstance(request, Probe) and session and (self.refresh or self._wanted(session))):
                self.rota.reset(server)
                server.failed_ns, self.error = 0, ""
            return
        if not request.has_differed:
            server.asked.clear()
        if not (request.has_differed and isinstance(request, Probe)):  # A round of probes goes on at once.
            self.rota.back_off(now_ns)
        longest_turn_ns = max(_TIMEOUTS_A_TURN * self.servers.recovery_timeout_ns, 60 * SECOND)
        if status == sesm.IN_USE and now_ns - self._waiting_since_ns < longest_turn_ns:
            self.progress_ns = server.barred_until_ns
        elif request.state is not RequestState.SUCCEEDED:
            self._fail(request, cause, now_ns)

    def _fail(self, request: Request, cause: str, now_ns: int) -> None:
        context, session, server = self._context, self._context.session, request.server
        self.requests_failed += 1
        self.error = f"{self.servers.names[server.index]}: {cause}"
        if request.speaks_for:
            server.failed_ns, server.failed_up_to = now_ns, request.speaks_for
        if has_no_session := request.login.status == sesm.NO_SESSION:
            self.no_session_ns = now_ns
        is_gone = has_no_session or server.standing is Standing.DIFFERENT
        # A server that has matched before is this channel's, so lines that are only held do not outweigh it.
        is_unheard = context.is_deaf or (server.matched_ns and not any(map(context.goes_on, context.lines)))
        if session and is_gone and is_unheard and not session.pending.items:
            session.doubt()
        if (refresh := self.refresh) and not isinstance(request, Fill) and now_ns >= refresh.not_before_ns:
            refresh.failures += 1
            refresh.not_before_ns = now_ns + doubling_ns(refresh.failures, *_REFRESH_BACKOFF_NS)


def have_had_time(context: Context, recovery: Recovery | None, line: Line, since_ns: int, *, is_patient: bool) -> bool:
    """Whether the other line, and with `recovery` the servers, have had their time to speak to what a line holds."""
    is_unheard = context.listening.lines > 1 and not context.other(line).heard_ns
    first_heartbeat_ns = context.listening.since_ns + FIRST_HEARTBEAT_NS if is_unheard else 0
    if not context.alarm.due(max(since_ns + context.wait_ns, first_heartbeat_ns)):
        return False
    return recovery is None or recovery.has_had_time(since_ns, is_patient=is_patient)
