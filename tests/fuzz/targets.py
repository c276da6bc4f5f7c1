"""The fuzz targets. Each takes any bytes, and raises only if the bridge is at fault."""

import io
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from unittest import mock

from bridge import native
from bridge.config.addresses import parse_addresses
from bridge.config.template import render
from bridge.errors import InputError
from bridge.feeds import FEEDS
from bridge.feeds.calendar import eastern_date
from bridge.journal import pcapng
from bridge.journal.segments import LINES
from bridge.sequencing.sequencer import Sequencer
from bridge.sequencing.steps import MILLISECOND, Missing, Servers, Started
from bridge.series_file import text as series
from bridge.wire import sesm as protocol
from bridge.wire.batch import Entry, Run, datagram_at, entries, pack_datagram
from bridge.wire.mach import END_OF_SESSION, HEARTBEAT, MESSAGE, START_OF_SESSION, Packet, pack
from tests.captures.build import ROUTES, pcap, read_paths, scan
from tests.journal import tape
from tests.sequencing.bench import body
from tests.support.twins import START_NS, Twins

RAW, DATA, SKIP, BACK, BEAT, START, END, PAUSE = range(8)  # What a line does next, in `mach`.
LIVE, JOINED, ANSWER, LOSS, SESSION = range(5)  # What comes next, in `messages`.


def frame(action: int, argument: int, payload: bytes = b"") -> bytes:
    return bytes([action, argument, len(payload)]) + payload


