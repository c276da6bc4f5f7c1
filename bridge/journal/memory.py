"""What the recorder remembers beside its segments, in `state.json`: how far Kafka has each channel, and the gaps.

Losing the file costs no data. Segments then count as not yet in Kafka, and holes are looked for from the beginning.
"""

import logging
import threading
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import orjson

from bridge.journal.segments import ChannelKey
from bridge.records.checkpoint import Checkpoint
from bridge.sequencing.steps import NEVER, SILENCE_NS

log = logging.getLogger(__name__)

FILE_NAME = "state.json"
BYTES_A_CHANNEL = 1536  # Twice over, since the old file and the new are both there for a moment.
_MOST_GAPS = 3  # They must fit a report to the peers.
_POSITION = ("session", "sequence", "mach_session", "session_time_ns", "anchor_sequence", "anchor_time_ns", "ended")


@dataclass
class Coverage:
    """When a channel was recorded, in wall times. A gap is a time with no record, whether or not anything was sent."""

    until_ns: int = 0
    gaps: list[tuple[int, int]] = field(default_factory=list)  # In order.

    def note_recorded(self, first_ns: int, last_ns: int) -> None:
        if first_ns - self.until_ns > SILENCE_NS:
            self.note_gap(self.until_ns, first_ns)
        self.until_ns = max(self.until_ns, last_ns)

    def note_gap(self, first_ns: int, last_ns: int) -> None:
        """Gaps that touch are joined, and so are the oldest if there are too many."""
        touching = [(first_ns, last_ns), *(gap for gap in self.gaps if gap[0] <= last_ns and first_ns <= gap[1])]
        joined = min(first for first, _ in touching), max(last for _, last in touching)
        gaps = sorted([joined, *(gap for gap in self.gaps if gap not in touching)])
        self.gaps = gaps if len(gaps) <= _MOST_GAPS else [(gaps[0][0], gaps[1][1]), *gaps[2:]]

    def gaps_by(self, now_ns: int) -> list[tuple[int, int]]:
        """With the one that is still open, if nothing has been recorded lately."""
        return [*self.gaps, (self.until_ns, NEVER)] if now_ns - self.until_ns > SILENCE_NS else self.gaps


class Memory:
    """Several threads use it. Each changes its own entries, and `lock` is held for the coverage."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.published_until_ns: dict[ChannelKey, int] = {}  # All that arrived before this is in Kafka.
        self.mended: dict[ChannelKey, Checkpoint] = {}  # No hole before this still needs fetching.
        self.coverage: defaultdict[ChannelKey, Coverage] = defaultdict(Coverage)

    def load(self, folder: Path) -> None:
        """What is known already stands."""
        try:
            stored = orjson.loads((folder / FILE_NAME).read_bytes())
            for feed, number, published_ns, position in stored["channels"]:
                self.published_until_ns.setdefault((feed, number), int(published_ns))
                if position:
                    day, message = date.fromisoformat(position["day"]), bytes.fromhex(position["anchor_message"])
                    known = {name: type(getattr(Checkpoint, name))(position[name]) for name in _POSITION}
                    self.mended.setdefault((feed, number), Checkpoint(number, day, anchor_message=message, **known))
            with self.lock:
                for feed, number, until_ns, gaps in stored["coverage"]:
                    self.coverage[feed, number] = Coverage(int(until_ns), [(int(one), int(two)) for one, two in gaps])
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            log.warning("going on without the journal's %s, which cannot be read: %s", FILE_NAME, error)

    def save(self, folder: Path) -> None:
        """Raises OSError."""
        published, mended = dict(self.published_until_ns), dict(self.mended)
        channels = [(*key, published.get(key, 0), _stored(mended.get(key))) for key in published | mended]
        with self.lock:
            coverage = [(*key, one.until_ns, one.gaps) for key, one in self.coverage.items()]
        new = folder / f"{FILE_NAME}.new"
        new.write_bytes(orjson.dumps({"channels": channels, "coverage": coverage}))
        new.replace(folder / FILE_NAME)


def _stored(position: Checkpoint | None) -> dict[str, object] | None:
    if position is None:
        return None
    known = {name: getattr(position, name) for name in _POSITION}
    return known | {"day": position.trading_date, "anchor_message": position.anchor_message.hex()}
