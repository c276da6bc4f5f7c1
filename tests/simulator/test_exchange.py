"""The live exchange, seen through real sockets."""

import socket
import struct
import time
from contextlib import ExitStack

import pytest

from bridge.config import parse_config
from bridge.errors import BridgeError, InputError
from bridge.feeds import FEEDS
from bridge.simulator.exchange import Exchange
from bridge.wire import mach
from tests.support.exchange import config_mapping, lossy

TOM = "pearl-equities-tom"
LOGINS = {"SesM": b"\x24\0L1.1  TEST1BRIDGE01SIM1.0  ", "ESesM": b"\x25\0l1.0  TEST1BRIDGE01SIM1.0  \x01"}


def join(group):
    receiver = socket.socket(type=socket.SOCK_DGRAM)
    receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
    receiver.bind(group)
    membership = socket.inet_aton(group.host) + socket.inet_aton("127.0.0.1")
    receiver.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    receiver.settimeout(20)
    return receiver


def heard_until_heartbeat(receiver, last):
    heard = {}
    while True:
        for packet in mach.unpack(receiver.recv(65_536))[0]:
            if packet.type == mach.MESSAGE:
                heard[packet.sequence] = packet.message
            elif packet.type == mach.HEARTBEAT and packet.sequence == last:
                return heard


def fill(address, recovery, first, last):
    extra = recovery == "ESesM"
    with socket.create_connection(address, timeout=20) as client, client.makefile("rb") as stream:
        client.sendall(LOGINS[recovery] + bytes(9))
        assert stream.read(13 + extra)[3 + extra] == ord(" ")
        client.sendall(struct.pack("<HcQQ", 17, b"a" if extra else b"A", first, last))
        while (packet := stream.read(int.from_bytes(stream.read(2), "little")))[:1] in (b"s", b"S"):
            yield int.from_bytes(packet[1:9], "little"), packet[9 + extra :]
        assert packet[:2] == b"GA"
        assert stream.read() == b""


def accepts(address):
    try:
        socket.create_connection(address, timeout=5).close()
    except ConnectionError:
        return False
    return True


def eventually(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize("feed", ["options-ais", TOM])
def test_lines_and_server_agree_with_the_counts_and_the_log(feed):
    config = parse_config(config_mapping({feed: [1]}))
    settings = config.feeds[feed].channels[0]
    with join(settings.a) as a, join(settings.b) as b, Exchange(config, lossy(0.2)) as exchange:
        channel = exchange.channel(feed)
        channel.send(100)
        channel.drop_next(5)
        channel.play(5000, 200)
        exchange.wait()
        channel.a.loss = channel.b.loss = 0
        on_a, on_b = heard_until_heartbeat(a, 300), heard_until_heartbeat(b, 300)
        sent = dict(enumerate(channel.sessions[0].messages, 1))
        assert dict(fill(settings.retransmission[1], FEEDS[feed].recovery, 1, 999)) == sent
    assert on_a.items() | on_b.items() <= sent.items()
    assert not set(range(101, 106)) & set(on_a | on_b)
    assert exchange.counts == (300, 300 - len(on_a), 300 - len(on_b), 300 - len(on_a | on_b), 300)
    assert (channel.primary.fills, channel.backup.fills, exchange.faults) == (0, 1, [])


def test_a_server_goes_down_and_comes_back_alone():
    config = parse_config(config_mapping({TOM: [1]}))
    primary, backup = config.feeds[TOM].channels[0].retransmission
    with Exchange(config) as exchange:
        channel = exchange.channel(TOM)
        channel.send(10)
        channel.primary.up = False
        eventually(lambda: not accepts(primary))
        assert len(list(fill(backup, "ESesM", 1, 10))) == 10
        channel.primary.up = True
        eventually(lambda: accepts(primary))
        assert len(list(fill(primary, "ESesM", 3, 4))) == 2
    assert not accepts(primary)


def test_a_client_that_leaves_mid_answer_may_log_in_again():
    config = parse_config(config_mapping({TOM: [1]}, servers=1))
    (address,) = config.feeds[TOM].channels[0].retransmission
    with Exchange(config) as exchange:
        channel = exchange.channel(TOM)
        channel.send(10)
        channel.set_servers(stall_after=1)
        for _ in range(20):
            answer = fill(address, "ESesM", 1, 10)
            assert next(answer)[0] == 1
            answer.close()
        assert exchange.faults == []


def test_given_messages_and_strays_arrive_as_given():
    config = parse_config(config_mapping({TOM: [1]}, lines="b", servers=0))
    with join(config.feeds[TOM].channels[0].b) as receiver, Exchange(config, interface="lo") as exchange:
        channel = exchange.channel(TOM)
        channel.send_raw([b"?one"])
        channel.send_stray(mach.pack(mach.Packet(mach.MESSAGE, 9, 999, b"stray")), "b")
        channel.play(1000, messages=[b"?two", b"?three"])
        assert heard_until_heartbeat(receiver, 3) == {1: b"?one", 2: b"?two", 3: b"?three", 999: b"stray"}
        assert not channel.playing


def test_a_group_outside_the_private_range_is_refused_before_any_socket_opens(monkeypatch):
    mapping = config_mapping({TOM: [1]})
    mapping["feeds"][TOM]["channels"][0]["b"] = "233.252.0.1:5000"  # Reserved for documentation.
    config = parse_config(mapping)
    monkeypatch.delattr(socket, "socket")
    with pytest.raises(InputError, match=r"channel 1 line B is 233.252.0.1:5000.*239.0.0.0/8"):
        Exchange(config)


def test_a_taken_port_and_a_wrong_interface_are_named():
    config = parse_config(config_mapping({TOM: [1]}))
    primary, backup = config.feeds[TOM].channels[0].retransmission
    with socket.create_server(backup), pytest.raises(BridgeError, match=f"listen on {backup}"), ExitStack() as stack:
        stack.enter_context(Exchange(config))
    assert not accepts(primary)
    with pytest.raises(InputError, match=r"'nothing0'.*lo"), ExitStack() as stack:
        stack.enter_context(Exchange(config, interface="nothing0"))


def test_listen_stands_in_for_names():
    mapping = config_mapping({TOM: [1]})
    channel = mapping["feeds"][TOM]["channels"][0]
    port = int(channel["retransmission"][0].split(":")[1])
    channel["retransmission"] = [f"primary.invalid:{port}", f"backup.invalid:{port}"]
    with Exchange(parse_config(mapping), interface="lo", listen="127.0.0.1") as exchange:
        exchange.send(5)
        assert len(list(fill(("127.0.0.1", port), "ESesM", 1, 5))) == 5
