"""A refresh's answers in a stream, and losses that have no end."""

import uuid
from datetime import date
from itertools import islice

import pytest
from confluent_kafka import OFFSET_END, TopicPartition

from bridge.client import InputError, LossWarning, Notice, Position, Record
from bridge.client.reading import refreshes
from bridge.client.reading.cursors import cursors_of, token_of
from bridge.records.schemas import full_name
from bridge.records.state import ChannelState
from bridge.records.translator import Translator
from bridge.wire.batch import entries
from tests.client.stage import SECOND_NS, TOM, Channel, Stage, arriving, folded, lines, quote, values_of

pytestmark = pytest.mark.filterwarnings("error::bridge.client.LossWarning")

DAY = date(2027, 1, 14)


@pytest.fixture(scope="module")
def stage(kafka: str) -> Stage:
    return Stage(kafka, f"client-{uuid.uuid4().hex[:12]}", TOM)


def answer(channel: Channel, *sequences: int) -> Channel:
    return channel.answer(*sequences)


def finish(channel: Channel) -> Channel:
    return channel.end_refresh().write()


def hand_over(stage: Stage, channel: Channel, *, keeps_answers: bool) -> Channel:
    """To a new owner. One that keeps no answers writes what an earlier release does."""
    headers = {key: header for key, header in stage.headers.items() if keeps_answers or key[0] != "refreshes"}
    state = ChannelState(channel.names, lambda name, schema: headers[name, full_name(schema)], channel.checkpoint, 100)
    state.latest = channel.translator.state.latest
    channel.translator = Translator(state, entries)
    return channel


def story(items) -> list[str | int]:
    """The notices' kinds, and the answers' sequences."""
    told = (item for item in items if (item.record if isinstance(item, Notice) else item.value["source"] == "REFRESH"))
    return [item.kind if isinstance(item, Notice) else item.value["sequence"] for item in told]


def begin(stage: Stage) -> tuple[Channel, dict, str]:
    channel = stage.channel().trade(100).write()
    snapshot = stage.client.snapshot(TOM, channels=[channel.channel])
    return channel, values_of(snapshot), snapshot.token


def test_each_refresh_comes_after_its_notice_wherever_the_stream_is_cut(stage):
    channel, before, token = begin(stage)
    answer(channel.lose(10), 103, 101).write()
    stage.channel()
    neighbour = finish(answer(stage.channel().lose(10), 1))  # It shares the partition.
    neighbour.begin(answer(neighbour, 2).translator.take_records())
    neighbour.abort()
    finish(answer(channel, 115)).send([quote(9015), quote(9001)]).write()  # The first is older than its answer.
    finish(answer(channel.lose(100), 203))
    middle = channel.last_values()
    finish(answer(channel.start_session().clear().lose(5), 2))
    items = list(stage.read(channel, resume=token, end="now"))
    assert story(items) == [
        *("GAP_LOST", "REFRESHED", 103, 101, 115, "GAP_LOST", "REFRESHED", 203),
        *("SESSION_STARTED", "GAP_LOST", "REFRESHED", 2),
    ]
    assert folded(before, items[:-4]) == middle
    assert folded(before, items) == channel.last_values()
    parts = []
    for count in (2, 1, 2, None):
        with stage.read(channel, resume=token, end="now") as stream:
            parts += islice(stream, count)
            token = stream.token
    assert parts == items


def test_any_other_stream_brings_answers_only_when_asked(stage, prefix, monkeypatch):
    channel, _, token = begin(stage)
    finish(answer(channel.lose(10), 101, 102)).trade(10).write()
    with stage.read(channel, end="now") as plain:
        assert story(plain) == ["SESSION_STARTED", "GAP_LOST", "REFRESHED"]
    finish(answer(channel.lose(10), 123, 124, 125))
    second = ["GAP_LOST", "REFRESHED", 123, 124, 125]
    monkeypatch.setattr(refreshes, "SOFT_LIMIT", 2)

    def told(*names, **options):
        return story(stage.read(channel, *names, end="now", **options))

    assert told(resume=plain.token) == second[:2]
    assert told(resume=plain.token, refreshed=True) == told(start=Position(DAY, 1, 115), refreshed=True) == second
    assert told(resume=token, refreshed=False) == told("symbols", resume=token) == second[:2] * 2
    assert told("quotes", resume=token, symbols=[9002]) == [*second[:2], 102, *second[:2]]
    with stage.read(channel, end="now", group=prefix, refreshed=True) as member:
        assert next(item for item in member if story([item]) == [123])
    assert told(group=prefix, refreshed=True) == [124, 125]
    with pytest.raises(InputError, match="refreshed=True"):
        told("refreshes")


def test_a_refresh_that_is_never_finished_still_reaches_the_reader(stage, monkeypatch):
    monkeypatch.setattr(refreshes, "UNCLAIMED_WAIT_S", 0.1)
    channel, before, token = begin(stage)
    with stage.read(channel, resume=token) as live:
        answer(channel.lose(10), 101, 102).write()
        told = (entry for item in arriving(live) for entry in story([item]))
        assert list(islice(told, 3)) == ["GAP_LOST", 101, 102]
    assert folded(before, stage.read(channel, resume=token, end="now")) == channel.last_values()
    assert story(stage.read(channel, resume=token, end=Position(DAY, 1, 100))) == []
    midway = stage.client.snapshot(TOM, channels=[channel.channel])
    finish(answer(channel, 101, 102, 103))
    assert story(stage.read(channel, resume=midway.token, end="now")) == ["REFRESHED", 103]
    answer(channel.lose(10), 114).write()
    finish(answer(channel.start_session().clear().lose(5), 2))
    assert story(midway.follow(end="now"))[-5:] == ["GAP_LOST", "SESSION_STARTED", "GAP_LOST", "REFRESHED", 2]
    assert values_of(midway) == channel.last_values()


