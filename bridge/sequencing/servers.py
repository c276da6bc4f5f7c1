"""A channel's retransmission servers: which to ask, when, and how far each is trusted.

A failure backs off and turns to the other server. A server that refused the login is left alone: briefly if it is only
busy, and for long if only a change of settings can help. All that changes a server's standing is in this file.
"""

from dataclasses import dataclass
from enum import Enum, auto

from bridge.sequencing.steps import MILLISECOND, SECOND, doubling_ns
from bridge.wire.batch import Run
from bridge.wire.sesm import ACCEPTED, LoginResponse

_FAILURE_NS = 50 * MILLISECOND, 2 * SECOND  # The first wait, and the longest.
_BUSY_NS = SECOND // 4, 4 * SECOND
_MISCONFIGURED_NS = 10 * SECOND, 300 * SECOND
_SET_ASIDE_NS = 5 * SECOND


class Standing(Enum):
    UNCONFIRMED = auto()  # Its next answer is compared with the session.
    MATCHED = auto()
    BEHIND = auto()  # It lacks the session's last message. Its next answer is compared with the lines.
    DIFFERENT = auto()  # It has other bytes, or another number. The same goes for it.


@dataclass(frozen=True)
class Testimony:
    """Messages of a server that has not matched the session."""

    time_ns: int
    number: int
    highest: int
    run: Run
    differs: bool  # From the session. If not, the session has no message to compare, or the server lacks it.
    has_held_messages: bool = False  # It has what lies beyond a hole, so the session changed within that hole.


@dataclass(eq=False)
class Server:
    index: int
    standing: Standing = Standing.UNCONFIRMED
    fault: str = ""  # Why it is set aside, if it is. That lasts until it matches, or the session changes.
    testimony: Testimony | None = None
    matched_ns: int = 0  # When it last showed the current session, or an earlier one.
    highest: int = 0  # The messages that it had then.
    failed_ns: int = 0  # When it last failed, unless it has succeeded since,
    failed_up_to: int = 0  # and the highest sequence that this speaks for.
    differs_since_ns: int = 0
    refusals: int = 0  # In a row.
    barred_until_ns: int = 0

    @property
    def name(self) -> str:
        return ("primary", "backup")[self.index]

    def match(self, now_ns: int, highest: int) -> None:
        self.standing, self.fault, self.testimony = Standing.MATCHED, "", None
        self.matched_ns, self.highest, self.differs_since_ns = now_ns, highest, 0

    def mismatch(self, now_ns: int, *, differs: bool) -> None:
        self.differs_since_ns = self.differs_since_ns or now_ns * differs
        self.standing = Standing.DIFFERENT if differs else Standing.BEHIND

    def testify(self, testimony: Testimony | None) -> None:
        self.standing, self.testimony = Standing.UNCONFIRMED, testimony or self.testimony

    def forget_testimony(self) -> None:
        self.testimony = None

    def set_aside(self, fault: str, now_ns: int) -> None:
        self.fault, self.barred_until_ns = fault, now_ns + _SET_ASIDE_NS

    def note_login(self, login: LoginResponse, now_ns: int) -> None:
        self.refusals = 0 if login.status == ACCEPTED else self.refusals + 1
        if self.refusals:
            waits_ns = _MISCONFIGURED_NS if login.is_misconfigured else _BUSY_NS
            self.barred_until_ns = now_ns + doubling_ns(self.refusals, *waits_ns)

    def forget_session(self) -> None:
        self.differs_since_ns = 0
        self.barred_until_ns = 0 if self.fault else self.barred_until_ns
        self.standing, self.fault, self.testimony = Standing.UNCONFIRMED, "", None


class Rota:
    def __init__(self, servers: list[Server]) -> None:
        self._servers = servers
        self._turn = self._failures = self._not_before_ns = 0

    @property
    def available_ns(self) -> int:
        """When the next request may start."""
        return max(self._not_before_ns, min(server.barred_until_ns for server in self._servers))

    def choose(self, now_ns: int) -> Server:
        if self._servers[self._turn].barred_until_ns > now_ns:
            self._turn = min(self._servers, key=lambda server: server.barred_until_ns).index
        return self._servers[self._turn]

    def reset(self, server: Server) -> None:
        self._turn = server.index
        self._failures = self._not_before_ns = 0

    def back_off(self, now_ns: int) -> None:
        self._failures += 1
        self._not_before_ns = now_ns + doubling_ns(self._failures, *_FAILURE_NS)
        self._turn = (self._turn + 1) % len(self._servers)
