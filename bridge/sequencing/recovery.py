"""Requests to a channel's retransmission servers: one connection at a time, one request a connection.

A fill starts at a message that is held already, and compares it: neither number nor date proves a session. Where
that message is not next to the hole, a request for it alone goes first. A short answer that brought something is
a success, and the rest is asked for at once. A failure backs off and turns to the other server.
"""

from collections.abc import Callable
from dataclasses import dataclass

from bridge.sequencing.session import Hole, Session
from bridge.sequencing.steps import MILLISECOND, NEVER, SECOND, Servers
from bridge.wire import sesm
from bridge.wire.batch import Entry, Run

_LOGIN_TIMEOUT_NS = 3 * SECOND
_GOODBYE_TIMEOUT_NS = SECOND // 2
_MAX_BACKOFF_NS = 2 * SECOND
_MAX_REFRESH_BACKOFF_NS = 30 * SECOND
_REFUSAL_BACKOFF_NS, _MAX_REFUSAL_BACKOFF_NS = 10 * SECOND, 300 * SECOND
_MAX_REFRESH_BYTES = 1 << 30  # Ten times a million series.


@dataclass(eq=False)
class Request:
    """A gap fill of `first` to `last` (None: to the server's end), or a refresh of one `kind`."""

    session: Session
    server: int
    parser: sesm.Parser
    started_ns: int
    deadline_ns: int
    first: int = 0
    last: int | None = None
    kind: str = ""
    reference: Entry | None = None  # The message at `first`, until it has been compared.
    is_probe: bool = False  # For the reference alone.
    login: sesm.LoginResponse | None = None
    received: int = 0  # The last sequence of a fill, or the bytes of a refresh.
    succeeded: bool = False


@dataclass(frozen=True)
class Superseded:
    """A server has shown that the exchange is in another session."""

    time_ns: int
    number: int
    highest_sequence: int


