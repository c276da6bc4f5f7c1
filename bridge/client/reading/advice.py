"""Warnings about a range that cannot give what its caller expects. None of them stops the reading."""

from bridge.client import caller
from bridge.client.reading.bounds import Tick, bound_text
from bridge.client.reading.cursors import BY_PLACE
from bridge.client.reading.raw import NEVER, position_text, session_start
from bridge.client.reading.route import Route
from bridge.client.reading.selection import Selection
from bridge.client.times import eastern_text
from bridge.client.types import LossWarning, QueryWarning
from bridge.records.schemas import FEED_EVENTS

_SECOND_NS = 10**9


def warn_of_range(route: Route, selection: Selection, prefix: str) -> None:
    for feed in route.feeds_not_in_kafka:
        caller.warn(f"Kafka has no topics for {feed} under the prefix {prefix}: only the archive is read", QueryWarning)
    if problem := _passed_over(route) or _hole_after_archive(route):
        caller.warn(problem, LossWarning)
    if (
        route.starts
        and not route.unarchived
        and (problem := _cut_by_retention(route, selection) or _lacking_data(route, selection))
    ):
        caller.warn(problem, QueryWarning)


def ends_before_resuming(route: Route, selection: Selection) -> str | None:
    """For a resumed stream that has finished with nothing. `route` must be as it was at the start."""
    places = {
        c: max(cursor[name].place for name in selection.topics_read(c.feed)) for c, cursor in route.cursors.items()
    }
    is_before = any(limit >> 2 < places[channel] >> 2 for channel, limit in route.limits.items())
    if selection.end != "now" and (is_before or (route.window.end_ns or NEVER) < selection.snapshot_ns):
        end = bound_text(selection.end)
        return f"the end, {end}, is before the place from which the stream goes on, so it brings nothing"
    return None


def _passed_over(route: Route) -> str | None:
    if not route.unarchived:
        return None
    (feed, number), place = route.unarchived[0]
    return (
        f"the archive lacks what Kafka has of {feed} channel {number} after {position_text(place)}, and Kafka is read "
        "only after the archive's end: read that day without the archive"
    )


def _hole_after_archive(route: Route) -> str | None:
    """Kafka's own feed events cannot tell of what came before its first session."""
    if route.plan is None:
        return None
    ends = {c: cursor[FEED_EVENTS].place for c, cursor in route.plan.resumed.items() if BY_PLACE in cursor}
    for (channel, _), first in route.plan.first_places((channel, FEED_EVENTS) for channel in ends).items():
        if session_start(first) > ends[channel] >= 0:
            return (
                f"{channel.feed} channel {channel.number} goes from the archive at {position_text(ends[channel])} to "
                f"Kafka, which begins at {position_text(first)}: whatever was sent in between is in neither"
            )
    return None


def _cut_by_retention(route: Route, selection: Selection) -> str | None:
    plan = route.plan
    if selection.start != "earliest" or plan is None:
        return None
    cut = [(channel, name) for channel, name in plan.cut_topics if channel in plan.starts.keys() - plan.at_floor]
    if not (names := dict.fromkeys(f"{channel.feed}.{name}" for channel, name in cut)):
        return None
    return f"retention has deleted the oldest records of {', '.join(names)}, so the range begins with what is left"


def _lacking_data(route: Route, selection: Selection) -> str | None:
    start_ns, end_ns = route.window
    if start_ns is not None and start_ns == end_ns:
        return f"the range is empty, since its end is not included: it starts and ends at {eastern_text(start_ns)}"
    ticks = (route.start_ticks if start_ns is not None else route.end_ticks).values()
    before = max((one.early.time_ns for one in ticks if one.early), default=None)
    after = min((one.late.time_ns for one in ticks if one.late), default=None)
    if before is None and after is not None:
        which = f"start, {eastern_text(start_ns)}" if start_ns is not None else f"end, {eastern_text(end_ns or 0)}"
        return f"the {which}, is before the data, which begins at {eastern_text(after)}"
    if selection.end is None and route.plan:  # It runs on into live data.
        return None
    if start_ns is not None and before is not None and not any(_may_hold(route, *one) for one in ticks):
        later = f", and the next is {eastern_text(after)}" if after else ""
        return f"the data has no event time in the range: the last second before it is {eastern_text(before)}{later}"
    if all(route.limits[channel] >> 2 <= start >> 2 for channel, start in route.starts.items()):
        start, end = bound_text(selection.start), bound_text(selection.end or "now")
        return f"the range from {start} to {end} can hold no message of these channels"
    return None


def _may_hold(route: Route, early: Tick | None, late: Tick | None) -> bool:
    """Whether a channel has ticked in the start's own second, or between then and the end."""
    start_ns, end_ns = route.window
    if early and early.time_ns + _SECOND_NS > (start_ns or 0):
        return True
    return late is not None and (end_ns is None or late.time_ns < end_ns)
