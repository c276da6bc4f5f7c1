"""What the sequencer gives out, in the order in which it must be published, and what it is given to start."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from bridge.wire.batch import Entry, Run
from bridge.wire.sesm import Dialect, RefreshAnswers

MILLISECOND = 10**6
SECOND = 10**9
NEVER = 2**63 - 1

SILENCE_NS = 3 * SECOND  # MACH sends a heartbeat each second; a line that is silent this long may be down.
FIRST_HEARTBEAT_NS = 1200 * MILLISECOND  # A line that works is heard within this time.
REORDERING_NS = SECOND // 10  # How late a network may deliver a datagram, or its copy.
DIFFERING_NS = SECOND // 2  # Sources can differ for this long while the exchange restarts.
LONGEST_LAG_NS = 70 * SECOND  # A line may be a minute behind the other.
LONG_SILENCE_NS = 600 * SECOND  # After this, the session on the lines may be another day's.


def doubling_ns(count: int, first_ns: int, limit_ns: int) -> int:
    """The wait after `count` failures in a row."""
    return min(first_ns << min(count - 1, 16), limit_ns)


@dataclass(frozen=True)
class Started:
    mach_session: int
    time_ns: int
    away_until_ns: int = 0  # If not 0, sessions may have come and gone unheard between the last one and this time.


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
class Fetched:
    """Messages that a server sent for a hole, with what shows later whose they are."""

    mach_session: int
    session_opened_ns: int
    anchor: Entry | None  # A message of that session which came before them.
    run: Run


@dataclass(frozen=True)
class Servers:
    names: tuple[str, ...]  # The primary, then the backup; for messages alone.
    dialect: Dialect
    login: bytes
    refresh_kinds: tuple[str, ...]
    recovery_timeout_ns: int = 30 * SECOND
    stall_timeout_ns: int = 8 * SECOND
    refresh_on_late_join: bool = False
    keep: Callable[[Fetched], None] | None = None  # It is shown every fill, for the journal.


@dataclass(frozen=True)
class Listening:
    """What a live channel knows, and a capture does not."""

    since_ns: int
    lines: int  # How many are configured.
    is_traffic_due: Callable[[int], bool]  # It is told when the session was last heard.
    is_past: bool = False  # The datagrams are a journal's, so waiting for a lagging line delays nobody.


@dataclass(frozen=True)
class Resumption:
    """Where a checkpoint left off."""

    mach_session: int
    sequence: int
    heard_time_ns: int
    anchor: Entry | None
    ended: bool
    refresh_due: bool
