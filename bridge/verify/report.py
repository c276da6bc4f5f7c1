"""What an audit finds. docs/verify.md says what each kind of finding means."""

from dataclasses import dataclass, field
from datetime import date
from typing import Literal

Kind = Literal[
    "missing",
    "duplicate",
    "out_of_order",
    "inside_declared_range",
    "stale_last_value",
    "wrong_last_value",
    "missing_last_value",
    "extra_last_value",
    "no_checkpoint",
    "beyond_checkpoint",
    "foreign_record",
    "wrong_content",
    "heard_but_absent",
]
SessionId = tuple[date, int]
Position = tuple[date, int, int]

LISTED_FINDINGS = 100  # A channel lists this many of each kind. The rest are only counted.


@dataclass(frozen=True)
class Finding:
    kind: Kind
    detail: str
    topic: str | None = None
    key: str | None = None
    trading_date: date | None = None
    session: int | None = None
    first_sequence: int | None = None
    last_sequence: int | None = None


@dataclass
class SessionReport:
    """`present`, `declared`, `expired` and `missing` count positions, and add up to `last_sequence`."""

    trading_date: date
    session: int
    last_sequence: int
    present: int = 0
    declared: int = 0
    expired: int = 0
    missing: int = 0
    repeats: int = 0
    out_of_order: int = 0


@dataclass
class LastValuesReport:
    """Keys that agree with their events, and those that no event up to the checkpoint can vouch for."""

    matched: int = 0
    refreshed: int = 0
    expired: int = 0
    changing: int = 0


@dataclass
class JournalReport:
    """The journal's messages. Those that are newer than the checkpoint, or older than Kafka's, are not compared."""

    matched: int = 0
    wrong: int = 0
    absent: int = 0
    not_compared: int = 0
    damaged_places: int = 0


@dataclass
class ChannelReport:
    feed: str
    channel: int
    sessions: list[SessionReport] = field(default_factory=list)
    last_values: LastValuesReport = field(default_factory=LastValuesReport)
    finding_counts: dict[Kind, int] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    journal: JournalReport | None = None
    losses_with_no_end: int = 0  # Sessions whose rest is declared lost. No count of positions includes these.

    def add(self, finding: Finding) -> None:
        count = self.finding_counts[finding.kind] = self.finding_counts.get(finding.kind, 0) + 1
        if count <= LISTED_FINDINGS:
            self.findings.append(finding)


@dataclass
class Report:
    channels: list[ChannelReport]

    @property
    def findings(self) -> list[Finding]:
        return [finding for channel in self.channels for finding in channel.findings]

    @property
    def clean(self) -> bool:
        return not self.findings


def shown(position: Position) -> str:
    return "sequence {2} of {0} session {1}".format(*position)
