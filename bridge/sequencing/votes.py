"""What the four sources say of a stretch, and what becomes of one that stays outvoted.

- A source backs a stretch if it has the same bytes. A server opposes it if it has other bytes, or has shown the old
  session since.
- Servers that have fewer messages than a line claims keep it held, for as long as the other line agrees with them.
  Otherwise that line has 70 s to match it, and then the objection lapses.
- A source that stays opposed is set aside. So is an opponent of its own kind that has no better claim, which for two
  lines stops the channel.
- A line that stays in a session which two sources have left gets 70 s, since it may only lag. It does not if it may be
  the miswired one: no second source ever matched that session, or the other line's differing messages follow on with no
  jump in sequence.
- With no start packet, a restart looks like one line changing channel, so the line that stays is held too meanwhile.
"""

from bridge.sequencing.context import Context, Source
from bridge.sequencing.line import Line
from bridge.sequencing.pieces import Piece
from bridge.sequencing.servers import Server
from bridge.sequencing.steps import LONGEST_LAG_NS
from bridge.sequencing.stretch import Kind, Stretch

AT_ONCE = -1  # As a patience.


def backers(context: Context, source: Source, stretches: list[Stretch]) -> list[Source]:
    """The other sources that have the bytes of any of the stretches."""
    return [
        other
        for other in context.sources
        if other is not source
        if any(one.agrees_with(two) and one.kind is two.kind for one in stretches for two in other.held)
    ]


def opposes(server: Server, stretches: list[Stretch]) -> bool:
    """Whether the server has shown the old session since they began, or has other bytes than the last of them."""
    stays = stretches[0].kind is Kind.NEW and server.matched_ns > stretches[0].since_ns
    return stays or (not server.fault and any(map(stretches[-1].differs_from, server.held)))


def is_denied(context: Context, line: Line, stretch: Stretch, piece: Piece) -> bool:
    """Whether the servers have since had too few messages for the piece, and the other line may yet come to decide."""
    logins = [one.login for one in context.servers if one.login_ns > piece.time_ns]
    highest = max((login.highest_sequence for login in logins if login.session == piece.number), default=0)
    if context.listening.lines == 1 or not 0 < highest < piece.last:
        return False
    if (other := context.other(line)).is_trusted_in(context.session) and other.mark == highest:
        return True  # It has decided.
    since_ns = stretch.distinctive_since_ns  # Until there is a message, the other line has none to bring either.
    return not (since_ns and context.alarm.due(max(since_ns, piece.time_ns) + LONGEST_LAG_NS))


def distrust(context: Context, source: Source, stretch: Stretch, opponent: Source, patience_ns: int) -> None:
    """Set the source aside if it has been opposed for that long, and the opponent too if it has no better claim."""
    has_lasted = source.held[-1].latest_ns - stretch.since_ns > patience_ns
    if source.fault or not (has_lasted or (context.alarm.is_final and patience_ns < LONGEST_LAG_NS)):
        return
    is_carried = any(_carries_on(context, line, source, stretch) for line in context.lines if line is not source)
    is_served = context.session is not None and context.session.served_ns > stretch.since_ns
    is_peer = type(opponent) is type(source)
    if is_peer and opponent.held and not (is_carried or is_served or context.is_served(opponent.held[-1])):
        opponent.set_aside(f"it does not carry what {source.title} does")
    source.set_aside(f"it does not carry what {opponent.title} does")


def _carries_on(context: Context, line: Line, source: Source, disputed: Stretch) -> bool:
    """Whether the line continues the session. If two trusted lines have jumped to different bytes, neither does."""
    is_rival = isinstance(source, Line) and source.is_trusted_in(context.session)
    has_jumped = any(disputed.differs_from(one) and one.latest_ns > line.steady_ns for one in line.held)
    return context.goes_on(line) and not (is_rival and has_jumped)


def outvote(context: Context, source: Source, stretch: Stretch, staying: Line) -> bool:
    """Two sources have left the session. Set aside a line that stays, unless it may only lag. Returns whether it is."""
    session = context.session
    assert session is not None
    is_next = isinstance(source, Line) and source.session is session and stretch.first == source.mark + 1
    if isinstance(source, Line) and not (stretch.has_start or source.fault):
        staying.suspend()  # It may be the one that has changed channel.
    may_lag = session.matched_ns and not is_next
    if may_lag and (source.fault or not context.alarm.due(stretch.since_ns + LONGEST_LAG_NS)):
        return False
    staying.set_aside("it does not carry what two other sources do")
    session.doubt("the line that carried it was outvoted")
    return True
