"""Finding a checkpoint's place in the journal.

A checkpoint's times may be another machine's, so they only say where to look. Its message, the *anchor*, is the proof.

1. If the lines have long been idle at the checkpoint's sequence, the place is a minute before the checkpoint.
2. Otherwise it is the anchor, which is nearly always within a second of its time.
3. Otherwise the segments' first sequences show where to read from. The place is then the anchor, or else where a line
   passes the checkpoint's sequence. It is never earlier, since lines that stay behind look like a new session.
"""

from collections import deque
from itertools import chain, islice, takewhile
from typing import NamedTuple

from bridge.journal.lines import Batch, Datagram, LineReader, RecordedLines, datagrams
from bridge.records.checkpoint import Checkpoint
from bridge.sequencing.steps import LONGEST_LAG_NS, NEVER, SECOND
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
    if not checkpoint.session:
        return Place(LineReader(lines), is_proven=False)
    search = _Search(lines, checkpoint)
    return search.while_idle() or search.near_its_time() or search.by_sequence()


class _Search:
    def __init__(self, lines: RecordedLines, checkpoint: Checkpoint) -> None:
        self._lines, self._checkpoint, self._number = lines, checkpoint, checkpoint.mach_session
        self._session_ns = checkpoint.session_time_ns - lines.offset_ns
        self._anchor_ns = max(checkpoint.anchor_time_ns, checkpoint.session_time_ns) - lines.offset_ns
        packet = mach.Packet(mach.MESSAGE, self._number, checkpoint.anchor_sequence, checkpoint.anchor_message)
        self._anchor = mach.pack(packet) if checkpoint.anchor_sequence else b""

    def while_idle(self) -> Place | None:
        checkpoint = self._checkpoint
        heard_ns = max(checkpoint.line_a_time_ns or 0, checkpoint.line_b_time_ns or 0) - self._lines.offset_ns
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
        reached = [0, 0]  # How far each line has been seen behind the checkpoint.
        first_later_ns, passed_ns, is_unbroken = NEVER, NEVER, False
        for batch in reader.until(self._anchor_ns + LONGEST_LAG_NS):
            if place := self._at_anchor(reader, earlier, batch):
                return place
            if batch.first_ns - _NEAR_NS > passed_ns:
                break
            is_unbroken &= passed_ns < NEVER or not batch.follows_break
            for datagram in datagrams(batch.data) if passed_ns == NEVER else ():
                if self._lags(datagram, reached[datagram.line]):
                    reached[datagram.line], is_unbroken = max(1, datagram.position[1]), True
                elif self._may_be_later(datagram):
                    first_later_ns = min(first_later_ns, datagram.time_ns)
                    if reached[datagram.line]:
                        passed_ns = datagram.time_ns
                        break
        if (time_ns := first_later_ns if passed_ns == NEVER else passed_ns) < NEVER:
            reader = self._lines.reader_at(time_ns)
        if first := reader.read():
            reader.put_back.appendleft(
                first.since(time_ns)._replace(follows_break=time_ns != passed_ns or not is_unbroken)
            )
        return Place(reader, is_proven=False)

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
        ahead = [one for one in before if self._is_past(one) and one.time_ns >= self._session_ns]
        first_ns = min(one.time_ns for one in (anchor, *ahead))
        data = b"".join(pack_datagram(*one[:3]) for one in (anchor._replace(time_ns=first_ns), *ahead))
        data += batch.data[datagram_at(batch.data, anchor.offset)[3] :]
        reader.put_back.appendleft(Batch(data, first_ns, batch.last_ns, follows_break=False))
        return Place(reader, is_proven=True)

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
