"""A journal of one channel, written by hand, and what a playback makes of it."""

from dataclasses import replace
from datetime import date
from pathlib import Path

from bridge.config import parse_config
from bridge.journal import fills
from bridge.journal.pcapng import destinations_of, to_blocks
from bridge.journal.playback import Playback
from bridge.journal.segments import FILLS, LINES, directory_of, segments_in
from bridge.journal.writer import JournalWriter
from bridge.records.checkpoint import Checkpoint
from bridge.sequencing.steps import MILLISECOND, Fetched, Missing, Started
from bridge.wire.batch import GAP_FILL, Entry, Run, entries, pack_datagram, pack_entry
from tests.sequencing.bench import MORNING_NS, body, data

KEY = "options-ais", 1
FEED = parse_config(
    {"feeds": {KEY[0]: {"channels": [{"channel": 1, "a": "239.255.1.1:51001", "b": "239.255.2.1:53001"}]}}}
).feeds[KEY[0]]
(CHANNEL,) = FEED.channels


class Tape:
    """Each call of `both` is one chunk, and takes `step_ms`."""

    def __init__(self, folder: Path, max_bytes: int = 1 << 30, segment_bytes: int = 4096) -> None:
        self.directory, self.now_ns, self.published_ns = directory_of(folder, KEY), MORNING_NS, 0
        self.gaps: list[tuple[int, int]] = []
        self.writer = JournalWriter(folder, max_bytes, [KEY], lambda key: self.published_ns, self._lacks)
        self.writer.segment_bytes = segment_bytes

    def _lacks(self, key, first_ns: int, last_ns: int) -> None:
        self.gaps.append((first_ns, last_ns))

    @property
    def segments(self) -> list[Path]:
        return [segment.path for segment in segments_in(self.directory, LINES)]

    def both(self, *datagrams: bytes, lines: tuple[int, ...] = (0, 1), step_ms: int = 100) -> None:
        batch = b"".join(pack_datagram(self.now_ns, line, one) for one in datagrams for line in lines)
        chunk, last_ns = to_blocks(batch, destinations_of(CHANNEL), 0)
        self.writer.append(KEY, LINES, chunk, self.now_ns, last_ns)
        self.now_ns += step_ms * MILLISECOND

    def messages(self, first: int, last: int, **session) -> None:
        for sequence in range(first, last + 1, 10):
            self.both(data(sequence, min(last, sequence + 9), **session))

    def fill(self, first: int, last: int, *, tag: str = "x", opened_ns: int = 0) -> None:
        """Its anchor is the message before it, if there is one."""
        run = Run.of(first, [pack_entry(one, self.now_ns, GAP_FILL, body(one, tag)) for one in range(first, last + 1)])
        anchor = Entry(first - 1, 0, 0, body(first - 1, tag)) if first > 1 else None
        chunk, time_ns = fills.to_chunk(Fetched(1, opened_ns, anchor, run), 0)
        self.writer.append(KEY, FILLS, chunk, time_ns, time_ns)

    def playback(self, checkpoint: Checkpoint | None = None, **lines) -> Playback:
        return Playback(self.directory, FEED, CHANNEL.model_copy(update=lines), checkpoint or Checkpoint(1), 0)

    def played(self, checkpoint: Checkpoint | None = None) -> list[str]:
        return described(self.playback(checkpoint))


def checkpoint_at(sequence: int, after_ms: int, **changes) -> Checkpoint:
    """Of a session that opened with the tape. `after_ms` is when its owner received the anchor."""
    anchor = {"anchor_sequence": sequence, "anchor_message": body(sequence), "session_time_ns": MORNING_NS}
    checkpoint = Checkpoint(1, date(2027, 1, 15), 1, sequence, mach_session=1, **anchor)
    return replace(checkpoint, anchor_time_ns=MORNING_NS + after_ms * MILLISECOND, **changes)


def described(playback: Playback) -> list[str]:
    """`x1-5` is the messages 1 to 5, with the bytes of tag x."""
    out: list = []
    for step in playback.to_the_end():
        for entry in entries(step.data) if isinstance(step, Run) else ():
            tag = entry.message[:1].decode()
            assert entry.message == body(entry.sequence, tag)
            if out and isinstance(out[-1], list) and (out[-1][0], out[-1][2] + 1) == (tag, entry.sequence):
                out[-1][2] += 1
            else:
                out.append([tag, entry.sequence, entry.sequence])
        if isinstance(step, Missing):
            out.append(f"lacks {step.first}-{step.last or ''}")
        elif not isinstance(step, Run):
            out.append(f"start {step.mach_session}" if isinstance(step, Started) else "end")
    return [item if isinstance(item, str) else f"{item[0]}{item[1]}-{item[2]}" for item in out]
