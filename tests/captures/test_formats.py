"""Every form of one file gives what the clean file gives."""

import gzip
import struct

import pytest
import zstandard

from bridge.wire.capture import pcap as writer
from tests.captures import build
from tests.captures.build import A1, LINKS, START_NS, Sent, clean, ethernet, expected, framed, ip, ipv4, pcap, pcapng

SENT = build.traffic()
FRAMES = framed(SENT)
CLEAN = clean(SENT)
FORMS = {
    "clean": CLEAN,
    "big-endian": pcap(FRAMES, ">"),
    "nanoseconds": pcap(FRAMES, nanoseconds=True),
    "big-endian-nanoseconds": pcap(FRAMES, ">", nanoseconds=True),
    "snap-length-0": pcap(FRAMES, snap=0),
    "snap-length-exceeded": pcap(FRAMES, snap=32),
    "check-sequence": pcap([(time, frame + b"FCS!") for time, frame in FRAMES], link=0x24000001),
    "ip-options": pcap([(one.time_ns, ethernet(ip(one, options=b"\x94\4\0\0", flags=0x4000))) for one in SENT]),
    "joined-by-cat": pcap(FRAMES[:20]) + pcap([]) + pcap(framed(SENT[20:40], bytes), ">", True, 101) + clean(SENT[40:]),
    "pcapng": pcapng(FRAMES),
    "pcapng-big-endian": pcapng(FRAMES, ">"),
    "pcapng-sections": pcapng(FRAMES[:9]) + build.section() + pcapng(framed(SENT[9:], bytes), ">", 101),
    "gzip": gzip.compress(CLEAN),
    "gzip-members-and-padding": gzip.compress(CLEAN[:3]) + gzip.compress(CLEAN[3:]) + bytes(99),
    "zstd": zstandard.compress(pcapng(FRAMES)),
    "zstd-frames": b"\x50\x2a\x4d\x18\4\0\0\0skip" + zstandard.compress(CLEAN[:999]) + zstandard.compress(CLEAN[999:]),
    "own-writer": writer.write_header() + b"".join(writer.write_datagram(*one) for one in SENT),
}


@pytest.mark.parametrize("form", FORMS)
def test_container(read, form):
    result = read(FORMS[form])
    assert (result.channels, result.warnings) == (expected(SENT), [])
    assert result.summary == "Read 60 packets from 1 file: 60 datagrams used."


@pytest.mark.parametrize("container", [pcap, pcapng])
@pytest.mark.parametrize("name", LINKS)
def test_link_layer(read, container, name):
    link, wrap = LINKS[name]
    result = read(container(framed(SENT, wrap), link=link))
    assert (result.channels, result.warnings) == (expected(SENT), [])


@pytest.mark.parametrize("compress", [bytes, gzip.compress, zstandard.compress])
def test_a_file_of_many_chunks(read, compress):
    sent = [*build.traffic(6000), Sent(START_NS + 10**9, A1, bytes(65_507))]
    assert read(compress(clean(sent))).channels == expected(sent)


@pytest.mark.parametrize("order", "<>")
def test_each_interface_has_its_own_link_and_clock(read, order):
    second = START_NS // 10**9
    clocks = [  # link, resolution, offset, the ticks at a quarter past `second`
        ("ethernet", None, None, second * 10**6 + 250_000),
        ("sll2", 9, None, second * 10**9 + 250_000_000),
        ("raw", 3, 1000, (second - 1000) * 1000 + 250),
        ("sll", 0x80 | 20, None, (second << 20) + (1 << 18)),
        ("vlan", 12, second, 250 * 10**9),
        ("raw", 6, -5, (second + 5) * 10**6 + 250_000),
    ]
    sent = [one._replace(time_ns=START_NS + 250_000_000) for one in SENT]
    data = build.section(order)
    for index, one in enumerate(sent):
        name, resolution, offset_s, ticks = clocks[index % 6]
        if index < 6:
            data += build.interface(LINKS[name][0], resolution, offset_s, order)
        comment = build.option(1, b"a comment", order)
        data += build.packet_block(ticks, LINKS[name][1](ip(one)), index % 6, order, comment)
        data += build.block([4, 5, 0xBAD][index % 3], bytes(index), order)
    assert read(data).channels == expected(sent)


def test_older_packet_blocks(read):
    (time_ns, old), (_, simple) = FRAMES[1:3]
    data = pcapng(FRAMES[:1])
    data += build.block(2, struct.pack("<HH4I", 0, 9, time_ns >> 32, time_ns & 0xFFFFFFFF, len(old), len(old)) + old)
    data += build.block(3, struct.pack("<I", len(simple)) + simple)
    result = read(data)
    assert result.channels == expected([*SENT[:2], SENT[2]._replace(time_ns=time_ns)])
    assert "no time was recorded for 1 packet" in result.warnings[0]


def test_other_traffic_is_skipped_and_counted(read):
    good = ip(SENT[0])
    others = [
        ethernet(bytes(28), ether_type=0x0806),
        ethernet(b"\x60" + bytes(60), ether_type=0x86DD),
        ethernet(ipv4(A1[0], build.udp(A1[1], b"TCP"), protocol=6)),
        ethernet(ipv4("192.0.2.1", good, protocol=1)),
        ethernet(ip(Sent(0, ("192.0.2.53", 53), build.DNS))),
        ethernet(ip(Sent(0, (A1[0], 9), build.message(1)))),
        ethernet(b"\x44" + good[1:]),
        ethernet(good[:24] + b"\xff\xff" + good[26:]),
    ]
    result = read(pcap([frame for one in FRAMES for frame in [*((one[0], other) for other in others), one]]))
    assert (result.channels, result.warnings) == (expected(SENT), [])
    assert result.summary == (
        "Read 540 packets from 1 file: 60 datagrams used.\n"
        "Skipped: 120 to other destinations [192.0.2.53:53 (60), 239.255.1.1:9 (60)], "
        "120 not IPv4, 120 not UDP, 120 with damaged headers."
    )


def test_an_unknown_link_or_impossible_time_costs_only_its_packets(read):
    odd = build.interface(127) + build.packet_block(0, FRAMES[0][1], 1) + build.packet_block(2**63, FRAMES[0][1])
    result = read(pcapng(FRAMES) + odd)
    assert result.channels == expected(SENT)
    assert "1 of an unknown link type, 1 with damaged headers" in result.summary
    assert "skipped 1 packet of link type 127" in result.warnings[0]


def test_the_snap_length_leaves_the_captured_part_and_is_reported(read):
    result = read(pcap(FRAMES, snap=96, cut_at=96))
    cut = sum(len(one.payload) > 54 for one in SENT)
    assert result.channels == expected([one._replace(payload=one.payload[:54]) for one in SENT])
    assert f"capture0: the snap length cut {cut} packets short" in result.warnings[0]
    assert f"Incomplete: {cut} packets cut by the snap length." in result.summary


def test_cutting_only_a_trailer_loses_nothing(read):
    result = read(pcap([(time, frame + bytes(200)) for time, frame in FRAMES], cut_at=160))
    assert (result.channels, result.warnings) == (expected(SENT), [])
