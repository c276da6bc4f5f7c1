"""One session, and its states. All that changes the state is in this file.

    UNPROVEN <-> HEARD <-> FETCHED

A session is UNPROVEN after nobody has listened for a time, since the exchange may have restarted under the same number.
It is FETCHED while a server has messages that no line brings. In both states, its end can pass unheard.
"""

from enum import Enum, auto

from bridge import native
from bridge.sequencing.digests import Digests, Verdict, last_distinctive
from bridge.sequencing.pending import Pending
from bridge.sequencing.pieces import Piece
from bridge.wire.batch import Entry, Run, pack_entry

_AWAY = "the bridge was away at the session's end"


class SessionState(Enum):
    UNPROVEN = auto()
    HEARD = auto()
    FETCHED = auto()


class Session:
    def __init__(self, number: int, time_ns: int, pending: Pending, *, compiled: bool) -> None:
        self.number, self.pending, self.state = number, pending, SessionState.HEARD
        self.digests = native.compiled.Digests() if compiled else Digests()
        self.opened_ns = time_ns
        self.heard_ns = self.grew_ns = time_ns  # When any source last showed it, and when it last had a new message.
        self.served_ns = 0  # When a server was last asked, that then showed it.
        self.matched_ns = 0  # When two sources last agreed on it. It is 0 while it rests on one source's word.
        self.began_ns = self.closed_ns = 0  # If that was in this run.
        self.end: int | None = None  # The sequence in its end packet.
        self.end_ns = 0  # When that came, if it is replayed.
        self.announced_end: int | None = None  # Where its end, or the loss of its end, was given out.
        self.witness: Entry | None = None  # One of its messages, to ask a server about while none has gone out.
        self.witnessed_ns = 0  # When it first took such a message from a line.
        self.is_joined_late = False  # It began while nobody was listening.
        self._doubt, self._unheard_until_ns = _AWAY, 0
        self.forget_bytes()

    @property
    def has_ended(self) -> bool:
        """An end that the session goes on from was a stray."""
        return self.announced_end == self.pending.top

    @property
    def lacks_history(self) -> bool:
        return self.is_joined_late and self.pending.next == 1

    @property
    def why_end_is_unknown(self) -> str:
        return self._doubt if self.state is SessionState.UNPROVEN else _AWAY

    def doubt(self, cause: str = _AWAY) -> None:
        """The first cause stands until the session is heard again."""
        if self.state is not SessionState.UNPROVEN:
            self.state, self._doubt = SessionState.UNPROVEN, cause

    def note_absence(self, until_ns: int) -> None:
        """Nobody listened for a time. What was held from before it does not show that the session outlasted it."""
        self.doubt()
        self._unheard_until_ns = until_ns

    def hear(self, time_ns: int) -> None:
        self.heard_ns = max(self.heard_ns, time_ns)
        if time_ns >= self._unheard_until_ns:
            self.state = SessionState.HEARD

    def serve(self, asked_ns: int, *, has_unheard: bool) -> None:
        self.served_ns = asked_ns
        self.heard_ns = max(self.heard_ns, asked_ns)
        if has_unheard:
            self.state = SessionState.FETCHED
        elif self.state is SessionState.UNPROVEN:
            self.state = SessionState.HEARD

    def forget_waiting(self) -> list[Run]:
        """Returns the messages that were waiting behind a hole. The session goes back to its last message out."""
        runs = self.pending.clear()
        self.digests, self.witness = type(self.digests)(), None
        self.doubt()
        return runs

    def forget_bytes(self) -> None:
        """Only the last message out is kept, since a server is asked for that."""
        self.digests = type(self.digests)()
        if anchor := self.pending.anchor:
            self.digests.remember(pack_entry(*anchor))

    def compare(self, piece: Piece) -> Verdict:
        if piece.number != self.number:
            return Verdict.DIFFERENT
        return Verdict(self.digests.compare(piece.run.data)) if piece.run else Verdict.UNKNOWN

    def lacks(self, piece: Piece) -> bool:
        """Whether the piece has, or tells of, a message that the session is still without."""
        pending = self.pending
        return piece.last > pending.top or bool(piece.run and pending.hole_within(piece.first, piece.last))

    def add_piece(self, piece: Piece, *, room: bool) -> int:
        """Returns how many of its messages are first copies."""
        self.hear(piece.time_ns)
        self.is_joined_late &= not piece.is_start
        self.pending.extend(piece.first - 1, piece.time_ns)
        if piece.is_end and piece.last == self.pending.top:
            self.end = piece.last
        return self.add_run(piece.run, piece.time_ns, room=room) if piece.run else 0

    def add_run(self, run: Run, time_ns: int, *, room: bool) -> int:
        self.digests.remember(run.data)
        self.witness = self.witness or last_distinctive(run)
        self.pending.extend(run.first - 1, time_ns)
        if added := self.pending.add(run, time_ns, room=room):
            self.grew_ns = max(self.grew_ns, time_ns)
        return added
