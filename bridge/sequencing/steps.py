"""What the sequencer gives out, in the order in which it must be published, and what it is given to start."""

from dataclasses import dataclass
from typing import Literal

from bridge.wire.batch import Entry, Run
from bridge.wire.sesm import Dialect, RefreshAnswers

MILLISECOND = 10**6
SECOND = 10**9
NEVER = 2**63 - 1

SILENCE_NS = 3 * SECOND  # MACH sends a heartbeat each second; a line that is silent this long may be down.


@dataclass(frozen=True)
class Started:
    mach_session: int
    time_ns: int


@dataclass(frozen=True)
class Ended:
    time_ns: int


@dataclass(frozen=True)
class Missing:
    """With no `last`, the rest of the session, of unknown length."""

    kind: Literal["GAP_LOST", "HISTORY_SKIPPED"]
    first: int
    last: int | None
    time_ns: int
    cause: str
    refresh_follows: bool = False


@dataclass(frozen=True)
class Filled:
    first: int
    last: int
    time_ns: int
    waited_ns: int


@dataclass(frozen=True)
class Refreshed:
    time_ns: int


Step = Run | Started | Ended | Missing | Filled | RefreshAnswers | Refreshed


@dataclass(frozen=True)
class Servers:
    names: tuple[str, ...]  # The primary, then the backup; for messages alone.
    dialect: Dialect
    login: bytes
    refresh_kinds: tuple[str, ...]
    recovery_timeout_ns: int = 30 * SECOND
    stall_timeout_ns: int = 8 * SECOND
    refresh_on_late_join: bool = False


@dataclass(frozen=True)
class Resumption:
    """Where a checkpoint left off."""

    mach_session: int
    sequence: int
    heard_time_ns: int
    anchor: Entry | None
    ended: bool
    refresh_due: bool
