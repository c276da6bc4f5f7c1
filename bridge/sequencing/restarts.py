"""Whether a line's NEW stretch begins a session: a vote among the two lines and the two servers.

1. A source *backs* the stretch if it has the same bytes. It *opposes* it if it is anywhere else.
2. The line needs at least as many backers as opponents. If it stays outvoted, it is set aside.
3. Even then it waits for a lagging line to finish the old session, which only that line can still bring.
4. With no backer and no opponent, it is believed once the others have had their time to speak.
5. Sessions go out in their lines' order, and a line's later stretch vouches for its earlier ones.

A line that is outvoted is set aside within a second. If its stretch follows a start or end packet, it may be a real
restart, so that takes 70 s.

There is no wait under rule 3 if nothing can be missing: the old session's end came, it has no hole, the leading line
stayed live, and the new session has the next number. Otherwise the first of these ends the wait:

- The lagging line reaches the new session.
- It is dead, and its known lag plus a second has passed.
- It is still in the old session after 70 s, though a server backs the new one. It is then set aside.
- The new session followed a start or end packet, and fills a quarter of `buffer_bytes`. The rest of the old session is
  then declared lost.
"""

from dataclasses import dataclass

from bridge.sequencing import votes
from bridge.sequencing.changeover import Changeover
from bridge.sequencing.context import Context, Source
from bridge.sequencing.line import Line
from bridge.sequencing.recovery import Recovery, have_had_time
from bridge.sequencing.steps import DIFFERING_NS, FIRST_HEARTBEAT_NS, LONGEST_LAG_NS, SECOND, SILENCE_NS
from bridge.sequencing.stretch import Kind, Stretch


@dataclass
class _Claim:
    """A line's first NEW stretch, and how the other line stands to it."""

    line: Line
    stretch: Stretch
    other: Line
    theirs: list[Stretch]  # What the other line holds that is not of the current session.
    is_level: bool  # The other line has come as far.
    is_suspect: bool  # No start or end led up to it, so its line may have changed channel.