@pytest.mark.parametrize("first_owner_keeps_answers", [False, True])
def test_a_new_owner_completes_a_refresh_that_a_crash_cut(stage, first_owner_keeps_answers):
    channel, before, token = begin(stage)
    answer(hand_over(stage, channel, keeps_answers=first_owner_keeps_answers).lose(10), 101, 102).write()
    finish(answer(hand_over(stage, channel, keeps_answers=True), 101, 102, 103))
    finish(answer(channel.lose(10), 101, 114))
    items = list(stage.read(channel, resume=token, end="now"))
    assert story(items) == ["GAP_LOST", "REFRESHED", 101, 102, 103, "GAP_LOST", "REFRESHED", 114]
    assert folded(before, items) == channel.last_values()


def test_a_refresh_that_an_earlier_release_finished_comes_from_the_last_values_with_a_warning(stage):
    channel, before, token = begin(stage)
    snapshot = stage.client.snapshot(TOM, channels=[channel.channel])
    answer(channel.lose(10), 102).write()
    finish(answer(hand_over(stage, channel, keeps_answers=False), 103, 101))
    items = []
    for count in (3, None):
        with stage.read(channel, resume=token, end="now") as stream, pytest.warns(LossWarning, match="not written by"):
            items += islice(stream, count)
        token = stream.token
    assert story(items) == story(snapshot.follow(end="now")) == ["GAP_LOST", "REFRESHED", 101, 102, 103]
    assert folded(before, items) == values_of(snapshot) == channel.last_values()
    finish(answer(hand_over(stage, channel, keeps_answers=True).lose(10), 114))
    assert story(stage.read(channel, resume=token, end="now")) == ["GAP_LOST", "REFRESHED", 114]


def test_a_token_that_an_earlier_release_made_needs_only_the_request(stage):
    channel = finish(answer(stage.channel().trade(100).lose(10), 101))
    token = stage.client.snapshot(TOM, channels=[channel.channel]).token
    [(key, cursor)] = cursors_of(stage.prefix, token).items()
    del cursor["refreshes"], cursor["snapshot"]
    finish(answer(channel.lose(10), 112))
    stream = stage.read(channel, resume=token_of(stage.prefix, {key: cursor}), end="now", refreshed=True)
    assert story(stream) == ["GAP_LOST", "REFRESHED", 112]


def test_answers_that_have_been_deleted_are_warned_of(kafka, prefix):
    stage = Stage(kafka, prefix, TOM, partitions=1)
    channel, before, token = begin(stage)
    finish(answer(channel.lose(10), 101))
    finish(answer(channel.lose(10), 112))
    [deleted] = stage.cluster.admin.delete_records(
        [TopicPartition(f"{prefix}.{TOM}.refreshes", 0, OFFSET_END)]
    ).values()
    deleted.result(30)
    with pytest.warns(LossWarning, match="no longer has all its answers"):
        assert folded(before, stage.read(channel, resume=token, end="now")) == channel.last_values()
    token = stage.client.snapshot(TOM, channels=[channel.channel]).token
    finish(answer(channel.lose(10), 123))
    assert story(stage.read(channel, resume=token, end="now")) == ["GAP_LOST", "REFRESHED", 123]


def test_every_way_of_reading_tells_of_a_missed_session(stage):
    channel = stage.channel().trade(300)
    channel.translator.end_session(channel.clock_ns)
    channel.write()
    snapshot = stage.client.snapshot(TOM, channels=[channel.channel])
    channel.clock_ns += 3600 * SECOND_NS
    channel.start_session(missed=1).clear().trade(300).write()

    def losses(stream):
        notices = (item for item in stream if isinstance(item, Notice) and item.is_loss)
        return [(one.record.position, one.first_sequence, one.last_sequence) for one in notices]

    missed = [((DAY, 2, 0), 1, None)]
    assert lines(stage.read(channel, end="now")) == channel.committed
    assert losses(snapshot.follow(end="now")) == missed
    assert values_of(snapshot) == channel.last_values()
    for start, end in ("09:45", "10:00"), (Position(DAY, 2, 1), "now"), (Position(DAY, 2, 7), Position(DAY, 2, 9)):
        assert losses(stage.read(channel, "quotes", start=start, end=end)) == missed
    assert losses(stage.read(channel, start=Position(DAY, 3, 1), end="now")) == []
    with pytest.warns(LossWarning, match="GAP_LOST 1 to the session's end"):
        stage.client.to_arrow(f"{TOM}.quotes", channels=[channel.channel], start="09:45", end="10:00")


def test_a_start_after_a_lost_tail_that_went_on_brings_no_earlier_record(stage):
    channel = stage.channel().trade(50).lose(None).trade(50).write()
    items = stage.read(channel, start=Position(DAY, 1, 90), end="now")
    assert [item.position.sequence for item in items if isinstance(item, Record)] == list(range(90, 101))
