"""What the checkpoint says of the steps that have been translated, and of those that have not."""

import pytest

from bridge.channel.pipeline import Pipeline
from bridge.feeds import FEEDS
from bridge.records.checkpoint import Checkpoint
from bridge.records.framing import single_object
from bridge.records.names import Names
from bridge.records.state import ChannelState
from tests.sequencing.bench import Bench, data, end, start


def started(servers: int = 0, **settings) -> tuple[Bench, Pipeline]:
    """The pipeline takes the bench's steps."""
    bench = Bench(servers, **settings)
    bench.taking = False
    state = ChannelState(Names("miax", next(iter(FEEDS.values()))), single_object, Checkpoint(1), 1000)
    return bench, Pipeline(bench.sequencer, state)


def translate_all(pipeline: Pipeline) -> None:
    while pipeline.has_work:
        pipeline.translate(1000)


@pytest.mark.parametrize("follows", [[data(4)], [data(6), data(7)]], ids=["a message", "a loss"])
def test_a_session_that_goes_on_after_a_stray_end_has_not_ended(follows):
    bench, pipeline = started()
    bench.both(start(), data(1, 3), end(3))
    translate_all(pipeline)
    assert pipeline.checkpoint.ended
    bench.a(*follows)
    bench.wait(50)
    pipeline.translate(1)
    assert not pipeline.checkpoint.ended


def state_of(bench: Bench, pipeline: Pipeline) -> str:
    pipeline.seal(bench.now_ns, "test")
    return pipeline.checkpoint.state


@pytest.mark.parametrize("by_refresh", [True, False], ids=["refresh", "fill"])
def test_a_channel_is_recovering_until_what_it_recovered_is_translated(by_refresh):
    bench, pipeline = started(1, refresh_on_late_join=by_refresh)
    bench.both(data(500), data(501))
    for _ in range(2 + by_refresh):
        bench.serve(501)
    assert (bench.request, bench.sequencer.open_gaps, state_of(bench, pipeline)) == (None, 0, "RECOVERING")
    translate_all(pipeline)
    assert state_of(bench, pipeline) == "LIVE"


def test_a_busy_channel_is_live_though_steps_wait():
    bench, pipeline = started(1)
    bench.both(start(), *map(data, range(1, 50)))
    assert (pipeline.has_work, state_of(bench, pipeline)) == (True, "LIVE")
