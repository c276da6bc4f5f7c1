"""The last values at a past moment, and copies that start from them."""

import random
import subprocess
import time
import warnings
from datetime import date

import pandas
import pytest

from bridge.client import Client, LossWarning, Notice, Position, QueryWarning, Record, RetentionError
from bridge.feeds import FEEDS, codec
from bridge.simulator.log import LastValues, SessionLog
from tests.archive.story import by_channel
from tests.client.stage import AIS, TOM, Stage, lines, quote, values_of
from tests.faults.rig import Rig
from tests.faults.test_refresh import lose_and_refresh
from tests.support.exchange import config_mapping, lossy, write_config
from tests.support.service import COMMAND, wait_until

DAY = date(2027, 1, 14)
SALES = {FEEDS[TOM].by_name[name].type for name in ("trade", "trade_cancel")}


def event_times(messages: list[bytes]) -> list[int]:
    """From the simulator's own bytes."""
    second, times = 0, []
    for raw in messages:
        fields = codec.decode(FEEDS[TOM].by_type[raw[0]], raw)
        second = fields.get("seconds", second)
        times.append(second * 10**9 + fields.get("nanoseconds", 0))
    return times


def state_at(channel, time_ns: int, losses: list[Notice]) -> dict[tuple[str, str], int]:
    """MIAX offers no refresh of trades, so the last sales are those of the messages that were not lost."""
    # A session's first message, its System Time, has the time of the whole second, so the second message decides.
    session = [one for one in channel.sessions if event_times(one.messages[:2])[1] < time_ns][-1]
    own = [one for one in losses if (one.channel, one.record.position.session) == (channel.number, session.number)]
    lost = {sequence for one in own for sequence in range(one.first_sequence, one.last_sequence + 1)}
    messages = [b"" if number in lost and raw[0] in SALES else raw for number, raw in enumerate(session.messages, 1)]
    state = LastValues(FEEDS[TOM], SessionLog(session.number, messages))
    state.advance(sum(one < time_ns for one in event_times(session.messages)))
    return state.by_key(channel.number)


@pytest.mark.timeout(400)
@pytest.mark.long
def test_a_snapshot_at_each_of_50_random_moments_equals_the_simulators_state(kafka, prefix, tmp_path, call):
    chance, spans = random.Random(50), []
    with Rig(kafka, prefix, tmp_path, {TOM: [1, 2]}, lossy(0.02, test_every=900), recovery_timeout_ms=1500) as rig:

        def trade_for_a_while() -> None:
            rig.exchange.send(100)
            began_ns = time.time_ns()
            rig.exchange.play(rate=400, count=500)
            rig.exchange.wait()
            spans.append((began_ns, time.time_ns()))
            rig.catch_up()

        rig.running(10)
        for turn in range(2):
            trade_for_a_while()
            lose_and_refresh(rig)
            trade_for_a_while()
            rig.exchange.channel(TOM, 2 - turn).new_session()
        trade_for_a_while()
        call("archive", "--config", rig.config, "--to", tmp_path / "archive")
        clients = Client.from_config(rig.config), Client.from_archive(tmp_path / "archive")
        lost = [one for one in clients[1].read(f"{TOM}.feed-events") if one.is_loss]
        refreshed = set()
        for time_ns in (chance.randrange(*chance.choice(spans)) for _ in range(50)):
            expected = {
                key: value for channel in rig.exchange for key, value in state_at(channel, time_ns, lost).items()
            }
            with warnings.catch_warnings(action="error"):
                in_kafka, archived = (
                    values_of(one.snapshot(TOM, channels=[1, 2], at=pandas.Timestamp(time_ns, tz="UTC")))
                    for one in clients
                )
            assert in_kafka == archived
            assert {key: value["sequence"] for key, value in in_kafka.items()} == expected
            refreshed |= {key for key, value in in_kafka.items() if value["source"] == "REFRESH"}
        assert (len(lost), len(refreshed) > 0) == (2, True)


@pytest.mark.filterwarnings("ignore::bridge.client.LossWarning", "ignore::bridge.client.QueryWarning")
@pytest.mark.parametrize("name", ["kafka", "archive", "joined"])
@pytest.mark.parametrize(
    "at", ["2027-01-14T09:30:03.333", "2027-01-15T03:00", "2027-01-16T09:30:03.5", Position(DAY, 1, 640)]
)
@pytest.mark.long
def test_following_from_the_past_has_no_hole_or_repeat_and_ends_in_the_present(story, name, at):
    client, where = getattr(story, name), {"channels": [1, 2, 3]}
    snapshot = client.snapshot(TOM, at=at, **where)
    assert values_of(snapshot) == values_of(story.kafka.snapshot(TOM, at=at, **where)) != {}
    held = {(one.channel, one.position) for one in snapshot.records()}
    followed = [one for one in snapshot.follow(end="now") if isinstance(one, Record) and one.value["source"] == "A"]
    for number, records in by_channel(followed).items():
        assert max(position for its, position in held if its == number) < records[0].position
        events = [line for line in story.channels[number - 1].committed if line[0] in {one.topic for one in records}]
        assert lines(records) == events[-len(records) :]
    assert values_of(snapshot) == values_of(story.kafka.snapshot(TOM, **where))


