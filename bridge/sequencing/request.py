"""One connection to a retransmission server: a login, one request, and its answer.

    LOGGING_IN -> ASKED -> SUCCEEDED

An answer that brought something is a success, however it ends. One that is empty, cut or refused is a failure.
Neither number nor date proves a session, so a `Fill` starts at a message that is held already, and compares it.
Where that cannot be done, a `Probe` goes first.
"""

from abc import ABC, abstractmethod
from enum import Enum, auto
from itertools import islice, starmap

from bridge.sequencing.context import Context
from bridge.sequencing.digests import Verdict, compare_messages, is_distinctive, last_distinctive
from bridge.sequencing.pending import Hole
from bridge.sequencing.router import Router
from bridge.sequencing.servers import Server, Standing, Testimony
from bridge.sequencing.session import Session, SessionState
from bridge.sequencing.steps import NEVER, SECOND
from bridge.sequencing.stretch import Fit, Stretch
from bridge.wire import sesm
from bridge.wire.batch import Entry, Run, entries, pack_entry

LOGIN_TIMEOUT_NS = 3 * SECOND
_GOODBYE_TIMEOUT_NS = SECOND // 2
_MAX_REFRESH_BYTES = 1 << 30  # Ten times a million series.
_TESTIMONY_MESSAGES = 4


class RequestState(Enum):
    LOGGING_IN = auto()
    ASKED = auto()
    SUCCEEDED = auto()


class Request(ABC):
    def __init__(self, context: Context, router: Router, server: Server) -> None:
        assert context.settings is not None
        self.state, self.server = RequestState.LOGGING_IN, server
        self.parser = sesm.Parser(context.settings.dialect, compiled=context.compiled)
        self.login = sesm.LoginResponse("", 0, 0)
        self.first = self.last = self.progress_ns = 0
        self.speaks_for = NEVER  # If it fails, its server has failed the holes up to this sequence.
        self.has_differed = False
        self._context, self._router, self._started_ns = context, router, context.alarm.now_ns
        self._stall_timeout_ns = min(context.settings.stall_timeout_ns, context.settings.recovery_timeout_ns)
        self.deadline_ns = self._started_ns + min(LOGIN_TIMEOUT_NS, self._stall_timeout_ns)

    def handle(self, event: sesm.Event, now_ns: int) -> bytes:
        """Returns what to send. Raises `ServerError` when the connection is of no more use."""
        if isinstance(event, sesm.Goodbye):
            raise sesm.ServerError(event.text)
        if self.state is not RequestState.LOGGING_IN:
            self._take(event, now_ns)
            return b""
        if not isinstance(event, sesm.LoginResponse):
            raise sesm.ServerError("data came before the login response")
        self.login = event
        if event.status != sesm.ACCEPTED or not event.session:
            raise sesm.ServerError(event.refusal if event.status != sesm.ACCEPTED else "it has no session")
        self.state, self.deadline_ns = RequestState.ASKED, now_ns + self._stall_timeout_ns
        return self._ask(event.highest_sequence)

    @abstractmethod
    def _ask(self, highest: int) -> bytes: ...

    @abstractmethod
    def _take(self, event: sesm.Event, now_ns: int) -> None: ...

    def _require(self, needed: int) -> None:
        """The server must be in the session, with at least this many messages."""
        session, login = self._context.session, self.login
        if session and login.session != session.number:
            self._differ(f"it is in session {login.session}, and the lines in {session.number}")
        if login.highest_sequence < needed:
            self.server.mismatch(self._started_ns, differs=False)
            raise sesm.ServerError(f"it has only {login.highest_sequence} messages, and {needed} is needed")

    def _compare(self, run: Run, anchor: Entry) -> None:
        if run.first != anchor.sequence:
            raise sesm.ServerError(f"its answer starts at {run.first}, not {anchor.sequence}")
        if run.first_entry.message != anchor.message:
            self._differ(f"its message {run.first} is not the one that the lines brought")

    def _differ(self, cause: str) -> None:
        """It has not failed yet: it may be in a new session, which its next answer will show."""
        self.server.mismatch(self._started_ns, differs=True)
        self.speaks_for, self.has_differed = 0, True
        raise sesm.ServerError(cause)


