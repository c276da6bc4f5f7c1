"""A capture that was filtered, or made by hand, has no heartbeats. No pause in it may cost a message."""

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from bridge import native
from bridge.feeds.calendar import eastern_date
from bridge.sequencing.sequencer import Sequencer
from bridge.sequencing.steps import MILLISECOND, SECOND, Missing, Started
from bridge.wire.batch import Run, pack_datagram
from tests.sequencing.bench import MORNING_NS, data, start

MOMENT, HOUR = 1000, 3600 * SECOND
PAUSES_NS = st.sampled_from([MOMENT, 2 * MILLISECOND, 60 * MILLISECOND, 2 * SECOND, 5 * SECOND, 100 * SECOND, HOUR])


@pytest.mark.parametrize("compiled", {False, native.ENABLED})
@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    datagrams=st.lists(st.tuples(PAUSES_NS, st.integers(1, 3)), min_size=1, max_size=8),
    has_start=st.booleans(),
    lines=st.sampled_from([(0,), (1,), (0, 1)]),
)
@example(datagrams=[(MOMENT, 1), (MOMENT, 1), (HOUR, 1), (MOMENT, 1), (HOUR, 1)], has_start=True, lines=(0,))
def test_every_message_of_a_whole_capture_comes_out(compiled, datagrams, has_start, lines):
    time_ns, count = MORNING_NS, 0
    sent = [(time_ns, start())] if has_start else []
    for pause_ns, size in datagrams:
        time_ns, count = time_ns + pause_ns, count + size
        sent.append((time_ns, data(count - size + 1, count)))
    sequencer = Sequencer(eastern_date, 50 * MILLISECOND, 1 << 20, compiled=compiled)
    sequencer.receive(b"".join(pack_datagram(time_ns, line, payload) for time_ns, payload in sent for line in lines))
    sequencer.finish()

    steps = list(iter(sequencer.take, None))
    runs = [step for step in steps if isinstance(step, Run)]
    assert [one for run in runs for one in range(run.first, run.last + 1)] == list(range(1, count + 1))
    assert sum(isinstance(step, Started) for step in steps) == 1
    assert [step for step in steps if isinstance(step, Missing) and step.last] == []
