"""One connection to a retransmission server: a login, one request, and its answer.

Neither number nor date proves a session, so a fill starts at a message that is held already, and compares it.
Where that message is not next to the hole, a *probe* for it alone goes first. An answer that brought something is
a success, however it ends. One that is empty, cut or refused is only a failure.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

from bridge.sequencing.outbox import Outbox
from bridge.sequencing.session import Session
from bridge.sequencing.steps import NEVER, SECOND
from bridge.wire import sesm
from bridge.wire.batch import Entry, Run

_GOODBYE_TIMEOUT_NS = SECOND // 2
_MAX_REFRESH_BYTES = 1 << 30  # Ten times a million series.


class RefusedError(sesm.ServerError):
    def __init__(self, login: sesm.LoginResponse) -> None:
        super().__init__(login.refusal)
        self.is_misconfigured = login.is_misconfigured


class OtherSessionError(sesm.ServerError):
    """The server is in another session, by its number or by its bytes."""


@dataclass(eq=False)
class Request:
    """A gap fill of `first` to `last`, or a refresh of one `kind`."""

    session: Session
    server: int
    parser: sesm.Parser
    outbox: Outbox
    has_room: Callable[[], bool]
    date_of: Callable[[int], date]
    stall_timeout_ns: int
    deadline_ns: int
    kind: str = ""
    needed: int = 0  # The first message that was missing when it began.
    first: int = 0
    last: int = NEVER
    reference: Entry | None = None  # The message at `first`, until it has been compared.
    is_probe: bool = False
    least_highest: int = 0  # A server with fewer messages is behind, or in another session.
    login: sesm.LoginResponse | None = None
    received: int = 0  # The last sequence of a fill, or the bytes of a refresh.
    progress_ns: int = 0
    succeeded: bool = False

    def handle(self, event: sesm.Event, now_ns: int) -> bytes:
        """Returns what to send. Raises `ServerError` when the connection is of no more use."""
        if isinstance(event, sesm.Goodbye):
            raise sesm.ServerError(event.text)
        if self.login is None:
            if not isinstance(event, sesm.LoginResponse):
                raise sesm.ServerError("data came before the login response")
            return self._logged_in(event, now_ns)
        if isinstance(event, Run) and not self.kind:
            self._filled(event, self.login, now_ns)
        elif isinstance(event, sesm.RefreshAnswers) and self.kind and not self.succeeded:
            self._refreshed(event, now_ns)
        elif isinstance(event, sesm.RefreshEnd) and self.kind and not self.succeeded:
            self.succeeded, self.deadline_ns = True, now_ns + _GOODBYE_TIMEOUT_NS
        return b""

    def _logged_in(self, login: sesm.LoginResponse, now_ns: int) -> bytes:
        session = self.session
        if login.status != sesm.ACCEPTED:
            raise RefusedError(login)
        self.login, self.deadline_ns = login, now_ns + self.stall_timeout_ns
        if login.session != session.number:
            error = OtherSessionError if login.session else sesm.ServerError
            raise error(f"it is in session {login.session}, and the lines in {session.number}")
        if not session.proven and not self.reference:  # No message of it is out, so date and number must do.
            if self.date_of(now_ns) > self.date_of(session.sure_ns):
                raise OtherSessionError("it is in a later day's session")
            if login.highest_sequence >= session.pending.next - 1:
                self._prove(login, now_ns)
        if login.highest_sequence < (needed := max(self.first, self.least_highest)):
            raise sesm.ServerError(f"it has only {login.highest_sequence} messages, and {needed} is needed")
        if self.kind:
            return sesm.refresh_request(self.kind)
        self.last = min(self.last, login.highest_sequence)
        return sesm.retransmission_request(self.parser.dialect, self.first, self.last)

    def _prove(self, login: sesm.LoginResponse, now_ns: int) -> None:
        self.session.proven, self.session.proof = True, None
        self.session.claim(login.highest_sequence, now_ns)
        self.succeeded, self.progress_ns = True, now_ns

    def _filled(self, run: Run, login: sesm.LoginResponse, now_ns: int) -> None:
        before, self.received = self.received, run.last
        if run.first <= before or not self.first <= run.first <= self.last:
            raise sesm.ServerError(f"it sent {run.first}, asked for {self.first} to {self.last}")
        if self.reference:
            self._compare(run, self.reference)
            if not self.session.proven:
                self._prove(login, now_ns)
        self.deadline_ns = now_ns + (self.stall_timeout_ns if run.last < self.last else _GOODBYE_TIMEOUT_NS)
        if self.is_probe:
            self.succeeded = True
            return
        session, run = self.session, run if run.last <= self.last else run.cut(run.first, self.last)
        session.claim(self.last, now_ns)  # Behind a leap there is no hole yet, and a short answer must leave one.
        wanted = next((hole.first for hole in session.pending.holes()), session.pending.top + 1)
        is_wanted = run.first <= wanted <= run.last
        if is_wanted:
            self.succeeded, self.progress_ns = True, now_ns
        self.succeeded |= wanted > self.needed  # A line has brought it meanwhile.
        session.offer_fill(run, now_ns, room=is_wanted or self.has_room())

    def _compare(self, run: Run, reference: Entry) -> None:
        if run.first != reference.sequence:
            raise sesm.ServerError(f"its answer starts at {run.first}, not {reference.sequence}")
        if run.first_entry.message != reference.message:
            error = OtherSessionError if reference.sequence < self.session.pending.next else sesm.ServerError
            raise error(f"its message {run.first} is not the one that the lines brought")
        self.reference = None

    def _refreshed(self, answers: sesm.RefreshAnswers, now_ns: int) -> None:
        self.received += len(answers.entries)
        if self.received > _MAX_REFRESH_BYTES:
            raise sesm.ServerError(f"its refresh goes on past {_MAX_REFRESH_BYTES} bytes")
        self.deadline_ns = now_ns + self.stall_timeout_ns
        self.outbox.put(answers)
