"""One connection to a retransmission server, as bytes in and bytes out.

- A login comes first, within 2 s. A refused one gets its status, and the connection closes.
- Then one request, for a range or a refresh. The server answers, says goodbye and closes.
- After the request a client may only log out. A heartbeat resets the connection.
- Anything else gets a goodbye with reason `B`. Every breach is recorded in the server's `faults`.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

from bridge.feeds import codec
from bridge.simulator.dialect import DIALECTS, packet
from bridge.simulator.log import LastValues, SessionLog
from bridge.simulator.server import Server

_LOGIN_NS = 2 * 10**9
_HEARTBEAT_NS = 10**9
_IDLE_NS = 5 * 10**9
_BABBLE_NS = 10**7
_MESSAGES_A_STEP = 2000


@dataclass
class _Answer:
    """A refresh has a `kind`, and no `sequences` until the server has read its log up to `highest`."""

    session: SessionLog
    highest: int
    sequences: Sequence[int] | None
    kind: bytes = b""
    sent: int = 0
    values: LastValues | None = None  # What a refresh was read from.


class Connection:
    """Feed it with `receive`. Write what `output` gives; once that is empty and `closed` is set, close."""

    def __init__(self, server: Server, now_ns: int) -> None:
        self.closed = False
        self.reset = False  # Close without delivering what is still buffered.
        self.working = False  # The last `output` may have been empty, but there is more to do at once.
        self._server, self._dialect = server, DIALECTS[server.feed.recovery]
        self._opened_ns = self._heard_ns = self._spoke_ns = now_ns
        self._input = bytearray()
        self._output = b""
        self._session: SessionLog | None = None
        self._answer: _Answer | None = None
        self._deaf = False
        server.connections += 1

    def receive(self, data: bytes, now_ns: int) -> None:
        self._check_time(now_ns)
        self._heard_ns = now_ns
        if not self._deaf:
            self._input += data
        while not self._deaf and len(self._input) >= 2:
            end = 2 + int.from_bytes(self._input[:2], "little")
            if len(self._input) < end:
                break
            whole = bytes(self._input[:end])
            del self._input[:end]
            self._handle(whole[2:3], whole[3:])

    def output(self, now_ns: int) -> bytes:
        """The next bytes to write: a bounded amount, so call it again when they have gone."""
        self.working = False
        if not self._server.up:
            self.drop()
        self._check_time(now_ns)
        if self._session and not self.closed:
            self._serve(now_ns)
        data, self._output = self._output, b""
        if data:
            self._spoke_ns = now_ns
        return data

    def drop(self) -> None:
        """The connection is gone."""
        self._close()
        self.reset, self._deaf, self._output = True, True, b""

    def _close(self) -> None:
        if self._session and not self.closed:
            self._server.logged_in = False
        self.closed = True
        self._deaf = self._deaf or self._answer is None  # After an answer, a late breach still counts.

    def _goodbye(self, reason: bytes, text: str) -> None:
        if not self.closed:
            self._output += packet(b"G", reason + text.encode())
        self._close()

    def _breach(self, kind: str, detail: str, reason: bytes = b"B") -> None:
        self._server.fault(kind, detail)
        self._goodbye(reason, detail)
        self._deaf = True

    def _check_time(self, now_ns: int) -> None:
        if self.closed or self._answer:
            return
        if self._session is None and now_ns - self._opened_ns > _LOGIN_NS:
            self._breach("late login", "no login within 2 s", b"L")
        elif now_ns - self._heard_ns > _IDLE_NS:
            self._goodbye(b"A", "no request and no heartbeat")

    def _handle(self, kind: bytes, body: bytes) -> None:
        if kind == b"T":
            return
        if kind == b"X" and body:
            self._close()
            self._deaf = True
        elif self._session is None and kind == self._dialect.login:
            self._login(body)
        elif self._session is None:
            self._breach("bad packet", f"packet {kind!r} before a login")
        elif kind == b"1" and not body:
            if self._answer:
                self._server.fault("heartbeat after request", "a heartbeat after the request")
                self.drop()
        elif kind not in (self._dialect.request, b"U"):
            self._breach("bad packet", f"unexpected packet {kind!r} with a body of {len(body)} bytes")
        elif self._answer:
            self._breach("second request", "a second request on one connection")
        elif kind == b"U":
            self._request_refresh(self._session, body)
        else:
            self._request_fill(self._session, body)

    def _login(self, body: bytes) -> None:
        server = self._server
        server.logins += 1
        engines = body[26] if self._dialect.engine and len(body) > 26 else 1
        if len(body) != 26 + len(self._dialect.engine) + 9 * engines and engines == 1:
            self._breach("bad packet", f"a login with a body of {len(body)} bytes")
        elif server.goodbye:
            self._goodbye(server.goodbye.encode(), "the server is busy")
        else:
            session = server.session
            status = self._judge_login(body, engines)
            number, highest = (session.number, server.highest(session)) if session and status == b" " else (0, 0)
            self._output += self._dialect.login_response(status, number, highest)
            if status == b" " and session:
                self._session, server.logged_in = session, True
                return
            self._close()
        server.refusals += 1

    def _judge_login(self, body: bytes, engines: int) -> bytes:
        server, login = self._server, self._server.login
        number, sequence = struct.unpack("<BQ", body[-9:])
        identity = f"{login.username:5}{login.computer_id:8}".encode() if login else body[5:18]
        protocol = f"{login.application_protocol:8}".encode() if login else body[18:26]
        # A session that has just ended is no fault: the client could not have known.
        known = {0, *(session.number for session in server.sessions)}
        for wrong, status, kind, detail in (
            (body[:5] != self._dialect.version, b"I", "version", f"version {body[:5]!r}"),
            (body[5:18] != identity, b"X", "login", "a wrong username or computer id"),
            (body[18:26] != protocol, b"A", "protocol", f"application protocol {body[18:26]!r}"),
            (engines != 1, b"C", "engine count", f"{engines} engines"),
            (sequence != 0, b"N", "sequence", f"sequence {sequence}"),
            (number not in known, b"S", "session", f"session {number}"),
            (server.logged_in, b"L", "already logged in", "another connection open"),
        ):
            if wrong:
                server.fault(kind, f"a login with {detail}")
                return status
        if server.refuse:
            return server.refuse.encode()
        session = server.session
        return b" " if session and number in (0, session.number) else b"S"

    def _request_fill(self, session: SessionLog, body: bytes) -> None:
        if len(body) != 16:
            return self._breach("bad packet", f"a retransmission request with a body of {len(body)} bytes")
        first, last = struct.unpack("<QQ", body)
        if not 1 <= first <= last:
            return self._breach("bad range", f"a request for {first} to {last}")
        self._server.fills += 1
        highest = self._server.highest(session)
        self._answer = _Answer(session, highest, range(first, min(last, highest) + 1))

    def _request_refresh(self, session: SessionLog, body: bytes) -> None:
        if body[:1] != b"R" or body[1:].decode("latin-1") not in self._server.feed.refresh_kinds:
            return self._breach("bad packet", f"unknown refresh request {body[:16]!r}")
        self._server.refreshes += 1
        self._answer = _Answer(session, self._server.highest(session), None, body[1:])

    def _serve(self, now_ns: int) -> None:
        server, answer, current = self._server, self._answer, self._server.session
        if self._session is not current:
            self._output += self._dialect.session_change(current.number if current else 0)
            self._goodbye(b"A", "the session has ended")
        elif answer and server.babble:
            if now_ns - self._spoke_ns >= _BABBLE_NS:
                self._output += packet(b"T", b"babble") * 50 if server.babble == "packets" else b"\x05\x00?junk" * 50
        elif answer and answer.sequences is None:
            self._prepare_refresh(answer, now_ns)
        elif answer and answer.sequences is not None:
            self._continue(answer, answer.sequences)
        if not self._output and not self.closed and now_ns - self._spoke_ns >= _HEARTBEAT_NS:
            self._output = packet(b"0")

    def _prepare_refresh(self, answer: _Answer, now_ns: int) -> None:
        """In steps, so that a long session does not hold up other connections."""
        feed, values = self._server.feed, self._server.last_values(answer.session)
        values.advance(min(answer.highest, values.position + _MESSAGES_A_STEP))
        self.working = True
        if values.position >= min(answer.highest, self._server.highest(answer.session)):
            answer.values, answer.sequences = values, values.current(feed.refresh_kinds[answer.kind.decode()])
            if values.system_time:
                system_time = answer.session.messages[values.system_time - 1]
            else:
                system_time = codec.encode(feed.by_name["system_time"], {"seconds": now_ns // 10**9})
            self._output += self._dialect.refreshed(values.system_time, system_time)

    def _continue(self, answer: _Answer, sequences: Sequence[int]) -> None:
        server, start = self._server, answer.sent
        stall_after, cut_after = server.stall_after, server.cut_after
        total = _least(len(sequences), None if answer.kind else server.max_messages)
        stop = max(start, _least(total, start + _MESSAGES_A_STEP, stall_after, cut_after))
        if server.chatty and stop > start:
            stop = min(stop, start + 7)
            self._output += packet(b"T", b"ignore this") + packet(b"0") + self._dialect.synchronized()
        self._output += self._packets(answer, sequences[start:stop])
        answer.sent = stop
        if not answer.kind:
            server.retransmitted += stop - start
        if stall_after is not None and stop >= stall_after:
            return
        if stop >= total:
            if answer.kind:
                self._output += packet(b"U", b"E" + answer.kind)
            self._goodbye(b"A", "the request is complete")
        elif cut_after is not None and stop >= cut_after:
            whole = self._packets(answer, sequences[stop : stop + 1])
            self._output += whole[: len(whole) // 2]
            self._close()

    def _packets(self, answer: _Answer, sequences: Sequence[int]) -> bytes:
        dialect, messages = self._dialect, answer.session.messages
        if values := answer.values:
            return b"".join(dialect.refreshed(sequence, values.answer(sequence)) for sequence in sequences)
        return dialect.sequenced(sequences[0], messages[sequences[0] - 1 : sequences[-1]]) if sequences else b""


def _least(*limits: int | None) -> int:
    return min(limit for limit in limits if limit is not None)
