"""What a seed decides before it runs: the bridge's settings, and which kinds of trouble it may meet.

Each seed has only some kinds, so that one does not always hide another, and the mildest allow no loss at all.
"""

import random
from dataclasses import dataclass, replace

from bridge.feeds import FEEDS, Feed
from tests.support.exchange import FIRST_FEEDS, QUOTE_FEEDS

MS = 10**6
SECOND = 10**9

HARMLESS = ("duplicates", "strays", "delay", "tests", "sessions", "nights", "rushes")
# These start the channel again from its checkpoint.
RESTARTING = ("stalled log", "throttling", "failing commits", "crashes", "absences")
HARMFUL = ("loss", "reordering", "lag", "dead lines", "bad servers", "late join", *RESTARTING)
# These are drawn less often: a long lag takes long to simulate, and a foreign source hides other troubles.
RARE = ("long lag", "foreign line", "foreign server")
# With a whole journal, these lose nothing.
_HARMLESS_WITH_A_JOURNAL = ("stalled log", "throttling", "failing commits", "failovers", "Kafka away")
# The chance that `hardened` adds each of these.
_HARD = {"sessions": 0.8, "loss": 0.4, "reordering": 0.3, "long lag": 0.15, "foreign line": 0.1, "foreign server": 0.1}
_HARD |= {"crashes": 0.2, "dead lines": 0.2, "late join": 0.2}


@dataclass(frozen=True)
class Plan:
    seed: int
    feed: Feed
    lines: tuple[int, ...]
    servers: int
    late_join: str
    buffer_bytes: int
    recovery_timeout_ms: int
    stall_timeout_ms: int
    transaction_records: int
    transaction_timeout_ms: int
    round_trip_ns: int  # To Kafka.
    scale: int  # The pacing's sizes are divided by this, so that a few messages can reach them.
    heartbeats: bool
    batch_ns: int  # How long datagrams may wait in the kernel.
    opening: int  # Messages in the first burst. The compiled scan takes none of a session's first 256.
    compiled: bool
    troubles: frozenset[str]
    journal: bool = False
    batched: bool = True  # If not, both paths cut their runs alike, and so commit alike.

    @property
    def has_sure_servers(self) -> bool:
        return bool(self.servers) and "bad servers" not in self.troubles

    @property
    def is_harmless(self) -> bool:
        recorded = _HARMLESS_WITH_A_JOURNAL if self.journal else ()
        return self.troubles <= {*HARMLESS, "long lag", *recorded} and self.buffer_bytes > 1 << 20

    @property
    def has_whole_journal(self) -> bool:
        return self.journal and not self.troubles & {"crashes", "absences", "damage"}


def _feed_of(seed: int, drawn: str) -> str:
    """The quote feeds have a draw of their own, so that the rest of a seed's plan does not depend on them."""
    return random.Random(f"{seed}/feed").choice((drawn, drawn, drawn, *QUOTE_FEEDS))


def plan_of(seed: int, compiled: bool) -> Plan:
    rng = random.Random(f"{seed}/plan")
    share = rng.choice((0.0, 0.25, 0.25, 0.5, 0.5, 0.8))
    troubles = [name for name in HARMLESS if rng.random() < 0.6] + [name for name in HARMFUL if rng.random() < share]
    troubles += [name for name in RARE if rng.random() < 0.12]
    return Plan(
        seed=seed,
        feed=FEEDS[_feed_of(seed, rng.choice(FIRST_FEEDS))],
        lines=rng.choice(((0, 1), (0, 1), (0, 1), (0,), (1,))),
        servers=rng.choice((0, 1, 2, 2)),
        late_join=rng.choice(("gap-fill", "gap-fill", "refresh")),
        buffer_bytes=rng.choice((6000, 32 << 20, 32 << 20)) if share else 32 << 20,
        recovery_timeout_ms=rng.choice((2000, 5000, 30_000)),
        stall_timeout_ms=rng.choice((1000, 8000)),
        transaction_records=rng.choice((5, 50, 100_000)),
        transaction_timeout_ms=rng.choice((2000, 10_000, 60_000)),
        round_trip_ns=rng.choice((MS, MS, 20 * MS, 100 * MS)),
        scale=rng.choice((1, 1000)),
        heartbeats=rng.random() < 0.8,
        batch_ns=rng.choice((0, 0, 2 * MS)),
        opening=rng.choice((0, 0, 0, 0, 300)),
        compiled=compiled,
        troubles=frozenset(troubles),
    )


def hardened(plan: Plan) -> Plan:
    """More of what the sequencer finds hard, and none of what only takes long."""
    rng = random.Random(plan.seed)
    troubles = plan.troubles - {"rushes", "throttling", "tests", "stalled log", "failing commits"}
    troubles |= {name for name, chance in _HARD.items() if rng.random() < chance}
    if rng.random() < 0.4:
        troubles -= {"nights", "absences"}
    return replace(
        plan,
        troubles=troubles,
        opening=0 if rng.random() < 0.9 else plan.opening,
        lines=(0, 1) if rng.random() < 0.4 else plan.lines,
        transaction_records=100_000,
        round_trip_ns=min(plan.round_trip_ns, 20 * MS),
        scale=1,
    )


def with_journal(plan: Plan) -> Plan:
    """A journal's past is put in order with no server, so another channel's line is drawn only where that will do."""
    rng = random.Random(f"{plan.seed}/journal")
    troubles = (plan.troubles - {"rushes"}) | {
        "Kafka away",
        *(name for name in ("failovers", "sessions") if rng.random() < 0.6),
    }
    if rng.random() < 0.5:
        troubles -= {"crashes", "absences"}
    elif rng.random() < 0.6:
        troubles |= {"damage"}
    return replace(plan, troubles=frozenset(troubles), journal=True)
