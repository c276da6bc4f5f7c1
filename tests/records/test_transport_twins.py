"""The compiled `unframe`, `receive` and `merge_lines` against their Python twins."""

import select
import socket
import struct
import time

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bridge import native
from bridge.config import Address
from bridge.live.multicast import _merge_lines, _receive, join
from bridge.wire.batch import GAP_FILL, REFRESH, pack_datagram
from bridge.wire.sesm import _unframe
from tests.support.batches import datagrams

SETTINGS = settings(max_examples=150, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))


@SETTINGS
@given(
    st.sampled_from([(b"S", 0, GAP_FILL), (b"s", 1, GAP_FILL), (b"UR", 0, REFRESH)]),
    st.sampled_from([0, 1, 2**32 - 2, 2**63 - 4, 2**64 - 2]),
    st.lists(st.tuples(st.sampled_from([1] * 8 + [0, 2, None]), st.binary(max_size=12)), max_size=8),
    st.binary(max_size=3),
    st.integers(0, 30),
)
def test_unframe(dialect, sequence, packets, before, cut):
    tag, spare, source = dialect
    data = before
    for step, payload in packets:
        sequence = (sequence + (step or 0)) % 2**64
        body = payload if step is None else tag + struct.pack("<Q", sequence) + payload
        data += struct.pack("<H", len(body)) + body
    arguments = data[: max(len(before), len(data) - cut)], len(before), tag, spare, 123, source
    assert native.compiled.unframe(*arguments) == _unframe(*arguments)


def batches(line):
    times = st.integers(0, 5) | st.sampled_from([-1, 2**63 - 1])
    packed = st.builds(pack_datagram, times, st.just(line), st.binary(max_size=4))
    return st.lists(packed, max_size=6).map(b"".join)


@SETTINGS
@given(batches(0), batches(1), st.integers(-2, 6) | st.just(2**63 - 1))
def test_merge_lines(a, b, until_ns):
    assert native.compiled.merge_lines(a, b, until_ns) == _merge_lines(a, b, until_ns)


@pytest.fixture(params=["compiled", "python"])
def receive(request):
    return native.compiled.receive if request.param == "compiled" else _receive


def send(receiver, payloads):
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for payload in payloads:
            sender.sendto(payload, receiver.getsockname())


ANY_TIME = 0, 0, 0, 2**63 - 1


def drain(receive, receiver, count, enough_bytes, times=ANY_TIME):
    """The results of as many calls as it takes to get `count` datagrams."""
    results = []
    while sum(len(list(datagrams(batch))) for batch, _, _ in results) < count:
        assert select.select([receiver], [], [], 30)[0], "a datagram is missing"
        results.append(receive(receiver.fileno(), 1, enough_bytes, times))
    return results


@pytest.mark.parametrize("enough_bytes", [100, 1 << 20])
@pytest.mark.parametrize("count", [1, 63, 64, 65, 130])
def test_receive_gives_every_datagram_with_its_time(receive, count, enough_bytes):
    """The twins may cut their batches at different places, so each is held to what was sent."""
    payloads = [b"x" * 65_507, *(bytes([index]) * (index % 40) for index in range(count - 1))]
    with join(Address("127.0.0.1", 0), "lo", 1 << 20) as receiver:
        assert receive(receiver.fileno(), 1, enough_bytes, ANY_TIME) == (b"", 0, 0)
        start_ns = time.time_ns()
        send(receiver, payloads)
        results = drain(receive, receiver, count, enough_bytes)
    times, lines, received = zip(*datagrams(b"".join(batch for batch, _, _ in results)), strict=True)
    assert (list(received), set(lines)) == (payloads, {1})
    assert start_ns <= min(times) <= max(times) <= time.time_ns()
    for batch, cut_at_ns, drops in results:
        assert cut_at_ns in (0, list(datagrams(batch))[-1][0])
        assert not cut_at_ns or len(batch) >= enough_bytes
        assert drops == 0


@pytest.mark.parametrize("step_s", [0, 60, -3600])
def test_receive_makes_stamps_steady_and_replaces_one_from_before_the_clock_was_set(receive, step_s):
    offset_ns = 10**17
    with join(Address("127.0.0.1", 0), "lo", 1 << 20) as receiver:
        start_ns = time.time_ns() - offset_ns
        send(receiver, [b"x"])
        times = offset_ns + step_s * 10**9, start_ns, start_ns + 20 * 10**9, start_ns + 30 * 10**9
        ((batch, _, _),) = drain(receive, receiver, 1, 1 << 20, times)
    ((time_ns, _, _),) = datagrams(batch)
    assert time_ns == times[2] if step_s else start_ns <= time_ns < times[2]


def test_receive_reports_the_kernel_s_drops(receive):
    with join(Address("127.0.0.1", 0), "lo", 4096) as receiver:
        send(receiver, [b"x" * 500] * 100)
        ((batch, _, _),) = drain(receive, receiver, 1, 1 << 20)
        send(receiver, [b"after"])
        ((_, _, drops),) = drain(receive, receiver, 1, 1 << 20)
    assert drops == 100 - len(list(datagrams(batch))) > 0
