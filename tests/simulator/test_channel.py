"""Lines, sessions and last values, on a simulated clock."""

from collections import Counter

import pytest

from bridge.feeds import FEEDS, codec
from bridge.simulator.channel import Channel, Scenario
from bridge.simulator.line import Conditions
from bridge.wire import mach
from bridge.wire.mach import END_OF_SESSION, HEARTBEAT, START_OF_SESSION, Packet

NOW, SECOND = 1_800_000_000 * 10**9, 10**9
TOM = FEEDS["pearl-equities-tom"]


def packets(arrivals, line=0):
    return [packet for _, on, datagram in arrivals if on == line for packet in mach.unpack(datagram)[0]]


def test_each_line_packs_the_real_mix_in_its_own_way():
    channel = Channel(TOM, 1, Scenario(), NOW)
    channel.send_raw([bytes(17)] * 30_000, NOW)
    arrivals = channel.poll(NOW)
    a, b = ([len(mach.unpack(datagram)[0]) for _, on, datagram in arrivals if on == line] for line in (0, 1))
    assert a != b
    assert packets(arrivals, 0) == packets(arrivals, 1)
    assert sum(a) / len(a) == pytest.approx(2.5, abs=0.15)
    assert [Counter(a)[size] / len(a) for size in (1, 2, 20)] == pytest.approx([0.62, 0.17, 0.02], abs=0.015)


def test_a_datagram_fits_an_ethernet_frame():
    channel = Channel(TOM, 1, Scenario(a=Conditions(sizes=[20])), NOW, lines=[0])
    channel.send_raw([bytes(111)] * 100, NOW)
    assert max(len(datagram) for _, _, datagram in channel.poll(NOW)) == 11 * 123


def test_loss_delay_reordering_and_duplicates():
    rough = Conditions(loss=0.1, reorder=0.1, duplicate=0.1, delay_ms=20)
    channel = Channel(TOM, 1, Scenario(a=rough, b=Conditions(up=False)), NOW)
    channel.send(3000, NOW)
    assert channel.poll(NOW + 19 * 10**6) == []
    arrivals = channel.poll(NOW + 23 * 10**6)
    heard = [packet.sequence for packet in packets(arrivals) if packet.type == mach.MESSAGE]
    first_copies = list(dict.fromkeys(heard))
    lost = 3000 - len(first_copies)
    assert len(heard) > len(first_copies)
    assert first_copies != sorted(first_copies)
    assert 200 < lost < 400
    assert (packets(arrivals, 1), channel.counts) == ([], (3000, lost, 3000, lost, 0))


def test_heartbeats_and_session_packets():
    channel = Channel(TOM, 1, Scenario(), NOW)
    idle = Packet(HEARTBEAT, 0, 0)
    assert packets(channel.poll(NOW)) == [idle]
    channel.send_raw([b"?"], NOW + 5)
    assert packets(channel.poll(NOW + 5))[-2:] == [Packet(START_OF_SESSION, 1, 0), Packet(mach.MESSAGE, 1, 1, b"?")]
    channel.send_raw([b"!"], NOW + SECOND - 1)  # Data does not put the next heartbeat off.
    assert packets(channel.poll(NOW + SECOND - 1)) == [Packet(mach.MESSAGE, 1, 2, b"!")]
    now = channel.next_due_ns
    assert (now, packets(channel.poll(now))) == (NOW + SECOND, [Packet(HEARTBEAT, 1, 2)])
    channel.new_session(now, 1)
    assert packets(channel.poll(now)) == [Packet(END_OF_SESSION, 1, 2), idle, Packet(START_OF_SESSION, 1, 0)]
    channel.new_session(now, end=False, start=False)
    assert packets(channel.poll(now + SECOND)) == [Packet(HEARTBEAT, 2, 0)]
    channel.end_session(now + SECOND)
    assert packets(channel.poll(now + 2 * SECOND)) == [Packet(END_OF_SESSION, 2, 0), idle]


def test_a_full_session_gives_way_and_is_forgotten():
    channel = Channel(TOM, 1, Scenario(session_messages=100), NOW)
    for _ in range(7):
        channel.send(50, NOW)
    assert [(session.number, len(session.messages)) for session in channel.sessions] == [(3, 0), (4, 50)]


def trade(trade_id, correction=0, name="trade"):
    values = {"symbol_id": 5, "trade_id": trade_id, "correction_number": correction, "price": 1, "size": 1}
    return codec.encode(TOM.by_name[name], {**values, "nanoseconds": 0, "sip_reportable": True})


def cancel(trade_id):
    return trade(trade_id, name="trade_cancel")


def state(status):
    return b"S\0\0\0\0ToM1.1  \x01" + status


SALE, STATE = ("trades", "5@7"), ("system-state", "7")


@pytest.mark.parametrize(
    ("messages", "expected"),
    [
        ([trade(1), trade(2)], {SALE: 2}),
        ([trade(1), trade(1, 1)], {SALE: 2}),
        ([trade(1), trade(2), trade(1, 1), cancel(1)], {SALE: 2}),
        ([trade(1), trade(2), cancel(2), trade(2, 1)], {}),
        ([trade(1), state(b"1"), trade(2), cancel(1)], {SALE: 1, STATE: 2}),
        ([state(b"1"), state(b"2"), trade(1)], {SALE: 3, STATE: 2}),
        ([state(b"1"), state(b"S"), trade(1)], {SALE: 3, STATE: 2}),
        ([state(b"1"), state(b"C"), trade(1)], {STATE: 2}),
        ([trade(1) + b"more", trade(2)[:-1], trade(2**63), b"", b"?"], {SALE: 1}),
    ],
)
def test_last_values_follow_the_contract(messages, expected):
    channel = Channel(TOM, 7, Scenario(), NOW)
    channel.send_raw(messages, NOW)
    assert channel.expected_latest() == expected


def test_a_new_session_clears_last_values_and_moves_the_ids():
    channel = Channel(FEEDS["options-ais"], 1, Scenario(), NOW)
    channel.send(300, NOW)
    before = channel.expected_latest()
    assert ("underlying-status", "AAPL@1") in before
    channel.new_session(NOW, 1)
    assert channel.expected_latest() == {}
    channel.send(300, NOW)
    old, new = ({key for key in keys if key[0] == "series"} for keys in (before, channel.expected_latest()))
    assert all((old - new, old & new, new - old))


def test_the_end_of_hours_ends_a_test_first():
    channel = Channel(TOM, 1, Scenario(), NOW)
    channel.set_test(True, NOW)
    channel.end_hours(NOW)
    assert [raw[-1:] for raw in channel.sessions[0].messages[1:]] == [b"S", b"1", b"2", b"C"]
