"""Believing a server where no line has a message to compare with its own: the lines are dead, or only beat.

The lines' heartbeats must agree with the server's length, and the other server with its bytes. A server alone is
believed if the other has failed, and it has matched before, or the lines bear it out, or it contradicts nothing.
"""

from bridge.sequencing.context import Context
from bridge.sequencing.digests import Verdict, compare_messages
from bridge.sequencing.line import Line
from bridge.sequencing.releaser import Releaser
from bridge.sequencing.servers import Server, Testimony
from bridge.sequencing.steps import FIRST_HEARTBEAT_NS, SECOND
from bridge.wire.batch import entries

_LIFE_NS = 10 * SECOND


def weigh_testimony(context: Context, releaser: Releaser) -> Server | None:
    """Returns the server that is believed, if one is."""
    session, now_ns = context.session, context.alarm.now_ns
    for server in context.servers:
        if (said := server.testimony) and said.time_ns < max(now_ns - _LIFE_NS, session.served_ns if session else 0):
            server.forget_testimony()
    for server in context.servers:
        if (said := server.testimony) and (said.has_held_messages or _is_believed(context, server, said)):
            if session is None or said.differs or session.pending.top > said.highest:
                session = releaser.begin_unseen(said.number, drops_held=said.has_held_messages)
            session.digests.remember(said.run.data)
            context.note_match(server, said.time_ns, said.highest, is_poll=True)
            session.pending.extend(said.highest, now_ns)
            return server
    return None


def _is_believed(context: Context, server: Server, said: Testimony) -> bool:
    session, live = context.session, [line for line in context.lines if context.is_live(line)]
    other = context.servers[-1 - server.index]
    theirs = other.testimony if other is not server else None
    may_go_on = session is not None and not said.differs and session.pending.top <= said.highest
    if may_go_on and theirs and _agree(said, theirs):
        return True
    if session and not session.matched_ns and theirs and said.differs and _agree(said, theirs):
        for line in filter(context.goes_on, live):  # The session rests on that line's word alone.
            line.set_aside("it does not carry what both retransmission servers do")
        live = [line for line in live if not line.fault]
    if live and not (any(_is_level(context, line, said) for line in live) and all(map(_only_beats, live))):
        return False
    if not (said.differs or may_go_on or any(line.held and _is_level(context, line, said) for line in live)):
        return False  # It is shorter than the session. Unless a line has fallen back too, it is only behind.
    if not live and not context.alarm.due(context.listening.since_ns + FIRST_HEARTBEAT_NS):
        return False
    if theirs and (not live or any(_is_level(context, line, theirs) for line in live)):
        if not (agree := _agree(said, theirs)) and not live and said.differs and theirs.differs and not server.fault:
            server.set_aside(f"it does not carry what the {other.name} does", context.alarm.now_ns)
        return agree
    has_failed = max(other.failed_ns, other.barred_until_ns) > said.time_ns and (theirs or not other.differs_since_ns)
    has_failed = has_failed and bool(may_go_on or server.matched_ns or not other.refusals)  # It may know of no session.
    if any(line.fault for line in context.lines) or not (other is server or has_failed):
        return False
    if (
        session is None
        or may_go_on
        or server.matched_ns
        or session.has_ended
        or context.is_later_day(session, said.time_ns)
    ):
        return True
    is_news = (said.number, said.highest) != (session.number, session.pending.top)
    return bool(live and is_news and (other is server or theirs))


def _agree(one: Testimony, other: Testimony) -> bool:
    """Two servers that have nothing but a System Time agree by their length."""
    verdict = compare_messages(entries(one.run.data), other.run)
    is_all = one.run.last == one.highest == other.highest
    return one.number == other.number and (verdict is Verdict.SAME or (verdict is Verdict.UNKNOWN and is_all))


def _only_beats(line: Line) -> bool:
    """Otherwise the line has bytes to be compared, or knows where a session began."""
    return not any(
        (one.has_start and one.departs) or one.pieces[-1].run or one.sample(one.last) for one in line.held[-1:]
    )


def _is_level(context: Context, line: Line, said: Testimony) -> bool:
    if line.held:
        return (line.held[-1].number, line.held[-1].last) == (said.number, said.highest)
    session = context.session
    return (
        session is not None and line.session is session and (session.number, line.mark) == (said.number, said.highest)
    )
