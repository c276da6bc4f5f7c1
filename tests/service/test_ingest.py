"""`ingest` on Apache Kafka, judged against `decode` and against what the captures hold."""

import json
import struct
import subprocess
import time

import pytest

from bridge.records.text import json_line
from bridge.wire import mach
from bridge.wire.capture import pcap
from tests.support.exchange import config_mapping, write_config
from tests.support.service import COMMAND, Bridge, command, last_values, read_topics

FEED = "pearl-equities-tom"
MORNING_NS, SECOND, DAY = 1_799_937_000 * 10**9, 10**9, 86_400 * 10**9


@pytest.fixture
def mapping(kafka, prefix):
    return config_mapping({FEED: [1]}, kafka=kafka, servers=0) | {"topics": {"prefix": prefix, "partitions": 1}}


def session(start_ns, first, last, *, mark=0, end=False):
    """Timed packets of MACH session 1: quotes, whose size is `mark`, a millisecond apart."""
    packets = [mach.Packet(mach.START_OF_SESSION, 1, 0)] * (first == 1)
    for sequence in range(first, last + 1):
        packets.append(
            mach.Packet(mach.MESSAGE, 1, sequence, struct.pack("<BIIHHHH", 2, 0, sequence % 7, 1, mark, 2, 0))
        )
    packets += [mach.Packet(mach.END_OF_SESSION, 1, last)] * end
    return [(start_ns + packet.sequence * 10**6, packet) for packet in packets]


class Ingests:
    def __init__(self, mapping, directory):
        self.mapping, self.capture, self.config = mapping, directory / "capture", write_config(mapping, directory)

    def frames(self, packets):
        host, port = self.mapping["feeds"][FEED]["channels"][0]["a"].split(":")
        return b"".join(
            pcap.write_datagram(time_ns, (host, int(port)), mach.pack(packet)) for time_ns, packet in packets
        )

    def __call__(self, packets):
        self.capture.write_bytes(pcap.write_header() + self.frames(packets))
        return command("ingest", self.capture, "--config", self.config)

    def stored(self):
        records = read_topics(self.mapping["kafka"]["bootstrap_servers"], self.mapping["topics"]["prefix"])
        quotes, events = ([r["value"] for r in records if r["topic"].endswith(end)] for end in ("quotes", "events"))
        return (
            [(quote["session"], quote["sequence"], quote["bid_size"]) for quote in quotes],
            [(event["session"], event["kind"], event["first_sequence"], event["last_sequence"]) for event in events],
        )


def test_kafka_gets_what_decode_prints_and_a_second_run_adds_nothing(kafka, prefix, tmp_path):
    mapping = config_mapping({"options-ais": [1, 2], FEED: [2]}, kafka=kafka)
    mapping |= {"topics": {"prefix": prefix, "partitions": 1}}
    mapping["kafka"]["max_transaction_records"] = 1000
    config, capture = write_config(mapping, tmp_path), tmp_path / "day.pcap"
    options = "--messages", 2000, "--loss", 0.1, "--reorder", 0.02, "--test-every", 700
    assert command("simulate", "--config", config, "--capture", capture, *options).returncode == 0

    first = command("ingest", capture, "--config", config)
    assert first.returncode == 0, first.stderr
    records = read_topics(kafka, prefix)

    def ordered(lines):
        return sorted(map(json.loads, lines), key=lambda line: (line["topic"], line["value"]["channel"]))

    events = [
        json_line(r["topic"], r["key"], r["value"]) for r in records if not r["topic"].endswith(("latest", "points"))
    ]
    assert ordered(events) == ordered(command("decode", capture, "--config", config).stdout.splitlines())
    assert b"GAP_LOST" in b"".join(events)
    latest = {json_line(topic, key, value).decode().strip() for (topic, key), value in last_values(records).items()}
    assert latest == set(command("decode", capture, "--config", config, "--latest").stdout.splitlines())

    second = command("ingest", capture, "--config", config)
    assert (second.returncode, "Published 0 messages" in second.stderr) == (0, True)
    assert len(read_topics(kafka, prefix)) == len(records)


def test_it_resumes_in_the_right_one_of_sessions_that_share_a_number(mapping, tmp_path):
    ingest = Ingests(mapping, tmp_path)
    day = [packet for n in (1, 2, 3) for packet in session(MORNING_NS + n * SECOND, 1, 50, mark=n)]
    assert ingest(day[:70]).returncode == 0
    result = ingest(day)
    assert "Skipped 68 " in result.stderr
    quotes, events = ingest.stored()
    assert quotes == [(n, sequence, n) for n in (1, 2, 3) for sequence in range(1, 51)]
    assert events == [(n, "SESSION_STARTED", None, None) for n in (1, 2, 3)]


