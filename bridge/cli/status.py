"""`miax-bridge status`: the status page's view in a terminal, from Kafka alone."""

from __future__ import annotations

import argparse
import os
import sys
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from bridge.errors import BridgeError

if TYPE_CHECKING:
    from bridge.monitor.events import FeedEvent
    from bridge.monitor.instances import InstanceView
    from bridge.monitor.overview import ChannelView, LineView

_RATE_INTERVAL_S = 1.2  # Long enough for every living owner to write another checkpoint.
_COLOURS = {"FAULT": "31", "DEGRADED": "33", "OK": "32"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", required=True, metavar="FILE", help="the bridge's configuration")
    parser.add_argument("--json", action="store_true", help="print one JSON object, like the page's /status.json")


def run(arguments: argparse.Namespace) -> int:
    """Exits with 1 if a channel has no owner or is stopped, a line is down, or a source is set aside."""
    import orjson

    from bridge.config import load_config_without_logins
    from bridge.monitor.events import is_routine
    from bridge.monitor.kafka_overview import KafkaOverview
    from bridge.monitor.overview import as_json_object, recent_events

    with KafkaOverview(load_config_without_logins(arguments.config)) as kafka:
        views = list(kafka.read().values())
        if any(view.owner for view in views):
            time.sleep(_RATE_INTERVAL_S)
            views = list(kafka.read().values())
        try:
            instances = kafka.instances()
        except BridgeError as error:
            instances = []
            print(f"miax-bridge: the instances are not shown: {error}", file=sys.stderr)
    if arguments.json:
        print(orjson.dumps(as_json_object(views) | {"instances": instances}).decode())
    else:
        print(*_channel_lines(views), sep="\n")
        if notes := [note for view in views for note in _notes(view)]:
            print("", *notes, sep="\n")
        if instances:
            titles = ("FEED", "INSTANCE", "PID", "RELEASE", "STANDING", "JOURNAL", "CAUSE")
            print("", *_aligned([titles, *map(_instance_row, instances)]), sep="\n")
        if events := [event for event in recent_events(views) if not is_routine(event)]:
            head = ("TIME (UTC)", "FEED", "CHANNEL", "EVENT", "SEQUENCES", "DETAIL")
            print("", *_aligned([head, *map(_event_row, events)]), sep="\n")
        if fills := sum(view.recent_fills or 0 for view in views):
            print(f"\nGaps filled in the last 2 min: {fills:,}")
    lines_down = any(line.health == "DOWN" for view in views for line in view.lines.values())
    return int(lines_down or any(view.health == "FAULT" or view.set_aside for view in views))


def _channel_lines(views: list[ChannelView]) -> Iterator[str]:
    head = ("FEED", "CHANNEL", "STATE", "A", "B", "MSG/S", "DATE", "SESSION", "SEQUENCE", "GAPS", "PID", "OWNER")
    title, *lines = _aligned([head, *map(_channel_row, views)])
    coloured = sys.stdout.isatty() and not os.environ.get("NO_COLOR")
    yield title
    for view, line in zip(views, lines, strict=True):
        yield f"\x1b[{_COLOURS[view.health]}m{line}\x1b[0m" if coloured and view.health in _COLOURS else line


def _channel_row(view: ChannelView) -> tuple[object, ...]:
    from bridge.monitor.overview import split_owner

    rate = "-" if view.messages_per_s is None else f"{view.messages_per_s:.0f}"
    position = (view.trading_date, view.session, view.sequence) if view.session else ("-", "-", "-")
    lines = ("SET ASIDE" if name in view.set_aside else _line(view.lines.get(name)) for name in "AB")
    gaps = 0 if view.is_routine_recovery else view.open_gaps
    name, process_id = split_owner(view.owner)
    owner = process_id or "-", name or f"({view.error})"
    return view.feed, view.channel, view.shown_state, *lines, rate, *position, gaps, *owner


def _notes(view: ChannelView) -> Iterator[str]:
    from bridge.monitor.logs import printable
    from bridge.monitor.overview import source_title

    if view.state == "STOPPED":
        yield f"{view.feed} {view.channel}: {view.error}"
    if view.recovery_text:
        yield f"{view.feed} {view.channel}: {view.recovery_text}"
    for source, reason in view.set_aside.items():
        yield printable(f"{view.feed} {view.channel}: {source_title(source)} is set aside: {reason}")


def _line(line: LineView | None) -> str:
    from bridge.monitor.overview import duration

    if line is None or line.health == "UNKNOWN":
        return "?" if line else "-"
    if line.health == "DOWN":
        return "DOWN" if line.silence_s is None else f"DOWN {duration(line.silence_s)}"
    return line.health.lower()


def _instance_row(view: InstanceView) -> tuple[object, ...]:
    journal = view.journal["summary"] if view.journal else "none"
    return view.feed, view.name, view.process_id or "-", view.version or "-", view.standing, journal, view.cause


def _event_row(event: FeedEvent) -> tuple[object, ...]:
    when = datetime.fromtimestamp(event["time_ns"] // 10**9, UTC).strftime("%Y-%m-%d %H:%M:%S")
    first, last = event["first_sequence"], event["last_sequence"]
    span = "-" if first is None else f"{first}-{'end' if last is None else last}"
    return when, event["feed"], event["channel"], event["kind"], span, event["detail"]


def _aligned(rows: list[tuple[object, ...]]) -> list[str]:
    from bridge.monitor.logs import printable

    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
