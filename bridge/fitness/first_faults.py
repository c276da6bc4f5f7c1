"""The faults that an instance has had from its start. They are a rollout's doing, so the rollout must stop there.

Fitness is relative, so a fault would seem to end when the good peer dies. These last until each is seen to be gone.

- Until the instance meets a peer, a refused login counts. So does never having heard a channel that the checkpoints
  show as heard within ten minutes, in a session that has not ended.
- When it meets its first peer, it is judged by that peer instead. It may be ready for the few seconds that this takes,
  which the chart's `minReadySeconds` covers.
- For two minutes from then, any fault that makes it worse than a peer counts.
"""

from collections.abc import Iterable

from bridge.fitness.peers import Peer
from bridge.fitness.report import Report
from bridge.records.checkpoint import Checkpoint
from bridge.sequencing.steps import SECOND

_NEW_NS = 120 * SECOND  # From its first meeting with a peer.
_HEARD_LATELY_NS = 600 * SECOND


class FirstFaults:
    def __init__(self) -> None:
        self.found = Report()  # Only its faults mean anything.
        self._met_ns: int | None = None
        self._ever_heard: set[int] = set()

    def update(self, own: Report, peers: list[Peer], checkpoints: Iterable[Checkpoint], now_ns: int) -> None:
        """`checkpoints` stand in for a peer until it meets one. So a restart does not make a bad instance good."""
        self._ever_heard.update(own.heard)
        living = [peer.report for peer in peers if not peer.is_presumed]
        if self._met_ns is None and living:
            self._met_ns, self.found = now_ns, Report()
        elif self._met_ns is None:
            recent = (one for one in checkpoints if own.time_ns - one.heard_ns < _HEARD_LATELY_NS)
            heard_lately = {one.channel for one in recent if not one.ended}
            self._remember(own, own.model_copy(update={"deaf": heard_lately - self._ever_heard, "failing": ()}))
        elif now_ns - self._met_ns < _NEW_NS and any(one.is_settled and own.faults > one.faults for one in living):
            self._remember(own, own)
        else:
            self._remember(own, Report())

    def _remember(self, own: Report, new: Report) -> None:
        known = self.found
        self.found = Report(
            deaf=tuple(sorted({*known.deaf, *new.deaf}.difference(own.heard))),
            failing=tuple(sorted({*known.failing, *new.failing}.intersection(own.failing))),
            is_login_refused=own.is_login_refused and (known.is_login_refused or new.is_login_refused),
            unanswered=own.unanswered,
            is_cut_off=own.is_cut_off and (known.is_cut_off or new.is_cut_off),
        )
