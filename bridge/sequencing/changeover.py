"""Going from one session to the next, once that is believed. Where the old one's tail is in doubt, it is declared.

- The tail is in doubt if packets were being lost, and a line that lags or is down may have had more. It is also in
  doubt if a line had later messages that no other source confirmed.
- A whole session that only one line carried goes out before the next. It is declared lost instead if it had no start
  packet, and was over before a second source matched it.
- Both lines are held again in the new session, until they match.
"""

from bridge.sequencing.context import Context
from bridge.sequencing.jumps import JumpJudge
from bridge.sequencing.line import Line
from bridge.sequencing.releaser import Releaser
from bridge.sequencing.router import Router
from bridge.sequencing.session import Session
from bridge.sequencing.steps import LONGEST_LAG_NS
from bridge.sequencing.stretch import Stretch


class Changeover:
    def __init__(self, context: Context, router: Router, releaser: Releaser, jumps: JumpJudge) -> None:
        self._context, self._router, self._releaser, self._jumps = context, router, releaser, jumps

    def begin(self, stretch: Stretch, opening: list[Stretch], *, is_matched: bool) -> None:
        """`stretch` has shown the new session, and `opening` is what the lines hold of it."""
        context, has_start = self._context, any(one.first == 1 for one in opening)
        if old := context.session:
            self._jumps.finish(old, opening)
            if not stretch.pieces:  # It had the bytes of the old session's last jump, so it was no new session.
                return
            if self._may_skip_a_session(stretch) or self._may_cut_off(old, has_start):
                old.doubt("a line that lags or is down may have had more")
        since_ns = min((one.since_ns for one in opening), default=context.alarm.now_ns)
        session = self._releaser.begin(stretch.number, since_ns, has_start=has_start)
        session.matched_ns = context.alarm.now_ns if is_matched else 0
        for line in context.lines:
            line.suspend()
            if own := next((one for one in line.held if one in opening), None):
                line.drop(line.held_before(own))
        self._router.admit(opening, max(stretch.matched, stretch.pieces[0].last))

    def pass_over(self, line: Line, stretch: Stretch) -> None:
        """Only one line had this session, and nothing vouches for it. It may have been another channel's."""
        if session := self._context.session:
            self._jumps.finish(session, opening=[])
        if not line.fault:
            lost = self._releaser.begin(stretch.number, stretch.since_ns, has_start=True)
            for _, held in self._context.stretches():
                held.ruled_out.add(lost)
            self._releaser.lose_the_rest("only one line had it, and it was over before another source could confirm it")
        elif session:
            session.doubt("a line that was set aside may have had more")
        line.drop([*line.held_before(stretch), stretch])

    def _may_skip_a_session(self, stretch: Stretch) -> bool:
        """Whether another line has lately begun a session that may have come before this one."""
        context = self._context
        own = next((line.restarts for line in context.lines if stretch in line.held), [stretch])
        firsts = (one for line in context.lines for one in line.restarts[:1] if not context.is_served(one))
        return not all(any(map(one.may_be, own)) or context.alarm.due(one.since_ns + LONGEST_LAG_NS) for one in firsts)

    def _may_cut_off(self, old: Session, has_start: bool) -> bool:
        """Whether packets are being lost, and a line that has not shown the change may yet bring the old one's tail."""
        context, is_lossy = self._context, old.pending.floor > 0 or not has_start
        behind = (line for line in context.lines if not (line.restarts or line.fault))
        return is_lossy and any(context.may_precede(one) or context.was_heard_lately(one) for one in behind)
