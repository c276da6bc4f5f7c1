"""The client's side of SesM and ESesM, against bytes laid out by hand."""

import struct

import pytest

from bridge import native
from bridge.wire import sesm
from bridge.wire.batch import Run, entries
from tests.sequencing.bench import packet

SESM, ESESM = sesm.DIALECTS["SesM"], sesm.DIALECTS["ESesM"]
pytestmark = pytest.mark.parametrize("compiled", sorted({False, native.AVAILABLE}))


def events(dialect, data: bytes, compiled: bool, size: int = 1 << 20) -> list:
    parser, found = sesm.Parser(dialect, compiled=compiled), []
    for offset in range(0, len(data), size):
        for event in parser.feed(data[offset : offset + size], 7):
            packed = event.data if isinstance(event, Run) else getattr(event, "entries", None)
            found += [(one.sequence, one.source, one.message) for one in entries(packed)] if packed else [event]
    return found


def number(sequence: int) -> bytes:
    return struct.pack("<Q", sequence)


def test_requests(compiled):
    names = b"AB   CD      AIS2.0  "
    assert sesm.login(SESM, "AB", "CD", "AIS2.0") == b"\x24\x00L1.1  " + names + bytes(9)
    assert sesm.login(ESESM, "AB", "CD", "AIS2.0") == b"\x25\x00l1.0  " + names + b"\x01" + bytes(9)
    assert sesm.retransmission_request(SESM, 3, 9) == b"\x11\x00A" + number(3) + number(9)
    assert sesm.retransmission_request(ESESM, 3, 9) == b"\x11\x00a" + number(3) + number(9)
    assert sesm.refresh_request("P") == b"\x03\x00URP"


@pytest.mark.parametrize("size", [1, 5, 1000])
@pytest.mark.parametrize(("dialect", "engine", "kinds"), [(SESM, b"", "RSCR"), (ESESM, b"\x01", "rscr")])
def test_an_answer_however_it_is_split(compiled, size, dialect, engine, kinds):
    response, data, complete, refreshed = (kind.encode() for kind in kinds)
    answer = packet(response, engine + b" \x02" + number(9)) + packet(b"0") + packet(b"T", b"text")
    answer += b"".join(packet(data, number(one) + engine + b"m") for one in (3, 4, 7)) + packet(complete, engine)
    answer += packet(b"U", refreshed + number(5) + b"old") + packet(b"?", b"new") + packet(b"U", b"EP")
    assert events(dialect, answer + packet(b"G", b"Adone"), compiled, size) == [
        sesm.LoginResponse(" ", 2, 9),
        *((one, 2, b"m") for one in (3, 4, 7)),
        (5, 3, b"old"),
        sesm.RefreshEnd(),
        sesm.Goodbye("goodbye 'A' 'done'"),
    ]


@pytest.mark.parametrize(
    "bad", [b"\x00\x00", packet(b"R", b" "), packet(b"S", b"\x01"), packet(b"S", b"\xff" * 9), packet(b"U", b"R1")]
)
def test_a_malformed_packet_is_the_servers_fault(compiled, bad):
    with pytest.raises(sesm.ServerError):
        events(SESM, bad, compiled)
