"""Prometheus metrics, made afresh from the workers' reports at each scrape.

Nothing is kept between scrapes, so a dead worker's series vanish with it, and no label names a process.

The text is written here, not by prometheus-client, whose objects take ten times as long. With one worker, a scrape
holds the interpreter's lock against the channel loop for all of that time.
"""

import time
from collections.abc import Callable
from itertools import accumulate, chain
from typing import Any, Literal, NamedTuple

from bridge import __version__, native
from bridge.config import Config
from bridge.service.overview import configured, expects_traffic, in_session, owned
from bridge.service.status import BUCKETS_S, ChannelStatus, Histogram, LineStatus, ServiceStatus

PREFIX = "miax_bridge_"
_BOUNDS = (*map(str, BUCKETS_S), "+Inf")
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})
_STATES = ("STARTING", "FAILED", "LIVE", "RECOVERING", "SILENT")
_REASONS = ("UNKNOWN_TYPE", "MALFORMED")


class Held(NamedTuple):
    """An owned channel, when its worker reported it, and when it is being scraped."""

    status: ChannelStatus
    reported_ns: int
    now_ns: int


class Definition(NamedTuple):
    name: str
    kind: Literal["gauge", "counter", "histogram"]
    help: str
    # A number, a Histogram, None for no sample, or with `label`, a mapping from its values to numbers.
    value: Callable[[Any], Any]
    label: str = ""


def _count(name: str, text: str) -> Definition:
    return Definition(f"{name}_total", "counter", text, lambda held: getattr(held.status, name))


def _timing(name: str, text: str) -> Definition:
    return Definition(f"{name}_seconds", "histogram", text, lambda held: getattr(held.status, name))


def _gauge(name: str, text: str, value: Callable[[Held], Any], label: str = "") -> Definition:
    return Definition(name, "gauge", text, value, label)


def _of_lines(name: str, text: str, value: Callable[[LineStatus], int]) -> Definition:
    def by_line(held: Held) -> dict[str, int]:
        return {letter: value(line) for letter, line in held.status.lines.items()}

    return Definition(f"line_{name}", "counter" if name.endswith("_total") else "gauge", text, by_line, "line")


def _since(time_ns: int | None, held: Held, until_ns: int) -> float:
    """Never longer than the channel has been owned: nothing is known of the time before."""
    return max(0.0, (until_ns - max(time_ns or 0, held.status.owned_since_ns)) / 1e9)


def _silence(held: Held) -> dict[str, float]:
    if held.status.state in ("STARTING", "FAILED"):  # It may not be listening, which says nothing of the lines.
        return {}
    return {name: _since(line.last_time_ns, held, held.reported_ns) for name, line in held.status.lines.items()}


OF_SERVICE = (
    Definition("ready", "gauge", "1 when /readyz passes.", lambda status: status.ready),
    Definition("workers", "gauge", "Living workers.", lambda status: len(status.workers)),
    Definition("workers_wanted", "gauge", "Workers asked for.", lambda status: status.workers_wanted),
    Definition("worker_restarts_total", "counter", "Workers replaced.", lambda status: status.worker_restarts),
)

