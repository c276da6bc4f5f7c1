"""Seeded: the compiled and Python paths agree on any input, however it is divided into reads."""

import gzip
import random
from collections import Counter
from unittest import mock

import pytest
import zstandard

from bridge import native
from bridge.wire import batch
from bridge.wire.capture import chunks
from bridge.wire.capture.network import Skip
from bridge.wire.capture.scanner import CaptureScanner
from tests.captures import build
from tests.captures.build import ROUTES, Sent, scan

EDGES = [0, 1, 4, 6, 7, 8, 17, 19, 20, 0x20, 0x45, 0x4F, 0x7F, 0x80, 0x81, 0xFF]


def random_capture(chance):
    """A valid capture, and the wanted datagrams in it."""
    link, wrap = chance.choice(list(build.LINKS.values()))
    frames, wanted = [], []
    for number in range(chance.randrange(1, 12)):
        to = chance.choice([*ROUTES, ("192.0.2.53", 53)])
        payload = chance.choice([build.message(number, 5), chance.randbytes(chance.randrange(60))])
        sent = Sent(build.START_NS + chance.randrange(10**6) * 1000, to, payload)
        packets = build.fragments(sent, number) if chance.random() < 0.2 else [build.ip(sent)]
        frames += [(sent.time_ns, wrap(packet)) for packet in packets]
        wanted += [sent] * (to in ROUTES)
    return chance.choice([build.pcap, build.pcapng])(frames, chance.choice("<>"), link=link), wanted


def mutated(data, chance):
    data = bytearray(data)
    for _ in range(chance.choice([1, 1, 2, 8])):
        at = chance.randrange(len(data))
        data[at : at + 1] = chance.choice([bytes([chance.choice(EDGES)])] * 6 + [chance.randbytes(1), b"", bytes(16)])
    return bytes(data)


@pytest.mark.parametrize("seed", range(3))
def test_valid_and_cut_captures(seed):
    chance = random.Random(seed)
    for _ in range(300):
        data, wanted = random_capture(chance)
        data = chance.choice([bytes, bytes, gzip.compress, zstandard.compress])(data)
        whole = scan(data, False)
        assert (whole[0], whole[2]) == (build.expected(wanted), None)
        assert scan(data, True, chance.randrange(1, 300)) == whole
        data = data[: chance.randrange(len(data))]
        cut = scan(data, False)
        assert scan(data, True, chance.randrange(1, 300)) == cut
        assert all(found == whole[0][channel][: len(found)] for channel, found in cut[0].items())


@pytest.mark.parametrize("seed", range(3))
def test_damaged_captures(seed):
    chance, reached, endings = random.Random(seed), Counter(), Counter()
    for _ in range(2000):
        data, routes = mutated(random_capture(chance)[0], chance), chance.choice([ROUTES, ROUTES, None])
        _, tally, ending = reference = scan(data, False, routes=routes)
        assert scan(data, True, chance.choice([50, 1 << 20]), routes) == reference
        reached += tally.skipped if tally else Counter()
        endings[ending and ending[:8]] += 1
    assert set(reached) == set(Skip)
    assert {None, "is damag", "is cut s", "claims a"} <= set(endings)


def test_every_length_of_frame_on_every_link():
    sent = build.traffic(1)[0]
    for link, wrap in build.LINKS.values():
        frame = wrap(build.ip(sent, options=bytes(4)))
        data = build.pcap([(sent.time_ns, frame[:size]) for size in range(len(frame) + 1)], link=link)
        assert scan(data, True) == scan(data, False)


def test_random_bytes_after_a_header_and_damaged_compression():
    chance = random.Random(0)
    for _ in range(1000):
        noise = chance.choice([build.pcap([]), build.pcapng([]), b""]) + bytes(chance.choices(EDGES + [0] * 30, k=200))
        squeezed = mutated(chance.choice([gzip.compress, zstandard.compress])(random_capture(chance)[0]), chance)
        for data in noise, squeezed:
            assert scan(data, True) == scan(data, False)


@pytest.mark.parametrize("container", [build.pcap, build.pcapng])
@pytest.mark.parametrize("name", build.LINKS)
def test_ordinary_packets_never_reach_python(container, name):
    link, wrap = build.LINKS[name]
    data = container(build.framed(build.traffic(), wrap), link=link)
    with mock.patch.object(CaptureScanner, "_take", side_effect=AssertionError):
        assert scan(data, True)[1].datagrams == 60


def test_merges_agree():
    chance = random.Random(0)
    for _ in range(1000):
        inputs = [
            b"".join(batch.pack_datagram(chance.randrange(9), index, chance.randbytes(size)) for size in range(1, 9))
            for index in range(chance.randrange(12))
        ]
        arguments = inputs, chance.choices([0, 13], k=len(inputs)), chance.randrange(12), chance.randrange(1500)
        with mock.patch.object(native, "ENABLED", False):
            assert chunks.merge(*arguments) == native.compiled.merge_chunks(*arguments)


def test_the_compiled_functions_refuse_to_read_outside_their_input():
    chunk = batch.pack_datagram(1, 0, b"payload")
    for offset in -1, len(chunk) + 1:
        with pytest.raises(ValueError, match="out of range"):
            native.compiled.scan_capture(chunk, offset, 0, 16, False, [], {}, {}, False, {})
        with pytest.raises(ValueError, match="outside its chunk"):
            native.compiled.merge_chunks([chunk], [offset], 9, 99)
    with pytest.raises(ValueError, match="ends within"):
        native.compiled.merge_chunks([chunk[:-1]], [0], 9, 99)
    with pytest.raises(ValueError, match="ends within"):
        native.compiled.split_chunk(chunk[:-1])
