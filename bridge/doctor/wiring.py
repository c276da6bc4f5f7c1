"""Whether a channel's lines and servers all carry one channel, of the configured feed.

Messages carry nanoseconds, so two sources are the same channel only if they have the same bytes at the same sequence.
Being behind proves nothing, since a line may lag by up to a minute.
"""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import combinations, permutations

from bridge.doctor.finding import Finding
from bridge.doctor.sample import Sample

_LONGEST_LAG_S = 60


def check(samples: Iterable[Sample]) -> Iterator[Finding]:
    channels = defaultdict(list)
    for sample in samples:
        channels[f"{sample.feed} {sample.channel}"].append(sample)
    for name, sources in channels.items():
        yield from _feed_findings(name, sources)
        yield from _channel_findings(name, sources)


def _feed_findings(name: str, sources: list[Sample]) -> Iterator[Finding]:
    verdicts = {source: source.recogniser.verdict() for source in sources}
    for verdict in filter(None, dict.fromkeys(verdicts.values())):
        where = _listed(source for source in sources if verdicts[source] == verdict)
        advice = "check the addresses, and the feed that they are under"
        yield Finding("FAIL", "packets", f"{name}: on {where}, {verdict}: {advice}")


def _channel_findings(name: str, sources: list[Sample]) -> Iterator[Finding]:
    heard = [one for one in sources if one.session and not any(_lags_a_restart(one, other) for other in sources)]
    differences: dict[tuple[Sample, Sample], str] = {}
    matching = {source: {source} for source in heard}  # Directly, or through another source.
    for one, other in combinations(heard, 2):
        if difference := _difference(one, other, heard):
            differences[one, other] = differences[other, one] = difference
        elif one.hashes.keys() & other.hashes.keys():
            group = matching[one] | matching[other]
            matching |= dict.fromkeys(group, group)
    if differences:
        yield from _blame(name, differences, matching)
        return
    largest = max(matching.values(), key=len, default=set())
    agreed = [source for source in sources if source in largest and len(largest) > 1]
    if agreed:
        yield Finding("ok", "packets", f"{name}: {_listed(agreed)} carry the same bytes")
    if len(sources) == 1:
        yield Finding("warn", "packets", f"{name}: nothing could be compared: add the other line, or `retransmission`")
    elif unproven := [source for source in sources if source not in agreed]:
        what = f"{_listed(unproven)} could not be compared with the rest" if agreed else "nothing could be compared"
        positions = "; ".join(map(_position, sources))
        advice = "try again while messages flow, with a --duration longer than any line's lag"
        yield Finding("warn", "packets", f"{name}: {what} ({positions}): {advice}")


def _lags_a_restart(line: Sample, other: Sample) -> bool:
    """Whether the other's session has only just begun, and all that this line brought may be from before it."""
    began_s = other.times.get(1)
    if not line.is_line or began_s is None or time.time() - began_s > _LONGEST_LAG_S:
        return False
    if line.session != other.session:
        return line.session < other.session and max(line.times.values(), default=0) <= began_s
    return max(line.times.values(), default=began_s) < began_s


def _difference(one: Sample, other: Sample, heard: list[Sample]) -> str:
    """What shows that the two are not one channel. Empty if nothing does."""
    if one.session != other.session:
        return f"{one} is in session {one.session}, and {other} in session {other.session}"
    shared = one.hashes.keys() & other.hashes.keys()
    if unequal := [sequence for sequence in shared if one.hashes[sequence] != other.hashes[sequence]]:
        return f"{one} and {other} have different bytes at sequence {min(unequal)}"
    if shared:
        return ""
    for behind, ahead in permutations((one, other)):
        # However late a source is, it reaches each sequence at the same System Time as the others.
        if behind.times and ahead.times:
            (low, later_s), (high, earlier_s) = max(behind.times.items()), min(ahead.times.items())
            if low < high and later_s > earlier_s:
                return f"{ahead} was at sequence {high} at an earlier System Time than {behind} was at {low}"
        # The servers are asked last. One that has kept up with the other line should have reached this one's start.
        has_kept_up = any(
            line.is_line and line.session == behind.session and line.last <= behind.last for line in heard
        )
        if ahead.is_line and not behind.is_line and has_kept_up and ahead.first > behind.last:
            return f"{ahead} was already at sequence {ahead.first}, and {behind} has only {behind.last} messages"
    return ""


def _blame(
    name: str, differences: dict[tuple[Sample, Sample], str], matching: dict[Sample, set[Sample]]
) -> Iterator[Finding]:
    """The odd source out is one that differs from a source with more on its side."""

    def support(source: Sample) -> int:
        """A quiet line has no bytes to show, so it sides with a source that is at the same position."""
        level = {line for line in matching if (line.session, line.last) == (source.session, source.last)}
        return len(matching[source] | {line for line in level if line.is_line and (source, line) not in differences})

    odd = {one: why for (one, other), why in reversed(differences.items()) if support(one) < support(other)}
    for source in filter(odd.__contains__, matching):
        advice = "check its address against MIAX's list"
        yield Finding("FAIL", "packets", f"{name}: {source} is the odd one out, since {odd[source]}: {advice}")
    if not odd:
        differing = _listed(source for source in matching if any(source in pair for pair in differences))
        why = next(iter(differences.values()))
        advice = f"check that the addresses of {differing} are this channel's"
        yield Finding("FAIL", "packets", f"{name}: {why}, and no majority shows which is right: {advice}")


def _position(source: Sample) -> str:
    if not source.session:
        return f"{source} showed no session"
    return f"{source} is at {source.session}:{source.last}" + ("" if source.hashes else " and sent no message")


def _listed(sources: Iterable[Sample]) -> str:
    *others, last = map(str, sources)
    return f"{', '.join(others)} and {last}" if others else last
