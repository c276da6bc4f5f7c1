"""A seed's story: traffic, with episodes of trouble, and calms in which the bridge must catch up."""

from collections.abc import Callable
from datetime import timedelta
from math import inf

from bridge.channel.hours import is_trading_day
from bridge.channel.life import BEHIND_AFTER_NS
from bridge.feeds.calendar import eastern_date
from bridge.sequencing.digests import is_distinctive
from bridge.sequencing.steps import NEVER, REORDERING_NS
from bridge.simulator.line import Conditions
from bridge.wire import mach
from tests.simulation.oracle import require
from tests.simulation.plan import MS, SECOND
from tests.simulation.world import World
from tests.support.service import assert_whole

_HEALTHY = {"up": True, "behind": 0, "chatty": False} | dict.fromkeys(
    ("max_messages", "stall_after", "cut_after", "refuse", "goodbye", "babble")
)
_ANNOYANCES = ({"max_messages": 2}, {"max_messages": 10}, {"cut_after": 9}, {"chatty": True})
_FAULTS = (
    *({"up": False}, {"up": False}, {"behind": 5}, {"behind": 500}, {"goodbye": "A"}, {"babble": "garbage"}),
    *({"max_messages": 0}, {"stall_after": 0}, {"stall_after": 3}, {"cut_after": 0}, {"cut_after": 1}),
    *({"refuse": "S"}, {"refuse": "L"}, {"refuse": "X"}),
)
_LONGEST_REFUSAL_NS = 300 * SECOND