def test_an_end_with_no_date_is_on_a_past_snapshots_own_day(story):
    for client in story.kafka, story.archive:
        snapshot = client.snapshot(f"{TOM}.quotes", at="2027-01-15T09:30:01.9", channels=[1])
        with pytest.warns(QueryWarning, match="is before the place from which the stream goes on"):
            assert list(snapshot.follow(end="09:30:01.1")) == []
        assert {one.position[:2] for one in snapshot.follow(end="09:30:03")} == {(date(2027, 1, 15), 1)}


@pytest.fixture(scope="module")
def stage(kafka):
    return Stage(kafka, f"past-{time.time_ns()}", TOM, partitions=8)


def test_a_refresh_counts_by_the_sequences_that_it_repeats_and_never_shows_the_future(stage, tmp_path):
    channel = stage.channel().trade(100).lose(10).send([quote(9030)] * 5).answer(105, 118, 130).end_refresh()
    channel.lose(10).end_refresh().send([quote(9030)] * 5).write()
    for client in stage.client, stage.archive(tmp_path / "archive"):

        def answers(snapshot):
            return {key[:4]: value["sequence"] for (_, key), value in values_of(snapshot).items() if key[:2] == "90"}

        options = {"channels": [channel.channel]}
        with pytest.warns(LossWarning, match="no refresh had followed .* GAP_LOST 101 to 110"):
            assert answers(client.snapshot(TOM, at=Position(DAY, 1, 113), **options)) == {"9005": 105, "9030": 112}
        with pytest.warns(LossWarning):
            snapshot = client.snapshot(TOM, at=Position(DAY, 1, 117), **options)
        assert answers(snapshot) == {"9005": 105, "9030": 115}
        list(snapshot.follow(end="now"))
        assert answers(snapshot) == {"9005": 105, "9018": 118, "9030": 130}


def test_a_moment_whose_events_have_expired_says_so(stage):
    channel = stage.channel().trade(300).write().next_day().trade(300).write()
    stage.delete_records(channel, "symbols", before=3)
    with pytest.raises(RetentionError, match=r"last values at 2027-01-14T09:30:02 need .* expired .*symbols"):
        stage.client.snapshot(TOM, channels=[channel.channel], at="2027-01-14T09:30:02")
    assert values_of(stage.client.snapshot(TOM, channels=[channel.channel], at="23:00")) == channel.last_values()


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ("2027-01-14T09:00", "the data begins at 2027-01-14 09:30:00"),
        ("2027-02-01", "the last values are those of 2027-01-17"),
    ],
)
def test_a_moment_outside_the_data_is_warned_of(story, at, message):
    for client in story.kafka, story.archive:
        with pytest.warns(QueryWarning, match=message):
            client.snapshot(TOM, at=at)


@pytest.fixture(scope="module")
def options(kafka):
    stage = Stage(kafka, f"past-{time.time_ns()}", AIS)
    return stage, [stage.channel().trade(3000).write() for _ in range(2)]


@pytest.mark.parametrize("at", [None, "09:30:20"])
def test_symbols_limit_what_a_snapshot_holds_and_follows_and_it_still_knows_what_can_trade(options, at):
    stage, _ = options
    whole = stage.client.snapshot(AIS, at=at)
    moment = {} if at else {"time_ns": pandas.Timestamp("2027-01-14T10:00-05:00").value}
    series = next(one for one in whole.records("series") if whole.can_trade(one, **moment))
    symbol = series.value["osi_symbol"]
    snapshot = stage.client.snapshot(AIS, symbols=[symbol], at=at)
    assert list(snapshot.records()) == whole.find(symbol)
    assert len(snapshot.to_arrow("series")) == 1
    assert snapshot.can_trade(symbol, **moment)
    assert {one.value["osi_symbol"] for one in snapshot.follow(end="now") if isinstance(one, Record)} <= {symbol}


