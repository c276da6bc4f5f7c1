"""The episodes that need a journal: failovers, long outages of Kafka, and damage to the segments."""

from collections.abc import Callable

from tests.simulation.oracle import require
from tests.simulation.plan import MS, SECOND
from tests.simulation.script import Script


class JournalScript(Script):
    def episodes(self) -> dict[str, list[Callable[[], None]]]:
        own = {"failovers": [self.fail_over] * 2, "Kafka away": [self.kafka_away] * 3, "damage": [self.damage]}
        return super().episodes() | own

    def fail_over(self) -> None:
        """The owner dies, and the journal is that of the instance which takes its channel."""
        world = self.world
        world.crash(with_recorder=False)
        self.traffic()
        self._maybe(0.3 * ("sessions" in self.plan.troubles), self.change_session)
        self._maybe(0.5 * ("damage" in self.plan.troubles), self.damage)
        world.run(self.rng.choice((MS, 500 * MS, 7 * SECOND)))
        if not world.node:
            world.start()
        world.marks["failover"] += 1

    def damage(self) -> None:
        self.world.note(self.world.recorder.damage())
        self.world.network.note_journal_gap()

    def kafka_away(self) -> None:
        """For up to three sessions. Each lasts long enough for its holes to be fetched, if a server will give them."""
        world, rng, troubles = self.world, self.rng, self.plan.troubles
        self.send(3)
        self.calm()
        losses, changes = world.marks["GAP_LOST"], rng.choice((0, 1, 2, 2))
        world.log.stalled_until_ns = world.now_ns + 3600 * SECOND
        for change in range(changes + 1):
            self.traffic(rng.choice((0, 40, 150)))
            self._maybe(0.7 * ("loss" in troubles), self.lose_on_both)
            self._maybe(0.3 * ("crashes" in troubles), self._restart)
            self._maybe(0.5 * ("damage" in troubles), self.damage)
            world.run(rng.choice((0, 4 * SECOND, 12 * SECOND)))
            if change < changes:
                self._show_the_length()
                self._new_session(same_number=self.plan.has_whole_journal and rng.random() < 0.4, start=True)
                self.send(3)
        world.log.stalled_until_ns = 0
        if world.node:
            world.node.due_ns = world.now_ns
        self.calm()
        world.marks["Kafka away across sessions"] += changes > 0
        if self._can_lose_nothing():
            require(world.marks["GAP_LOST"] == losses, "something was lost while Kafka was away")
            world.marks["nothing lost while Kafka was away"] += 1

    def _restart(self) -> None:
        self.world.crash()
        self._maybe(0.5, self.traffic)
        self.world.run(self.rng.choice((MS, SECOND, 4 * SECOND)))
        self.world.start()
        self.world.marks["killed while Kafka was away"] += 1

    def _show_the_length(self) -> None:
        """A hole at a session's very end can be fetched only if something comes after it."""
        for line in self.exchange.lines.values():
            line.conditions.loss = 0
        for _ in range(2):
            self.send(2)
            self.world.run(2500 * MS)
        self._wait_for_lines()
        self._set_loss()

    def _can_lose_nothing(self) -> bool:
        plan = self.plan
        has_all = (plan.has_sure_servers and not plan.troubles & {"foreign server"}) or not plan.troubles & {"loss"}
        return plan.has_whole_journal and has_all and plan.buffer_bytes > 1 << 20

    def change_session(self) -> None:
        """Across a gap in the journal, a restart under the same number has the limits of a channel with no server."""
        if self.plan.has_whole_journal:
            super().change_session()
            return
        self.world.run(5 * MS)
        self._new_session(same_number=False, start=self.rng.random() < 0.7)
        self.send(3)