class Script:
    def __init__(self, world: World) -> None:
        self.world, self.rng, self.plan, self.exchange = world, world.rng, world.plan, world.exchange
        self._strays = self._stray_ns = 0
        self._neighbours_lead = self.rng.choice(((0,), (0, 1, 2), (0, 1, 2), (0, -1)))
        self._barred_ns = [0] * self.plan.servers  # The bridge leaves a server that refused it alone for long.

    def episodes(self) -> dict[str, list[Callable[[], None]]]:
        """By the trouble that brings them into the deck."""
        return {
            "strays": [self.stray, self.stray],
            "tests": [self.switch_test],
            "sessions": [self.change_session, self.change_session],
            "nights": [self.night],
            "loss": [self.lose_on_both, self.lose_on_both],
            "dead lines": [self.switch_line, self.outage],
            "bad servers": [self.spoil_server, self.spoil_server, self.spoil_servers_for_long],
            "stalled log": [self.stall_log],
            "throttling": [self.throttle],
            "failing commits": [self.fail_commit, self.fail_commit],
            "rushes": [self.rush],
            "crashes": [self.crash_soon, self.crash_soon],
            "absences": [self.change_unseen, self.change_unseen, self.miss_a_session],
            "foreign server": [self.cross_server],
            "foreign line": [self.cross_line, self.cross_line],
        }

    def play(self) -> None:
        world, troubles, episodes = self.world, self.plan.troubles, self.episodes()
        deck = [self.calm, self.pause, *(one for name, some in episodes.items() if name in troubles for one in some)]
        self._set_lines()
        # From the start, it takes two sources that are right to tell which one is not.
        if "foreign line" in troubles and self.plan.has_sure_servers and len(self.plan.lines) == 2:
            self._maybe(0.5, self._cross)
        elif "foreign server" in troubles and self.plan.has_sure_servers and self.plan.servers == 2:
            world.cross_server(self.rng.randrange(2))
        if "late join" in troubles:
            self.traffic()
            self._maybe(0.5 * ("tests" in troubles), self.switch_test)
            world.run(self.rng.choice((0, 500 * MS)))
        world.start()
        if "strays" in troubles:
            self._maybe(0.3, self.stray)
        self.traffic(self.plan.opening)
        if world.network.foreign_line is not None:
            self._live_with_a_foreign_line()
        for _ in range(self.rng.randint(2, 9)):
            episode = self.rng.choice(deck)
            world.note(episode.__name__)
            episode()
            self._maybe(0.8, self.traffic)
        self.calm()
        self._check_last_values()
        self._check_all_that_was_heard()
        # Nothing arbitrates between an owner and a mender, so one may find the other logged in.
        faults = [one for one in self.exchange.faults if not (self.plan.journal and one.kind == "already logged in")]
        require(not faults, "the servers saw faults:", faults)

    def _maybe(self, chance: float, action: Callable[[], None]) -> None:
        if self.rng.random() < chance:
            action()

    def _set_lines(self) -> None:
        troubles, rng = self.plan.troubles, self.rng
        for line in self.exchange.lines.values():
            line.conditions = Conditions(
                loss=rng.choice((0, 0.03, 0.2)) * ("loss" in troubles),
                reorder=rng.choice((0, 0.05, 0.3)) * ("reordering" in troubles),
                duplicate=rng.choice((0, 0.05, 0.3)) * ("duplicates" in troubles),
                delay_ms=rng.choice((0, 1, 8, 30)) * ("delay" in troubles),
            )
        if "lag" in troubles:
            rng.choice(list(self.exchange.lines.values())).conditions.delay_ms = rng.choice((70, 400))
        if "long lag" in troubles and len(self.plan.lines) == 2:
            self.exchange.lines[rng.randrange(2)].conditions.delay_ms = rng.choice((1500, 3500, 3500, 9000, 60_000))

    def send(self, count: int) -> None:
        """The neighbour is a little faster or slower, and has the same System Times."""
        world = self.world
        self.exchange.send(count, world.now_ns)
        if self.plan.troubles & {"foreign line", "foreign server"}:
            # After a lone System Time, the simulator would give both channels' system states the same nanosecond.
            least = 1 if world.neighbour.session and world.neighbour.session.messages else 2
            world.neighbour.send(max(least, count + self.rng.choice(self._neighbours_lead)), world.now_ns + 7)
        # Where the lines only beat, a server of just their length cannot be told from their own.
        if world.foreign_server is not None and self._neighbours_lead_now() == 0:
            world.neighbour.send(1, world.now_ns + 7)

    def _neighbours_lead_now(self) -> int:
        return len(self.world.neighbour.sessions[-1].messages) - len(self.exchange.sessions[-1].messages)

    def traffic(self, opening: int = 0) -> None:
        world = self.world
        for count in (opening, *(self.rng.choice((1, 1, 3, 8, 20)) for _ in range(self.rng.randint(1, 4)))):
            if count:
                self.send(count)
                world.run(self.rng.choice((MS // 10, MS, 5 * MS, 60 * MS)))

    def pause(self) -> None:
        self.world.run(self.rng.choice((300 * MS, 1500 * MS, 4 * SECOND)))

    def calm(self) -> None:
        """All trouble ends, and the bridge must come level with the exchange."""
        world, exchange = self.world, self.exchange
        world.note("calm")
        self._restore()
        needs_data = not (self.plan.heartbeats and exchange.session)
        # A crash may yet take the last packets, and so may each timeout while transactions shrink.
        for _ in range(10 if world.log.record_ns else 3):
            if needs_data:  # Only more data can show what was lost.
                for pause_ns in (500 * MS, 1100 * MS, MS, MS):
                    world.run(pause_ns)
                    self.send(1)
            world.run(_LONGEST_REFUSAL_NS + 100 * SECOND, self._is_level)
            # If a new session is just as long as the last, only a message shows that a lone server is this channel's.
            needs_data |= world.oracle.sequence == len(exchange.sessions[-1].messages)
            # A System Time is the same on every channel, so it cannot show which of two lines is the foreign one.
            if world.network.foreign_line is not None:
                needs_data |= not any(map(is_distinctive, exchange.sessions[-1].messages[-1:]))
            if self._is_level() or not needs_data:
                break
        require(self._is_level(), "the bridge never caught up:", world.oracle.checkpoint, exchange.sessions)
        world.network.helps = True
        self._set_loss()

    def _restore(self) -> None:
        world = self.world
        world.crash_in_turns, world.log.next_fault = NEVER, ""
        for index in range(self.plan.servers):
            self._heal(index)
        for line in self.exchange.lines.values():
            line.conditions.up, line.conditions.loss = True, 0
        if not world.node:
            world.start()

    def _set_loss(self) -> None:
        for line in self.exchange.lines.values():
            line.conditions.loss = self.rng.choice((0, 0.03, 0.2)) * ("loss" in self.plan.troubles)

    def _is_level(self) -> bool:
        oracle, sessions = self.world.oracle, self.exchange.sessions
        is_there = len(sessions) - 1 in oracle.candidates and oracle.sequence == len(sessions[-1].messages)
        is_idle = is_there and self.world.node is not None and self.world.node.is_idle
        in_flight = (datagram for line in self.exchange.lines.values() for _, _, datagram in line.in_flight)
        return is_idle and all("long lag" in self.plan.troubles and one[10] == mach.HEARTBEAT for one in in_flight)

    def _check_all_that_was_heard(self) -> None:
        """A message that a line brought is published or declared, unless it came alone and so could be a stray."""
        oracle = self.world.oracle
        for (index, line), packets in self.world.network.brought.items():
            sequences = sorted(sequence for kind, sequence in packets if kind == mach.MESSAGE)
            if len(sequences) > 1 and index >= min(oracle.reached) and oracle.reached.get(index, 0) < sequences[-2]:
                is_declared = not oracle.reached.get(index) and (oracle.missed or oracle.reached.get(index - 1) == inf)
                # Just after a resume, a session under the checkpoint's number looks like a lagging line's copies.
                sessions = self.exchange.sessions
                is_twin = not oracle.reached.get(index) and sessions[index].number == sessions[index - 1].number
                # After a clean end, the next number does not wait for a lagging line.
                theirs = self.world.network.brought.get((index, 1 - line), ())
                is_bypassed = sessions[index - 1].ended and all(kind != mach.MESSAGE for kind, _ in theirs)
                require(
                    is_declared or (is_twin and (self.world.network.has_resumed or is_bypassed)),
                    f"line {line} brought {sequences[-2]} of session {index}, and",
                    oracle.reached,
                )

    def _check_last_values(self) -> None:
        """Against the exchange's own sum. After a loss, only as far as a refresh can mend it."""
        oracle, feed = self.world.oracle, self.plan.feed
        held = {key: record["sequence"] for key, record in oracle.latest.items()}
        expected = self.exchange.expected_latest()
        if oracle.has_holes:
            if not self.plan.servers or self.plan.troubles & {"tests", "bad servers", "foreign server"}:
                return
            mended = set(feed.refresh_kinds.values())
            held, expected = ({key: at for key, at in one.items() if key[0] in mended} for one in (held, expected))
            self.world.marks["last values mended by a refresh"] += 1
        require(
            held == expected, "the last values differ from the exchange's:", set(held.items()) ^ set(expected.items())
        )
        if feed.carried_fields and self.exchange.sessions:
            assert_whole(
                feed.name, self.exchange.sessions[-1], [v for k, v in oracle.latest.items() if k[0] == "quotes"]
            )

    # The lines.

    def stray(self) -> None:
        """One packet, perhaps doubled or on both lines. Two strays that agree would be believed, by design."""
        world, rng, session = self.world, self.rng, self.exchange.session
        number, top = (session.number, len(session.messages)) if session else (1, 0)
        self._strays += 1
        wild, message = self._strays * 10 ** rng.choice((6, 12)), b"\x31stray"
        kind = rng.choice((mach.MESSAGE, mach.HEARTBEAT, mach.END_OF_SESSION))
        choices = [
            mach.pack(mach.Packet(kind, number, wild, message)),
            mach.pack(mach.Packet(rng.randrange(5), 100 + self._strays, rng.choice((0, 3, top + 1)), message)),
            mach.pack(mach.Packet(mach.MESSAGE, 0, top + 1, message)),
            mach.pack(mach.Packet(mach.MESSAGE, number, top + 1, message))[: rng.randrange(1, 17)],
        ]
        if self._is_settled() and top > 4 and world.now_ns - self._stray_ns > 5 * SECOND:
            choices += [
                mach.pack(mach.Packet(kind, number, top + 5000, message)),
                mach.pack(mach.Packet(mach.START_OF_SESSION, number, 0)),
                mach.pack(mach.Packet(mach.MESSAGE, number, rng.randrange(2, top), message)),
            ]
        choice = rng.randrange(len(choices))
        lines = rng.choice(([rng.choice(self.plan.lines)], self.plan.lines)) * rng.choice((1, 1, 2))
        for line in lines:
            world.hear(world.now_ns, line, choices[choice])
        world.marks["stray on both lines"] += len(set(lines)) == 2
        if choice >= 4:  # The next packet would be a second one, if it were lost or of another session.
            self._stray_ns = world.now_ns
            self.send(1)
            self.calm()

    def _is_settled(self) -> bool:
        return (
            bool(self.world.node and self.exchange.session)
            and "long lag" not in self.plan.troubles
            and self.world.network.has_shown_the_session
            and self._is_level()
        )

    def lose_on_both(self) -> None:
        self.exchange.drop_next(self.rng.choice((1, 2, 15)))
        self.send(self.rng.choice((15, 16, 25)))

    def switch_line(self) -> None:
        conditions = self.exchange.lines[self.rng.choice(self.plan.lines)].conditions
        conditions.up = not conditions.up

    def outage(self) -> None:
        self._set_up(False)
        self.traffic()
        self.pause()
        self._set_up(True)

    def _set_up(self, up: bool) -> None:
        for line in self.exchange.lines.values():
            line.conditions.up = up

    def cross_line(self) -> None:
        """At midday, one of two lines begins to carry another channel."""
        if len(self.plan.lines) == 2 and self.plan.heartbeats and self.exchange.session:
            self.send(3)
            self.calm()
            self.world.run(1100 * MS)
            self.send(3)  # Now both lines are level and trusted.
            self._wait_for_lines()
            # A line that changes channel at just the next sequence cannot be told from one that goes on.
            self.world.neighbour.send(self.rng.choice((1, 5, 30, 400)), self.world.now_ns)
            if not -5 < self._neighbours_lead_now() < (5 if self.plan.has_sure_servers else 260):
                self._cross()
                self._live_with_a_foreign_line()

    def _wait_for_lines(self) -> None:
        self.world.run(max(int(line.conditions.delay_ms + 5) for line in self.exchange.lines.values()) * MS)

    def _cross(self) -> None:
        """With no sure server, only the other line can speak against it, so that is the faster and loses nothing."""
        lines = self.exchange.lines
        line = self.rng.randrange(2)
        if not self.plan.has_sure_servers:
            line = max(lines, key=lambda index: lines[index].conditions.delay_ms)
            lines[1 - line].conditions.loss = 0
        self.world.note(f"line {'AB'[line]} carries another channel")
        self.world.network.cross(line, self.world.now_ns)

    def _live_with_a_foreign_line(self) -> None:
        world = self.world
        for _ in range(3):
            self.traffic()
            self._maybe(0.3 * self.plan.has_sure_servers, self.lose_on_both)
            self._maybe(0.2 * self.plan.has_sure_servers * ("crashes" in self.plan.troubles), self.crash_soon)
            world.run(self.rng.choice((MS, 700 * MS)))
        self.calm()
        world.marks["level beside a foreign line"] += 1
        world.note("the line is put right")
        world.network.cross(None, world.now_ns)
        for _ in range(2):
            self.send(3)
            self.calm()

    # The servers.

    def cross_server(self) -> None:
        """A hole opens while one server is another channel's, and the other is down for ten seconds."""
        world, plan = self.world, self.plan
        if not plan.servers or world.foreign_server is not None:
            return
        self.send(3)
        self.calm()
        if self._has_anchor():
            index = self.rng.randrange(plan.servers)
            world.crash()  # A change of wiring takes a restart.
            world.cross_server(index)
            if plan.servers == 2:
                self._turn_knobs(1 - index, {"up": False})
                world.faulty_until_ns[1 - index] = NEVER
            world.start()
            world.run(self.rng.choice((0, 2 * SECOND)))
            self.lose_on_both()
            for _ in range(5):
                self.send(3)
                world.run(2 * SECOND)
            if plan.servers == 2:
                self.calm()
            world.crash()
            world.cross_server(None)
            self.calm()

    def spoil_server(self, index: int | None = None) -> None:
        if self.plan.servers:
            index = self.rng.randrange(self.plan.servers) if index is None else index
            knobs = self.rng.choice(_FAULTS + _ANNOYANCES)
            self._heal(index)
            self.world.note(f"server {index}: {knobs}")
            self._turn_knobs(index, knobs)
            if knobs in _FAULTS:
                self.world.faulty_until_ns[index] = NEVER

    def spoil_servers_for_long(self) -> None:
        for index in range(self.plan.servers):
            self.spoil_server(index)
        self.lose_on_both()
        self.traffic()
        self._maybe(0.3, self.crash_soon if "crashes" in self.plan.troubles else self.pause)
        self.world.run(self.plan.recovery_timeout_ms * MS + 4 * SECOND)

    def _heal(self, index: int) -> None:
        world = self.world
        if world.faulty_until_ns[index] == NEVER:
            if self.exchange.servers[index].refuse == "X":
                self._barred_ns[index] = world.now_ns + _LONGEST_REFUSAL_NS
            world.faulty_until_ns[index] = max(world.now_ns, self._barred_ns[index])
        self._turn_knobs(index, _HEALTHY)

    def _turn_knobs(self, index: int, knobs: dict[str, object]) -> None:
        for name, value in knobs.items():
            setattr(self.exchange.servers[index], name, value)

    # The bridge.

    def stall_log(self) -> None:
        self.world.log.stalled_until_ns = self.world.now_ns + self.rng.choice((300 * MS, 3 * SECOND, 12 * SECOND))
        self.traffic()
        self.world.run(110 * MS)
        self.traffic(60)

    def throttle(self) -> None:
        """Only some thirty records fit in a transaction's timeout, and the bridge must come level all the same."""
        world = self.world
        world.log.record_ns = min(self.plan.transaction_timeout_ms, 10_000) * MS // 50
        self.traffic(60)
        self.calm()
        world.log.record_ns = 0
        world.marks["level while throttled"] += 1

    def fail_commit(self) -> None:
        self.world.log.next_fault = self.rng.choice(("is refused", "lands unanswered", "hangs"))

    def rush(self) -> None:
        """Steady traffic. The bridge must stay a few commits behind it, or say that it is behind."""
        world, oracle, plan = self.world, self.world.oracle, self.plan
        self.calm()
        world.run(max(0, world.log.stalled_until_ns - world.now_ns) + SECOND)
        for line in self.exchange.lines.values():
            line.conditions.loss = 0
        sent_ns: dict[int, int] = {}  # By sequence.
        for _ in range(70):
            self.send(2)
            sent_ns[len(self.exchange.sessions[-1].messages)] = world.now_ns
            world.run(100 * MS)
        waited_ns = world.now_ns - min((ns for n, ns in sent_ns.items() if n > oracle.sequence), default=world.now_ns)
        commit_ns = 7 * plan.round_trip_ns + 100 * MS
        if (
            plan.transaction_records > 5
            and plan.buffer_bytes > 1 << 20
            and not plan.troubles & {"bad servers", "long lag"}
        ):
            require(waited_ns < 3 * commit_ns + SECOND, f"the bridge is {waited_ns / SECOND} s behind")
            world.marks["kept up with a distant Kafka"] += plan.round_trip_ns > MS
        elif "long lag" not in plan.troubles and waited_ns > BEHIND_AFTER_NS + 2 * commit_ns:
            require(oracle.checkpoint["state"] == "RECOVERING", "the bridge is behind, and says", oracle.checkpoint)
            world.marks["behind, and said so"] += 1
        self.calm()

    def crash_soon(self) -> None:
        self.world.crash_in_turns = self.rng.randint(1, self.rng.choice((5, 40)))

    # Sessions.

    def switch_test(self) -> None:
        self.exchange.set_test(not self.exchange.market.in_test, self.world.now_ns)

    def _end(self) -> None:
        self.world.ended_ns.setdefault(len(self.exchange.sessions) - 1, self.world.now_ns)

    def _new_session(self, same_number: bool, *, start: bool) -> None:
        self._end()
        number = self.exchange.sessions[-1].number if same_number else None
        self.world.note(f"a new session, number {number or 'next'}, start packet: {start}")
        self.exchange.new_session(self.world.now_ns, number, end=self.rng.random() < 0.5, start=start)
        self.world.neighbour.new_session(self.world.now_ns, self.exchange.sessions[-1].number)

    def change_session(self) -> None:
        same_number = self.rng.random() < 0.5
        if self.rng.random() < 0.3 or (same_number and not self._has_anchor()):
            self.calm()
        if same_number and not self._has_anchor():
            return
        self.world.marks["restart under the same number"] += same_number
        has_start = self.rng.random() < 0.7
        self.world.run(5 * MS)  # No session is shorter than the time by which the network reorders packets.
        if same_number and not has_start and self.plan.is_harmless:
            self.world.run(SECOND + MS)  # Within the second, its first message would be a copy of the old session's.
        self._new_session(same_number, start=has_start)
        self.send(self.rng.choice((3, 3, 10)))
        if not has_start and self.plan.is_harmless:
            self.world.run(200 * MS)  # Any sooner, the next session's start could be this one's, overtaken.
        if "crashes" in self.plan.troubles:
            self._maybe(0.3, self.crash_soon)

    def _has_anchor(self) -> bool:
        """Without a message of its own in the log, nothing tells a session from the next under its number."""
        oracle, sessions = self.world.oracle, self.exchange.sessions
        if self.plan.is_harmless:
            return len(sessions[-1].messages) > 2
        return oracle.candidates == [len(sessions) - 1] and oracle.checkpoint.get("anchor_sequence", 0) > 1

    def change_unseen(self) -> None:
        """The session changes while the bridge or its lines are down."""
        world, rng = self.world, self.rng
        self.send(12)
        self.calm()
        old, same_number = len(self.exchange.session.messages), rng.random() < 0.7 and self._has_anchor()
        by_crash = rng.random() < 0.6
        world.crash() if by_crash else self._set_up(False)
        self._wait_for_lines()
        world.run(4 * SECOND)
        for _ in range(rng.choice((1, 1, 2))):
            world.run(REORDERING_NS + MS)  # Any sooner, a start under the same number could be a copy of the last.
            self._new_session(same_number, start=True)
            # With no server, only a sequence that has fallen shows the change.
            can_compare = self.plan.has_sure_servers and old < 150
            self.send(rng.choice((3, old + 1 - by_crash, old + 9)) if can_compare else 3)
        world.run(SECOND)
        world.network.helps = False
        world.marks[f"change while the {'bridge was' if by_crash else 'lines were'} down"] += 1
        # If the session is just as long as the last, only a message shows that a lone server is not another channel's.
        if len(self.exchange.session.messages) == old and (self.plan.servers == 1 or world.foreign_server is not None):
            self._restore()
            world.run(2 * SECOND)
            self.send(2)
        self.calm()

    def night(self) -> None:
        """The session ends, and the next day's has the number 1."""
        world, rng, exchange = self.world, self.rng, self.exchange
        self.calm()
        away = "absences" in self.plan.troubles and rng.random() < 0.6
        self._end()
        exchange.end_session(world.now_ns, end=rng.random() < 0.7)
        self._wait_for_lines()
        world.run(2 * SECOND)
        if away:
            world.crash()
        if away and rng.random() < 0.5:
            world.start()
        world.run(SECOND)
        self._set_up(False)
        self._wait_for_lines()
        world.run(SECOND)
        days, missed = rng.choice((1, 1, 2)) if away else 1, len(world.oracle.missed)
        world.now_ns += days * 24 * 3600 * SECOND
        self._set_up(True)
        world.marks["night"] += 1
        world.network.helps = False  # The date tells the sessions apart, or a server does.
        exchange.new_session(world.now_ns, 1, start=self.plan.is_harmless or rng.random() < 0.7)
        world.neighbour.new_session(world.now_ns, 1)
        self.traffic(rng.choice((3, 40)))
        self.calm()
        day = eastern_date(world.now_ns) - timedelta(days=1)
        expected = [(day, 1)] * (days == 2 and is_trading_day(day))
        require(world.oracle.missed[missed:] == expected, "the days missed are not", world.oracle.missed[missed:])

    def miss_a_session(self) -> None:
        """A session ends cleanly, and the whole of the next passes while the bridge is down."""
        world, exchange = self.world, self.exchange
        self.send(3)
        self.calm()
        self._end()
        exchange.end_session(world.now_ns)
        self._wait_for_lines()
        world.run(2 * SECOND)
        world.crash()
        missed = len(world.oracle.missed)
        for _ in range(2):
            self._new_session(same_number=False, start=True)
            self.send(5)
            self._wait_for_lines()
        self.calm()
        require(len(world.oracle.missed) == missed + 1, "the missed session has no record:", world.oracle.missed)