def test_files_given_one_at_a_time_go_on_and_what_falls_between_them_is_declared(mapping, tmp_path):
    ingest = Ingests(mapping, tmp_path)
    for packets in (
        session(MORNING_NS, 1, 20),
        session(MORNING_NS + SECOND, 19, 40),
        session(MORNING_NS + 60 * SECOND, 45, 50),
        session(MORNING_NS + 90 * SECOND, 1, 5, mark=2),
    ):
        assert ingest(packets).returncode == 0
    quotes, events = ingest.stored()
    assert quotes == [(1, n, 0) for n in [*range(1, 41), *range(45, 51)]] + [(2, n, 2) for n in range(1, 6)]
    assert events[1:] == [(1, "GAP_LOST", 41, 44), (1, "GAP_LOST", 51, None), (2, "SESSION_STARTED", None, None)]


def test_a_file_that_begins_with_a_lagging_lines_past_goes_on_in_the_same_session(mapping, tmp_path):
    ingest = Ingests(mapping, tmp_path)
    assert [
        ingest(one).returncode for one in (session(MORNING_NS, 1, 90), session(MORNING_NS + 9 * SECOND, 5, 99))
    ] == [0, 0]
    assert ingest.stored() == ([(1, n, 0) for n in range(1, 100)], [(1, "SESSION_STARTED", None, None)])


def test_a_trading_day_between_the_checkpoint_and_a_capture_is_declared_but_not_one_within_a_capture(mapping, tmp_path):
    """The days are Thursday 14 January 2027, and the Tuesday and Thursday after. The Monday is a holiday."""
    ingest = Ingests(mapping, tmp_path)
    thursday, tuesday, next_thursday = (session(MORNING_NS + n * DAY, 1, 5, mark=n, end=True) for n in (0, 5, 7))
    assert [ingest(packets).returncode for packets in (thursday, tuesday + next_thursday)] == [0, 0]
    events = [
        record["value"]
        for record in read_topics(ingest.mapping["kafka"]["bootstrap_servers"], mapping["topics"]["prefix"])
        if record["topic"].endswith("events")
    ]
    losses = [
        (one["trading_date"].day, one["first_sequence"], one["last_sequence"])
        for one in events
        if one["kind"] == "GAP_LOST"
    ]
    assert losses == [(15, 1, None)]
    assert command("verify", "--config", ingest.config).returncode == 0


def test_it_refuses_a_prefix_that_holds_only_later_data(mapping, tmp_path):
    ingest = Ingests(mapping, tmp_path)
    assert ingest(session(MORNING_NS, 1, 5, end=True)).returncode == 0
    before = ingest.stored()
    result = ingest(session(MORNING_NS - DAY, 1, 9))
    assert result.returncode == 1
    assert "backfill under another topics.prefix" in result.stderr
    assert ingest.stored() == before


def test_it_refuses_a_prefix_that_a_live_bridge_is_writing(mapping, tmp_path):
    with Bridge(mapping, tmp_path) as bridge:
        bridge.ready()
        ingest = Ingests(mapping, tmp_path)
        result = ingest(session(MORNING_NS, 1, 5))
        assert (result.returncode, "a live bridge is writing" in result.stderr) == (1, True)
        assert ingest.stored() == ([], [])


def test_a_pipe_that_stalls_past_the_transaction_timeout_loses_nothing(mapping, tmp_path):
    mapping["kafka"]["transaction_timeout_ms"] = 2000
    ingest, packets = Ingests(mapping, tmp_path), session(MORNING_NS, 1, 30_000)
    with subprocess.Popen([*COMMAND, "ingest", "-", "--config", ingest.config], stdin=subprocess.PIPE) as process:
        process.stdin.write(pcap.write_header() + ingest.frames(packets[:25_000]))
        process.stdin.flush()
        time.sleep(5)
        assert ingest.stored()[0], "nothing was committed while it waited"
        process.communicate(ingest.frames(packets[25_000:]), timeout=60)
    assert process.returncode == 0
    assert [sequence for _, sequence, _ in ingest.stored()[0]] == list(range(1, 30_001))


def test_at_least_once_keeps_a_new_sessions_last_values_behind_the_tombstones(mapping, kafka, prefix, tmp_path):
    ingest = Ingests(mapping | {"delivery": "at-least-once"}, tmp_path)
    assert ingest(session(MORNING_NS, 1, 20) + session(MORNING_NS + SECOND, 1, 3, mark=2)).returncode == 0
    held = last_values(read_topics(kafka, prefix))
    assert {key: value["bid_size"] for (_, key), value in held.items()} == {"1@1": 2, "2@1": 2, "3@1": 2}
