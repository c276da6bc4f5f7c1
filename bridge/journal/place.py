"""Finding a checkpoint's place in the journal.

A checkpoint's times may be another machine's, so they only say where to look. Its message, the *anchor*, is the proof.

1. If the lines have long been idle at the checkpoint's sequence, the place is a minute before the checkpoint.
2. Otherwise it is the anchor, which is nearly always within a second of its time.
3. Otherwise the segments' first sequences show where to read from. The place is then the anchor, or else where a line
   passes the checkpoint's sequence. It is never earlier, since lines that stay behind look like a new session.
4. In a session's first minute, a lagging line may still be in the one before. That part of it is left out.

Two rare cases make a restart take the checkpoint's session for a new one, and publish it again. In one, a server had
brought the session before a lagging line brought its start packet. In the other, the journal lacks the anchor and has a
stray packet shortly before it.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, takewhile
from typing import NamedTuple

from bridge.journal.lines import Batch, Datagram, LineReader, RecordedLines, datagrams
from bridge.records.checkpoint import Checkpoint
from bridge.sequencing.steps import LONGEST_LAG_NS, NEVER, REORDERING_NS, SECOND
from bridge.sequencing.stretch import NEAR, SMALL_HOLE
from bridge.wire import mach
from bridge.wire.batch import datagram_at, pack_datagram

_NEAR_NS = SECOND
_LOOK_BACK_NS = 2 * SECOND  # For what one line had brought before the other brought the anchor.
_OPENING_DATAGRAMS = 64  # Of a batch. Each live line has one among them.


class Place(NamedTuple):
    reader: LineReader
    is_proven: bool  # The lines are in the checkpoint's session there, and nothing later came before.


def find_place(lines: RecordedLines, checkpoint: Checkpoint) -> Place:
    if not checkpoint.session and checkpoint.clearing:  # `missing_checkpoint: republish` is for the current session.
        return Place(lines.reader_at(NEVER), is_proven=False)
    if not checkpoint.session:
        return Place(LineReader(lines), is_proven=False)
    search = _Search(lines, checkpoint)
    place = search.while_idle() or search.near_its_time() or search.by_sequence()
    search.leave_out_earlier_sessions(place.reader, is_at_anchor=place.is_proven)
    return place


@dataclass
class _Walk:
    """What one line has shown so far."""

    reached: int = 0  # How far it has been seen behind the checkpoint.
    is_unbroken: bool = False  # Since then.
    later_ns: int = NEVER  # When it first brought what may follow the checkpoint.
    passed_ns: int = NEVER  # When it first did so after being behind. Another channel's line may never be.


class _Search:
    def __init__(self, lines: RecordedLines, checkpoint: Checkpoint) -> None:
        self._lines, self._checkpoint, self._number = lines, checkpoint, checkpoint.mach_session
        self._session_ns = checkpoint.session_time_ns - lines.offset_ns
        self._anchor_ns = max(checkpoint.anchor_time_ns, checkpoint.session_time_ns) - lines.offset_ns
        packet = mach.Packet(mach.MESSAGE, self._number, checkpoint.anchor_sequence, checkpoint.anchor_message)
        self._anchor = mach.pack(packet) if checkpoint.anchor_sequence else b""
        self._start = mach.pack(mach.Packet(mach.START_OF_SESSION, self._number, 0))

    def while_idle(self) -> Place | None:
        checkpoint = self._checkpoint
        heard_ns = checkpoint.heard_ns - self._lines.offset_ns
        if checkpoint.state == "RECOVERING" or (time_ns := heard_ns - LONGEST_LAG_NS) <= self._anchor_ns:
            return None
        reader, idle = self._lines.reader_at(time_ns), None
        heartbeat = mach.pack(mach.Packet(mach.HEARTBEAT, self._number, checkpoint.sequence))
        for idle in reader.until(time_ns + 2 * SECOND):
            for datagram in datagrams(idle.data):
                is_between_sessions = checkpoint.ended and datagram.position[0] == 0
                if not (datagram.payload == heartbeat or is_between_sessions):
                    return None
        if idle is None:
            return None
        reader.put_back.appendleft(idle._replace(follows_break=False))
        return Place(reader, is_proven=True)

    def near_its_time(self) -> Place | None:
        reader, earlier = self._lines.reader_at(self._anchor_ns - _NEAR_NS - _LOOK_BACK_NS), deque[Batch]()
        places = (self._at_anchor(reader, earlier, batch) for batch in reader.until(self._anchor_ns + _NEAR_NS))
        return next(filter(None, places), None)

    def by_sequence(self) -> Place:
        reader, earlier = LineReader(self._lines, self._first_serial(), self._session_ns), deque[Batch]()
        walks = [_Walk(), _Walk()]
        starts_until_ns = min(self._anchor_ns, self._session_ns + LONGEST_LAG_NS)
        for batch in reader.until(self._anchor_ns + LONGEST_LAG_NS):
            if place := self._at_anchor(reader, earlier, batch):
                return place
            if batch.first_ns > max(min(walk.passed_ns for walk in walks) + _NEAR_NS, starts_until_ns):
                break
            for walk in (walk for walk in walks if walk.passed_ns == NEVER):
                walk.is_unbroken &= not batch.follows_break
            for datagram in datagrams(batch.data):
                if datagram.payload == self._start and datagram.time_ns <= starts_until_ns:
                    walks[datagram.line] = _Walk()  # The line lagged, and was in an earlier session until now.
                self._follow(walks[datagram.line], datagram)
        walk = min(walks, key=lambda one: (one.passed_ns, one.later_ns))
        if walk.later_ns == NEVER:
            return Place(reader, is_proven=False)
        reader = self._lines.reader_at(time_ns := walk.later_ns if walk.passed_ns == NEVER else walk.passed_ns)
        if first := reader.read():
            follows_break = walk.passed_ns == NEVER or not walk.is_unbroken
            reader.put_back.appendleft(first.since(time_ns)._replace(follows_break=follows_break))
        return Place(reader, is_proven=False)

    def leave_out_earlier_sessions(self, reader: LineReader, *, is_at_anchor: bool) -> None:
        """A line is in the session from its start packet on. If it lost that, a lower number shows that it is not."""
        until_ns = self._session_ns + LONGEST_LAG_NS
        if not reader.put_back or reader.put_back[0].first_ns > until_ns:
            return
        leader, entered_ns = datagram_at(reader.put_back[0].data, 0)[1], self._entries_ns(until_ns)
        if is_at_anchor:
            entered_ns[leader] = 0
        lagging = {0, 1} - entered_ns.keys()

        def is_earlier(datagram: Datagram) -> bool:
            if (number := datagram.position[0]) >= self._number:
                lagging.discard(datagram.line)
            if datagram.payload == self._start and datagram.time_ns == entered_ns.get(datagram.line):
                del entered_ns[datagram.line]
            return datagram.time_ns <= entered_ns.get(datagram.line, 0) or (datagram.line in lagging and number > 0)

        reader.leave_out(
            is_earlier, max(entered_ns.values(), default=0) if len(entered_ns) >= self._lines.count else until_ns
        )

    def _entries_ns(self, until_ns: int) -> dict[int, int]:
        """When each line entered the session: at its last start packet before the anchor, or else at its first."""
        starts_ns, proven_ns, anchored = dict[int, list[int]](), dict[int, int](), set[int]()
        for batch in self._lines.reader_at(self._session_ns - _NEAR_NS).until(until_ns):
            has_anchor = bool(self._anchor) and self._anchor in batch.data
            for one in datagrams(batch.data) if has_anchor or self._start in batch.data else ():
                if one.payload == self._start and one.time_ns >= self._session_ns - REORDERING_NS:
                    times_ns = starts_ns.setdefault(one.line, [])
                    if not times_ns or one.time_ns > times_ns[-1] + REORDERING_NS:  # Otherwise it is a copy.
                        times_ns.append(one.time_ns)
                elif has_anchor and self._anchor in one.payload and one.line not in anchored:
                    anchored.add(one.line)
                    proven_ns.update({one.line: starts_ns[one.line][-1]} if one.line in starts_ns else {})
            if len(anchored if self._anchor else starts_ns) == self._lines.count:
                break
        first_ns = {line: times_ns[0] for line, times_ns in starts_ns.items()}
        if min(first_ns.values(), default=0) > self._session_ns + REORDERING_NS:
            return proven_ns  # The leading line lost its start, so the others may be the next session's.
        return first_ns | proven_ns

    def _follow(self, walk: _Walk, datagram: Datagram) -> None:
        if walk.passed_ns < NEVER:
            return
        if self._lags(datagram, walk.reached):
            walk.reached, walk.is_unbroken = max(1, datagram.position[1]), True
        elif self._may_be_later(datagram):
            walk.later_ns = min(walk.later_ns, datagram.time_ns)
            walk.passed_ns = datagram.time_ns if walk.reached else NEVER

    def _first_serial(self) -> int:
        """Of the last segment that opens behind the checkpoint, or before its session."""
        for segment in reversed(self._lines.segments_begun_by(self._anchor_ns)):
            batch = LineReader(self._lines, segment.serial).read()
            if batch and (batch.first_ns < self._session_ns or any(map(self._is_behind, _opening_of(batch)))):
                return segment.serial
        return 0

    def _at_anchor(self, reader: LineReader, earlier: deque[Batch], batch: Batch) -> Place | None:
        """The anchor's datagram goes first, then any later messages that came before it, and then all that followed."""
        while earlier and (batch.follows_break or earlier[0].last_ns < batch.first_ns - _LOOK_BACK_NS):
            earlier.popleft()
        found = datagrams(batch.data) if self._anchor and self._anchor in batch.data else ()
        if (anchor := next((one for one in found if self._anchor in one.payload), None)) is None:
            earlier.append(batch)
            return None
        opening_past = takewhile(lambda one: any(map(self._is_past, _opening_of(one))), reversed(earlier))
        recent = [one.data for one in earlier][-2 - len(list(opening_past)) :]
        before = chain(*map(datagrams, recent), datagrams(batch.data[: anchor.offset]))
        ahead = self._ahead_of(anchor, before)
        first_ns = min(one.time_ns for one in (anchor, *ahead))
        data = b"".join(pack_datagram(*one[:3]) for one in (anchor._replace(time_ns=first_ns), *ahead))
        data += batch.data[datagram_at(batch.data, anchor.offset)[3] :]
        reader.put_back.appendleft(Batch(data, first_ns, batch.last_ns, follows_break=False))
        return Place(reader, is_proven=True)

    def _ahead_of(self, anchor: Datagram, before: Iterable[Datagram]) -> list[Datagram]:
        """Of the datagrams that came before the anchor, those that follow it in the session.

        They are another channel's if their line had other bytes at the anchor's sequence, or later went on below them.
        """
        ahead, foreign, below_ns = list[Datagram](), set[int](), {anchor.line: anchor.time_ns}
        for datagram in self._since_the_start(list(before)):
            if self._is_past(datagram):
                ahead.append(datagram)
            elif self._has_anchors_place(datagram):
                foreign.add(datagram.line)
            elif datagram.position[0] == self._number:
                below_ns[datagram.line] = max(datagram.time_ns, below_ns.get(datagram.line, 0))
        ahead = [one for one in ahead if one.time_ns >= below_ns.get(one.line, 0) - REORDERING_NS]
        return [one for one in ahead if one.line not in foreign]

    def _since_the_start(self, recorded: list[Datagram]) -> Iterator[Datagram]:
        """A coarse clock can give the old session's end the new one's time. Then the start packet divides them."""
        starts = {one.line: index for index, one in enumerate(recorded) if one.payload == self._start}
        for index, one in enumerate(recorded):
            if (one.time_ns, index) > (self._session_ns, starts.get(one.line, -1)):
                yield one

    def _has_anchors_place(self, datagram: Datagram) -> bool:
        (number, first), sequence = datagram.position, self._checkpoint.anchor_sequence
        packets = mach.unpack(datagram.payload)[0] if number == self._number and sequence - first < SMALL_HOLE else ()
        return any(packet.type == mach.MESSAGE and packet.sequence == sequence for packet in packets)

    def _is_past(self, datagram: Datagram) -> bool:
        number, sequence = datagram.position
        return number == self._number and sequence > self._checkpoint.anchor_sequence

    def _is_behind(self, datagram: Datagram) -> bool:
        """Whether it has the checkpoint's session number, and stops short of its sequence."""
        (number, first), sequence = datagram.position, self._checkpoint.sequence
        if number != self._number or first + NEAR < sequence:
            return number == self._number
        return max((packet.sequence for packet in mach.unpack(datagram.payload)[0]), default=0) < sequence

    def _lags(self, datagram: Datagram, reached: int) -> bool:
        """After the anchor's time, a line that is behind only lags if it goes on from where it was."""
        goes_on = datagram.time_ns <= self._anchor_ns or 0 < reached <= max(1, datagram.position[1]) + SMALL_HOLE
        is_restart = datagram.time_ns > self._anchor_ns and datagram.position[1] == 0
        return goes_on and not is_restart and self._is_behind(datagram)

    def _may_be_later(self, datagram: Datagram) -> bool:
        is_of_session = datagram.position[0] == self._number and datagram.time_ns >= self._session_ns
        return is_of_session or datagram.time_ns > self._anchor_ns


def _opening_of(batch: Batch) -> list[Datagram]:
    return list(islice(datagrams(batch.data), _OPENING_DATAGRAMS))
