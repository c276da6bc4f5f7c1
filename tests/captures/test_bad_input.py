"""Cut files give what they can. Useless ones are refused, with their name and the cause."""

import gzip
import lzma
import struct
import tarfile
import zlib

import pytest
import zstandard

from bridge.errors import InputError
from bridge.offline.captures import CaptureReader
from tests.captures import build
from tests.captures.build import A1, ROUTES, Sent, clean, expected, framed, pcap, pcapng, read_paths, save
from tests.support.batches import datagrams

SENT = build.traffic()
FRAMES = framed(SENT)
CLEAN = clean(SENT)
HUGE_RECORD = struct.pack("<4I", 1, 0, 0xFFFFFFFF, 0xFFFFFFFF)
REFUSED = {
    "is empty": b"",
    "is empty$": gzip.compress(b""),
    "is not a pcap or pcapng capture: it starts with b'feeds:": b"feeds:\n  options-ais:\n    channels: []\n",
    "is not a pcap or pcapng capture: it starts with b'x'": b"x",
    "is not a .* through xzcat": lzma.compress(CLEAN),
    "is not a .* tar archive; unpack it": gzip.compress(tarfile.TarInfo("day.pcap").tobuf() + CLEAN),
    "is cut short within its header, after 10 bytes": CLEAN[:10],
    "ends before its first byte is decompressed": zstandard.compress(CLEAN)[:20],
    "cannot be decompressed: Error": b"\x1f\x8b" + bytes(50),
    "cannot be decompressed: .*too much memory": b"\x28\xb5\x2f\xfd\x00\xa0" + bytes(50),
    r"claims a packet of 4,294,967,295 bytes, .*\(at byte 24\)": pcap([], snap=0xFFFFFFFF) + HUGE_RECORD,
    "claims a packet or block of 4,294,967,292 bytes": pcapng([]) + struct.pack("<3I", 6, 0xFFFFFFFC, 0),
    "claims a packet of 4,294,967,295": pcapng([]) + build.block(6, struct.pack("<5I", 0, 0, 0, 0xFFFFFFFF, 0)),
    "is damaged: a packet of 99 bytes does not fit": pcapng([]) + build.block(6, struct.pack("<5I", 0, 0, 0, 99, 0)),
    "is damaged: a block of type 6 cannot be 0 bytes": pcapng([]) + struct.pack("<3I", 6, 0, 0),
    "is damaged: the lengths at the two ends": pcapng(FRAMES[:1])[:-1] + b"\1",
    "is damaged: a packet is from interface 1": pcapng([]) + build.packet_block(0, FRAMES[0][1], 1),
    "is damaged: it has zeros in place of a packet": pcap([]) + bytes(100_000) + CLEAN[24:],
    "is damaged, or is not a capture": b"\n\r\r\n" + b"text" * 9,
    "is pcap version 3.4": CLEAN[:4] + b"\3" + CLEAN[5:],
    "has link type 127": pcap(FRAMES, link=127),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_file_is_refused_before_anything_is_read_out(tmp_path, either_path, cause):
    paths = save(tmp_path, CLEAN, REFUSED[cause])
    with pytest.raises(InputError, match=f"capture1 {cause}"):
        CaptureReader([str(path) for path in paths], ROUTES, pytest.fail)


def test_a_missing_file_and_a_directory(tmp_path):
    with pytest.raises(InputError, match="absent cannot be read: No such file"):
        read_paths([tmp_path / "absent"])
    with pytest.raises(InputError, match="is a directory"):
        read_paths([tmp_path])


def test_too_many_interfaces(read):
    with pytest.raises(InputError, match="more than 65,536 interfaces"):
        read(build.section() + build.block(1, bytes(8)) * 65_537)


def test_damage_further_on_is_an_error_after_all_that_came_before(tmp_path, either_path):
    sent = build.traffic(destinations=[A1])
    (path,) = save(tmp_path, clean(sent) + HUGE_RECORD)
    batches = iter(CaptureReader([str(path)], ROUTES, pytest.fail))
    assert list(datagrams(next(batches)[1])) == expected(sent)[0]
    with pytest.raises(InputError, match=f"claims a packet .*at byte {len(clean(sent)):,}"):
        next(batches)


@pytest.mark.parametrize("container", [pcap, pcapng])
def test_a_cut_at_any_byte_of_a_packet(read, container):
    whole = container(FRAMES[:4])
    for size in range(len(container(FRAMES[:3])) + 1, len(whole)):
        result = read(whole[:size])
        assert result.channels == expected(SENT[:3])
        assert "capture0 is cut short" in result.warnings[0]
        assert "1 file cut short" in result.summary


@pytest.mark.parametrize("kept_bytes", [len(clean(SENT[:30])), len(clean(SENT[:30])) + 20])
@pytest.mark.parametrize("kind", ["gzip", "zstd"])
def test_a_compressor_that_never_finished(read, kind, kept_bytes):
    compressor, flush = {
        "gzip": (zlib.compressobj(wbits=31), zlib.Z_SYNC_FLUSH),
        "zstd": (zstandard.ZstdCompressor().compressobj(), zstandard.COMPRESSOBJ_FLUSH_BLOCK),
    }[kind]
    result = read(compressor.compress(CLEAN[:kept_bytes]) + compressor.flush(flush))
    assert result.channels == expected(SENT[:30])
    assert "capture0 is cut short" in result.warnings[0]


@pytest.mark.parametrize("container", [pcap, pcapng])
def test_zeros_at_the_end(read, container):
    result = read(container(FRAMES) + bytes(1 << 20))
    assert result.channels == expected(SENT)
    assert f"holds only zeros from byte {len(container(FRAMES)):,} on" in result.warnings[0]


def test_nothing_for_the_channels_lists_what_there_is(read):
    with pytest.raises(InputError) as error:
        read(CLEAN, routes={(A1[0], 1): (0, 0)})
    assert str(error.value).endswith(
        "capture0 has nothing for the configured channels: the UDP destinations found are "
        "239.255.1.1:51001 (20), 239.255.1.2:51001 (20), 239.255.2.1:53001 (20)"
    )


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (pcap([]), "there are no packets"),
        (pcap(FRAMES, cut_at=38), "no UDP was found; other packets: 60 cut within their headers"),
        (pcap([(0, build.fragments(SENT[0], 1)[0])], link=101), "no UDP was found; other packets: 1 IP fragment"),
    ],
    ids=["header", "snap-length", "fragment"],
)
def test_nothing_at_all(read, data, cause):
    with pytest.raises(InputError, match=f"capture0 has nothing for the configured channels: {cause}"):
        read(data)


def test_a_port_scan_is_counted_but_not_listed_in_full(read):
    scan = clean([Sent(0, ("192.0.2.1", port), b"") for port in range(5000)])
    assert "Skipped: 5,000 to other destinations" in read(scan + CLEAN).summary
    with pytest.raises(InputError, match=r"192.0.2.1:127 \(1\) and 3,969 more$"):
        read(scan)
