"""Order, liveness, tokens and groups, on a real broker."""

import time
from itertools import islice
from types import SimpleNamespace

import pytest
from confluent_kafka import OFFSET_END, TopicPartition

from bridge.client import BridgeError, Client, InputError, Notice, Offset, Position, RetentionError
from bridge.client.reading import fetching, health, seeking
from tests.client.stage import AIS, DAY_NS, TOM, Stage, arriving, lines, take
from tests.support.publishing import OPENING_NS, publish
from tests.support.registry import StandInRegistry


@pytest.mark.parametrize("interleave", [False, True])
def test_topics_merge_into_each_channels_order_in_bounded_memory(history, interleave, monkeypatch):
    stage, channels = history
    monkeypatch.setattr(fetching, "SOFT_LIMIT", 2000)
    monkeypatch.setattr(fetching, "BATCH", 1000)
    items, was_limited = [], False
    with stage.client.read(AIS, end="now", interleave=interleave) as stream:
        for item in stream:
            items.append(item)
            was_limited |= bool(stream._reader._kafka._set_aside)
    assert was_limited
    for channel in channels:
        assert lines(items, channel) == channel.committed
    assert {"prime-auctions", "feed-events", "series"} <= {topic for topic, _, _ in lines(items)}
    times = [value["event_time_ns"] for _, _, value in lines(items) if value.get("event_time_ns")]
    assert times == sorted(times) or not interleave


def test_one_topic_comes_with_the_notices_and_by_symbol(history):
    stage, [channel, *_] = history
    symbol = next(value["osi_symbol"] for topic, _, value in channel.committed if topic == "series")
    items = list(stage.read(channel, "simple-liquidity-events", symbols=[symbol.replace(" ", "").lower()], end="now"))
    expected = [
        (topic, key, value)
        for topic, key, value in channel.committed
        if topic == "feed-events" or (topic == "simple-liquidity-events" and value["osi_symbol"] == symbol)
    ]
    assert len(expected) > 10
    assert lines(items) == expected
    assert [(n.first_sequence, n.last_sequence) for n in items if isinstance(n, Notice) and n.is_loss] == [(4051, 4090)]


def test_history_runs_into_live_data_past_quiet_topics_and_aborted_records(tom):
    channel = tom.channel().trade(500).write()
    with tom.read(channel) as stream, tom.read(channel, start="now") as live:
        assert take(stream, len(channel.committed)) == channel.committed
        seen, records = len(channel.committed), channel.trade(3).commit()
        channel.begin(records)
        assert stream.poll(0.3) is None
        channel.abort()
        channel.write(records)
        assert take(stream, 3) == take(live, 3) == channel.committed[seen:]


def test_a_record_waits_for_a_topic_whose_commit_marker_is_late(tom):
    channel, late = tom.channel().trade(100).write(), tom.channel()
    seen, records = len(channel.committed), channel.trade(300).commit()
    trades = channel.on("trades", records)
    assert trades
    with tom.read(channel, start="now") as stream:
        late.begin(trades)
        channel.write([record for record in records if record not in trades])
        assert stream.poll(0.7) is None
        late._producer.commit_transaction(60)
        got = take(stream, len(channel.committed) - seen + len(trades))
    assert [value["sequence"] for _, _, value in got] == list(range(101, 401))


def test_uncommitted_reading_does_not_wait_and_drops_repeats(tom):
    channel = tom.channel().trade(100).write()
    with tom.read(channel, start="now", committed=False) as stream:
        seen, records = len(channel.committed), channel.trade(50).lose(5).commit()
        channel.begin(records[:-1])
        early = take(stream, 51)
        channel.abort()
        channel.write(records).trade(20).write()
        late = take(stream, 20)
        assert stream.poll(0.2) is None
    assert sorted(early + late, key=channel.committed.index) == channel.committed[seen:]


def test_repeats_of_at_least_once_delivery_are_dropped(tom):
    channel = tom.channel()
    records = channel.trade(200).lose(3).trade(100).commit()
    publish(tom.kafka, records[:250])
    channel.write(records)
    assert lines(tom.read(channel, end="now")) == channel.committed