class Fill(Request):
    """The messages from `anchor`, or else from the gap's first, to the gap's last."""

    def __init__(self, context: Context, router: Router, server: Server, gap: Hole, anchor: Entry | None) -> None:
        super().__init__(context, router, server)
        self._gap, self._anchor, self._received = gap, anchor, 0
        self.first, self.last = anchor.sequence if anchor else gap.first, gap.last

    def _ask(self, highest: int) -> bytes:
        self._require(self.first if self._anchor else max(self.first, self.server.highest))
        self.last = min(self.last, highest)
        return sesm.retransmission_request(self.parser.dialect, self.first, self.last)

    def _take(self, event: sesm.Event, now_ns: int) -> None:
        context, session, highest = self._context, self._context.session, self.login.highest_sequence
        if not (isinstance(event, Run) and session):
            return
        before, self._received, pending = self._received, event.last, session.pending
        if event.first <= before or not self.first <= event.first <= self.last:
            raise sesm.ServerError(f"it sent {event.first}, asked for {self.first} to {self.last}")
        if not before:
            if self._anchor:
                self._compare(event, self._anchor)
            context.note_match(self.server, self._started_ns, highest, is_poll=False)
            self.speaks_for = self.last if self.last < highest else NEVER
            # A short answer must leave a hole, but none over what a line holds and is still to be compared.
            held = (one.first - 1 for _, one in context.stretches() if one.first > pending.top)
            pending.extend(min([self.last, *held]), self._gap.opened_ns)
        run = event if event.last <= self.last else event.cut(event.first, self.last)
        self.deadline_ns = now_ns + (self._stall_timeout_ns if run.last < self.last else _GOODBYE_TIMEOUT_NS)
        wanted = next((hole.first for hole in pending.holes()), pending.top + 1)
        if is_wanted := run.first <= wanted <= run.last:
            self.progress_ns = now_ns
        if is_wanted or wanted > self._gap.first:  # A line may have brought it meanwhile.
            self.state = RequestState.SUCCEEDED
        self._router.compare_held(run)
        session.add_run(run, now_ns, room=is_wanted or context.has_room())


