"""Prometheus metrics, made afresh from the workers' reports at each scrape.

Nothing is kept between scrapes, so a dead worker's series vanish with it, and no label names a process.
"""

import time
from collections.abc import Callable
from itertools import accumulate
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple

from prometheus_client import Metric, generate_latest

from bridge import __version__, native
from bridge.config import Config
from bridge.monitor.overview import configured_channels, expects_traffic, owned_channels
from bridge.monitor.status import BUCKETS_S, ChannelStatus, FeedStanding, Histogram, LineStatus, ServiceStatus

PREFIX = "miax_bridge_"
_BOUNDS = (*map(str, BUCKETS_S), "+Inf")
_STATES = ("STARTING", "FAILED", "LIVE", "RECOVERING", "SILENT")
_REASONS = ("UNKNOWN_TYPE", "MALFORMED")


class OwnedChannel(NamedTuple):
    status: ChannelStatus
    reported_ns: int  # When its worker sent the status.
    now_ns: int  # When it is being scraped.


class Definition(NamedTuple):
    name: str
    kind: Literal["gauge", "counter", "histogram"]
    help: str
    # A number, a Histogram, None for no sample, or with `label`, a mapping from its values to numbers.
    value: Callable[[Any], Any]
    label: str = ""


def _count(name: str, text: str) -> Definition:
    return Definition(f"{name}_total", "counter", text, lambda owned: getattr(owned.status, name))


def _timing(name: str, text: str) -> Definition:
    return Definition(f"{name}_seconds", "histogram", text, lambda owned: getattr(owned.status, name))


def _gauge(name: str, text: str, value: Callable[[OwnedChannel], Any], label: str = "") -> Definition:
    return Definition(name, "gauge", text, value, label)


def _of_lines(name: str, text: str, value: Callable[[LineStatus], int]) -> Definition:
    def by_line(owned: OwnedChannel) -> dict[str, int]:
        return {letter: value(line) for letter, line in owned.status.lines.items()}

    return Definition(f"line_{name}", "counter" if name.endswith("_total") else "gauge", text, by_line, "line")


def _since(time_ns: int | None, owned: OwnedChannel, until_ns: int) -> float:
    """Seconds from `time_ns` to `until_ns`. It is capped at the ownership's age, since nothing earlier is known."""
    return max(0.0, (until_ns - max(time_ns or 0, owned.status.owned_since_ns)) / 1e9)


def _silence(owned: OwnedChannel) -> dict[str, float]:
    if not owned.status.is_listening:
        return {}
    return {name: _since(line.last_time_ns, owned, owned.reported_ns) for name, line in owned.status.lines.items()}


def _set_aside(owned: OwnedChannel) -> dict[str, bool]:
    return {name: name in owned.status.set_aside for name in (*owned.status.lines, *owned.status.servers)}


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
    Definition(
        "topics_at_risk",
        "gauge",
        "Topics whose settings let Kafka lose committed records. It is read every minute.",
        lambda status: status.topics_at_risk,
        "risk",
    ),
)


def _of_journal(name: str, text: str) -> Definition:
    return Definition(f"journal_{name}_total", "counter", text, lambda journal: journal.totals[name])


OF_JOURNAL = (
    Definition("journal_recording", "gauge", "1 while the journal is being written.", lambda one: not one.error),
    Definition("journal_bytes", "gauge", "The size of its segments.", lambda one: one.size_bytes),
    Definition("journal_max_bytes", "gauge", "The size that it may have.", lambda one: one.max_bytes),
    Definition(
        "journal_mending_channels",
        "gauge",
        "Channels whose holes are fetched for the journal, because their checkpoints have stopped.",
        lambda one: one.mending,
    ),
    _of_journal("dropped_segments", "Segments dropped to make room."),
    _of_journal("dropped_unpublished_segments", "Those of them that were not yet in Kafka."),
    _of_journal("failed_writes", "Writes that failed, or were dropped because the disk is too slow."),
    _of_journal("kernel_drops", "Datagrams that the kernel dropped at the recorder's sockets."),
    _of_journal("recorder_restarts", "Recorders replaced."),
)


def _unbroken_s(standing: FeedStanding) -> float | None:
    since_ns = standing.own.journal.unbroken_since_ns if standing.own.journal else None
    return None if since_ns is None else max(0, standing.own.time_ns - since_ns) / 1e9


def _faults(standing: FeedStanding) -> dict[str, int]:
    return dict(zip(("stuck", "deaf", "failing", "login", "server"), standing.own.faults, strict=True))


OF_FEEDS = (
    Definition(
        "giving_way", "gauge", "1 while it leaves the feed to a better peer.", lambda one: bool(one.own.gives_way)
    ),
    Definition(
        "faults",
        "gauge",
        "1 for the fault stuck, login or server. For deaf or failing, the number of channels.",
        _faults,
        "fault",
    ),
    Definition(
        "instances",
        "gauge",
        "Living instances, with this one. Absent while Kafka is away.",
        lambda one: 1 + len(one.peers) if one.is_known else None,
    ),
    Definition(
        "fit_instances",
        "gauge",
        "Those of them that take part and have no fault.",
        lambda one: one.fit_instances if one.is_known else None,
    ),
    Definition(
        "journal_unbroken_seconds",
        "gauge",
        "How far back the feed's journal reaches with no gap. Absent while nothing is recorded.",
        _unbroken_s,
    ),
)

