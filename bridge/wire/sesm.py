"""The client's side of SesM 1.1 and ESesM 1.0, the retransmission protocols.

A packet is a u16 length of what follows, a type byte and a body. A connection is one login and one request.
The client sends no heartbeats: one after the request can make the server reset the connection with data unread.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

from bridge import native
from bridge.wire.batch import GAP_FILL, REFRESH, Run, pack_entry
from bridge.wire.mach import MAX_SEQUENCE


@dataclass(frozen=True)
class Dialect:
    version: bytes
    login: bytes
    login_response: bytes
    request: bytes
    data: bytes
    session_change: bytes
    refresh_answer: bytes
    engines: bytes  # ESesM's engine count. Its data has an engine id of the same size.


DIALECTS = {
    "SesM": Dialect(b"1.1", b"L", b"R", b"A", b"S", b"E", b"R", b""),
    "ESesM": Dialect(b"1.0", b"l", b"r", b"a", b"s", b"u", b"r", b"\x01"),
}

ACCEPTED, NO_SESSION, IN_USE = " ", "S", "L"
_REFUSALS = {
    "X": "bad username or computer id: correct login.username and login.computer_id",
    "A": "wrong application protocol: correct login.application_protocol",
    "I": "wrong protocol version: check that the retransmission address is this feed's",
    "C": "bad engine count: check that the retransmission address is this feed's",
    "N": "bad sequence: check that the retransmission address is this feed's",
    "L": "already logged in: another program uses this login",
    "S": "session unavailable",
    "U": "engine unavailable",
}


class ServerError(Exception):
    """The server broke the protocol."""


@dataclass(frozen=True)
class LoginResponse:
    status: str
    session: int
    highest_sequence: int

    @property
    def refusal(self) -> str:
        return f"login refused with status {self.status!r}, {_REFUSALS.get(self.status, 'which no document lists')}"

    @property
    def is_misconfigured(self) -> bool:
        """Whether only a change of settings can help."""
        return self.status in "XAICN"


@dataclass(frozen=True)
class RefreshAnswers:
    entries: bytes  # As in a run, but in any order.


@dataclass(frozen=True)
class RefreshEnd:
    pass


@dataclass(frozen=True)
class Goodbye:
    text: str


Event = LoginResponse | Run | RefreshAnswers | RefreshEnd | Goodbye


def _packet(kind: bytes, body: bytes) -> bytes:
    return struct.pack("<H", 1 + len(body)) + kind + body


def login(dialect: Dialect, username: str, computer_id: str, application_protocol: str) -> bytes:
    """For the current session, from sequence 0."""
    names = f"{username:<5}{computer_id:<8}{application_protocol:<8}".encode("ascii")
    return _packet(dialect.login, dialect.version.ljust(5) + names + dialect.engines + struct.pack("<BQ", 0, 0))


def retransmission_request(dialect: Dialect, first: int, last: int) -> bytes:
    return _packet(dialect.request, struct.pack("<QQ", first, last))


def refresh_request(kind: str) -> bytes:
    return _packet(b"U", b"R" + kind.encode())


def logout() -> bytes:
    return _packet(b"X", b" ")


class Parser:
    """A server's bytes to events. It holds at most one unfinished packet, which is under 64 KiB."""

    def __init__(self, dialect: Dialect, *, compiled: bool = native.ENABLED) -> None:
        self.dialect = dialect
        self._compiled = compiled
        self._rest = b""

    def feed(self, data: bytes, time_ns: int) -> Iterator[Event]:
        data, offset, dialect = self._rest + data, 0, self.dialect
        while offset + 2 <= len(data):
            end = offset + 2 + int.from_bytes(data[offset : offset + 2], "little")
            if end > len(data):
                break
            packet = data[offset + 2 : end]
            if packet[:1] == dialect.data:
                end, run = self._messages(data, offset, dialect.data, len(dialect.engines), time_ns, GAP_FILL)
                yield run
            elif packet[:2] == b"U" + dialect.refresh_answer:
                end, run = self._messages(data, offset, packet[:2], 0, time_ns, REFRESH)
                yield RefreshAnswers(run.data)
            elif event := self._control(packet):
                yield event
            offset = end
        self._rest = data[offset:]

    def _messages(self, data: bytes, offset: int, tag: bytes, spare: int, time_ns: int, source: int) -> tuple[int, Run]:
        unframe = native.compiled.unframe if self._compiled else _unframe
        end, first, last, entries, tail = unframe(data, offset, tag, spare, time_ns, source)
        if not entries:
            raise ServerError(
                f"a data packet is too short, or its sequence is wild: {data[offset : offset + 14].hex()}"
            )
        return end, Run(first, last, entries, tail)

    def _control(self, packet: bytes) -> Event | None:
        kind, body = packet[:1], packet[1:]
        if kind == self.dialect.login_response:
            body = body[len(self.dialect.engines) :]
            if len(body) < 10:
                raise ServerError(f"the login response is too short: {packet.hex()}")
            status, session, highest = struct.unpack_from("<cBQ", body)
            return LoginResponse(status.decode("latin-1"), session, min(highest, MAX_SEQUENCE))
        if kind == b"G":
            return Goodbye(f"goodbye {body[:1].decode('latin-1')!r} {body[1:200].decode('latin-1').strip()!r}")
        if kind == self.dialect.session_change:
            return Goodbye("its session ended")  # Whatever follows is of another session.
        if packet[:2] == b"UE":
            return RefreshEnd()
        if not packet:
            raise ServerError("a packet has no type")
        return None  # A heartbeat, a test, the end of synchronization, or a type added since.


def _unframe(
    data: bytes, offset: int, tag: bytes, spare: int, time_ns: int, source: int
) -> tuple[int, int, int, bytes, int]:
    """The whole packets from `offset` on that start with `tag` and, in a gap fill, follow each other.

    Returns the offset after them, the first and last sequence, their entries, and the last entry's offset.
    """
    packed: list[bytes] = []
    first = last = 0
    while offset + 2 <= len(data):
        end = offset + 2 + int.from_bytes(data[offset : offset + 2], "little")
        start = offset + 2 + len(tag)
        if end > len(data) or start + 8 + spare > end or data[offset + 2 : start] != tag:
            break
        sequence = int.from_bytes(data[start : start + 8], "little")
        if sequence > MAX_SEQUENCE or (packed and source == GAP_FILL and sequence != last + 1):
            break
        first, last = first if packed else sequence, sequence
        packed.append(pack_entry(sequence, time_ns, source, data[start + 8 + spare : end]))
        offset = end
    entries = b"".join(packed)
    return offset, first, last, entries, len(entries) - len(packed[-1]) if packed else 0
