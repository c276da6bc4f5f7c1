"""One multicast line: where it is, what it holds, and how far it is trusted. All that changes the trust is here.

    UNCONFIRMED <-> TRUSTED        any state -> SET_ASIDE -> TRUSTED

Only a TRUSTED line's first copies are used at once. A line is UNCONFIRMED when it is new, in a new session or back
from a silence. One that is SET_ASIDE has been seen to differ, and nothing but a match of bytes brings it back.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, auto

from bridge.sequencing.session import Session
from bridge.sequencing.stretch import Kind, Stretch

_MAX_STRETCHES = 32


class Trust(Enum):
    UNCONFIRMED = auto()
    TRUSTED = auto()
    SET_ASIDE = auto()


@dataclass(eq=False)
class Line:
    index: int
    trust: Trust = Trust.UNCONFIRMED
    fault: str = ""  # Why it is set aside.
    session: Session | None = None  # The one that it was last seen in. A lagging line's may be closed.
    mark: int = 0  # The highest sequence that it has brought there.
    held: list[Stretch] = field(default_factory=list)  # Oldest first.
    entered_ns: int = 0  # When it entered its session.
    steady_ns: int = 0  # When it last went on in its session.
    heard_ns: int = 0  # When it last brought a packet of any kind.
    was_silent: bool = False  # For long enough to miss a session, since it last went on in its own.
    lag_ns: int = 0  # The longest that it has been seen to be behind.
    datagrams: int = 0
    damaged: int = 0
    strays: int = 0

    @property
    def name(self) -> str:
        return "AB"[self.index]

    @property
    def title(self) -> str:
        return f"line {self.name}"

    @property
    def jumps(self) -> list[Stretch]:
        return [stretch for stretch in self.held if stretch.kind is Kind.CURRENT]

    @property
    def restarts(self) -> list[Stretch]:
        return [stretch for stretch in self.held if stretch.kind is Kind.NEW and stretch.is_firm]

    @property
    def latest_ns(self) -> int:
        """When it last brought a packet of some session."""
        return max([self.steady_ns, *(stretch.latest_ns for stretch in self.held)])

    @property
    def reach(self) -> int:
        """The highest sequence that it has shown, believed or not."""
        return max([self.mark, *(stretch.last for stretch in self.held)])

    @property
    def is_at_end(self) -> bool:
        """Whether it has come as far as its session's end packet."""
        return self.session is not None and self.session.end == self.mark

    def is_trusted_in(self, session: Session | None) -> bool:
        return self.trust is Trust.TRUSTED and self.session is session

    def may_have_jumped(self, stretch: Stretch, session: Session | None) -> bool:
        """Whether nothing has shown that the stretch is not of that session."""
        is_possible = session is not None and stretch.number == session.number and session not in stretch.ruled_out
        return is_possible and not (stretch.is_break and self.session is session)

    def confirm(self) -> None:
        self.trust, self.fault = Trust.TRUSTED, ""

    def suspend(self) -> None:
        if self.trust is Trust.TRUSTED:
            self.trust = Trust.UNCONFIRMED

    def set_aside(self, fault: str) -> None:
        self.trust, self.fault = Trust.SET_ASIDE, self.fault or fault

    def go_on(self, session: Session, sequence: int, time_ns: int) -> None:
        if self.session is not session:
            self.session, self.mark, self.entered_ns, self.steady_ns = session, 0, time_ns, time_ns
        if sequence >= self.mark:
            self.mark, self.steady_ns, self.was_silent = sequence, max(self.steady_ns, time_ns), False

    def hold(self, stretch: Stretch) -> None:
        self.held.append(stretch)
        if len(self.held) > _MAX_STRETCHES:
            self.drop([min(self.held[:-2], key=lambda one: one.is_break and one.is_firm)])

    def held_before(self, stretch: Stretch) -> list[Stretch]:
        return self.held[: self.held.index(stretch)]

    def held_after(self, stretch: Stretch) -> list[Stretch]:
        return self.held[self.held.index(stretch) + 1 :]

    def drop(self, stretches: Iterable[Stretch]) -> None:
        """Pieces that might have been the network's late copies do not count as strays."""
        for stretch in list(stretches):
            self.held.remove(stretch)
            self.strays += len(stretch.pieces) if stretch.is_break or stretch.last > self.mark else 0
