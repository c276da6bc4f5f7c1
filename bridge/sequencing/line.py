"""One multicast line: its session, when it was heard, and its doubts, of which it keeps only a few."""

from dataclasses import dataclass, field

from bridge.sequencing.doubt import Doubt
from bridge.sequencing.pieces import Piece
from bridge.sequencing.session import Counts, Session
from bridge.sequencing.steps import SILENCE_NS

_MAX_DOUBTED_NUMBERS = 4


@dataclass(eq=False)
class Line:
    index: int
    counts: Counts
    session: Session | None = None
    former: Session | None = None  # The one that it has just left.
    entered_ns: int = 0  # When it entered its session, or brought that session's first message.
    doubts: dict[int, Doubt] = field(default_factory=dict)  # By session number.
    heard_ns: int = 0  # Its last packet of any kind.
    steady_ns: int = 0  # Its last piece that went on from its high mark.
    datagrams: int = 0
    damaged: int = 0

    @property
    def strays(self) -> int:
        return self.counts.strays[self.index]

    def is_live(self, now_ns: int) -> bool:
        return bool(self.heard_ns) and now_ns - self.heard_ns <= SILENCE_NS

    def step_back(self, by_ns: int) -> None:
        self.heard_ns, self.steady_ns = max(0, self.heard_ns - by_ns), max(0, self.steady_ns - by_ns)
        self.entered_ns -= by_ns
        for doubt in self.doubts.values():
            for piece in doubt.pieces:
                piece.time_ns -= by_ns

    def drop_doubt(self, number: int) -> None:
        self.counts.strays[self.index] += len(self.doubts.pop(number).pieces)

    def doubt_for(self, piece: Piece, limit_bytes: int) -> Doubt:
        """The one that the piece belongs in."""
        doubt = self.doubts.get(piece.number)
        if doubt is None and len(self.doubts) == _MAX_DOUBTED_NUMBERS:
            self.drop_doubt(next(iter(self.doubts)))
        if doubt is None or (self._is_in(piece.number) and doubt.were_copies(self.steady_ns, piece)):
            doubt = self.doubts[piece.number] = Doubt(limit_bytes)
        return doubt

    def pieces_of(self, number: int) -> list[Piece]:
        """What it has kept aside of a new session."""
        doubt = self.doubts.get(number)
        return doubt.of_new_session(same_number=self._is_in(number)) if doubt else []

    def _is_in(self, number: int) -> bool:
        return self.session is not None and self.session.number == number