def test_a_dead_feed_and_a_dead_bridge_are_told(tom, monkeypatch):
    channel = tom.channel().trade(10)
    channel.checkpoint.state = "SILENT"
    channel.write()
    with tom.read(channel, start="now") as stream:
        kinds = (item.kind for item in arriving(stream))
        assert next(kinds) == "FEED_SILENT"
        channel.checkpoint.state = "LIVE"
        channel.write()
        assert next(kinds) == "FEED_LIVE"
        monkeypatch.setattr(health, "BRIDGE_SILENT_S", 0.3)
        assert next(kinds) == "BRIDGE_SILENT"


def test_a_token_goes_on_after_the_last_item_handed_out(history):
    stage, channels = history
    items, token = [], None
    for count in (1, 7000, 13_001, None):
        with stage.client.read(AIS, end="now", resume=token, interleave=count == 7000) as stream:
            items += islice(stream, count)
        token = stream.token
    for channel in channels:
        assert lines(items, channel) == channel.committed
    assert list(stage.client.read(AIS, end="now", resume=token)) == []


def test_a_group_that_has_lost_its_place_says_so(tom, prefix, caplog):
    channel = tom.channel().trade(20).write()
    assert lines(tom.read(channel, end="now", group=prefix)) == channel.committed
    caplog.clear()
    assert lines(tom.read(channel, end="now", group=prefix)) == []
    assert "has no place" not in caplog.text
    tom.cluster.admin.delete_consumer_groups([prefix])[prefix].result(30)  # As the broker does when its offsets expire.
    assert lines(tom.read(channel, end="now", group=prefix)) == channel.committed
    assert (
        f"group {prefix} has no place on {TOM} channels [{channel.channel}], and starts from 'earliest'" in caplog.text
    )
    assert "offsets.retention.minutes" in caplog.text


def test_a_group_shares_channels_and_goes_on_where_it_stopped(tom, prefix):
    channels = [tom.channel().trade(200).write() for _ in range(2)]
    options = {"channels": [channel.channel for channel in channels], "group": prefix}
    with tom.client.read(TOM, **options) as first, tom.client.read(TOM, **options) as second:
        got, deadline = {first: [], second: []}, time.monotonic() + 60

        def drain_until(done):
            while not done():
                assert time.monotonic() < deadline
                for stream, items in got.items():
                    items += filter(None, [stream.poll(0.001)])

        drain_until(lambda: all(one._reader._kafka and len(one._reader.cursors()) == 1 for one in got))
        for channel in channels:
            channel.trade(100).write()
        drain_until(lambda: len(lines(got[first] + got[second])) == sum(len(c.committed) for c in channels))
    assert {lines(items)[-1][2]["channel"] for items in got.values()} == set(options["channels"])
    channels[0].trade(30).write()
    items = got[first] + got[second] + list(tom.client.read(TOM, end="now", **options))
    for channel in channels:
        assert sorted(lines(items, channel), key=channel.committed.index) == channel.committed


def test_a_slow_member_lets_another_join_in_the_middle_of_a_batch(history, prefix):
    stage, channels = history
    options = {"channels": [1, 2], "group": prefix, "end": "now"}
    with stage.client.read(AIS, **options) as slow:
        items = [next(slow)]
        while len(slow._reader._ready) < 1000:
            items.append(next(slow))
        with stage.client.read(AIS, **options) as other:
            batch = len(items) + len(slow._reader._ready)
            while not (first := other.poll(0.05)):
                items.append(next(slow))
            assert len(items) < batch
            items += [first, *slow, *other]
    for channel in channels[:2]:
        assert {repr(line) for line in lines(items, channel)} == set(map(repr, channel.committed))


@pytest.fixture(scope="module")
def registered(kafka):
    with StandInRegistry() as registry:
        yield Stage(kafka, f"client-{time.time_ns()}", TOM, registry=registry.url)


def test_both_framings_are_read_from_one_topic(registered):
    channel = registered.channel()
    records = channel.trade(300).commit()
    plain = Stage(registered.kafka, registered.prefix, TOM)
    header = plain.headers["quotes", "miax.tom.Quote"]
    older = {record: (record[0], header + record[1][5:], *record[2:]) for record in channel.on("quotes", records)[:50]}
    channel.write([older.get(record, record) for record in records])
    assert lines(registered.read(channel, end="now")) == channel.committed
    sequences = registered.client.to_arrow(f"{TOM}.quotes", channels=[channel.channel])["sequence"].to_pylist()
    assert sequences == [value["sequence"] for topic, _, value in channel.committed if topic == "quotes"]
    assert lines(plain.read(channel, end="now")) == channel.committed


