"""Starts and ends. Every record here has a Kafka timestamp that is unrelated to its event time."""

from datetime import UTC, date, datetime
from itertools import pairwise

from bridge.client import Offset, Position
from tests.client.stage import AIS, SECOND_NS, lines, values_of
from tests.support.publishing import OPENING_NS

DAY = date(2027, 1, 14)


def within(channel, start_s, end_s):
    start_ns, end_ns = (OPENING_NS + int(seconds * SECOND_NS) for seconds in (start_s, end_s))
    return [line for line in channel.committed if start_ns <= (line[2].get("event_time_ns") or 0) < end_ns]


def test_a_time_finds_records_that_were_filled_an_hour_late(history):
    stage, channels = history
    items = list(stage.client.read(AIS, start="09:31:25.25", end=datetime(2027, 1, 14, 14, 31, 27, tzinfo=UTC)))
    assert {value["source"] for _, _, value in lines(items)} == {"GAP_FILL"}
    for channel in channels:
        assert lines(items, channel) == within(channel, 85.25, 87)


def test_a_time_is_sought_without_scanning(tom, monkeypatch):
    channel = tom.channel()
    for _ in range(2):
        channel.trade(30_000, step_ns=10**6).write()
    fetched, slices = [], tom.client._catalog.slices
    monkeypatch.setattr(tom.client._catalog, "slices", lambda batch: fetched.append(len(batch)) or slices(batch))
    assert lines(tom.read(channel, start="09:30:58", end="09:30:58.5")) == within(channel, 58, 58.5) != []
    # A scan would fetch over 58,000. How much each probe is handed depends on how fast the broker answers.
    assert 0 < sum(fetched) < len(channel.committed) * 2 / 3


def test_records_with_no_event_time_and_losses_come_by_their_place(history):
    stage, [channel, *_] = history
    got = lines(stage.read(channel, start="09:30:40", end="09:30:41"))
    first = channel.committed.index(within(channel, 40, 41)[0])
    assert got == channel.committed[first : first + len(got)]
    assert [value["kind"] for topic, _, value in got if topic == "feed-events"] == ["GAP_LOST"]
    assert got[-1][2]["event_time_ns"] is None


def test_a_second_in_which_a_session_starts_has_the_records_of_both(tom):
    channel = tom.channel().trade(150)
    state = channel.last_values()
    channel.trade(20).translator.end_session(channel.clock_ns)
    channel.start_session().clear().trade(100).write()
    found = lines(tom.read(channel, start="09:30:01.5", end="09:30:02"))
    assert [line for line in found if line[0] != "feed-events"] == within(channel, 1.5, 2)
    assert {line[2]["session"] for line in found} == {1, 2}
    assert values_of(tom.client.snapshot(tom.feed, channels=[channel.channel], at="09:30:01.5")) == state


def test_a_token_taken_at_an_end_time_loses_nothing(history):
    stage, [_, channel, _] = history
    with stage.read(channel, end="09:30:10.5") as stream:
        first = lines(stream)
    assert first[-1] == within(channel, 0, 10.5)[-1]
    assert first + lines(stage.read(channel, resume=stream.token, end="now")) == channel.committed


def test_ranges_of_positions_tile_the_stream(history):
    stage, [_, channel, _] = history
    cuts = ["earliest", Position(DAY, 1, 3333), Position(DAY, 2, 1), "now"]
    parts = [lines(stage.read(channel, start=start, end=end)) for start, end in pairwise(cuts)]
    assert parts[1][0][2]["sequence"] == 3333
    assert parts[2][0][2]["kind"] == "SESSION_STARTED"
    assert parts[0] + parts[1] + parts[2] == channel.committed


def test_a_start_inside_a_loss_is_told_of_it(history):
    stage, [channel, *_] = history
    loss, after = lines(stage.read(channel, start=Position(DAY, 1, 4070), end=Position(DAY, 1, 4092)))[:2]
    assert (loss[2]["kind"], after[2]["sequence"]) == ("GAP_LOST", 4091)


def test_offsets_bound_a_topic_and_place_the_others(history):
    stage, [_, channel, _] = history
    name = "simple-liquidity-events"
    records = [item for item in stage.read(channel, name, end="now") if getattr(item, "topic", "") == name]
    start, end = records[700], records[720]
    assert list(stage.read(channel, name, start=Offset(start.offset), end=Offset(end.offset))) == records[700:720]
    assert next(stage.read(channel, start=Offset(start.offset, f"{AIS}.{name}"), end="now")) == start
