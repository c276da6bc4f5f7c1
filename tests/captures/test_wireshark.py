"""Files written by Wireshark's tools, and Wireshark's reading of ours."""

import subprocess

import pytest

from bridge.wire.capture import pcap as writer
from tests.captures import build
from tests.captures.build import LINKS, clean, expected, framed, read_paths, save
from tests.support.tools import require_tool

SENT = build.traffic(300)
pytestmark = pytest.mark.usefixtures("either_path")


def run(tool, *arguments):
    subprocess.run([require_tool(tool), *arguments], check=True, capture_output=True, timeout=120)


@pytest.mark.parametrize(
    "options",
    ["-F pcap", "-F nsecpcap", "-F modpcap", "-F pcapng -a 3:note --capture-comment note", "-L -C 14 -T rawip"],
)
def test_editcap_conversions(tmp_path, options):
    run("editcap", *options.split(), *save(tmp_path, clean(SENT)), tmp_path / "out")
    result = read_paths([tmp_path / "out"])
    assert (result.channels, result.warnings) == (expected(SENT), [])


def test_editcap_rotation(tmp_path):
    run("editcap", "-c", "7", *save(tmp_path, clean(SENT)), tmp_path / "part")
    parts = sorted(tmp_path.glob("part*"), reverse=True)
    assert len(parts) == 43
    assert read_paths(parts).channels == expected(SENT)


def test_editcap_snap_length(tmp_path):
    run("editcap", "-s", "80", *save(tmp_path, clean(SENT)), tmp_path / "out")
    result = read_paths([tmp_path / "out"])
    assert result.channels == expected([one._replace(payload=one.payload[:38]) for one in SENT])
    assert "the snap length cut" in result.warnings[0]


def test_mergecap_of_different_links_and_clocks_equals_our_merge(tmp_path):
    sent = [one._replace(time_ns=one.time_ns + 123 * (index % 3 == 1)) for index, one in enumerate(SENT)]
    paths = save(
        tmp_path,
        clean(sent[::3]),
        build.pcap(framed(sent[1::3], LINKS["sll"][1]), ">", nanoseconds=True, link=113),
        build.pcapng(framed(sent[2::3], LINKS["sll2"][1]), link=276),
    )
    run("mergecap", "-I", "none", "-w", tmp_path / "out", *paths)
    assert read_paths([tmp_path / "out"]).channels == read_paths(paths).channels == expected(sent)


def test_editcap_reads_what_we_write(tmp_path):
    sent = build.traffic(step_ns=7001)
    data = writer.write_header() + b"".join(writer.write_datagram(*one) for one in sent)
    run("editcap", "-F", "pcapng", *save(tmp_path, data), tmp_path / "out")
    assert read_paths([tmp_path / "out"]).channels == expected(sent)
    assert sum(int.from_bytes(data[at : at + 2]) for at in range(54, 74, 2)) % 0xFFFF == 0, "the IP checksum"
