"""Merging, pipes, and finding the one destination."""

import gzip
import os
import random
import subprocess
import sys

import pytest
import zstandard

from bridge.errors import InputError
from bridge.offline.captures import CaptureReader
from tests.captures import build
from tests.captures.build import A1, A2, B1, ROUTES, START_NS, Sent, clean, expected, framed, read_paths, save

SENT = build.traffic(600)
NOISE = [
    Sent(START_NS, ("192.0.2.53", 53), build.DNS),
    Sent(START_NS, ("224.0.0.251", 5353), bytes(2) + build.DNS[2:]),
    Sent(START_NS, ("192.0.2.123", 123), build.NTP),
    Sent(START_NS, ("192.0.2.7", 7), bytes(12)),
    Sent(START_NS, ("192.0.2.9", 9), b""),
]


def test_rotated_files_in_any_order_and_format(read):
    forms = [clean, lambda s: gzip.compress(clean(s)), lambda s: zstandard.compress(build.pcapng(framed(s)))]
    files = [forms[at % 3](SENT[at : at + 50]) for at in range(0, 600, 50)]
    random.Random(1).shuffle(files)
    result = read(*files)
    assert (result.channels, result.warnings) == (expected(SENT), [])
    assert result.summary == "Read 600 packets from 12 files: 600 datagrams used."


def test_rotated_files_for_each_line(read):
    sent = build.traffic(16_000, [A1, B1])
    files = [clean(sent[1::2][:3000]), clean(sent[::2][5000:]), clean(sent[1::2][3000:]), clean(sent[::2][:5000])]
    assert read(*files).channels == expected(sent)


