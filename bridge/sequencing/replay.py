"""A sequencer's part in playing a journal. It takes two sequencers, because servers know only the present.

The first has no servers, and puts the journal's datagrams in order by the journal's own times. The live one takes those
steps as if one trusted line had brought them, and asks its servers for what they lack, in real time.

1. Servers only fill holes meanwhile. They say nothing of sessions, since theirs may be a later one than the replay's.
2. Once every server has other bytes, the session is over, and its holes are lost at once.
3. Once the servers have failed for a whole recovery timeout, each further hole gets one try at each of them.
"""

from bridge.sequencing.context import Context
from bridge.sequencing.recovery import Recovery
from bridge.sequencing.releaser import Releaser
from bridge.sequencing.servers import Standing
from bridge.sequencing.session import Session, SessionState
from bridge.sequencing.steps import NEVER, SILENCE_NS, Ended, Missing, Started, Step
from bridge.wire.batch import Run


class Replay:
    def __init__(self, context: Context, releaser: Releaser, recovery: Recovery | None) -> None:
        self._context, self._releaser, self._recovery = context, releaser, recovery
        self._doubt = ""  # Why the session's rest may be missing. It is declared only if another session follows.
        self._top = self._failing_since_ns = 0

    # For either sequencer.

    def drop_unconfirmed(self) -> None:
        """A break is not the other line's silence. So a line that has never been in the session gains nothing by it."""
        context, session = self._context, self._context.session
        for line in context.lines:
            other = context.other(line)
            is_rivalled = other.session is session and line.latest_ns - other.latest_ns <= SILENCE_NS
            if session and is_rivalled and line.session is not session:
                line.drop(one for one in line.jumps if one.first > session.pending.top + 1 and not one.matched)

    def note_absence(self, until_ns: int) -> None:
        """The datagrams that follow are from after a time in which nobody listened."""
        context = self._context
        context.away_until_ns = until_ns
        if context.session:
            context.session.note_absence(until_ns + context.alarm.shift_ns)
        for line in context.lines:
            line.suspend()
            line.was_silent = True

    def note_presence(self, since_ns: int) -> None:
        """The datagrams that follow, from this time on, go on from the session with nothing between."""
        self._context.away_until_ns = 0
        if self._context.session:
            self._context.session.hear(since_ns)

    # For the first.

    @property
    def heard_until_ns(self) -> int:
        """When the session was last heard, or 0 if it may have ended, or others have passed, unheard since."""
        context, session = self._context, self._context.session
        if session is None or session.state is not SessionState.HEARD or context.away_until_ns:
            return 0
        return session.heard_ns - context.alarm.shift_ns

    @property
    def waiting_since_ns(self) -> int:
        """When the oldest datagram came that may still give a step."""
        context = self._context
        held = [one.since_ns - context.alarm.shift_ns for line, one in context.stretches() if not line.fault]
        items = context.session.pending.items if context.session else []
        return min([NEVER, *held, *(item.first_entry.time_ns for item in items if isinstance(item, Run))])

    # For the live one. The caller ticks it after each of these.

    def begin(self) -> None:
        self._context.is_replaying = True

    def take(self, step: Step, now_ns: int) -> None:
        context, session = self._context, self._context.session
        if isinstance(step, Started):
            self._start(step)
            return
        assert session is not None
        if isinstance(step, Missing) and step.last is None:
            self._doubt = step.cause
            return
        session.hear(session.heard_ns)
        self._doubt = ""
        if isinstance(step, Run):
            session.hear(time_ns := min(step.last_entry.time_ns, now_ns))
            session.add_run(step, time_ns, room=True)
        elif isinstance(step, Missing) and step.last:
            session.is_joined_late |= step.kind == "HISTORY_SKIPPED"
            session.pending.extend(step.last, now_ns - context.wait_ns)  # Both lines have passed it already.
        elif isinstance(step, Ended):
            session.end, session.end_ns = session.pending.top, step.time_ns
        self._top = session.pending.top

    @property
    def is_contradicted(self) -> bool:
        """Whether a server has shown that what follows a hole is not of the session that came before it."""
        return self._context.session is not None and self._context.session.pending.top < self._top

    def end(self, since_ns: int) -> None:
        """Datagrams follow, from this time on. It may be before the last step, and the session goes back to it."""
        context = self._context
        context.is_replaying = False
        if context.session:
            context.session.heard_ns = min(context.session.heard_ns, since_ns)
        for server in context.servers:
            server.forget_session()

    def watch(self) -> None:
        """On each tick."""
        context, session, recovery = self._context, self._context.session, self._recovery
        if session and recovery:
            self._failing_since_ns = (self._failing_since_ns or context.alarm.now_ns) if recovery.error else 0
            context.futility = self._futility(session, recovery)

    def _futility(self, session: Session, recovery: Recovery) -> str:
        context, hole = self._context, session.pending.front_hole
        if all(one.standing is Standing.DIFFERENT and one.failed_ns >= one.login_ns for one in context.servers):
            return "the session ended first"
        if not (hole and self._failing_since_ns and recovery.have_all_failed(hole.first, hole.opened_ns)):
            return ""
        has_lasted = context.alarm.due(self._failing_since_ns + recovery.servers.recovery_timeout_ns)
        return f"recovery made no progress ({recovery.error})" if has_lasted else ""

    def _start(self, step: Started) -> None:
        context = self._context
        if old := context.session:
            old.hear(old.heard_ns)
            if self._doubt:
                old.doubt(self._doubt)
        context.alarm.now_ns, context.away_until_ns = step.time_ns, step.away_until_ns
        self._releaser.begin(step.mach_session, step.time_ns, has_start=True)
        self._doubt = context.futility = ""
        self._top = self._failing_since_ns = context.away_until_ns = 0
