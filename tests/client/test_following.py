"""Following live data with little delay: by what the checkpoints tell, or without waiting for commits."""

import uuid

import pytest

from bridge.client import Client, Record
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.merging import ChannelMerge, PartitionState, TopicQueue
from bridge.client.reading.raw import BEGINNING, NEVER, RawRecord
from bridge.records.schemas import ANSWERS_KEPT
from tests.client.stage import AIS, SECOND_NS, TOM, Stage, arriving, lines, message, take, trade, values_of
from tests.faults.rig import Rig
from tests.support.publishing import OPENING_NS, publish


@pytest.fixture(scope="module")
def tom(kafka):
    """The other modules use up most channels of theirs."""
    return Stage(kafka, f"following-{uuid.uuid4().hex[:12]}", TOM)


@pytest.fixture
def requests(monkeypatch):
    """It grows with each request for the topics' ends."""
    asked, end_offsets = [], Catalog.end_offsets
    monkeypatch.setattr(Catalog, "end_offsets", lambda *given, **named: asked.append(1) or end_offsets(*given, **named))
    return asked


@pytest.fixture
def followed(tom):
    """A channel, and a stream that has had all of it so far."""
    channel = tom.channel()
    channel.write(*channel.trade(50).telling())
    with tom.read(channel) as stream:
        channel.write(*channel.trade(50).telling())
        assert take(stream, len(channel.committed)) == channel.committed
        channel.committed.clear()
        yield channel, stream


def nothing_comes(stream) -> bool:
    return not any(isinstance(stream.poll(0.2), Record) for _ in range(5))


def test_commits_that_tell_what_they_add_are_followed_with_no_request(followed, requests):
    channel, stream = followed
    for count in (1, 40, 1, 1, 300, 2):
        channel.committed.clear()
        channel.write(*channel.trade(count).telling()).write(*channel.telling())
        assert take(stream, count) == channel.committed
    assert requests == []
    channel.committed.clear()
    channel.write(*channel.lose(5).trade(20).telling())
    assert take(stream, 21) == channel.committed
    assert len(requests) == 1


@pytest.mark.parametrize("delivery", ["exactly-once", "at-least-once"])
def test_a_running_bridge_tells_what_each_commit_adds(kafka, prefix, tmp_path, requests, delivery):
    with Rig(kafka, prefix, tmp_path, {AIS: [1]}, settings={}) as rig:
        rig.mapping["delivery"] = delivery
        rig.running()
        with Client(kafka, prefix=prefix).snapshot(AIS).follow() as stream:
            records = (item for item in arriving(stream) if isinstance(item, Record) and item.topic != "prime-auctions")
            for count in (1, 1, 500, *[1, 3] * 20):
                first = rig.channel.counts.sent + 1
                rig.channel.send(count)
                assert [next(records).value["sequence"] for _ in range(count)] == list(range(first, first + count))
    assert len(requests) < 10  # For the start of each of the two streams, and then for a gap fill's event at most.


def test_a_record_waits_for_an_earlier_one_that_its_checkpoint_tells_of(followed, tom):
    channel, stream = followed
    records, headers = channel.send([trade(1), b"?"]).telling()
    (late,) = channel.on("trades", records)
    channel.write([one for one in records if one is not late], headers)
    assert nothing_comes(stream)
    publish(tom.kafka, [late])
    assert [topic for topic, _, _ in take(stream, 2)] == ["trades", "undecoded"]


def test_a_record_that_was_told_of_and_never_comes_holds_nothing_up_for_long(followed):
    channel, stream = followed
    records, headers = channel.send([trade(1), b"?"]).telling()
    channel.write([one for one in records if one not in channel.on("trades", records)], headers)
    assert nothing_comes(stream)
    channel.clock_ns += 3 * SECOND_NS
    channel.write(*channel.telling())
    assert take(stream, 1) == channel.committed


@pytest.mark.parametrize("unseen", ["compacted away", "of an earlier release", "spoilt"])
def test_after_a_checkpoint_that_told_it_nothing_a_reader_asks_the_broker(followed, tom, requests, unseen):
    channel, stream = followed
    (*data, checkpoint), headers = channel.send([trade(1)]).telling()
    if unseen == "compacted away":
        publish(tom.kafka, data)
    else:
        channel.write([*data, checkpoint], headers | {"additions": b"[]"} if unseen == "spoilt" else None)
    channel.write(*channel.send([b"?"]).telling())
    assert [topic for topic, _, _ in take(stream, 2)] == ["trades", "undecoded"]
    assert requests


def test_a_snapshot_follows_what_is_not_committed_and_takes_nothing_twice(tom):
    channel = tom.channel().trade(300).write()
    snapshot, seen = tom.client.snapshot(TOM, channels=[channel.channel]), len(channel.committed)
    records = channel.trade(200).commit()
    with snapshot.follow(committed=False) as stream:
        channel.begin(records[:-1])
        try:
            early = take(stream, 200)
        finally:
            channel.abort()
        assert values_of(snapshot) == channel.last_values()
        channel.write(records).trade(10).write()
        handed = early + take(stream, 10)
    assert sorted(handed, key=lambda line: line[2]["sequence"]) == channel.committed[seen:]
    assert values_of(snapshot) == channel.last_values()
    channel.trade(5).write()
    assert lines(snapshot.follow(end="now")) == channel.committed[-5:]


@pytest.mark.parametrize("case", ["a cancel overtakes its trade", "a session overtakes the last one's trade"])
def test_a_topic_that_is_late_leaves_an_uncommitted_snapshot_right(tom, case):
    channel = tom.channel().send([trade(1)]).write()
    snapshot = tom.client.snapshot(TOM, channels=[channel.channel])
    channel.send([trade(2)])
    channel.send([trade(2, name="trade_cancel")]) if "cancel" in case else channel.start_session().clear()
    records = channel.commit()
    (late,) = channel.on("trades", records)
    with snapshot.follow(committed=False) as stream:
        publish(tom.kafka, [one for one in records[:-1] if one is not late])
        take(stream, 1)
        publish(tom.kafka, [late])
        assert next(item for item in arriving(stream) if isinstance(item, Record)).topic == "trades"
    assert values_of(snapshot) == channel.last_values() == {}


def test_an_uncommitted_snapshot_takes_a_refresh_whose_transaction_is_still_open(tom):
    channel = tom.channel().trade(300).write()
    snapshot = tom.client.snapshot(f"{TOM}.quotes", channels=[channel.channel])
    quote = message("wide_quote", bid_price=1, bid_size=2, offer_price=3, offer_size=4)
    channel.lose(10).refresh(305, quote).translator.event("REFRESHED", OPENING_NS, ANSWERS_KEPT)
    with snapshot.follow(committed=False) as stream:
        channel.begin(channel.commit()[:-1])
        try:
            *_, (topic, _, value) = take(stream, 3)
        finally:
            channel.abort()
    assert (topic, value["source"]) == ("quotes", "REFRESH")
    assert [record.value for record in snapshot.find(7)] == [value]


def test_an_uncommitted_record_that_comes_with_the_last_of_the_history_does_not_wait_for_more():
    states = {name: PartitionState((name, 0), 0) for name in ("quotes", "trades")}
    queues = {name: TopicQueue(state, 0, BEGINNING, NEVER) for name, state in states.items()}
    merge, raw = ChannelMerge(queues, NEVER), RawRecord(100, 0, None, b"", b"", "quotes")
    merge.await_checkpoint({state.partition: 0 for state in states.values()})
    queues["quotes"].add([raw])
    assert merge.release(ordered=False) == [raw]