def test_falling_behind_retention_is_an_error(registered):
    channel = registered.channel().trade(1000).write()
    with registered.read(channel, end="now") as stream:
        first = next(item for item in stream if not isinstance(item, Notice))
    topic, partition = channel.names.topic("quotes"), channel.names.partition(channel.channel)
    [deletion] = registered.cluster.admin.delete_records([TopicPartition(topic, partition, 400)]).values()
    deletion.result()
    for where in ({"resume": stream.token}, {"start": first.position}, {"start": "09:30:01"}, {"start": Offset(5)}):
        with pytest.raises(RetentionError, match=topic):
            list(registered.read(channel, "quotes", end="now", **where))
    late = Position(*first.position[:2], 990)
    assert lines(registered.read(channel, start=late, end="now")) == channel.committed[-11:]


def test_what_age_alone_deleted_long_before_the_start_is_no_error(registered, monkeypatch):
    channel = registered.channel().trade(200)
    channel.checkpoint.origin_time_ns -= 30 * DAY_NS
    trades = TopicPartition(channel.names.topic("trades"), channel.names.partition(channel.channel), OFFSET_END)
    channel.write()
    [deletion] = registered.cluster.admin.delete_records([trades]).values()
    deletion.result()
    seen, start = len(channel.committed), Position(channel.checkpoint.trading_date, 1, 201)
    channel.trade(200).write()
    monkeypatch.setattr(seeking, "time", SimpleNamespace(time_ns=lambda: OPENING_NS + DAY_NS))
    assert lines(registered.read(channel, start=start, end="now")) == channel.committed[seen:]
    monkeypatch.setattr(seeking, "time", SimpleNamespace(time_ns=lambda: OPENING_NS + 8 * DAY_NS))
    with pytest.raises(RetentionError):
        registered.read(channel, start=start, end="now")


def test_a_foreign_record_stops_the_stream_and_leaves_its_token_good(kafka, prefix):
    stage = Stage(kafka, prefix, TOM, partitions=1)
    channel = stage.channel().trade(50).write()
    with stage.read(channel) as stream:
        take(stream, len(channel.committed))
        publish(kafka, [(channel.names.topic("quotes"), b"hello", b"1", 0)])
        for _ in range(2):
            with pytest.raises(BridgeError, match=r"quotes partition 0 offset \d+: .*no Avro framing"):
                take(stream, 1)
    with pytest.raises(BridgeError, match="no Avro framing"):
        take(stage.read(channel, resume=stream.token), 1)


@pytest.mark.parametrize(
    ("topics", "options", "message"),
    [
        ([], {}, "name a feed or a topic"),
        (["options"], {}, "does not start with a feed's name"),
        ([f"{AIS}.quotes"], {}, "has no event topic 'quotes'"),
        ([f"{AIS}.series.latest"], {}, "through a snapshot"),
        ([AIS], {"channels": [25]}, "from 1 to 24"),
        ([AIS], {"resume": "1nonsense"}, "not a resume token"),
        ([AIS], {"resume": "x", "group": "g"}, "not both"),
        ([AIS], {"start": 5}, "is no start or end"),
        ([AIS], {"start": "09:32", "end": "09:31"}, "before the start"),
        ([AIS], {"start": Offset(5)}, "belongs to one topic"),
        ([f"{AIS}.series"], {"start": Offset(10**6)}, "which ends at"),
    ],
)
def test_a_wrong_call_says_what_is_wrong(history, topics, options, message):
    with pytest.raises(InputError, match=message):
        history[0].client.read(*topics, **options)


def test_a_token_is_only_good_for_what_it_read(history, tom):
    stage, [channel, *_] = history
    with stage.read(channel, "series") as stream:
        token = stream.token
    with pytest.raises(InputError, match=r"did not read options-ais\.strategies"):
        stage.read(channel, "strategies", resume=token)
    with pytest.raises(InputError, match="did not read options-ais channel 2"):
        stage.client.read(f"{AIS}.series", channels=[2], resume=token)
    with pytest.raises(InputError, match=f"for the prefix {stage.prefix}"):
        tom.client.read(TOM, resume=token)


def test_a_prefix_with_no_topics_is_an_error(kafka, prefix):
    with pytest.raises(BridgeError, match=f"there is no topic {prefix}"):
        Client(kafka, prefix=prefix).read(AIS)
