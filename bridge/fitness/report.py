"""What an instance tells its peers about one feed, and how two such reports compare.

Troubles rank in this order, the worst first: a stuck loop, deaf channels, failing channels, a wrong login, a journal
that lacks more of what Kafka still needs, and an operator's request. The first in which two instances differ decides.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from pydantic import BaseModel, ConfigDict, ValidationError

from bridge.sequencing.steps import NEVER, SECOND

LACK_MARGIN_NS = SECOND // 2  # Journals that differ by less than this are as good as each other.


@dataclass(frozen=True)
class Backlog:
    """What Kafka lacks of a feed, in wall times."""

    since_ns: dict[int, int]  # By channel. One that is level in Kafka, or is running here, is left out.
    until_ns: int

    def of(self, channels: Iterable[int]) -> range:
        return range(min((self.since_ns.get(one, NEVER) for one in channels), default=NEVER), self.until_ns)


class JournalFacts(BaseModel):
    model_config = ConfigDict(frozen=True)

    size_bytes: int = 0
    max_bytes: int = 0
    error: str = ""  # Why it is not recording, if it is not.
    gaps: tuple[tuple[int, int], ...] = ((0, NEVER),)  # The wall times of which it has no record.

    @property
    def unbroken_since_ns(self) -> int | None:
        """None if it has recorded nothing lately."""
        last_ns = self.gaps[-1][1] if self.gaps else 0
        return None if last_ns == NEVER else last_ns


class Report(BaseModel):
    """Fields that a later release adds are ignored, and so every field needs a default."""

    model_config = ConfigDict(frozen=True)

    instance: str = ""  # host/process id.
    version: str = ""
    time_ns: int = 0  # It changes with every report, which shows that the instance is alive.
    is_settled: bool = False  # It has had the time to find its own troubles.
    is_member: bool = False
    gives_way: str = ""  # Why it is not a member, once that is decided.
    channels: tuple[int, ...] = ()  # Those in its configuration.
    heard: tuple[int, ...] = ()  # Those of which it hears a line.
    is_stuck: bool = False
    deaf: tuple[int, ...] = ()
    failing: tuple[int, ...] = ()
    is_login_refused: bool = False
    journal: JournalFacts | None = None
    is_handing_over: bool = False

    @classmethod
    def parse(cls, text: str) -> "Report | None":
        try:
            report = cls.model_validate_json(text)
        except ValidationError:
            return None
        return report if report.instance else None

    def text(self) -> str:
        return self.model_dump_json(exclude_defaults=True)

    @property
    def faults(self) -> tuple[int, ...]:
        """The greater of two is the less fit."""
        return self.is_stuck, len(self.deaf), len(self.failing), self.is_login_refused

    @property
    def troubles(self) -> list[str]:
        """The faults, in words."""
        texts = (
            "a worker's loop is stuck",
            f"it does not hear {_channels(self.deaf)}, which a peer hears",
            f"{_channels(self.failing)} cannot be kept running here",
            "the retransmission login is refused as wrong",
        )
        return [text for text, fault in zip(texts, self.faults, strict=True) if fault]

    def lack_ns(self, needed: range) -> int:
        """How much of these wall times its journal has no record of."""
        gaps = (self.journal or JournalFacts()).gaps
        return sum(max(0, min(last, needed.stop) - max(first, needed.start)) for first, last in gaps)

    def why_worse_than(self, peer: "Report", backlog: Backlog) -> str:
        """Empty if it is not worse."""
        needed = backlog.of(set(self.channels) & set(peer.channels))
        if self.faults != peer.faults:
            return "; ".join(self.troubles) if self.faults > peer.faults else ""
        if abs(more_ns := self.lack_ns(needed) - peer.lack_ns(needed)) > LACK_MARGIN_NS:
            return "a peer's journal has more of what Kafka lacks" if more_ns > 0 else ""
        return "an operator asked it to hand over" if self.is_handing_over > peer.is_handing_over else ""


def _channels(numbers: tuple[int, ...]) -> str:
    return f"channel{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"
