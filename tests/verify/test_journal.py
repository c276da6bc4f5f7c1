"""`verify --journal`: a journal against a Kafka that was filled from a capture of the same traffic, or nearly."""

import json
import struct

import pytest

from bridge.config import parse_config
from bridge.feeds import FEEDS
from bridge.journal.pcapng import destinations_of, to_blocks
from bridge.journal.segments import LINES
from bridge.journal.writer import JournalWriter
from bridge.simulator.markets import Market
from bridge.wire import mach
from bridge.wire.batch import pack_datagram
from bridge.wire.capture import pcap
from tests.sequencing.bench import MORNING_NS, start
from tests.support.exchange import EACH_FAMILY, config_mapping, write_config
from tests.support.service import command

COUNT = 600


class Site:
    def __init__(self, kafka, prefix, folder, feed):
        mapping = config_mapping({feed: [1]}, kafka=kafka, lines="a", servers=0)
        self.config = write_config(mapping | {"topics": {"prefix": prefix, "partitions": 1}}, folder)
        self.folder, self.key, self.channel = folder, (feed, 1), parse_config(mapping).feeds[feed].channels[0]
        self.sessions = []
        for seed in (1, 2):  # Both have the number 1.
            market = Market(FEEDS[feed], 1, seed=seed, instruments=10)
            market.begin_session(1, 0)
            self.sessions.append(dict(enumerate([*market.take(COUNT - 1, MORNING_NS + 7 * seed, 10_000), b"?odd"], 1)))

    def _datagrams(self, sessions):
        for index, messages in enumerate(sessions):
            time_ns = MORNING_NS + index * 10**9
            yield from [(time_ns, start())] * (1 in messages)
            for sequence, raw in messages.items():
                yield time_ns + sequence * 10**6, mach.pack(mach.Packet(mach.MESSAGE, 1, sequence, raw))

    def publish(self, sessions):
        packets = (pcap.write_datagram(time_ns, self.channel.a, one) for time_ns, one in self._datagrams(sessions))
        (self.folder / "day.pcap").write_bytes(pcap.write_header() + b"".join(packets))
        result = command("ingest", self.folder / "day.pcap", "--config", self.config)
        assert result.returncode == 0, result.stderr

    def verify(self, heard, name="journal"):
        writer = JournalWriter(self.folder / name, 1 << 30, [self.key], lambda key: 0, lambda *gap: None)
        for time_ns, datagram in self._datagrams(heard):
            chunk, _ = to_blocks(pack_datagram(time_ns, 0, datagram), destinations_of(self.channel), 0)
            writer.append(self.key, LINES, chunk, time_ns, time_ns)
        return command("verify", "--config", self.config, "--journal", self.folder / name, "--json")


def outcome(result):
    (channel,) = json.loads(result.stdout)["channels"]
    findings = [
        (one["kind"], one["session"], one["first_sequence"], one["last_sequence"]) for one in channel["findings"]
    ]
    return result.returncode, {name: count for name, count in channel["journal"].items() if count}, findings


@pytest.mark.parametrize("feed", EACH_FAMILY)
def test_what_was_heard_matches_and_any_changed_message_is_found(kafka, prefix, tmp_path, feed):
    site = Site(kafka, prefix, tmp_path, feed)
    site.publish(site.sessions)
    assert outcome(site.verify(site.sessions)) == (0, {"matched": 2 * COUNT}, [])
    first, second = site.sessions
    changed = sorted({raw[0]: sequence for sequence, raw in second.items()}.values())  # One of each type.
    for sequence in changed:  # Its time is off by one.
        raw = second[sequence]
        second[sequence] = raw[:1] + bytes([raw[1] ^ 1]) + raw[2:]
    status, counts, findings = outcome(site.verify([first, second], "other"))
    assert (status, counts) == (1, {"matched": 2 * COUNT - len(changed), "wrong": len(changed)})
    assert findings == [("wrong_content", 2, sequence, sequence) for sequence in changed]


def test_a_changed_price_a_declared_loss_and_a_silently_lost_tail_are_found(kafka, prefix, tmp_path):
    site = Site(kafka, prefix, tmp_path, "pearl-equities-tom")
    first, second = (dict(messages) for messages in site.sessions)
    quote = max(sequence for sequence, raw in first.items() if raw[0] == 2 and sequence < 400)
    first[quote] = first[quote][:9] + struct.pack("<H", 1) + first[quote][11:]
    for sequence in (*range(400, 410), *range(590, COUNT + 1)):
        del first[sequence]
    del second[COUNT]
    site.publish([first, second])
    assert command("verify", "--config", site.config).returncode == 0
    result = site.verify(site.sessions)
    assert outcome(result) == (
        1,
        {"matched": 2 * COUNT - 23, "wrong": 1, "absent": 21, "not_compared": 1},
        [("wrong_content", 1, quote, quote), ("heard_but_absent", 1, 400, 409), ("heard_but_absent", 1, 590, COUNT)],
    )
    assert "bid_price is 0.01" in result.stdout


def test_a_journal_that_has_nothing_to_compare_is_no_success(kafka, prefix, tmp_path):
    site = Site(kafka, prefix, tmp_path, "pearl-equities-tom")
    site.publish([dict(list(site.sessions[0].items())[:100])])
    empty, later = site.verify([], "empty"), site.verify([dict(list(site.sessions[0].items())[200:])])
    assert (empty.returncode, "has no segment" in empty.stderr) == (2, True)
    assert (later.returncode, "nothing could be compared" in later.stderr) == (1, True)
