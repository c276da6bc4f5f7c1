"""Captures from taps and mirrors. Each wrapper that is read is also among the links of the other tests."""

import re
import struct
import subprocess

import pytest

from bridge.errors import InputError
from bridge.offline.captures import CaptureReader
from tests.captures import build
from tests.captures.build import ROUTES, WRAPPERS, ethernet, expected, framed, ipv4, pcap, read_paths, save, udp
from tests.support.tools import require_tool

SENT = build.traffic()
UNREAD = {
    "MPLS": build.mpls,
    "Cisco's VN-Tag": lambda packet: ethernet(bytes(4) + b"\x08\x00" + packet, ether_type=0x8926),
    "a header of EtherType 0x88b5": lambda packet: ethernet(bytes(7) + packet, ether_type=0x88B5),
    "IP in IP": lambda packet: ethernet(ipv4("192.0.2.2", packet, protocol=4)),
    "TZSP": lambda packet: ethernet(ipv4("192.0.2.2", udp(37008, b"\1\0\0\1\1" + ethernet(packet)))),
    "a tunnel to UDP port 9999": lambda packet: ethernet(build.vxlan(ethernet(packet), 9999)),
    "a tunnel over IPv6": lambda packet: ethernet(b"\x60" + bytes(39) + b"\0\0\x08\0" + packet, ether_type=0x86DD),
}


def cured(message, path):
    """Runs the command that the message gives, and returns the new file."""
    _, *arguments = re.search("`(editcap .*?)`", message)[1].replace("FILE", path.name).split()
    subprocess.run([require_tool("editcap"), *arguments], cwd=path.parent, check=True, timeout=60)
    return path.parent / arguments[-1]


@pytest.mark.parametrize("name", WRAPPERS)
def test_the_one_destination_is_found_inside_a_wrapper(read, name):
    sent = build.traffic(9, [build.A1])
    result = read(pcap(framed(sent, WRAPPERS[name])), routes=None)
    assert (result.channels, result.warnings) == (expected(sent), [])


def test_erspan_of_bare_ip_packets(read):
    assert read(pcap(framed(SENT, lambda packet: ethernet(build.erspan_3(packet, 2 << 10))))).channels == expected(SENT)


@pytest.mark.parametrize("tunnel", [build.erspan_2, build.vxlan])
def test_a_tunnels_packets_may_come_in_fragments(read, tunnel):
    frames = [
        (one.time_ns, ethernet(piece))
        for number, one in enumerate(SENT)
        for piece in build.in_fragments(tunnel(ethernet(build.ip(one))), number, 40)
    ]
    assert read(pcap(frames)).channels == expected(SENT)


def test_a_line_on_a_tunnels_port_is_a_line(read):
    routes = {("239.255.1.1", 4789): (0, 0), ("239.255.1.1", 6081): (0, 1)}
    sent = build.traffic(destinations=list(routes))
    assert read(build.clean(sent), routes=routes).channels == expected(sent, routes)


@pytest.mark.parametrize("name", UNREAD)
def test_another_wrapper_is_named_with_a_cure_that_works(tmp_path, either_path, name):
    [path] = save(tmp_path, pcap(framed(SENT[:20]) + framed(SENT[20:], UNREAD[name])))
    [warning] = read_paths([path]).warnings
    assert f"skipped 40 wanted datagrams inside {name}: " in warning
    assert read_paths([path, cured(warning, path)]).channels == expected(SENT)


def test_a_file_that_is_all_in_another_wrapper_says_so_before_it_fails(tmp_path, either_path):
    warnings = []
    with pytest.raises(InputError, match="no MACH traffic"):
        CaptureReader([str(*save(tmp_path, pcap(framed(SENT, build.mpls))))], None, warnings.append)
    assert "60 wanted datagrams inside MPLS" in warnings[0]


def test_an_erf_file_is_named_with_a_cure_that_works(tmp_path):
    sent = [one._replace(time_ns=build.START_NS + number * 10**9) for number, one in enumerate(SENT)]
    records = (
        struct.pack("<Q", time_ns // 10**9 << 32)
        + struct.pack("!BBHHH2x", 2, 4, 18 + len(frame), 0, len(frame))
        + frame
        for time_ns, frame in framed(sent)
    )
    [path] = save(tmp_path, b"".join(records))
    with pytest.raises(InputError, match="Endace's ERF") as error:
        read_paths([path], ROUTES)
    assert read_paths([cured(str(error.value), path)]).channels == expected(sent)
