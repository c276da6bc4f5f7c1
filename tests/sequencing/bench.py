"""A sequencer with a fake clock, hand-made datagrams and a server that the test answers for.

Steps come out as short lines of text. The clock moves only to just after `deadline_ns`, as the service's does, and
each move checks that the deadline is neither in the past nor later than something that was due.
"""

import struct
from collections.abc import Iterable
from datetime import UTC, datetime

from bridge.feeds.calendar import eastern_date
from bridge.sequencing.sequencer import Sequencer
from bridge.sequencing.steps import MILLISECOND, SECOND, Filled, Listening, Missing, Resumption, Servers, Started
from bridge.wire import mach, sesm
from bridge.wire.batch import GAP_FILL, Entry, Run, entries, pack_datagram

MORNING_NS = int(datetime(2027, 1, 15, 14, tzinfo=UTC).timestamp()) * SECOND
DAY_MS = 86_400_000
_LATE_NS = 1000  # A real loop never wakes on the dot.


def body(sequence: int, tag: str = "x") -> bytes:
    return f"{tag}{sequence}".encode()


def data(first: int, last: int | None = None, *, session: int = 1, tag: str = "x") -> bytes:
    sequences = range(first, (last or first) + 1)
    return b"".join(mach.pack(mach.Packet(mach.MESSAGE, session, one, body(one, tag))) for one in sequences)


def start(session: int = 1) -> bytes:
    return mach.pack(mach.Packet(mach.START_OF_SESSION, session, 0))


def beat(last: int, session: int = 1) -> bytes:
    return mach.pack(mach.Packet(mach.HEARTBEAT, session, last))


def end(last: int, session: int = 1) -> bytes:
    return mach.pack(mach.Packet(mach.END_OF_SESSION, session, last))


def packet(kind: bytes, payload: bytes = b"") -> bytes:
    return struct.pack("<H", 1 + len(payload)) + kind + payload


def checkpoint(sequence: int, *, age_ms: int = 5000, ended: bool = False, refresh_due: bool = False) -> Resumption:
    time_ns = MORNING_NS - age_ms * MILLISECOND
    return Resumption(1, sequence, time_ns, Entry(sequence, time_ns, GAP_FILL, body(sequence)), ended, refresh_due)


