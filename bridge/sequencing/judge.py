"""Whom to believe. This file says which session each stretch may be of. `jumps`, `restarts` and `answers` do the rest.

1. A stretch is not of a session whose number or bytes differ from its own.
2. A line never goes back to an earlier session, and a break takes it out of the one that it was in.
3. Of the sessions that remain, it may be of the nearest. If none remains, it is NEW.
4. A stretch with the bytes of a NEW one is NEW too.
"""

from collections.abc import Iterator

from bridge.sequencing.answers import AnswerJudge
from bridge.sequencing.changeover import Changeover
from bridge.sequencing.context import Context
from bridge.sequencing.jumps import JumpJudge
from bridge.sequencing.line import Line
from bridge.sequencing.recovery import Recovery
from bridge.sequencing.releaser import Releaser
from bridge.sequencing.restarts import RestartJudge
from bridge.sequencing.router import Router
from bridge.sequencing.session import Session
from bridge.sequencing.steps import LONGEST_LAG_NS, SECOND, SILENCE_NS
from bridge.sequencing.stretch import SMALL_HOLE, Kind, Stretch

_ANSWER_LIFE_NS = 10 * SECOND


class Judge:
    def __init__(self, context: Context, router: Router, releaser: Releaser, recovery: Recovery | None) -> None:
        self._context = context
        self._jumps = JumpJudge(context, router, recovery)
        changeover = Changeover(context, router, releaser, self._jumps)
        self._restarts = RestartJudge(context, changeover, recovery)
        self._answers = AnswerJudge(context, changeover, recovery.rota) if recovery else None

    def decide(self) -> None:
        context, session = self._context, self._context.session
        for line in context.lines:
            if session and line.held and session.heard_ns - line.latest_ns > SILENCE_NS:
                line.drop(line.held)  # The line has died, and the session has gone on without it.
        for server in context.servers:
            server.held = [one for one in server.held if context.alarm.now_ns - one.since_ns < _ANSWER_LIFE_NS]
        answers = self._answers
        while self._sort_stretches() or self._jumps.judge() or self._restarts.judge() or (answers and answers.judge()):
            pass

    def _sort_stretches(self) -> bool:
        """Give each its kind. Returns whether that has shown more, so that it must be done again."""
        context, session = self._context, self._context.session
        for line in context.lines:
            self._sort_line(line)
        for answer in (one for server in context.servers for one in server.held):
            answer.rule_out(context.sessions, answer.pieces[0])
            self._sort(answer, context.sessions)
        misjudged = list(self._twins_of_new(session)) if session else []
        for stretch in misjudged:
            stretch.kind = Kind.NEW
            stretch.ruled_out.update(context.sessions)
        return bool(misjudged)

    def _twins_of_new(self, session: Session) -> Iterator[Stretch]:
        """Not of one that began before a server last showed the session: that is for a vote to decide."""
        top = session.pending.top
        for source in self._context.sources:
            new = [one for one in source.held if one.kind is Kind.NEW and one.is_firm]
            for one in (one for one in new if one.since_ns >= session.served_ns):
                # A line that comes back from another channel looks NEW too, but it comes back just above the top.
                is_sure = session in one.ruled_out or one.has_start or (one is new[0] and not source.fault)
                for two in (two for two in one.verdicts if one.agrees_with(two) and two.kind is not Kind.NEW):
                    may_be_back = source.fault and isinstance(source, Line) and top < two.first <= top + SMALL_HOLE
                    if two.last < top or (is_sure and not may_be_back):
                        yield two

    def _sort_line(self, line: Line) -> None:
        """Each firm stretch says where the line is, and so which sessions are left for the next."""
        sessions, place = self._context.sessions, line.session
        for stretch in line.held:
            start = sessions.index(place) + stretch.is_break if place in sessions else 0
            possible = self._sort(stretch, sessions[start:])
            if not stretch.is_firm or stretch.latest_ns < line.steady_ns:
                continue
            if possible:
                place = possible[0]
            else:  # An unknown session may come before the current one, if the line has yet to reach that.
                sessions = sessions[-1:] if self._context.may_precede(line) and place not in sessions[-1:] else []

    def _sort(self, stretch: Stretch, sessions: list[Session]) -> list[Session]:
        """Returns those of the sessions that it may be of."""
        possible = [
            one
            for one in sessions
            if one.number == stretch.number and one not in stretch.ruled_out
            if not one.closed_ns or stretch.latest_ns - one.closed_ns <= LONGEST_LAG_NS
        ]
        nearest = min(reversed(possible), key=lambda one: abs(stretch.last - one.pending.top), default=None)
        kind = Kind.NEW if nearest is None else Kind.PAST if nearest.closed_ns else Kind.CURRENT
        if kind is not stretch.kind:
            stretch.kind, stretch.sorted_ns = kind, stretch.latest_ns
        return possible
