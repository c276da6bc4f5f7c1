"""The retransmission server against packets written out by hand from the protocols' layouts."""

import struct
import tracemalloc

import pytest

from bridge.config import Login
from bridge.feeds import FEEDS
from bridge.simulator.channel import Channel, Scenario
from bridge.simulator.connection import Connection
from tests.support.exchange import LOGIN

NOW, SECOND = 1_800_000_000_500_000_000, 10**9


def framed(body):
    return struct.pack("<H", len(body)) + body


class Peer:
    def __init__(self, feed):
        self.channel = Channel(FEEDS[feed], 1, Scenario(), NOW, login=Login(**LOGIN))
        self.channel.send(300, NOW)
        self.server, self.sent = self.channel.servers[0], self.channel.sessions[0].messages
        self.engine = b"\x01" if feed == "pearl-equities-tom" else b""
        self.connect()

    def connect(self):
        self.connection = Connection(self.server, NOW)

    def letter(self, letter):
        return letter.lower() if self.engine else letter

    def login_packet(self, version=None, user=b"TEST1", protocol=b"SIM1.0  ", session=0, sequence=0, engines=1):
        version = version or (b"1.0  " if self.engine else b"1.1  ")
        start = self.letter(b"L") + version + user + b"BRIDGE01" + protocol + (bytes([engines]) if self.engine else b"")
        return start + struct.pack("<BQ", session, sequence) * engines

    def range(self, first, last):
        return self.letter(b"A") + struct.pack("<QQ", first, last)

    def data(self, first, last):
        head = self.letter(b"S")
        return [head + struct.pack("<Q", n) + self.engine + self.sent[n - 1] for n in range(first, last + 1)]

    def tell(self, *bodies, now=NOW):
        """Sends a byte at a time, and returns the whole packets that come back. `rest` is what follows them."""
        for byte in b"".join(map(framed, bodies)):
            self.connection.receive(bytes([byte]), now)
        self.rest, packets = b"", []
        while (more := self.connection.output(now)) or self.connection.working:
            self.rest += more
        while len(self.rest) >= (end := 2 + int.from_bytes(self.rest[:2], "little")):
            packets.append(self.rest[2:end])
            self.rest = self.rest[end:]
        return packets

    def status(self, **login):
        (response,) = self.tell(self.login_packet(**login))
        return chr(response[1 + len(self.engine)])

    def ask(self, *bodies):
        self.connect()
        assert self.status() == " "
        return self.tell(*bodies)

    @property
    def faults(self):
        return [fault.kind for fault in self.channel.faults]


@pytest.fixture(params=["options-ais", "pearl-equities-tom"])
def peer(request):
    return Peer(request.param)


def test_a_fill(peer):
    response = peer.letter(b"R") + peer.engine + b" \x01" + struct.pack("<Q", 300)
    assert peer.tell(peer.login_packet(session=1), b"1", b"Thello") == [response]
    *data, goodbye = peer.tell(peer.range(290, 2**64 - 1))
    assert (data, goodbye[:2], peer.connection.closed) == (peer.data(290, 300), b"GA", True)
    assert [packet[:2] for packet in peer.ask(peer.range(301, 305))] == [b"GA"]
    assert (peer.server.logins, peer.server.fills, peer.channel.counts.retransmitted, peer.faults) == (2, 2, 11, [])


@pytest.mark.parametrize(
    ("login", "status", "fault"),
    [
        ({"version": b"9.9  "}, "I", "version"),
        ({"user": b"OTHER"}, "X", "login"),
        ({"protocol": b"SIM1.0\0\0"}, "A", "protocol"),
        ({"session": 2}, "S", "session"),
        ({"sequence": 1}, "N", "sequence"),
    ],
)
def test_a_wrong_login_is_refused(peer, login, status, fault):
    assert (peer.status(**login), peer.connection.closed, peer.faults) == (status, True, [fault])


@pytest.mark.parametrize("engines", [0, 2])
def test_a_wrong_engine_count_is_refused(engines):
    peer = Peer("pearl-equities-tom")
    assert (peer.status(engines=engines), peer.faults) == ("C", ["engine count"])


def test_a_late_login(peer):
    assert peer.tell(now=NOW + 2 * SECOND) == []
    assert [packet[:2] for packet in peer.tell(peer.login_packet(), now=NOW + 2 * SECOND + 1)] == [b"GL"]
    assert peer.faults == ["late login"]


def test_one_login_at_a_time(peer):
    first = peer.connection
    assert peer.status() == " "
    for _ in range(2):
        peer.connect()
        assert peer.status() == "L"
    first.drop()
    peer.connect()
    assert (peer.status(), peer.faults) == (" ", ["already logged in"] * 2)


def test_bad_packets_before_the_login(peer):
    for body in (b"", b"1", peer.range(1, 2), peer.login_packet()[:-1], peer.login_packet().swapcase()):
        peer.connect()
        assert [packet[:2] for packet in peer.tell(body)] == [b"GB"]
    assert peer.faults == ["bad packet"] * 5


