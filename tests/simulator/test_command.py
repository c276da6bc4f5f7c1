import signal
import struct
import subprocess
import sys
from collections import defaultdict

import pytest

from bridge.cli.main import main
from bridge.wire import mach
from tests.support.exchange import config_mapping, write_config

START = ["--start", "2027-01-15T09:30"]


def read_pcap(path):
    """Each datagram's time, port and packets."""
    data, offset = path.read_bytes(), 24
    while offset < len(data):
        seconds, nanoseconds, length, _ = struct.unpack_from("<4I", data, offset)
        udp = data[offset + 16 + 34 : offset + 16 + length]
        port, udp_length = struct.unpack_from(">HH", udp, 2)
        yield seconds * 10**9 + nanoseconds, port, mach.unpack(udp[8:udp_length])[0]
        offset += 16 + length


def summary(text):
    return [[int(word) for word in line.split()[2:]] for line in text.splitlines() if line.startswith("options-ais")]


def test_a_capture_is_fixed_by_its_seed_and_start(tmp_path):
    paths = [tmp_path / name for name in "abc"]
    for path, seed in zip(paths, "112", strict=True):
        command = f"simulate --feed emerald-ais --messages 300 --loss 0.1 --seed {seed} --capture {path}".split()
        subprocess.run([sys.executable, "-m", "bridge", *command, *START], check=True, timeout=60)
    first, again, other = (path.read_bytes() for path in paths)
    assert first == again != other
    assert next(read_pcap(paths[0]))[0] == 1_800_023_400 * 10**9


def test_a_capture_holds_what_the_summary_says(tmp_path, capsys):
    mapping = config_mapping({"options-ais": [1, 2]})
    config, path = write_config(mapping, tmp_path), tmp_path / "day.pcap"
    flags = "--messages 900 --rate 300 --loss 0.2 --reorder 0.1 --delay-ms 1500"
    assert main(f"simulate --config {config} --capture {path} {flags}".split()) == 0
    times, heard, last = [], defaultdict(set), {}
    for time_ns, port, packets in read_pcap(path):
        times.append(time_ns)
        heard[port] |= {packet.sequence for packet in packets if packet.type == mach.MESSAGE}
        last[port] = packets[-1]
    assert times == sorted(times)
    assert list(last.values()) == [mach.Packet(mach.END_OF_SESSION, 1, 900)] * 4
    for channel, row in zip(mapping["feeds"]["options-ais"]["channels"], summary(capsys.readouterr().err), strict=True):
        a, b = (heard[int(channel[line].split(":")[1])] for line in "ab")
        assert row == [900, 900 - len(a), 900 - len(b), 900 - len(a | b), 0]
        assert row[3] > 0


def test_a_capture_of_a_duration(tmp_path, capsys):
    assert main(f"simulate --feed options-ais --capture {tmp_path}/day.pcap --duration 60 --rate 5".split()) == 0
    assert summary(capsys.readouterr().err)[0][0] == 300


@pytest.mark.parametrize(
    ("flags", "text"),
    [
        ("--feed nothing", "the feeds are"),
        ("--feed options-ais --instruments 0", "instruments"),
        ("--feed options-ais --start noon", "--start"),
        ("--feed options-ais --start 1950-01-01", "--start"),
    ],
)
def test_a_wrong_call_leaves_the_file_alone(tmp_path, capsys, flags, text):
    path = tmp_path / "day.pcap"
    path.write_text("precious")
    assert main(f"simulate --capture {path} {flags}".split()) == 2
    assert (text in capsys.readouterr().err, path.read_text()) == (True, "precious")


@pytest.mark.parametrize("flags", ["", "--messages 50 --linger 0.1"])
def test_live_ends_on_a_signal_or_a_count(tmp_path, flags):
    config = write_config(config_mapping({"options-ais": [1]}), tmp_path)
    command = [sys.executable, "-m", "bridge", "simulate", "--config", config, *flags.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stderr.readline().startswith("simulating 1 channel")
            if not flags:
                process.send_signal(signal.SIGTERM)
            assert process.wait(60) == 0
        finally:
            process.kill()
        (row,) = summary(process.stderr.read())
        assert process.stdout.read() == ""
    assert not flags or row == [50, 0, 0, 0, 0]