def terms(values: dict) -> dict:
    """A copy's first values come as a refresh's answers."""
    arrival = ("source", "event_time_ns", "receive_time_ns")
    return {key: {name: one for name, one in value.items() if name not in arrival} for key, value in values.items()}


def verify(call, kafka, prefix, feed, channels, tmp_path) -> str:
    mapping = config_mapping({feed: channels}, kafka=kafka, prefix=prefix)
    mapping["topics"]["partitions"] = 2
    return call("verify", "--config", write_config(mapping, tmp_path, "copy.yaml")).out


def test_a_copy_from_within_a_session_starts_with_its_state_and_declares_the_history_skipped(
    options, call, prefix, tmp_path
):
    stage, channels = options
    call("replay", "--config", stage.config(tmp_path), "--from", "09:30:20", "--into", prefix)
    copy = Client(stage.kafka, prefix=prefix)
    assert terms(values_of(copy.snapshot(AIS))) == terms(values_of(stage.client.snapshot(AIS)))
    for channel in channels:
        items = list(copy.read(AIS, channels=[channel.channel], end="now"))
        told = [(one.kind, one.first_sequence, one.last_sequence) for one in items if isinstance(one, Notice)]
        assert told == [("SESSION_STARTED", None, None), ("HISTORY_SKIPPED", 1, 2000), ("REFRESHED", None, None)]
        assert lines(items[3:]) == [line for line in channel.committed if line[2].get("sequence", 0) > 2000]
    at = {"at": "09:30:25"}
    assert terms(values_of(copy.snapshot(f"{AIS}.series", **at))) == terms(
        values_of(stage.client.snapshot(f"{AIS}.series", **at))
    )
    assert "clean" in verify(call, stage.kafka, prefix, AIS, [1, 2], tmp_path)


@pytest.mark.filterwarnings("ignore::bridge.client.LossWarning")
@pytest.mark.long
def test_a_copy_that_is_killed_goes_on_where_it_was_with_nothing_twice(story, call, prefix, tmp_path):
    stage = story.stage
    arguments = ["replay", "--config", stage.config(tmp_path), "--archive", str(story.partial), "--into", prefix]
    arguments += ["--from-position", "2027-01-14/1/610"]
    copy, count = Client(stage.kafka, prefix=prefix), 0

    def copied() -> int:
        with warnings.catch_warnings(action="ignore"):
            return len(copy.to_arrow(f"{TOM}.quotes", channels=[2])) if copy.feeds() else 0

    for _ in range(2):
        with subprocess.Popen([*COMMAND, *arguments, "--speed", "2"]) as process:
            try:
                time.sleep(2)
                count = wait_until(lambda count=count: (now := copied()) > count and now, "more of the copy")
            finally:
                process.kill()
    assert "more records" in call(*arguments).err
    assert "copied 0 more records" in call(*arguments).err
    assert "already holds" in call(*arguments[:-2], status=2).err
    start, options = Position(DAY, 1, 631), {"end": "now", "refreshed": True}
    copied_lines, original = (
        [lines(one.read(TOM, channels=[number], start=start, **options)) for number in (1, 2, 3)]
        for one in (copy, story.kafka)
    )
    assert copied_lines == original
    assert values_of(copy.snapshot(TOM)) == values_of(story.kafka.snapshot(TOM))
    assert "clean" in verify(call, stage.kafka, prefix, TOM, [1, 2, 3], tmp_path)


def test_a_copy_whose_first_state_has_expired_says_so_and_goes_on(stage, call, prefix, tmp_path):
    channel = stage.channel().trade(300).write()
    stage.delete_records(channel, "quotes", before=3)
    where = ["--channel", channel.channel, "--topic", "quotes", "--from", "09:30:02"]
    assert (
        "the copy starts with no last values"
        in call("replay", "--config", stage.config(tmp_path), *where, "--into", prefix).err
    )
    _, skipped, first, *_ = Client(stage.kafka, prefix=prefix).read(TOM, end="now")
    assert (skipped.kind, skipped.last_sequence, first.position.sequence > 200) == ("HISTORY_SKIPPED", 200, True)


def test_a_time_with_no_date_is_another_range_on_another_day(stage, call, prefix, tmp_path):
    channel = stage.channel().trade(300).write()
    arguments = ["replay", "--config", stage.config(tmp_path), "--channel", channel.channel, "--into", prefix]
    call(*arguments, "--from", "09:30:01", "--to", "09:30:02")
    assert "copied 50 more records" in call(*arguments, "--from", "2027-01-14T09:30:01", "--to", "09:30:02.5").err
    channel.next_day().trade(300).write()
    assert "already holds" in call(*arguments, "--from", "09:30:01", "--to", "09:30:02", status=2).err
