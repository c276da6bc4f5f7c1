"""A channel's retransmission servers: which to ask, when, and how far each is trusted.

A failure backs off and turns to the other server. A server that refused the login is left alone: briefly if it is only
busy, and for long if only a change of settings can help. All that changes a server's standing is in this file.
"""

from dataclasses import dataclass, field
from enum import Enum, auto

from bridge.sequencing.steps import MILLISECOND, SECOND, doubling_ns
from bridge.sequencing.stretch import Stretch
from bridge.wire.sesm import ACCEPTED, LoginResponse

_FAILURE_NS = 50 * MILLISECOND, 2 * SECOND  # The first wait, and the longest.
_FAILURE_LIFE_NS = 10 * SECOND
_BUSY_NS = SECOND // 4, 4 * SECOND
_MISCONFIGURED_NS = 10 * SECOND, 300 * SECOND


class Standing(Enum):
    UNCONFIRMED = auto()
    MATCHED = auto()
    BEHIND = auto()  # It lacks the session's last message.
    DIFFERENT = auto()  # It has other bytes, or another number.


@dataclass(eq=False)
class Server:
    index: int
    standing: Standing = Standing.UNCONFIRMED
    fault: str = ""  # Why it is set aside, if it is. That lasts until it matches, or the session changes.
    held: list[Stretch] = field(default_factory=list)  # Its answers since it last matched, oldest first.
    asked: set[object] = field(default_factory=set)  # What this round of probes has asked it about.
    matched_ns: int = 0  # When it last showed the current session, or an earlier one.
    highest: int = 0  # The messages that it had then.
    proven_until_ns: int = 0  # A request that has nothing to compare may start until then.
    failed_ns: int = 0  # When it last failed, unless it has succeeded since,
    failed_up_to: int = 0  # and the highest sequence that this speaks for.
    login: LoginResponse = field(default_factory=lambda: LoginResponse("", 0, 0))  # The latest,
    login_ns: int = 0  # and its time.
    refusals: int = 0  # In a row.
    barred_until_ns: int = 0

    @property
    def name(self) -> str:
        return ("primary", "backup")[self.index]

    @property
    def title(self) -> str:
        return f"the {self.name} server"

    def match(self, now_ns: int, highest: int) -> None:
        self.forget_session()
        self.standing, self.matched_ns, self.highest = Standing.MATCHED, now_ns, highest

    def lend_proof(self, now_ns: int) -> None:
        self.proven_until_ns = now_ns + SECOND

    def mismatch(self, standing: Standing) -> None:
        self.standing, self.proven_until_ns = standing, 0

    def set_aside(self, fault: str) -> None:
        self.fault = self.fault or fault

    def note_login(self, login: LoginResponse, now_ns: int) -> None:
        self.login, self.login_ns = login, now_ns
        self.refusals = 0 if login.status == ACCEPTED else self.refusals + 1
        if self.refusals:
            waits_ns = _MISCONFIGURED_NS if login.is_misconfigured else _BUSY_NS
            self.barred_until_ns = now_ns + doubling_ns(self.refusals, *waits_ns)

    def forget_session(self) -> None:
        self.standing, self.fault, self.held, self.asked = Standing.UNCONFIRMED, "", [], set()
        self.highest = self.proven_until_ns = 0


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

    def forget_old_failures(self, now_ns: int) -> None:
        """When no server has been asked for a while, each must fail again before anything is given up."""
        if all(now_ns - max(server.failed_ns, self.available_ns) > _FAILURE_LIFE_NS for server in self._servers):
            for server in self._servers:
                server.failed_ns = 0

    def reset(self, server: Server) -> None:
        self._turn = server.index
        self._failures = self._not_before_ns = 0

    def back_off(self, now_ns: int) -> None:
        self._failures += 1
        self._not_before_ns = now_ns + doubling_ns(self._failures, *_FAILURE_NS)
        self._turn = (self._turn + 1) % len(self._servers)