class Probe(Request):
    """Asks for a message of the session, or else of a line's stretch, to learn whose session the server has.

    With none to compare, it takes the server's testimony: a few messages, which the other server is asked for too.
    """

    def __init__(self, context: Context, router: Router, server: Server) -> None:
        super().__init__(context, router, server)
        self._known: Entry | None = None  # The session's message that is asked for, if one is.
        self._is_testimony = False
        self._answer: list[bytes] = []  # It may come in parts.

    def _ask(self, highest: int) -> bytes:
        session, anchor, sample = self._context.session, None, None
        if not highest:
            raise sesm.ServerError("it has no messages")
        if session and session.number == self.login.session:
            anchor = None if self.server.standing is Standing.DIFFERENT else session.pending.anchor
            anchor, sample = (
                one if one and one.sequence <= highest else None for one in (anchor, session.pending.sample)
            )
        # An anchor that is a System Time cannot match, but it can differ. So a testimony that starts at it comes first.
        is_weak = anchor is not None and not is_distinctive(anchor.message)
        if self.server.testimony or not is_weak:
            self._known = sample if is_weak else anchor or sample
            if asked := self._known or self._held_sample(highest):
                self.first = self.last = asked.sequence
        if not self.first:
            self.first, self._is_testimony = anchor.sequence if anchor else 1, True
            self.last = min(highest, self.first + _TESTIMONY_MESSAGES - 1)
        return sesm.retransmission_request(self.parser.dialect, self.first, self.last)

    def _held_sample(self, highest: int) -> Entry | None:
        """Once a server has denied a stretch, each gives its testimony before it is asked about that again."""
        for stretch in sorted(self._stretches(), key=lambda one: one.denied_ns):
            if (self.server.testimony or not stretch.denied_ns) and (sample := stretch.sample(highest)):
                return sample
        return None

    def _stretches(self) -> list[Stretch]:
        """Those of a line that is set aside count only while no line carries the session."""
        is_carried = any(map(self._context.goes_on, self._context.lines))
        held = (one for line, one in self._context.stretches() if not (is_carried and line.fault))
        return [stretch for stretch in held if stretch.number == self.login.session]

    def _take(self, event: sesm.Event, now_ns: int) -> None:
        if not isinstance(event, Run) or self.state is RequestState.SUCCEEDED:
            return
        session = self._context.session
        if event.first != self.first + len(self._answer):
            raise sesm.ServerError(f"it sent {event.first}, asked for {self.first} to {self.last}")
        if session and self._known and self.first < session.pending.next:
            self._compare(event, self._known)
        self._answer += starmap(pack_entry, islice(entries(event.data), _TESTIMONY_MESSAGES))
        if event.last >= self.last or last_distinctive(event):
            run = Run.of(self.first, self._answer)
            self._weigh(run, self._verdict(session, run) if session else Verdict.DIFFERENT, now_ns)
            self.state, self.deadline_ns = RequestState.SUCCEEDED, now_ns + _GOODBYE_TIMEOUT_NS

    def _verdict(self, session: Session, run: Run) -> Verdict:
        is_stale = session.state is SessionState.UNPROVEN and self._context.is_later_day(session, self._started_ns)
        if self.login.session != session.number or (is_stale and not session.pending.anchor):
            return Verdict.DIFFERENT
        return compare_messages([self._known], run) if self._known else Verdict(session.digests.compare(run.data))

    def _weigh(self, run: Run, verdict: Verdict, now_ns: int) -> None:
        context, server, session, login = self._context, self.server, self._context.session, self.login
        differs = verdict is Verdict.DIFFERENT or server.standing is Standing.DIFFERENT
        backed = [stretch for stretch in self._stretches() if stretch.hear_server(run, now_ns)]
        may_go_on = session is not None and session.pending.next <= login.highest_sequence + 1
        if not differs and (verdict is Verdict.SAME or (may_go_on and any(one.fit < Fit.FALLEN for one in backed))):
            context.note_match(server, self._started_ns, login.highest_sequence, is_poll=True)
            self._router.compare_held(run)
            return
        has_held = verdict is Verdict.SAME and self._known is not None
        is_testimony = has_held or (self._is_testimony and not backed)
        server.testify(
            Testimony(now_ns, login.session, login.highest_sequence, run, differs, has_held) if is_testimony else None
        )
        for stretch in backed if differs else ():
            stretch.note(Fit.DIFFERENT)
        if backed or has_held:
            return
        if not (session and differs):
            raise sesm.ServerError(f"none of its {login.highest_sequence} messages matches the lines'")
        cause = (
            f"it is in session {login.session}"
            if login.session != session.number
            else "its messages are not the lines'"
        )
        is_restarting = any(line.restarts and not line.fault for line in context.lines)
        if (
            any(map(context.goes_on, context.lines)) and not is_restarting
        ) or 0 < server.differs_since_ns < session.served_ns:
            server.set_aside(cause, now_ns)
        raise sesm.ServerError(cause)


class Refresh(Request):
    """The current values of one kind."""

    def __init__(self, context: Context, router: Router, server: Server, kind: str) -> None:
        super().__init__(context, router, server)
        self.kind, self._received_bytes = kind, 0

    def _ask(self, highest: int) -> bytes:
        self._require(self.server.highest)
        self.speaks_for = 0
        return sesm.refresh_request(self.kind)

    def _take(self, event: sesm.Event, now_ns: int) -> None:
        if self.state is RequestState.ASKED and isinstance(event, sesm.RefreshEnd):
            self.state, self.deadline_ns = RequestState.SUCCEEDED, now_ns + _GOODBYE_TIMEOUT_NS
        elif self.state is RequestState.ASKED and isinstance(event, sesm.RefreshAnswers):
            self._received_bytes += len(event.entries)
            if self._received_bytes > _MAX_REFRESH_BYTES:
                raise sesm.ServerError(f"its refresh goes on past {_MAX_REFRESH_BYTES} bytes")
            self.deadline_ns = now_ns + self._stall_timeout_ns
            self._context.outbox.put(event)
