"""Whether to believe a server's answer that has not matched the session, where no line has a message to compare.

1. Sources with the same bytes *back* it. A line that only beats, at the server's length, is *level* with it.
2. Those must be at least as many as the live lines and the other server that are anywhere else.
3. With no backer, the server must have matched before, or have a line level with it, or follow a session that is over.
"""

from bridge.sequencing import votes
from bridge.sequencing.changeover import Changeover
from bridge.sequencing.context import Context, Source
from bridge.sequencing.line import Line
from bridge.sequencing.servers import Rota, Server
from bridge.sequencing.steps import FIRST_HEARTBEAT_NS
from bridge.sequencing.stretch import Kind, Stretch


class AnswerJudge:
    def __init__(self, context: Context, changeover: Changeover, rota: Rota) -> None:
        self._context, self._changeover, self._rota = context, changeover, rota

    def judge(self) -> bool:
        """Returns whether anything has changed."""
        return any(self._judge(server, server.held[-1]) for server in self._context.servers if server.held)

    def _judge(self, server: Server, answer: Stretch) -> bool:
        context, session = self._context, self._context.session
        is_outdated = session and (answer.last < session.pending.top or answer.since_ns < session.witnessed_ns)
        if answer.kind is Kind.PAST or (answer.kind is Kind.CURRENT and is_outdated):
            return False
        backers, live = votes.backers(context, server, [answer]), list(filter(context.is_live, context.lines))
        if any(line.restarts and line in backers for line in context.lines):
            return False  # That line's sessions are judged, in their order.
        level = [line for line in live if _is_level(line, answer)]
        elsewhere = [line for line in live if line not in (*level, *backers)]
        rivals = [one for one in context.servers if one not in (server, *backers) and _is_rival(one, answer, level)]
        if len(elsewhere) + len(rivals) > len(backers) + len(level):
            self._distrust(server, answer, elsewhere, rivals)
            return False
        is_new, is_borne_out = answer.kind is Kind.NEW, bool(level or backers)
        if is_new and not all(self._may_leave_behind(line, server, is_borne_out) for line in elsewhere):
            return False
        if not (backers or self._is_believed_alone(server, answer, bool(level))):
            return False
        if is_new:
            self._begin(answer)
        context.note_answer(server, answer)
        self._rota.reset(server)
        return True

    def _distrust(self, server: Server, answer: Stretch, elsewhere: list[Line], rivals: list[Server]) -> None:
        """Not while a line is restarting, since the server may be first to show that."""
        context, live = self._context, list(filter(self._context.is_live, self._context.lines))
        staying: list[Source] = [line for line in elsewhere if context.goes_on(line)]
        staying += [one for one in rivals if votes.opposes(one, [answer]) and not (live and one.held)]
        if staying and answer.kind is Kind.NEW and not any(line.restarts for line in live):
            votes.distrust(context, server, answer, staying[0], votes.AT_ONCE)

    def _may_leave_behind(self, line: Line, server: Server, is_borne_out: bool) -> bool:
        """A line that is elsewhere holds up a new session, unless it is outvoted or has only beaten."""
        if self._context.goes_on(line):
            return votes.outvote(self._context, server, server.held[-1], line)
        is_outside = line.session is None or line.session is not self._context.session
        return is_borne_out and is_outside and not any(one.is_distinctive for one in line.held)

    def _is_believed_alone(self, server: Server, answer: Stretch, has_level_line: bool) -> bool:
        context, session = self._context, self._context.session
        others = [one for one in context.servers if one is not server]
        if context.awaits_other_server(server):
            return False
        is_disputed = any(line.fault for line in context.lines) and not has_level_line
        if is_disputed or not context.alarm.due(context.listening.since_ns + FIRST_HEARTBEAT_NS):
            return False
        if (answer.kind is Kind.CURRENT or server.matched_ns) and not server.fault:
            return True
        if session is None or session.has_ended or context.is_later_day(session, answer.since_ns):
            return has_level_line or not (server.fault or any(one.refusals for one in others))
        has_other_length = (answer.number, answer.last) != (session.number, session.pending.top)
        return has_level_line and has_other_length and all(one.held for one in others)

    def _begin(self, answer: Stretch) -> None:
        context = self._context
        if context.session:
            context.session.doubt()
        for line in context.lines:  # The server has the newest session, so no other can still be to come.
            line.drop(one for one in line.restarts if one.since_ns < answer.since_ns and not one.may_be(answer))
        context.away_until_ns = context.alarm.now_ns
        self._changeover.begin(answer, [], is_matched=False)


def _is_rival(other: Server, answer: Stretch, level: list[Line]) -> bool:
    """A line's heartbeats decide between two servers of different lengths."""
    if level and other.held and other.held[-1].last != answer.last:
        return False
    return votes.opposes(other, [answer]) or bool(other.held and not other.fault)


def _is_level(line: Line, answer: Stretch) -> bool:
    """Whether the line has only beaten since it was last trusted, and was at the server's length when that answered."""
    if not line.held:
        place = (line.session.number, line.mark) if line.session else None
        return place == (answer.number, answer.last) and not line.is_trusted_in(line.session)
    newest = line.held[-1]
    if (newest.number, newest.last) != (answer.number, answer.last) or newest.is_distinctive:
        return False
    return next(newest.reaching(newest.last)).time_ns <= answer.since_ns