OF_CHANNELS = (
    _gauge(
        "channel_state",
        "1 for the channel's state, 0 for the others.",
        lambda held: {state: state == held.status.state for state in _STATES},
        "state",
    ),
    _gauge(
        "channel_owned_seconds",
        "How long this owner has had the channel: the age of its counters.",
        lambda held: _since(None, held, held.now_ns),
    ),
    _gauge("channel_in_session", "1 from a session's start to its close.", lambda held: in_session(held.status)),
    _gauge(
        "channel_traffic_expected",
        "1 when silence on every line would be a fault.",
        lambda held: expects_traffic(held.status, held.reported_ns),
    ),
    _gauge("channel_session", "The committed session.", lambda held: held.status.session),
    _gauge("channel_sequence", "The committed sequence.", lambda held: held.status.sequence),
    _count("messages", "Messages committed."),
    _of_lines("datagrams_total", "Datagrams received.", lambda line: line.datagrams),
    _of_lines("wins_total", "Messages whose first copy came on this line.", lambda line: line.wins),
    _of_lines("damaged_datagrams_total", "Datagrams that are not wholly MACH.", lambda line: line.damaged),
    _of_lines("stray_packets_total", "Packets dropped for a wild sequence or session.", lambda line: line.strays),
    _of_lines("kernel_drops_total", "Datagrams that the kernel dropped at the socket.", lambda line: line.kernel_drops),
    _of_lines("receive_buffer_bytes", "The kernel buffer granted.", lambda line: line.receive_buffer_bytes),
    _gauge("line_silence_seconds", "Time since the line's last packet.", _silence, "line"),
    _gauge(
        "line_lag_seconds", "How long line B comes after A; negative if it leads.", lambda held: held.status.b_lag_s
    ),
    _gauge("open_gaps", "Holes that wait to be filled.", lambda held: held.status.open_gaps),
    _gauge("buffered_bytes", "Messages held in memory.", lambda held: held.status.buffered_bytes),
    _gauge(
        "recovery_stalled_seconds",
        "How long an open hole has gone without progress.",
        lambda held: held.status.recovery_stalled_s,
    ),
    _count("gaps_opened", "Holes that the other line did not close in time."),
    _count("gaps_filled", "Holes filled by retransmission."),
    _count("gaps_lost", "Ranges declared lost."),
    _count("messages_filled", "Messages fetched by retransmission."),
    _count("messages_lost", "Messages in lost ranges whose end is known."),
    _count("messages_skipped", "Messages skipped on joining late."),
    _count("requests_failed", "Retransmission and refresh requests that failed."),
    _count("refreshes", "Refreshes completed."),
    Definition(
        "undecoded_total",
        "counter",
        "Messages of an unknown type, or malformed.",
        lambda held: dict.fromkeys(_REASONS, 0) | dict(held.status.undecoded),
        "reason",
    ),
    Definition(
        "unlisted_codes_total",
        "counter",
        "Codes that no specification lists. Absent until the first.",
        lambda held: dict(held.status.unlisted_codes),
        "field",
    ),
    _count("commits", "Commits to Kafka."),
    _count("commit_failures", "Commits that failed, each of which restarts the channel."),
    _gauge(
        "commit_age_seconds",
        "Time since the last commit. Even a silent channel commits every second.",
        lambda held: _since(held.status.last_commit_time_ns, held, held.now_ns),
    ),
    _timing("commit", "A commit's duration."),
    _timing("recovery", "From a hole's opening to its fill."),
    _timing("exchange_to_receive", "From the exchange's time to arrival, sampled once a commit."),
    _timing("receive_to_commit", "From arrival to the end of the commit, for each commit's first message."),
)


BUILD = Definition("build_info", "gauge", "The release, and whether the compiled or Python path runs.", bool)
OWNED = Definition("channel_owned", "gauge", "1 if this instance runs the channel, else 0.", bool)
DEFINITIONS = (BUILD, *OF_SERVICE, OWNED, *OF_CHANNELS)


def render(config: Config, status: ServiceStatus) -> bytes:
    """Prometheus's text format, version 0.0.4."""
    now_ns, holders = time.time_ns(), owned(status)
    labels = {key: f'feed="{key[0]}",channel="{key[1]}"' for key in configured(config)}
    held = [
        (labels[key], Held(holders[key][1], holders[key][0].time_ns or now_ns, now_ns))
        for key in labels
        if key in holders
    ]
    families = [
        _family(BUILD, [(f'version="{__version__}",path="{native.PATH}"', True)]),
        *(_family(definition, [("", status)]) for definition in OF_SERVICE),
        _family(OWNED, [(text, key in holders) for key, text in labels.items()]),
        *(_family(definition, held) for definition in OF_CHANNELS),
    ]
    return "".join(chain(*families)).encode()


def _family(definition: Definition, subjects: list[tuple[str, Any]]) -> list[str]:
    name = PREFIX + definition.name
    lines = [f"# HELP {name} {definition.help}\n# TYPE {name} {definition.kind}\n"]
    for labels, subject in subjects:
        value = definition.value(subject)
        if isinstance(value, Histogram):
            totals, start = list(accumulate(value.counts)), f'{name}_bucket{{{labels},le="'
            lines += [f'{start}{bound}"}} {total}\n' for bound, total in zip(_BOUNDS, totals, strict=True)]
            lines.append(f"{name}_count{{{labels}}} {totals[-1]}\n{name}_sum{{{labels}}} {value.sum_s}\n")
        elif definition.label:
            start = f'{name}{{{labels},{definition.label}="'
            lines += [f'{start}{text.translate(_ESCAPES)}"}} {+number}\n' for text, number in value.items()]
        elif value is not None:  # The plus sign makes a number of a boolean.
            lines.append(f"{name}{{{labels}}} {+value}\n" if labels else f"{name} {+value}\n")
    return lines
