"""`decode` of a capture in which a line is another channel's."""

import json
from pathlib import Path

from bridge.config import parse_config
from bridge.feeds import FEEDS
from bridge.simulator.channel import Channel, Scenario, groups_of
from bridge.wire.capture import pcap
from tests.support.exchange import config_mapping, write_config
from tests.support.service import command

FEED, MORNING_NS, STEP_NS = "pearl-equities-tom", 1_799_937_000 * 10**9, 10**7


def decode_with_line_b_crossed(directory: Path, from_step: int):
    mapping = config_mapping({FEED: [1]})
    groups = groups_of(parse_config(mapping).feeds[FEED].channels[0])
    own, other = (Channel(FEEDS[FEED], number, Scenario(), MORNING_NS) for number in (1, 2))
    frames = []
    for step in range(300):
        now_ns = MORNING_NS + step * STEP_NS
        own.send(2, now_ns)
        other.send(3, now_ns + 7)
        ours, theirs = own.poll(now_ns + 7), other.poll(now_ns + 7)
        if step >= from_step:
            ours = [one for one in ours if one[1] == 0] + [one for one in theirs if one[1] == 1]
        frames += [pcap.write_datagram(time_ns, groups[line], data) for time_ns, line, data in ours]
    (directory / "capture").write_bytes(pcap.write_header() + b"".join(frames))
    return command("decode", directory / "capture", "--config", write_config(mapping, directory))


def test_a_line_that_changes_channel_is_set_aside_with_a_warning(tmp_path):
    result = decode_with_line_b_crossed(tmp_path, from_step=20)
    values = [json.loads(row)["value"] for row in result.stdout.splitlines()]
    assert [value["sequence"] for value in values if "sequence" in value] == list(range(1, 601))
    assert {value["source"] for value in values if value.get("sequence", 0) > 40} == {"A"}
    assert (result.returncode, "line B was set aside" in result.stderr) == (0, True)


def test_lines_that_differ_from_the_start_give_an_error_and_no_record(tmp_path):
    result = decode_with_line_b_crossed(tmp_path, from_step=0)
    assert (result.returncode, result.stdout) == (1, "")
    assert "its lines carry different channels" in result.stderr


def test_a_capture_of_another_feed_is_named_and_no_login_is_needed_to_decode(call, tmp_path):
    call("simulate", "--feed", FEED, "--messages", 300, "--capture", tmp_path / "capture")
    assert "looks like" not in call("decode", tmp_path / "capture", "--feed", FEED).err
    login = dict.fromkeys(("username", "computer_id", "application_protocol"), "${MIAX_BRIDGE_TEST_NEVER_SET}")
    channel = {"channel": 1, "a": "239.255.1.1:51001", "retransmission": ["127.0.0.1:1"]}
    config = write_config({"feeds": {"options-ais": {"login": login, "channels": [channel]}}}, tmp_path)
    warning = f"options-ais channel 1: the traffic looks like {FEED}"
    assert warning in call("decode", tmp_path / "capture", "--config", config).err
