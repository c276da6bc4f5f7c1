"""A new MIAX feed costs one table module: its topics, schemas and both paths follow from that."""

import json
import os
import shutil
import struct
from pathlib import Path

import bridge
from tests.captures.build import A1, START_NS, Sent, clean
from tests.support.service import command

MESSAGES = [
    b"\x01" + struct.pack("<I", 1_780_000_000),
    b"\x20" + struct.pack("<IH", 5, 300) + b"WHEAT ",
    b"\x21" + struct.pack("<IHi", 6, 300, -6125) + b"F",
]


def test_one_module_is_enough_to_decode_a_capture(tmp_path, compiled):
    shutil.copytree(bridge.__path__[0], tmp_path / "bridge", ignore=shutil.ignore_patterns("*.c"))
    shutil.copy(Path(__file__).with_name("toy_feed.py"), tmp_path / "bridge" / "feeds")
    datagram = b"".join(struct.pack("<QHBB", n, 12 + len(raw), 3, 1) + raw for n, raw in enumerate(MESSAGES, 1))
    capture = tmp_path / "toy.pcap"
    capture.write_bytes(clean([Sent(START_NS, A1, struct.pack("<QHBB", 0, 12, 1, 1)), Sent(START_NS, A1, datagram)]))
    in_copy = {"cwd": tmp_path, "env": os.environ | {"MIAX_BRIDGE_PURE_PYTHON": "0" if compiled else "1"}}
    assert ("compiled path" if compiled else "python path") in command("--version", **in_copy).stdout
    result = command("decode", capture, "--feed", "toy-futures", **in_copy)
    assert result.returncode == 0, result.stderr
    records = list(map(json.loads, result.stdout.splitlines()))
    topics = ["feed-events", "system-time", "contracts", "settlements"]
    assert [record["topic"] for record in records] == [f"miax.toy-futures.{topic}" for topic in topics]
    assert records[-1]["key"] == "300@1"
    assert records[-1]["value"] == {
        "channel": 1,
        "trading_date": "2026-05-28",
        "session": 1,
        "sequence": 3,
        "event_time_ns": 1_780_000_000_000_000_006,
        "receive_time_ns": START_NS,
        "source": "A",
        "contract_id": 300,
        "crop": "WHEAT",
        "price": "-6.125000000",
        "kind": "FINAL",
    }
