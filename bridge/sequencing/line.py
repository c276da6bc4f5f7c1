"""One multicast line, and how far it is trusted. All that changes the trust is in this file.

    UNCONFIRMED <-> TRUSTED        any state -> SET_ASIDE -> TRUSTED

Only a TRUSTED line's first copies are used at once. A line is UNCONFIRMED when it is new, in a new session or back
from a silence. One that is SET_ASIDE has been seen to differ, and nothing but a match of bytes brings it back.
"""

from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import takewhile

from bridge.sequencing.session import Session
from bridge.sequencing.stretch import Stretch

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
    ignored_until_ns: int = 0
    datagrams: int = 0
    damaged: int = 0
    strays: int = 0

    @property
    def name(self) -> str:
        return "AB"[self.index]

    @property
    def restarts(self) -> list[Stretch]:
        return [stretch for stretch in self.held if stretch.is_restart]

    @property
    def jumps(self) -> list[Stretch]:
        """The stretches that may be the current session's: those before its first restart."""
        return [one for one in takewhile(lambda one: not one.is_restart, self.held) if not one.departs]

    @property
    def latest_ns(self) -> int:
        """When it last brought a packet of some session."""
        return max([self.steady_ns, *(stretch.latest_ns for stretch in self.held)])

    @property
    def reach(self) -> int:
        """The highest sequence that it has shown, believed or not."""
        return max([self.mark, *(stretch.last for stretch in self.held)])

    def is_trusted_in(self, session: Session | None) -> bool:
        return self.trust is Trust.TRUSTED and self.session is session

    def confirm(self) -> None:
        self.trust, self.fault, self.ignored_until_ns = Trust.TRUSTED, "", 0

    def suspend(self) -> None:
        if self.trust is Trust.TRUSTED:
            self.trust = Trust.UNCONFIRMED

    def set_aside(self, fault: str) -> None:
        self.trust, self.fault = Trust.SET_ASIDE, fault

    def go_on(self, session: Session, sequence: int, time_ns: int) -> None:
        if self.session is not session:
            self.session, self.mark, self.entered_ns, self.steady_ns = session, 0, time_ns, time_ns
        if sequence >= self.mark:
            self.mark, self.steady_ns = sequence, max(self.steady_ns, time_ns)

    def leave(self, opening: list[Stretch]) -> list[Stretch]:
        """A session begins. Returns what the line holds from its own stretch in `opening` on, or else all of it."""
        self.drop(self.held[: next((index for index, one in enumerate(self.held) if one in opening), 0)])
        rest, self.held = self.held, []
        self.suspend()
        return rest

    def hold(self, stretch: Stretch) -> None:
        self.held.append(stretch)
        if len(self.held) > _MAX_STRETCHES:
            self.drop([min(self.held[:-2], key=lambda one: one.is_restart)])

    def drop(self, stretches: list[Stretch]) -> None:
        """Pieces that might have been the network's late copies do not count as strays."""
        self.strays += sum(len(one.pieces) for one in stretches if one.departs or one.last > self.mark)
        self.held = [one for one in self.held if one not in stretches]