OF_CHANNELS = (
    _gauge(
        "channel_state",
        "1 for the channel's state, 0 for the others.",
        lambda owned: {state: state == owned.status.state for state in _STATES},
        "state",
    ),
    _gauge(
        "channel_owned_seconds",
        "How long this owner has had the channel: the age of its counters.",
        lambda owned: _since(None, owned, owned.now_ns),
    ),
    _gauge("channel_in_session", "1 from a session's start to its close.", lambda owned: owned.status.in_hours),
    _gauge(
        "channel_traffic_expected",
        "1 when silence on every line would be a fault.",
        lambda owned: expects_traffic(owned.status, owned.reported_ns),
    ),
    _gauge("channel_session", "The committed session.", lambda owned: owned.status.session),
    _gauge("channel_sequence", "The committed sequence.", lambda owned: owned.status.sequence),
    _gauge(
        "channel_stopped",
        "1 while nothing is published, because the sources differ and none can be believed.",
        lambda owned: owned.status.is_stopped,
    ),
    _gauge(
        "channel_wrong_feed",
        "1 while the traffic is not that of the configured feed.",
        lambda owned: bool(owned.status.wrong_feed),
    ),
    _gauge("channel_catching_up", "1 while it plays the journal.", lambda owned: owned.status.is_catching_up),
    _gauge("source_set_aside", "1 while this line or server is not believed.", _set_aside, "source"),
    _count("messages", "Messages committed."),
    _of_lines("datagrams_total", "Datagrams received.", lambda line: line.datagrams),
    _of_lines("wins_total", "Messages whose first copy came on this line.", lambda line: line.wins),
    _of_lines("damaged_datagrams_total", "Datagrams that are not wholly MACH.", lambda line: line.damaged),
    _of_lines("stray_packets_total", "Packets dropped for a wild sequence or session.", lambda line: line.strays),
    _of_lines("kernel_drops_total", "Datagrams that the kernel dropped at the socket.", lambda line: line.kernel_drops),
    _of_lines("receive_buffer_bytes", "The kernel buffer granted.", lambda line: line.receive_buffer_bytes),
    _gauge("line_silence_seconds", "Time since the line's last packet.", _silence, "line"),
    _gauge(
        "line_lag_seconds", "How long line B comes after A; negative if it leads.", lambda owned: owned.status.b_lag_s
    ),
    _gauge("open_gaps", "Holes that wait to be filled.", lambda owned: owned.status.open_gaps),
    _gauge("buffered_bytes", "Messages held in memory.", lambda owned: owned.status.buffered_bytes),
    _gauge(
        "recovery_stalled_seconds",
        "How long an open hole has gone without progress.",
        lambda owned: owned.status.recovery_stalled_s,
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
        lambda owned: dict.fromkeys(_REASONS, 0) | dict(owned.status.undecoded),
        "reason",
    ),
    Definition(
        "unlisted_codes_total",
        "counter",
        "Codes that no specification lists. Absent until the first.",
        lambda owned: dict(owned.status.unlisted_codes),
        "field",
    ),
    _count("commits", "Commits to Kafka."),
    _count("commit_failures", "Commits that failed, each of which restarts the channel."),
    _gauge(
        "commit_age_seconds",
        "Time since the last commit. Even a silent channel commits every second.",
        lambda owned: _since(owned.status.last_commit_time_ns, owned, owned.now_ns),
    ),
    _gauge(
        "behind_seconds",
        "The longest wait for a commit, among the last commit's messages and those not yet committed.",
        lambda owned: owned.status.behind_s,
    ),
    _gauge(
        "commit_spacing_seconds",
        "The least time between its commits, while its worker is short of CPU. Otherwise 0.",
        lambda owned: owned.status.commit_spacing_s,
    ),
    _gauge(
        "transaction_limit_records",
        "The size at which a transaction is sealed. It follows Kafka's pace, and is low while the channel is quiet.",
        lambda owned: owned.status.transaction_limit,
    ),
    _gauge(
        "clock_ahead_seconds",
        "This machine's clock less the exchange's, at the last live message sampled.",
        lambda owned: owned.status.clock_ahead_s,
    ),
    _timing("commit", "A commit's duration."),
    _timing("recovery", "From a hole's opening to its fill."),
    _timing("exchange_to_receive", "From the exchange's time to arrival, sampled once a commit."),
    _timing("receive_to_commit", "From arrival to the end of the commit, for each commit's first message."),
)

BUILD = _gauge("build_info", "The release, and whether the compiled or Python path runs.", bool)
OWNED = _gauge("channel_owned", "1 if this instance runs the channel, else 0.", bool)


def render(config: Config, status: ServiceStatus) -> bytes:
    now_ns, owned = time.time_ns(), owned_channels(status)
    is_owned, channels = [], []
    for feed, number in configured_channels(config):
        labels = {"feed": feed, "channel": str(number)}
        is_owned.append((labels, (feed, number) in owned))
        if (feed, number) in owned:
            worker, channel = owned[feed, number]
            channels.append((labels, OwnedChannel(channel, worker.time_ns or now_ns, now_ns)))
    standings = [({"feed": feed}, standing) for feed, standing in status.standings.items()]
    families = [
        _family(BUILD, [({"version": __version__, "path": native.PATH}, True)]),
        *(_family(definition, [({}, status)]) for definition in OF_SERVICE),
        *(_family(definition, [({}, status.journal)] if status.journal else []) for definition in OF_JOURNAL),
        *(_family(definition, standings) for definition in OF_FEEDS),
        _family(OWNED, is_owned),
        *(_family(definition, channels) for definition in OF_CHANNELS),
    ]
    return generate_latest(SimpleNamespace(collect=lambda: families))


def _family(definition: Definition, subjects: list[tuple[dict[str, str], Any]]) -> Metric:
    """`subjects` pairs each series' labels with what the definition reads its value from."""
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
