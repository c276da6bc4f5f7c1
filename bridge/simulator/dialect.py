"""The server's side of SesM and ESesM as bytes.

It shares nothing with the client in `bridge.wire.sesm`, so that one mistake cannot pass on both sides.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple


def packet(kind: bytes, body: bytes = b"") -> bytes:
    return struct.pack("<H", 1 + len(body)) + kind + body


class Dialect(NamedTuple):
    """`engine` is ESesM's engine count and engine id, both 1; SesM has no such bytes."""

    version: bytes
    login: bytes
    request: bytes
    refresh_answer: bytes
    engine: bytes

    def login_response(self, status: bytes, session: int, highest: int) -> bytes:
        return packet(b"r" if self.engine else b"R", self.engine + status + struct.pack("<BQ", session, highest))

    def sequenced(self, first: int, messages: Sequence[bytes]) -> bytes:
        engine, kind = self.engine, b"s" if self.engine else b"S"
        header = struct.Struct(f"<HcQ{len(engine)}s")
        pack, extra, numbered = header.pack, header.size - 2, enumerate(messages, first)
        return b"".join([pack(len(raw) + extra, kind, sequence, engine) + raw for sequence, raw in numbered])

    def refreshed(self, sequence: int, message: bytes) -> bytes:
        return packet(b"U", self.refresh_answer + struct.pack("<Q", sequence) + message)

    def synchronized(self) -> bytes:
        return packet(b"c" if self.engine else b"C", self.engine)

    def session_change(self, new_session: int) -> bytes:
        return packet(b"u", self.engine + bytes([new_session])) if self.engine else packet(b"E")


DIALECTS = {
    "SesM": Dialect(b"1.1  ", b"L", b"A", b"R", b""),
    "ESesM": Dialect(b"1.0  ", b"l", b"a", b"r", b"\x01"),
}
