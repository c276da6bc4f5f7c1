"""Running seeds, and the rare branches that a set of them must reach."""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from bridge import native
from bridge.channel import life, pacing, pipeline
from bridge.records.translator import Translator
from bridge.sequencing.sequencer import Sequencer
from tests.simulation.journal_script import JournalScript
from tests.simulation.plan import Plan, hardened, plan_of, with_journal
from tests.simulation.script import Script
from tests.simulation.world import World

MARKS = (
    *("GAP_FILLED", "GAP_LOST", "HISTORY_SKIPPED", "REFRESHED", "SESSION_ENDED"),
    *("failure: stalled", "failure: refused with", "failure: connection refused", "failure: has only"),
    *("failure: closed", "failure: goodbye", "failure: is in session", "request to the backup", "probe"),
    *("loss: no progress", "loss: buffer was full", "loss: neither line", "loss: ended first", "loss: was away"),
    *("loss: is refresh", "fill paced by the log", "refreshed value", "last values mended by a refresh"),
    *("restart under the same number", "restart with its start lost", "session change shown by a server", "night"),
    *("change while the bridge was down", "change while the lines were down", "stray on both lines", "test session"),
    *("tombstones over several commits", "crash with a commit that landed", "crash with a transaction aborted"),
    *("resumed with clearing", "resumed with test_sequence", "resumed with refresh_due", "resumed with ended"),
    *("commit that is refused", "commit that lands unanswered", "commit that never ended", "transaction shrunk"),
    *("kept up with a distant Kafka", "behind, and said so", "level while throttled"),
    *("line set aside", "server set aside", "level beside a foreign line", "loss: all of this"),
)
JOURNAL_MARKS = (
    *("journal mended", "missing segment", "torn segment", "garbled segment", "overflow left to the journal"),
    *("Kafka away across sessions", "nothing lost while Kafka was away", "killed while Kafka was away", "failover"),
)
FIRST_HARD_SEED, FIRST_JOURNAL_SEED = 1_000_000, 2_000_000
_TWINS = Sequencer, Translator


def plan_for(seed: int) -> Plan:
    """One seed in four takes the Python path, which is the slower."""
    if seed >= FIRST_JOURNAL_SEED:
        return with_journal(plan_of(seed, compiled=native.AVAILABLE))
    if seed >= FIRST_HARD_SEED:
        return hardened(plan_of(seed, compiled=native.AVAILABLE))
    return plan_of(seed, compiled=native.AVAILABLE and seed % 4 != 0)


def run(plan: Plan, trace: Callable[[str], None] | None = None) -> World:
    with (
        ExitStack() as cleanup,
        patch.multiple(pipeline, **{kind.__name__: partial(kind, compiled=plan.compiled) for kind in _TWINS}),
        patch.object(life, "_RECORDS_A_TURN", life._RECORDS_A_TURN // plan.scale),
        patch.object(pacing, "_FIRST_SIZE_LIMIT", pacing._FIRST_SIZE_LIMIT // plan.scale),
    ):
        world = World(plan, trace, Path(cleanup.enter_context(TemporaryDirectory())) if plan.journal else None)
        if world.recorder:
            cleanup.callback(world.recorder.stop)
        (JournalScript if plan.journal else Script)(world).play()
    return world


def run_seeds(seeds: Iterable[int], report: Callable[[str], None] = print) -> tuple[dict[int, str], Counter[str]]:
    """The failures by seed, and how many seeds reached each mark."""
    failures: dict[int, str] = {}
    marks: Counter[str] = Counter()
    for seed in seeds:
        try:
            marks.update((+run(plan_for(seed)).marks).keys())
        except Exception as error:
            failures[seed] = f"{type(error).__name__}: {error}"
            report(f"seed {seed}: {failures[seed][:300]}")
        if seed % 500 == 499:
            report(f"up to seed {seed}: {len(failures)} failed")
    return failures, marks


def marks_for(first_seed: int) -> tuple[str, ...]:
    return JOURNAL_MARKS if first_seed >= FIRST_JOURNAL_SEED else MARKS


def unreached(marks: Counter[str], first_seed: int = 0) -> list[str]:
    return [mark for mark in marks_for(first_seed) if not marks[mark]]