def _frames(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    offset = 0
    while offset + 3 <= len(data):
        action, argument, size = data[offset : offset + 3]
        yield action, argument, data[offset + 3 : offset + 3 + size]
        offset += 3 + size


def message_at(sequence: int) -> bytes:
    return b"m%d" % sequence


def _packets(session: int, first: int, count: int, restarts: int = 0) -> bytes:
    """A restart has new bytes, as the exchange's has. One that repeats them is a limit in docs/sequencing.md."""
    messages = ((n, message_at(n) + b"'" * restarts) for n in range(first, first + count))
    return b"".join(pack(Packet(MESSAGE, session, sequence, message)) for sequence, message in messages)


def _datagrams(data: bytes) -> Iterator[bytes]:
    """A script of what two lines do. Random bytes alone would hardly ever continue a sequence."""
    now_ns, sessions, sent, restarts = START_NS, [1, 1], [0, 0], [0, 0]
    for control, argument, payload in _frames(data):
        action, line = control & 7, control >> 3 & 1
        now_ns += 1000 + (argument**2 * MILLISECOND if action == PAUSE else 0)
        if action == DATA:
            payload = _packets(sessions[line], sent[line] + 1, argument % 8 + 1, restarts[line]) + payload
            sent[line] += argument % 8 + 1
        elif action in (SKIP, BACK):
            sent[line] = max(0, sent[line] + (argument << 3 * (control >> 4)) * (1 if action == SKIP else -1))
        elif action == START:
            restarts[line] += sent[line] > 0
            sessions[line], sent[line] = argument % 4, 0
        if kind := {BEAT: [HEARTBEAT], START: [START_OF_SESSION], END: [END_OF_SESSION]}.get(action):
            payload = pack(Packet(kind[0], sessions[line], sent[line]))
        if action not in (SKIP, BACK, PAUSE):
            yield pack_datagram(now_ns, line, payload)


def _stream(sequencer: Sequencer) -> list[object]:
    return _in_order(iter(sequencer.take, None))


def _in_order(steps: Iterable[object]) -> list[object]:
    """The steps, however they were cut into runs. Every position must be there once, and in order."""
    stream: list[object] = []
    position = None
    for step in steps:
        if isinstance(step, Started):
            position = 0
            stream.append(step.mach_session)
        elif isinstance(step, Run | Missing):
            assert position is not None, f"{step} is outside any session"
            assert step.first == position + 1, f"{step} follows {position}"
            assert step.last is None or step.last >= step.first
            position = position if step.last is None else step.last  # A session may go on after a loss with no end.
            if isinstance(step, Run):
                held = list(entries(step.data))
                assert [entry.sequence for entry in held] == list(range(step.first, step.last + 1))
                assert held[-1] == step.last_entry
                stream += held
    return stream


def _bursts(data: bytes) -> list[tuple[int, bytes]]:
    """The datagrams between pauses, as batches, each with the time of its last."""
    bursts: list[tuple[int, bytes]] = []
    for datagram in _datagrams(data):
        time_ns = datagram_at(datagram, 0)[0]
        goes_on = bursts and time_ns - bursts[-1][0] < MILLISECOND
        bursts.append((time_ns, bursts.pop()[1] + datagram if goes_on else datagram))
    return bursts


def mach(data: bytes) -> None:
    """A wait is ended before a burst, as `run` does. The compiled path would otherwise take a late datagram first."""
    bursts, outcomes = _bursts(data), []
    for compiled in (True, False):
        sequencer = Sequencer(eastern_date, 50 * MILLISECOND, 1 << 30, compiled=compiled)
        for end_ns, batch in bursts:
            if sequencer.deadline_ns <= end_ns:
                sequencer.tick(datagram_at(batch, 0)[0])
            sequencer.receive(batch)
        sequencer.finish()
        # The two decide at different moments within a batch, so they may credit different lines with a message.
        stream = [(one.sequence, one.message) if isinstance(one, Entry) else one for one in _stream(sequencer)]
        outcomes.append((stream, [(line.datagrams, line.damaged) for line in sequencer.lines]))
    assert outcomes[0] == outcomes[1]
    native.compiled.scan_batch(data, 0, native.compiled.Digests(), 1, 0, 0, 0, 2**63 - 1, 0, 0, 1, 1, 2**63 - 1)
    native.compiled.gather(data, 0, 1, 1, 256, 2**63 - 1)


def _events(parser: protocol.Parser, pieces: list[bytes]) -> list[object]:
    events: list[object] = []
    try:
        for piece in pieces:
            for event in parser.feed(piece, START_NS):
                events.append(event)
    except protocol.ServerError as error:
        events.append(str(error))
    return events


def sesm(data: bytes) -> None:
    """A server's bytes: to each parser, and as its answers to a channel that lacks messages 4 to 9."""
    choice, size, data = *data[:2].ljust(2, b"\0"), data[2:]
    dialect = protocol.DIALECTS["ESesM" if choice & 1 else "SesM"]
    pieces = [data[at : at + size + 8] for at in range(0, len(data), size + 8)]
    compiled, python = (_events(protocol.Parser(dialect, compiled=flag), pieces) for flag in (True, False))
    assert compiled == python

    timeout_ns = (100 if choice & 2 else 30_000) * MILLISECOND
    sequencer = Sequencer(eastern_date, 0, 1 << 20, Servers(("one", "two"), dialect, b"", ("S", "P"), timeout_ns))
    sent = [pack(Packet(START_OF_SESSION, 1, 0)), _packets(1, 1, 3), _packets(1, 10, 2), _packets(1, 12, 1)]
    sequencer.receive(b"".join(pack_datagram(START_NS, 0, payload) for payload in sent))
    now_ns = START_NS
    for piece in pieces:
        for _ in range(5):
            if not sequencer.request:
                sequencer.tick(now_ns := now_ns + 500 * MILLISECOND)
        if sequencer.request:
            sequencer.server_data(piece, now_ns)
    sequencer.finish()
    _stream(sequencer)


@cache
def _twins(index: int) -> Twins:
    return Twins(list(FEEDS.values())[index])


def messages(data: bytes) -> None:
    twins = _twins(sum(data[:1]) % len(FEEDS))
    twins.reset()
    run: list[bytes] = []
    for action, argument, payload in _frames(data[1:]):
        action %= 5
        if action in (LIVE, JOINED):
            run.append(payload)
        if run and action != JOINED:
            twins.live(run, argument % 3)
            run = []
        if action == ANSWER:
            twins.refresh(payload, argument - 128)
        elif action == LOSS:
            twins.lose(argument + 1)
        elif action == SESSION:
            twins.compare()
            twins.new_session()
    twins.compare()


def captures(data: bytes) -> None:
    """One file, or two that are parted by `||||`."""
    routes, outcomes = ROUTES if sum(data[:1]) & 1 else None, []
    with ExitStack() as stack:
        files = [stack.enter_context(open(os.memfd_create("capture"), "wb", 0)) for _ in range(2)]
        paths = []
        for file, content in zip(files, data[1:].split(b"||||", 1), strict=False):
            file.write(content)
            paths.append(f"/proc/self/fd/{file.fileno()}")
        for enabled in (True, False):
            with mock.patch.object(native, "ENABLED", enabled):
                try:
                    outcomes.append(read_paths(paths, routes))
                except InputError as error:
                    outcomes.append(_one_line(error))
    assert outcomes[0] == outcomes[1]


def wrappers(data: bytes) -> None:
    """Frames that are parted by `||||`, in a sound capture, so that every mutation falls on a packet's headers."""
    routes = ROUTES if sum(data[:1]) & 1 else None
    capture = pcap([(START_NS, frame) for frame in data[1:].split(b"||||")])
    assert scan(capture, True, routes=routes) == scan(capture, False, routes=routes)


def journal(data: bytes) -> None:
    """Two lines' script, as for `mach`, is recorded. Then a script of damage, after `||||`, spoils the files.

    Whatever is played back must be in order, and be messages that were recorded. The bytes also go to both readers of
    blocks as they are, which is what a chunk that a crash has cut can hold.
    """
    script, _, damage = data.partition(b"||||")
    destinations, datagrams = pcapng.destinations_of(tape.CHANNEL), list(_datagrams(script))[:40]
    assert native.compiled.to_batch(damage, destinations, 0) == pcapng._to_batch(damage, destinations, 0)
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        recording = tape.Tape(Path(folder), segment_bytes=1024)
        for datagram in datagrams:
            chunk, time_ns = native.compiled.to_blocks(datagram, destinations, 0)
            assert (chunk, time_ns) == pcapng._to_blocks(datagram, destinations, 0)
            recording.writer.append(tape.KEY, LINES, chunk, time_ns, time_ns)
        recording.now_ns = START_NS
        recording.fill(4, 9, tag="m")
        recording.writer.close()
        files = sorted(recording.directory.iterdir())
        for place, offset, noise in _frames(damage):
            path = files[(place >> 3) % len(files)]
            content = path.read_bytes()
            at = (offset << 3 | place & 7) % (len(content) + 1)
            path.write_bytes(content[:at] + noise + content[at + len(noise) :] * bool(noise))
        sent = b"".join(datagrams) + b"".join(body(sequence, "m") for sequence in range(4, 10))
        stream = _in_order(recording.playback().to_the_end())
    # A chunk that runs past its file's end is taken for one that a crash has cut, and has no checksum to go by.
    if all(noise for *_, noise in _frames(damage)):
        assert all(one.message in sent for one in stream if isinstance(one, Entry))


def addresses(data: bytes) -> None:
    """A table is refused in one line, or gives a configuration."""
    try:
        table = parse_addresses(data[1:], "file", "options-ais" if sum(data[:1]) & 1 else None)
    except InputError as error:
        _one_line(error)
        return
    assert all(channels for channels in table.feeds.values())
    assert "channels:" in render(table.feeds)


def series_file(data: bytes) -> None:
    """What is accepted must come back the same when it is written and read again."""
    try:
        rows = _rows(data)
    except InputError as error:
        _one_line(error)
        return
    text = io.StringIO()
    series.write_rows(rows, text, header=True)
    assert _rows(text.getvalue().encode()) == rows


def _rows(data: bytes) -> list[dict]:
    return list(series.parse_rows(io.BufferedReader(io.BytesIO(data)), "file"))


def _one_line(error: InputError) -> str:
    assert len(str(error).splitlines()) == 1, str(error)
    return str(error)


TARGETS = {
    target.__name__: target for target in (mach, messages, captures, wrappers, journal, sesm, addresses, series_file)
}