def test_bad_requests(peer):
    good = peer.range(1, 2)
    for bodies, fault in (
        ([peer.range(0, 5)], "bad range"),
        ([peer.range(5, 4)], "bad range"),
        ([good, good], "second request"),
        *(([body], "bad packet") for body in (good[:-1], good.swapcase(), b"UR?", b"UR", b"?", peer.login_packet())),
    ):
        assert [packet[:2] for packet in peer.ask(*bodies)] == [b"GB"]
        assert (peer.channel.faults.pop().kind, peer.faults) == (fault, [])


def test_a_heartbeat_after_the_request_resets_even_after_the_answer(peer):
    assert (peer.ask(peer.range(1, 2), b"1"), peer.connection.reset) == ([], True)
    assert len(peer.ask(peer.range(1, 2))) == 3
    peer.tell(b"1")
    assert peer.faults == ["heartbeat after request"] * 2


def test_every_refresh_gives_a_system_time_then_the_last_values(peer):
    head = b"Ur" if peer.engine else b"UR"
    for kind, topic in peer.channel.feed.refresh_kinds.items():
        peer.channel.send(1100, NOW)
        expected = sorted(at for (name, _), at in peer.channel.expected_latest().items() if name == topic)
        *answers, end, goodbye = peer.ask(b"UR" + kind.encode())
        assert expected
        assert answers == [head + struct.pack("<Q", n) + peer.sent[n - 1] for n in (1, *expected)]
        assert (answers[0][10:11], end, goodbye[:2]) == (b"1", b"UE" + kind.encode(), b"GA")
    assert (peer.server.refreshes, peer.faults) == (4, [])


def test_a_refresh_shows_a_test_only_while_it_lasts():
    peer = Peer("options-ais")
    peer.channel.set_test(True, NOW)
    peer.channel.send(10, NOW)
    assert peer.ask(b"URS")[1].endswith(b"1")
    assert b"ZVZZT" in b"".join(peer.ask(b"URP"))
    peer.channel.set_test(False, NOW)
    assert b"ZVZZT" not in b"".join(peer.ask(b"URP"))


def test_only_the_current_session_is_served(peer):
    peer.server.stall_after = 0
    peer.ask(peer.range(1, 9))
    peer.channel.new_session(NOW)
    assert peer.tell()[0] == (b"u\x01\x02" if peer.engine else b"E")
    peer.connect()
    assert peer.status(session=1) == "S"
    peer.channel.end_session(NOW)
    peer.connect()
    assert (peer.status(), peer.faults) == ("S", [])


def test_short_lagging_and_cut_answers(peer):
    peer.server.max_messages, peer.server.behind = 10, 50
    assert peer.ask(peer.range(5, 99))[:-1] == peer.data(5, 14)
    assert peer.ask(peer.range(248, 300))[:-1] == peer.data(248, 250)
    peer.server.cut_after = 3
    assert (peer.ask(peer.range(1, 9)), peer.connection.closed) == (peer.data(1, 3), True)
    assert peer.rest
    assert framed(peer.data(4, 4)[0]).startswith(peer.rest)


def test_a_stall_sends_heartbeats_until_it_is_lifted(peer):
    peer.server.stall_after = 2
    assert peer.ask(peer.range(1, 9)) == peer.data(1, 2)
    assert peer.tell(now=NOW + 60 * SECOND) == [b"0"]
    peer.server.stall_after = None
    assert peer.tell(now=NOW + 60 * SECOND)[:-1] == peer.data(3, 9)


def test_refusals_on_demand_are_not_the_clients_fault(peer):
    peer.server.refuse = "X"
    assert peer.status() == "X"
    peer.server.goodbye = "A"
    peer.connect()
    assert [packet[:2] for packet in peer.tell(peer.login_packet())] == [b"GA"]
    assert (peer.server.refusals, peer.faults) == (2, [])


def test_chatter_and_babble(peer):
    peer.server.chatty = True
    packets = peer.ask(peer.range(1, 20))
    assert {packet[:1].upper() for packet in packets} == {b"T", b"0", b"C", b"S", b"G"}
    assert [packet for packet in packets if packet[:1] in b"Ss"] == peer.data(1, 20)
    peer.ask()
    for step, (babble, kind) in enumerate((("packets", b"T"), ("garbage", b"?")), 1):
        peer.server.babble = babble
        request = [peer.range(1, 20)] if step == 1 else []
        assert {packet[:1] for packet in peer.tell(*request, now=NOW + step * SECOND)} == {kind}


def test_a_long_fill_is_streamed(peer):
    peer.sent[:] = [bytes(17)] * 200_000
    peer.status()
    peer.connection.receive(framed(peer.range(1, 200_000)), NOW)
    tracemalloc.start()
    size = sum(map(len, iter(lambda: peer.connection.output(NOW), b"")))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6 < 200_000 * 28 < size
