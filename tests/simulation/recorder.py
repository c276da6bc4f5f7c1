"""The recorder: production's writer on real files, and its mender. Only the sockets and the clock are simulated."""

import random
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from bridge.channel.clock import Clock
from bridge.journal import fills, mending
from bridge.journal.memory import Memory
from bridge.journal.pcapng import destinations_of, to_blocks
from bridge.journal.segments import FILLS, LINES, directory_of, segments_in
from bridge.journal.writer import JournalWriter
from bridge.records.checkpoint import Checkpoint
from bridge.sequencing.steps import NEVER, Fetched
from bridge.simulator.server import Server
from bridge.wire.batch import datagram_at, pack_datagram
from tests.simulation.intake import Intake, settings_of
from tests.simulation.plan import MS, SECOND, Plan

_FLUSH_NS = 40 * MS
_SEGMENT_BYTES = 1500  # So that a short story has many.


class Recorder:
    def __init__(
        self, plan: Plan, folder: Path, servers: list[Server], marks: Counter[str], world_ns: Callable[[], int]
    ) -> None:
        self.is_running = False
        self.due_ns = NEVER
        self._plan, self._folder, self._marks, self._world_ns = plan, folder, marks, world_ns
        self._key, self._rng = (plan.feed.name, 1), random.Random(f"{plan.seed}/recorder")
        self.directory = directory_of(folder, self._key)
        self._clock = Clock(lambda: world_ns() % 10**17, world_ns)
        self._destinations = destinations_of(settings_of(plan)[1])
        self.mender = Intake(plan, servers, self._rng, marks, self._clock, self)

    def start(self) -> None:
        self.is_running, self._memory, now_ns = True, Memory(), self._world_ns()
        self._memory.load(self._folder)
        self._writer = JournalWriter(self._folder, 1 << 30, [self._key], lambda key: 0, lambda key, first, last: None)
        self._writer.segment_bytes = _SEGMENT_BYTES
        self._writer.append(self._key, LINES, b"", now_ns, now_ns)
        self._duty = mending.Duty(self._key, self._memory, self._clock.read())
        self._batch: list[bytes] = []
        self._flush_ns, self.due_ns = NEVER, now_ns

    def stop(self) -> None:
        """As a kill does: what was not written is gone."""
        if self.is_running:
            self._writer.close()
            self._memory.save(self._folder)
            self.mender.close()
        self.is_running, self.due_ns = False, NEVER

    def hear(self, time_ns: int, line: int, datagram: bytes) -> None:
        if self.is_running:
            self._batch.append(pack_datagram(time_ns, line, datagram))
            self._flush_ns = min(self._flush_ns, time_ns + self._rng.randrange(_FLUSH_NS))
            if self.mender.is_listening:
                self.mender.hear(time_ns, line, datagram)
            self.due_ns = min(self.due_ns, self._flush_ns, self.mender.batch_ns)

    def keep(self, fetched: Fetched, offset_ns: int) -> None:
        if self.is_running:
            chunk, time_ns = fills.to_chunk(fetched, offset_ns)
            self._writer.append(self._key, FILLS, chunk, time_ns, time_ns)

    def note_checkpoint(self, checkpoint: Checkpoint) -> None:
        if self.is_running:
            self._duty.note_checkpoint(checkpoint, self._clock.read(), is_new=True)

    def turn(self, now_ns: int) -> None:
        if now_ns >= self._flush_ns:
            batch, self._batch, self._flush_ns = b"".join(self._batch), [], NEVER
            chunk, last_ns = to_blocks(batch, self._destinations, 0)
            self._writer.append(self._key, LINES, chunk, datagram_at(batch, 0)[0], last_ns)
        self.due_ns = min(self._flush_ns, now_ns + SECOND // 2)
        if not (self._duty.check(self._clock.read()) and self._plan.servers):
            self.mender.close()
            return
        if not self.mender.sequencer:
            self._marks["journal mended"] += 1
            self._position = self._duty.position
            self.mender.listen()
            self.mender.attach(self._position, {}, mends=True)
        self.mender.turn(now_ns)
        for step in iter(self.mender.sequencer.take, None):
            mending.advance(self._position, step, self._clock.offset_ns)
        self._duty.note_position(self._position)
        self.due_ns = min(self.due_ns, self.mender.prepare_to_wait(now_ns))

    def damage(self) -> str:
        """Spoil one of the last few segments that are complete. Returns what was done."""
        kind = self._rng.choice((LINES, LINES, LINES, FILLS))
        if not (segments := segments_in(self.directory, kind)[-6 : -1 if self.is_running else None]):
            return "nothing"
        path, harm = self._rng.choice(segments).path, self._rng.choice(("missing", "torn", "garbled"))
        data = bytearray(path.read_bytes())
        at = self._rng.randrange(len(data) + 1)
        if harm == "missing":
            path.unlink()
        elif harm == "torn":
            path.write_bytes(data[:at])
        else:
            data[at : at + 8] = bytes(byte ^ 0x55 for byte in data[at : at + 8])
            path.write_bytes(data)
        self._marks[f"{harm} segment"] += 1
        return f"{path.name} is {harm}"