class RestartJudge:
    def __init__(self, context: Context, changeover: Changeover, recovery: Recovery | None) -> None:
        self._context, self._changeover, self._recovery, self._due = context, changeover, recovery, context.alarm.due

    def judge(self) -> bool:
        """Returns whether anything has changed."""
        lines = (line for line in self._context.lines if line.restarts)
        claims = map(self._claim_of, sorted(lines, key=lambda line: line.restarts[0].since_ns))
        return any(map(self._judge, claims))

    def _claim_of(self, line: Line) -> _Claim:
        session, other, stretch = self._context.session, self._context.other(line), line.restarts[0]
        theirs = [one for one in other.held if one.kind is not Kind.CURRENT]
        is_level = any(two.has_caught_up_with(one) for one in line.restarts for two in theirs)
        is_announced = session and line.session is session and (stretch.has_start or line.is_at_end)
        return _Claim(line, stretch, other, theirs, is_level, is_suspect=not is_announced)

    def _judge(self, claim: _Claim) -> bool:
        context, line, stretch, other = self._context, claim.line, claim.stretch, claim.other
        if other.restarts and _is_after(line, stretch, other):
            return False
        backers, awaits_other = self._backers(claim), self._awaits_other(claim)
        if not backers and line.steady_ns > line.restarts[-1].latest_ns and not context.alarm.is_final:
            return False  # Its line has gone on in the session since.
        cannot_wait = awaits_other and not (claim.is_suspect or self._can_wait(claim))
        awaits_other &= not cannot_wait
        if self._awaits_other_from_before(claim) or self._is_outvoted(claim, backers, awaits_other):
            return False
        if awaits_other and not votes.outvote(context, line, stretch, other):
            return False
        if not (backers or self._is_believed_alone(claim)):
            return False
        if context.session and cannot_wait:
            context.session.doubt("buffer_bytes was too small to wait for a lagging line")
            context.away_until_ns = context.alarm.now_ns  # So a session number that is skipped is declared too.
        self._begin(claim, backers)
        return True

    def _backers(self, claim: _Claim) -> list[Source]:
        session, backers = self._context.session, votes.backers(self._context, claim.line, claim.line.restarts)
        # Two lines that were never in the session may both lag behind it.
        both_may_lag = session and session.matched_ns and session not in (claim.line.session, claim.other.session)
        return [one for one in backers if not (both_may_lag and one is claim.other)]

    def _awaits_other(self, claim: _Claim) -> bool:
        """Whether the other line was in the session when the stretch began, and may still bring what came before."""
        context, session, stretch, other = self._context, self._context.session, claim.stretch, claim.other
        has_left_unannounced = other.restarts and not other.restarts[0].has_start
        if not session or other.session is not session or other.fault or claim.is_level or has_left_unannounced:
            return False
        if context.alarm.is_final:
            return claim.is_suspect and other.steady_ns > stretch.since_ns + context.wait_ns and not other.restarts
        is_whole = session.has_ended and not session.pending.items
        if is_whole and not claim.is_suspect and stretch.number == session.number + 1 and not claim.line.was_silent:
            return False
        if context.goes_on(other) and (claim.is_suspect or other.is_trusted_in(session)):
            return True
        was_heard = context.is_live(other) and other.latest_ns >= stretch.since_ns - SILENCE_NS
        is_on_its_way = other.lag_ns > SECOND and not self._due(stretch.since_ns + other.lag_ns + SECOND)
        return (was_heard or is_on_its_way) and not self._due(stretch.since_ns + LONGEST_LAG_NS)

    def _awaits_other_from_before(self, claim: _Claim) -> bool:
        """Whether the other line is on its way from an earlier session, and may bring the rest of this one."""
        context, session, other = self._context, self._context.session, claim.other
        if not session or session.has_ended or claim.is_level or not self._can_wait(claim):
            return False
        is_on_its_way = other.session in context.closed and context.is_live(other)
        return is_on_its_way and not self._due(session.began_ns + LONGEST_LAG_NS)

    def _can_wait(self, claim: _Claim) -> bool:
        return claim.stretch.size_bytes <= self._context.buffer_bytes // 4

    def _is_outvoted(self, claim: _Claim, backers: list[Source], awaits_other: bool) -> bool:
        """If so, the line is set aside in time. The surer its opponents are, the sooner that is."""
        context, restarts, stretch, other = self._context, claim.line.restarts, claim.stretch, claim.other
        opponents: list[Source] = [
            one for one in context.servers if one not in backers and votes.opposes(one, restarts)
        ]
        top = context.session.pending.top if context.session else 0
        is_elsewhere = claim.theirs or (claim.is_suspect and any(one.is_firm and one.last > top for one in other.jumps))
        is_elsewhere = is_elsewhere and not (claim.is_level or other.fault or self._due(other.latest_ns + SILENCE_NS))
        opponents += [other] if awaits_other or is_elsewhere else []
        if len(opponents) <= len(backers):
            return False
        other_stays = other.steady_ns > stretch.since_ns and not other.restarts
        other_differs = other_stays or any(map(stretch.differs_from, other.held))
        sure = [one for one in opponents if claim.is_suspect and (one is not other or other_differs)]
        margin = len(sure) - len(backers)
        patience_ns = votes.AT_ONCE if margin > 1 else DIFFERING_NS if margin == 1 else LONGEST_LAG_NS
        votes.distrust(context, claim.line, restarts[-1], opponents[0], patience_ns)
        return True

    def _is_believed_alone(self, claim: _Claim) -> bool:
        context, session, line, stretch = self._context, self._context.session, claim.line, claim.stretch
        other_may_differ = claim.is_suspect and not claim.is_level and context.is_live(claim.other)
        if line.fault or (other_may_differ and not self._due(stretch.since_ns + FIRST_HEARTBEAT_NS)):
            return False
        if session and context.may_precede(line) and not self._due(session.began_ns + LONGEST_LAG_NS):
            return False
        if votes.is_denied(context, line, stretch, stretch.pieces[0]):
            return False
        needs_no_server = context.listening.lines == 1 and stretch.has_start and line.session is session
        recovery, is_patient = None if needs_no_server else self._recovery, stretch.first > 1 or other_may_differ
        return have_had_time(context, recovery, line, stretch.sorted_ns, is_patient=is_patient)

    def _begin(self, claim: _Claim, backers: list[Source]) -> None:
        line, stretch = claim.line, claim.stretch
        is_matched = bool(votes.backers(self._context, line, [stretch]))
        only_a_later_is_backed = backers and not is_matched and not any(map(stretch.may_be, claim.theirs))
        may_be_foreign = line.fault or (claim.other in backers and not all(one.has_start for one in line.restarts))
        if only_a_later_is_backed and may_be_foreign:
            self._changeover.pass_over(line, stretch)
        else:
            opening = [stretch, *filter(stretch.agrees_with, claim.theirs)]
            self._changeover.begin(stretch, opening, is_matched=is_matched)


def _is_after(line: Line, stretch: Stretch, other: Line) -> bool:
    """Whether either line shows that the first of the other line's sessions came before this one, and so goes first."""
    first = other.restarts[0]
    earlier, later = line.held_before(stretch), other.held_after(first)
    is_shown = any(map(stretch.agrees_with, later)) or any(map(first.agrees_with, earlier))
    return is_shown and not stretch.agrees_with(first)
