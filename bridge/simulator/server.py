"""A channel's retransmission server: what it holds, how it may be made to misbehave, and what it has seen."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from bridge.config import Login
from bridge.feeds import Feed
from bridge.simulator.log import LastValues, SessionLog


class Fault(NamedTuple):
    """A client's breach of the protocol."""

    kind: str
    detail: str


@dataclass(slots=True, eq=False)
class Server:
    """The knobs, from `up` to `babble`, may be changed at any time, and reach open connections too.

    A server that is not `up` resets and refuses connections. With no session in progress, or for an earlier session, a
    login gets the status `S`, which is no fault.
    """

    feed: Feed = field(repr=False)
    login: Login | None = field(repr=False)  # None accepts any.
    sessions: Sequence[SessionLog] = field(repr=False)
    faults: list[Fault] = field(default_factory=list)

    up: bool = True
    max_messages: int | None = None  # A fill ends, in good order, after this many.
    stall_after: int | None = None  # An answer pauses after this many messages, with heartbeats only.
    cut_after: int | None = None  # After this many messages comes half a packet, and the connection closes.
    behind: int = 0  # The server lacks this many of the newest messages.
    refuse: str | None = None  # The status for every login.
    goodbye: str | None = None  # The reason of a goodbye in place of every login response.
    chatty: bool = False  # Packets that a client must ignore come among an answer's.
    babble: Literal["packets", "garbage"] | None = None  # In place of an answer, without end.

    connections: int = 0
    logins: int = 0  # Attempts, of which `refusals` failed.
    refusals: int = 0
    fills: int = 0
    refreshes: int = 0
    retransmitted: int = 0

    logged_in: bool = False
    _last_values: LastValues | None = field(default=None, repr=False)

    @property
    def session(self) -> SessionLog | None:
        """Only a session in progress can be retransmitted."""
        return self.sessions[-1] if self.sessions and not self.sessions[-1].ended else None

    def highest(self, session: SessionLog) -> int:
        return max(0, len(session.messages) - self.behind)

    def last_values(self, session: SessionLog) -> LastValues:
        """Kept between refreshes, so that each reads only the messages since the last."""
        known = self._last_values
        if known is None or known.log is not session or known.position > self.highest(session):
            known = self._last_values = LastValues(self.feed, session)
        return known

    def fault(self, kind: str, detail: str) -> None:
        if len(self.faults) < 1000:
            self.faults.append(Fault(kind, f"{self.feed.name}: {detail}"))