class Recovery:
    def __init__(self, servers: Servers, emit: Callable[[sesm.RefreshAnswers], None]) -> None:
        self.servers = servers
        self.request: Request | None = None
        self.refresh_kinds: list[str] = []  # Those still to fetch.
        self.refresh_failures = 0
        self.superseded: Superseded | None = None
        self.progress_ns = 0
        self.error = ""
        self.reachable = True  # The last login was accepted.
        self.requests_failed = 0
        self._emit = emit
        self._server = 0
        self._failures = 0
        self._not_before_ns = self._refresh_not_before_ns = 0
        self._refusals = [0] * len(servers.names)
        self._barred_until_ns = [0] * len(servers.names)
        self._vouched = False

    def forget_session(self) -> None:
        self.request = self.superseded = None
        self.refresh_kinds, self._vouched = [], False

    def owe_refresh(self) -> None:
        if self.request and self.request.kind:
            self.request = None
        self.refresh_kinds = list(self.servers.refresh_kinds)

    def available_ns(self, *, for_refresh: bool = False) -> int:
        """When the next request may start."""
        return max(self._not_before_ns, min(self._barred_until_ns), self._refresh_not_before_ns * for_refresh)

    def hurry_refresh(self) -> None:
        self.refresh_failures = self._refresh_not_before_ns = 0

    def start_fill(self, session: Session, last: int | None, now_ns: int) -> None:
        request = self._start(session, now_ns)
        request.first, request.last = session.next, last
        held = next((item.first_entry for item in session.pending if isinstance(item, Run)), None)
        if session.anchor and session.anchor.sequence == session.next - 1:
            request.reference, request.first = session.anchor, session.anchor.sequence
        elif (reference := session.anchor or held) and not self._vouched:
            request.reference, request.is_probe = reference, True
            request.first = request.last = reference.sequence

    def start_refresh(self, session: Session, now_ns: int) -> None:
        self._start(session, now_ns).kind = self.refresh_kinds[0]

    def _start(self, session: Session, now_ns: int) -> Request:
        if self._barred_until_ns[self._server] > now_ns:
            self._server, self._vouched = self._barred_until_ns.index(min(self._barred_until_ns)), False
        deadline_ns = now_ns + min(_LOGIN_TIMEOUT_NS, self.servers.stall_timeout_ns)
        self.request = Request(session, self._server, sesm.Parser(self.servers.dialect), now_ns, deadline_ns)
        return self.request

    def excuse(self, now_ns: int) -> None:
        """Time spent waiting for Kafka is not the server's fault."""
        self.progress_ns = now_ns
        if self.request:
            self.request.deadline_ns = max(self.request.deadline_ns, now_ns + self.servers.stall_timeout_ns)

    @property
    def deadline_ns(self) -> int:
        return self.request.deadline_ns if self.request else NEVER

    def receive(self, data: bytes, now_ns: int, *, lines_disagree: bool) -> bytes:
        """Returns what to send. `lines_disagree` says that the lines still carry the request's session."""
        request, reply = self.request, b""
        assert request is not None
        try:
            for event in request.parser.feed(data, now_ns):
                if isinstance(event, sesm.Goodbye):
                    self.close(event.text, now_ns)
                elif request.login is None:
                    if not isinstance(event, sesm.LoginResponse):
                        raise sesm.ServerError("data came before the login response")
                    reply = self._logged_in(request, event, now_ns, lines_disagree)
                elif isinstance(event, Run) and not request.kind:
                    self._filled(request, event, now_ns)
                elif isinstance(event, sesm.RefreshAnswers | sesm.RefreshEnd) and request.kind:
                    self._refreshed(request, event, now_ns)
                if self.request is not request:
                    break
        except sesm.ServerError as error:
            self.close(str(error), now_ns)
        return reply

    def close(self, cause: str, now_ns: int) -> None:
        """The connection is over. `cause` matters only if it brought nothing."""
        request, self.request = self.request, None
        assert request is not None
        self._vouched = request.is_probe and request.succeeded
        if request.succeeded:
            if not request.is_probe:
                self._failures, self.error = 0, ""
            return
        self.requests_failed += 1
        self.reachable = request.login is not None
        self.error = f"{self.servers.names[request.server]}: {cause}"
        self._failures += 1
        self._server = (request.server + 1) % len(self.servers.names)
        backoff_ns = 25 * MILLISECOND << min(self._failures, 16)
        self._not_before_ns = max(self._not_before_ns, now_ns + min(backoff_ns, _MAX_BACKOFF_NS))
        if request.kind:
            self.refresh_failures += 1
            backoff_ns = 25 * MILLISECOND << min(self.refresh_failures, 16)
            self._refresh_not_before_ns = now_ns + min(backoff_ns, _MAX_REFRESH_BACKOFF_NS)
        answered = request.received and not request.is_probe  # It works, so holes not asked for may yet be filled.
        for hole in request.session.pending:
            if isinstance(hole, Hole) and (not answered or hole.first <= (request.last or NEVER)):
                hole.tried = True

    def _logged_in(self, request: Request, login: sesm.LoginResponse, now_ns: int, lines_disagree: bool) -> bytes:
        session = request.session
        if login.status != sesm.ACCEPTED:
            self._refused(request.server, login, now_ns)
            return b""
        request.login, self.reachable, self._refusals[request.server] = login, True, 0
        request.deadline_ns = now_ns + self.servers.stall_timeout_ns
        if login.session != session.number:
            if login.session and not lines_disagree:
                self._supersede(login, now_ns)
            else:
                self.close(f"it is in session {login.session}, and the lines in {session.number}", now_ns)
            return sesm.logout()
        if request.kind:
            return sesm.refresh_request(request.kind)
        if request.reference is None and not session.proven and not session.anchor:
            self._prove(request, now_ns)  # Nothing of the session is out, so there is nothing to splice onto.
            request.succeeded = True
        if login.highest_sequence < request.first:  # That proves a new session only when a line agrees.
            self.close(f"it has only {login.highest_sequence} messages, and {request.first} is needed", now_ns)
            return sesm.logout()
        request.last = min(request.last or NEVER, login.highest_sequence)
        return sesm.retransmission_request(self.servers.dialect, request.first, request.last)

    def _refused(self, server: int, login: sesm.LoginResponse, now_ns: int) -> None:
        self._refusals[server] += 1
        first_ns = _REFUSAL_BACKOFF_NS if login.is_misconfigured else SECOND // 4
        limit_ns = _MAX_REFUSAL_BACKOFF_NS if login.is_misconfigured else 2 * _MAX_BACKOFF_NS
        self._barred_until_ns[server] = now_ns + min(first_ns << min(self._refusals[server] - 1, 8), limit_ns)
        self.close(login.refusal, now_ns)

    def _supersede(self, login: sesm.LoginResponse, now_ns: int) -> None:
        self.superseded, self.request = Superseded(now_ns, login.session, login.highest_sequence), None

    def _prove(self, request: Request, now_ns: int) -> None:
        assert request.login is not None
        if not request.session.proven:
            request.session.proven, self.progress_ns = True, now_ns
            request.session.claim(request.login.highest_sequence, now_ns)
            request.succeeded = True

    def _filled(self, request: Request, run: Run, now_ns: int) -> None:
        session = request.session
        assert request.login is not None
        assert request.last is not None
        if run.first <= request.received or run.first < request.first or run.first > request.last:
            raise sesm.ServerError(f"it sent {run.first}, asked for {request.first} to {request.last}")
        if reference := request.reference:
            if run.first != reference.sequence:
                raise sesm.ServerError(f"its answer starts at {run.first}, not {reference.sequence}")
            if run.first_entry.message != reference.message:
                if reference is not session.anchor and reference.sequence >= session.next:
                    raise sesm.ServerError(f"its message {run.first} is not the one on the lines")
                self._supersede(request.login, now_ns)
                return
            request.reference = None
            if session.anchor or request.is_probe:
                self._prove(request, now_ns)
        request.received = run.last
        request.deadline_ns = now_ns + (
            self.servers.stall_timeout_ns if run.last < request.last else _GOODBYE_TIMEOUT_NS
        )
        hole = session.hole_at(session.next)
        wanted = hole.first if hole else session.top + 1
        if request.is_probe or request.last < session.next:
            request.succeeded |= request.is_probe or (hole is None and not session.leaps)
        elif run.first <= wanted <= run.last or request.last < wanted:
            request.succeeded, self.progress_ns = True, now_ns
        if not request.is_probe:
            session.offer_fill(run if run.last <= request.last else run.cut(run.first, request.last))

    def _refreshed(self, request: Request, event: sesm.RefreshAnswers | sesm.RefreshEnd, now_ns: int) -> None:
        if request.succeeded:
            return
        if isinstance(event, sesm.RefreshEnd):
            self.refresh_kinds.pop(0)
            self.hurry_refresh()
            request.succeeded, request.deadline_ns = True, now_ns + _GOODBYE_TIMEOUT_NS
            return
        request.received += len(event.entries)
        if request.received > _MAX_REFRESH_BYTES:
            raise sesm.ServerError(f"its refresh goes on past {_MAX_REFRESH_BYTES} bytes")
        request.deadline_ns = now_ns + self.servers.stall_timeout_ns
        self._emit(event)
