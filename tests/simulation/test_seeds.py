"""A quick, fixed set of seeds. `python -m tests.simulation --seed N` replays one."""

import re
from dataclasses import replace
from pathlib import Path

import pytest

from bridge import native
from bridge.channel.pacing import CommitPolicy
from bridge.feeds.calendar import eastern_date
from bridge.sequencing.sequencer import Sequencer
from bridge.sequencing.steps import MILLISECOND
from bridge.wire.batch import Run, entries, pack_datagram
from tests.simulation.runner import FIRST_JOURNAL_SEED, plan_for, run, run_seeds, unreached


@pytest.mark.timeout(900)  # About 25 s of CPU, which a loaded machine stretches.
def test_the_promise_holds_and_every_rare_branch_is_reached():
    failures, marks = run_seeds(range(500))
    assert failures == {}
    assert unreached(marks) == []


@pytest.mark.timeout(900)
@pytest.mark.long
def test_it_holds_with_a_journal_too():
    failures, marks = run_seeds(range(FIRST_JOURNAL_SEED, FIRST_JOURNAL_SEED + 200))
    assert failures == {}
    assert unreached(marks, FIRST_JOURNAL_SEED) == []


@pytest.mark.timeout(900)
@pytest.mark.long
def test_the_seeds_that_have_found_a_fault_find_none():
    _, *lines = Path(__file__).with_name("found.txt").read_text().splitlines()
    assert run_seeds(map(int, " ".join(lines).split()))[0] == {}


@pytest.mark.long
def test_a_policy_that_seals_before_all_that_waits_is_translated_is_caught(monkeypatch):
    """After a slow commit the interval is long over, so such a policy seals each turn's few records by themselves."""
    seal_due_ns = CommitPolicy.seal_due_ns

    def seal_once_the_interval_is_over(policy, pipeline, opened_ns, now_ns):
        due_ns = seal_due_ns(policy, pipeline, opened_ns, now_ns)
        return min(due_ns, policy._sealed_ns + policy.interval_ns) if pipeline.has_news else due_ns

    monkeypatch.setattr(CommitPolicy, "seal_due_ns", seal_once_the_interval_is_over)
    failures, _ = run_seeds([seed for seed in range(500) if "rushes" in plan_for(seed).troubles][:60])
    assert any(re.search(r"the bridge is [\d.]+ s behind", failure) for failure in failures.values()), failures


def test_a_seed_replays_exactly():
    traces = [], []
    for trace in traces:
        run(plan_for(1), trace.append)
    assert traces[0] == traces[1] != []


def _steps(heard: list[tuple[int, int, bytes]], compiled: bool) -> list:
    """In one batch. A run may be cut differently, and a decision taken later in the batch."""
    sequencer = Sequencer(eastern_date, 50 * MILLISECOND, 1 << 30, compiled=compiled)
    sequencer.receive(b"".join(pack_datagram(*arrival) for arrival in heard))
    sequencer.finish()
    steps = []
    while step := sequencer.take():
        steps += entries(step.data) if isinstance(step, Run) else [replace(step, time_ns=0)]
    return [*steps, sequencer.wins, [(line.datagrams, line.strays, line.heard_ns) for line in sequencer.lines]]


@pytest.mark.parametrize("first_seed", [0, 10, 20])
def test_the_compiled_and_python_paths_agree(first_seed):
    assert native.AVAILABLE, "the compiled module is not built"
    for seed in range(first_seed, first_seed + 10):
        plan = replace(plan_for(seed), batched=False, opening=300)
        compiled, python = (run(replace(plan, compiled=compiled)) for compiled in (True, False))
        assert compiled.oracle.latest == python.oracle.latest, seed
        assert compiled.log.events() == python.log.events(), seed
        assert _steps(compiled.heard, True) == _steps(compiled.heard, False), seed