class Bench:
    """Unless it resumes, it has listened for a while. With `is_due`, silence on the lines is a fault."""

    def __init__(self, servers=0, resume=None, *, lines=2, is_due=False, buffer_bytes=1 << 20, **settings) -> None:
        listening = Listening(MORNING_NS - (0 if resume else 2 * SECOND), lines, lambda heard_ns: is_due)
        names = ("primary", "backup")[:servers]
        recovery = Servers(names, sesm.DIALECTS["SesM"], b"", ("S", "P"), **settings) if servers else None
        self.sequencer = Sequencer(eastern_date, 50 * MILLISECOND, buffer_bytes, recovery, resume, listening)
        self.now_ns = MORNING_NS
        self.taking = True  # False while Kafka is stalled.
        self._out: list = []
        self.wait(0)

    @property
    def request(self):
        return self.sequencer.request

    @property
    def elapsed_ms(self) -> int:
        return (self.now_ns - MORNING_NS) // MILLISECOND

    def a(self, *datagrams: bytes) -> None:
        self._hear(0, datagrams)

    def b(self, *datagrams: bytes) -> None:
        self._hear(1, datagrams)

    def both(self, *datagrams: bytes) -> None:
        for datagram in datagrams:
            self.a(datagram)
            self.b(datagram)

    def wait(self, duration_ms: float, *, for_request: bool = False) -> None:
        sequencer, end_ns = self.sequencer, self.now_ns + int(duration_ms * MILLISECOND)
        while not (for_request and self.request):
            self._check_nothing_is_due(min(sequencer.deadline_ns - 1, end_ns))
            if sequencer.deadline_ns > end_ns:
                self.now_ns = max(self.now_ns, end_ns)
                return
            self.now_ns = max(self.now_ns, sequencer.deadline_ns + _LATE_NS)
            sequencer.tick(self.now_ns)
            self._take()

    def log_in(self, highest: int, *, session: int = 1, status: str = " "):
        """Answer the next login. Returns the range or the kind of refresh asked for, or None."""
        self.wait(400_000, for_request=True)
        reply = self.say(packet(b"R", struct.pack("<cBQ", status.encode(), session, highest)))
        return {b"A": lambda: struct.unpack("<QQ", reply[3:]), b"U": lambda: reply[4:].decode()}.get(
            reply[2:3], lambda: None
        )()

    def say(self, answer: bytes) -> bytes:
        reply = self.sequencer.server_data(answer, self.now_ns)
        self._take()
        return reply

    def send(self, sequences: Iterable[int], tag: str = "x") -> None:
        self.say(b"".join(packet(b"S", struct.pack("<Q", one) + body(one, tag)) for one in sequences))

    def hang_up(self) -> None:
        """With no goodbye."""
        if self.request:
            self.sequencer.server_closed("it closed the connection", self.now_ns)
            self._take()

    def serve(self, highest: int, *, session: int = 1, tag: str = "x", lacks=(), most: int | None = None):
        """One whole connection. Returns what was asked for."""
        self.wait(400_000, for_request=True)
        request, asked = self.request, self.log_in(highest, session=session)
        if isinstance(asked, tuple):
            self.send([one for one in range(asked[0], asked[1] + 1) if one not in lacks][:most], tag)
        elif asked:
            self.say(packet(b"U", b"R" + struct.pack("<Q", 1) + body(1, tag)) + packet(b"U", b"E" + asked.encode()))
        if self.request is request:
            self.hang_up()
        return asked

    def refuse_connections(self, duration_ms: float) -> list[int]:
        """Returns the servers that were tried."""
        end_ns, tried = self.now_ns + duration_ms * MILLISECOND, []
        while True:
            self.wait((end_ns - self.now_ns) / MILLISECOND, for_request=True)
            if not self.request:
                return tried
            tried.append(self.request.server.index)
            self.hang_up()

    def finish(self) -> None:
        self.sequencer.finish()
        self._take()

    def out(self, after_ms: float = 0) -> list[str]:
        """The steps since the last call. `x1-5` is the messages 1 to 5, with the bytes of tag x."""
        if after_ms:
            self.wait(after_ms)
        self._take()
        out, self._out = self._out, []
        return [item if isinstance(item, str) else f"{item[0]}{item[1]}-{item[2]}" for item in out]

    def _hear(self, line: int, datagrams: Iterable[bytes]) -> None:
        self.sequencer.receive(b"".join(pack_datagram(self.now_ns, line, datagram) for datagram in datagrams))
        self._take()

    def _check_nothing_is_due(self, time_ns: int) -> None:
        if time_ns > self.now_ns and self.taking:
            request = self.request
            self.sequencer.tick(time_ns)
            assert (self.sequencer.take(), self.request) == (None, request), "a wake-up was missed"

    def _take(self) -> None:
        assert self.sequencer.deadline_ns > self.now_ns, "a deadline in the past is a busy loop"
        while self.taking and (step := self.sequencer.take()):
            if not isinstance(step, Run):
                self._out.append(_describe(step))
                continue
            for entry in entries(step.data):
                tag, last = entry.message[:1].decode(), self._out[-1] if self._out else None
                assert entry.message == body(entry.sequence, tag)
                if isinstance(last, list) and (last[0], last[2] + 1) == (tag, entry.sequence):
                    last[2] += 1
                else:
                    self._out.append([tag, entry.sequence, entry.sequence])


def _describe(step) -> str:
    match step:
        case Started():
            return f"start {step.mach_session}"
        case Missing():
            return f"{'lost' if step.kind == 'GAP_LOST' else 'skipped'} {step.first}-{step.last or ''}"
        case Filled():
            return f"filled {step.first}-{step.last}"
    return {"Ended": "end", "RefreshAnswers": "answers", "Refreshed": "refreshed"}[type(step).__name__]


def running(servers: int = 0, top: int = 10, lines: str = "ab", **settings) -> Bench:
    """A bench that has given out a session's messages up to `top`, and whose lines were heard 200 ms ago."""
    bench = Bench(servers, lines=len(lines), **settings)
    for line in lines:
        getattr(bench, line)(start(), *(data(first, min(first + 9, top)) for first in range(1, top + 1, 10)))
    bench.wait(200)
    assert bench.out() == ["start 1", f"x1-{top}"]
    return bench