def test_equal_times_keep_the_order_of_rotation(tmp_path, either_path):
    sent = [one._replace(time_ns=START_NS + index // 100 * 1000) for index, one in enumerate(SENT)]
    paths = save(tmp_path, *(clean(sent[at : at + 30]) for at in range(0, 600, 30)))
    assert read_paths(paths[::-1]).channels == expected(sent)


def test_a_clock_that_steps_back_does_not_reorder_a_file(read):
    sent = SENT[300:] + SENT[:300]
    assert read(clean(sent)).channels == expected(sent)


def test_a_quiet_file_among_others_is_a_warning(read):
    result = read(clean(NOISE[:1]), clean(SENT), clean([]))
    assert result.channels == expected(SENT)
    assert [warning.rpartition("/")[2] for warning in result.warnings] == [
        "capture0 has nothing for the configured channels: the UDP destinations found are 192.0.2.53:53 (1)",
        "capture2 has nothing for the configured channels: there are no packets",
    ]
    with pytest.raises(InputError, match=r"capture0, .*capture1 have nothing .* 192.0.2.53:53 \(2\)"):
        read(clean(NOISE), clean(NOISE))


def test_a_file_given_twice_is_read_once(tmp_path):
    result = read_paths(save(tmp_path, clean(SENT)) * 2)
    assert result.channels == expected(SENT)
    assert "given twice" in result.warnings[0]


def test_a_file_replaced_before_its_turn(tmp_path):
    path, other = save(tmp_path, clean(SENT), clean(SENT[:5]))
    reader = CaptureReader([str(path)], ROUTES, pytest.fail)
    other.replace(path)
    with pytest.raises(InputError, match="capture0 was replaced"):
        list(reader)


def test_the_one_destination_is_found_among_other_traffic(read):
    sent = [Sent(START_NS, B1, b"damaged"), *build.traffic(destinations=[B1])]
    result = read(clean(NOISE * 1100 + sent + NOISE), routes=None)
    assert result.channels == expected(sent, {B1: (0, 0)})
    assert "5,505 to other destinations" in result.summary


def test_a_second_destination_is_found_before_anything_is_read_out(tmp_path, either_path):
    paths = save(tmp_path, clean(build.traffic(5000, [A1]) + build.traffic(2, [A2, B1])))
    with pytest.raises(InputError, match=r"3 destinations.*: 239.255.1.1:51001, 239.255.1.2:51001, 239.255.2.1:53001$"):
        CaptureReader([str(paths[0])], None, pytest.fail)


def test_no_destination(read):
    with pytest.raises(InputError, match=r"capture0 has no MACH traffic: .*192.0.2.53:53"):
        read(clean(NOISE), routes=None)


@pytest.fixture
def piped(tmp_path):
    """Paths such as a shell's `<(cat FILE)` gives."""
    writers = []

    def start(*contents):
        writers.extend(subprocess.Popen(["cat", path], stdout=subprocess.PIPE) for path in save(tmp_path, *contents))
        return [f"/dev/fd/{writer.stdout.fileno()}" for writer in writers]

    yield start
    for writer in writers:
        writer.stdout.close()
        writer.wait()


def test_process_substitution(piped, either_path):
    sent = build.traffic(5000, [A1, B1])
    assert read_paths(piped(clean(sent[1::2]), gzip.compress(clean(sent[::2])))).channels == expected(sent)


def test_a_second_destination_late_in_a_pipe(piped, either_path):
    with pytest.raises(InputError, match="MACH for 2 destinations"):
        read_paths(piped(clean(build.traffic(5000, [A1]) + build.traffic(1, [B1]))), None)


def test_a_pipe_gives_what_has_come_without_waiting_for_more():
    reading, writing = os.pipe()
    with open(reading, "rb"), open(writing, "wb", buffering=0) as pipe:
        pipe.write(clean(SENT[:1]))
        reader = CaptureReader([f"/dev/fd/{reading}"], ROUTES, pytest.fail)
        assert reader.total_bytes is None
        assert next(iter(reader))[1].endswith(SENT[0].payload)


CAPPED = """
import resource, sys
from bridge.errors import InputError
from bridge.offline.captures import CaptureReader
resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
resource.setrlimit(resource.RLIMIT_AS, (200 << 20, 200 << 20))
try:
    reader = CaptureReader(sys.argv[1:], None, print)
    print(sum(len(data) for _, data in reader), reader.summary())
except InputError as error:
    print(error)
"""


def run_capped(paths, **options):
    """Reads in a process that has 64 descriptors and 200 MiB."""
    done = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, timeout=120, **options)
    assert (done.returncode, done.stderr) == (0, b"")
    return done.stdout.decode()


def test_standard_input(tmp_path):
    data = gzip.compress(clean(build.traffic(5000, [A1])))
    (path,) = save(tmp_path, data)
    named = run_capped([path])
    assert "5,000 datagrams used" in named
    assert run_capped(["-"], input=data) == named
    with path.open("rb") as file:
        assert run_capped(["-"], stdin=file) == named
    assert run_capped(["-"], input=b"") == "standard input is empty\n"


def test_a_terminal_is_refused_rather_than_waited_for():
    master, terminal = os.openpty()
    with open(master, "rb"), open(terminal, "rb"):
        assert "standard input is a terminal" in run_capped(["-"], stdin=terminal)


@pytest.mark.parametrize("overlapping", [False, True])
def test_hundreds_of_files_under_a_cap(tmp_path, overlapping):
    payload = build.message(1, 1400) * 20

    def file(number):
        times = [index * 400 + number if overlapping else number * 20 + index for index in range(20)]
        return gzip.compress(clean([Sent(START_NS + time * 1000, A1, payload) for time in times]), 1)

    assert "from 400 files: 8,000 datagrams used" in run_capped(save(tmp_path, *map(file, range(400))))


@pytest.mark.parametrize("compress", [gzip.compress, zstandard.compress])
def test_a_small_file_that_expands_beyond_the_cap(tmp_path, compress):
    data = compress(clean(SENT[:1])) + compress(bytes(64 << 20)) * 5
    assert "1 datagram used" in run_capped(save(tmp_path, data))


def test_a_huge_packet_under_a_cap():
    data = clean([]) + bytes([1] * 8 + [255] * 8) + bytes(1000)
    assert "standard input claims a packet of 4,294,967,295 bytes" in run_capped(["-"], input=data)
