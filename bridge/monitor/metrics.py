"""Prometheus metrics, made afresh from the workers' reports at each scrape.

Nothing is kept between scrapes, so a dead worker's series vanish with it, and no label names a process.
"""

import time
from collections.abc import Callable
from itertools import accumulate
from typing import Any, Literal, NamedTuple

from prometheus_client import Metric, generate_latest
from prometheus_client.registry import Collector

from bridge import __version__, native
from bridge.config import Config
from bridge.monitor.overview import configured, expects_traffic, owned
from bridge.monitor.status import BUCKETS_S, ChannelStatus, Histogram, LineStatus, ServiceStatus

PREFIX = "miax_bridge_"
_BOUNDS = (*map(str, BUCKETS_S), "+Inf")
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
    Definition(
        "log_lines_dropped_total",
        "counter",
        "Log lines that standard error did not take, from all processes.",
        lambda status: status.log_lines_dropped,
    ),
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
    _gauge("channel_in_session", "1 from a session's start to its close.", lambda held: held.status.in_hours),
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


class _Scrape(Collector):
    def __init__(self, config: Config, status: ServiceStatus) -> None:
        self._config, self._status = config, status

    def collect(self) -> list[Metric]:
        now_ns, holders = time.time_ns(), owned(self._status)
        labels = {key: {"feed": key[0], "channel": str(key[1])} for key in configured(self._config)}
        held = [
            (labels[key], Held(holders[key][1], holders[key][0].time_ns or now_ns, now_ns))
            for key in labels
            if key in holders
        ]
        return [
            _family(BUILD, [({"version": __version__, "path": native.PATH}, True)]),
            *(_family(definition, [({}, self._status)]) for definition in OF_SERVICE),
            _family(OWNED, [(names, key in holders) for key, names in labels.items()]),
            *(_family(definition, held) for definition in OF_CHANNELS),
        ]


def render(config: Config, status: ServiceStatus) -> bytes:
    return generate_latest(_Scrape(config, status))


def _family(definition: Definition, subjects: list[tuple[dict[str, str], Any]]) -> Metric:
    name = PREFIX + definition.name
    family = Metric(name.removesuffix("_total"), definition.help, definition.kind)
    for labels, subject in subjects:
        value = definition.value(subject)
        if isinstance(value, Histogram):
            for bound, total in zip(_BOUNDS, accumulate(value.counts), strict=True):
                family.add_sample(f"{name}_bucket", labels | {"le": bound}, total)
            family.add_sample(f"{name}_count", labels, sum(value.counts))
            family.add_sample(f"{name}_sum", labels, value.sum_s)
        elif definition.label:
            for text, number in value.items():
                family.add_sample(name, labels | {definition.label: text}, number)
        elif value is not None:
            family.add_sample(name, labels, value)
    return family
