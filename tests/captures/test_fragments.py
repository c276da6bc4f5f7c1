import random

import pytest

from bridge.wire.capture.fragments import MAX_PENDING
from tests.captures.build import A1, START_NS, Sent, ethernet, expected, fragments, ipv4, message, pcap, traffic

ONE, OTHER = Sent(START_NS, A1, message(1, 40)), Sent(START_NS, A1, message(2, 40))
LAST = Sent(START_NS + 5 * 10**9, A1, message(3))


def capture(*groups):
    return pcap([(sent.time_ns, ethernet(packet)) for sent, packets in groups for packet in packets])


def test_fragments_in_any_order(read):
    sent, shuffled = traffic(), random.Random(1)
    parts = [fragments(one, number) for number, one in enumerate(sent)]
    result = read(capture(*((one, shuffled.sample(p, len(p))) for one, p in zip(sent, parts, strict=True))))
    assert (result.channels, result.warnings) == (expected(sent), [])


def test_the_largest_datagram(read):
    sent = Sent(START_NS, A1, random.Random(1).randbytes(65_507))
    assert read(capture((sent, fragments(sent, 1, 552)))).channels == expected([sent])


def test_interleaved_and_repeated_fragments(read):
    mixed = [part for one, other in zip(fragments(ONE, 1), fragments(OTHER, 2), strict=True) for part in (one, other)]
    result = read(capture((ONE, [mixed[0], mixed[1], *mixed])))
    assert (result.channels, result.warnings) == (expected([ONE, OTHER]), [])


def test_a_rotation_between_fragments(read):
    files = [capture((ONE, [part])) for part in fragments(ONE, 1)]
    result = read(*files)
    assert (result.channels, result.warnings) == (expected([ONE]), [])


@pytest.mark.parametrize("missing", range(4))
def test_a_missing_fragment_is_reported(read, missing):
    parts = fragments(ONE, 1)
    del parts[missing]
    result = read(capture((ONE, parts), (LAST, fragments(LAST, 2))))
    assert result.channels == expected([LAST])
    assert result.warnings == ["3 IP fragments could not be made into whole datagrams"]
    assert "Incomplete: 3 IP fragments dropped." in result.summary


def test_a_stale_fragment_never_joins_a_later_datagram(read):
    later = OTHER._replace(time_ns=LAST.time_ns)
    assert read(capture((ONE, fragments(ONE, 1)[1:]), (later, fragments(later, 1)))).channels == expected([later])


@pytest.mark.parametrize("size", [16, 24, 32])
def test_an_overlap_starts_the_datagram_again(read, size):
    result = read(capture((ONE, fragments(ONE, 1)[:2]), (OTHER, fragments(OTHER, 1, size))))
    assert result.channels == expected([OTHER])
    assert "2 IP fragments dropped" in result.summary


def test_fragments_beyond_the_largest_datagram_are_dropped(read):
    parts = [ipv4(A1[0], bytes(65_000), flags=0x2000), ipv4(A1[0], bytes(2000), flags=65_000 // 8)]
    result = read(capture((ONE, parts), (LAST, fragments(LAST, 2))))
    assert result.channels == expected([LAST])
    assert "2 IP fragments dropped" in result.summary


@pytest.mark.parametrize(("others", "kept"), [(MAX_PENDING - 1, [ONE, LAST]), (MAX_PENDING, [LAST])])
def test_only_so_many_datagrams_wait(read, others, kept):
    first, *rest = fragments(ONE, 0)
    flood = [fragments(OTHER, number + 1)[0] for number in range(others)]
    assert read(capture((ONE, [first, *flood, *rest]), (LAST, fragments(LAST, 999)))).channels == expected(kept)
