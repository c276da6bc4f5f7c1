"""What the benchmarks share: the broker, processes, and figures with their spread."""

import math
import multiprocessing
import os
import statistics
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bridge.config import parse_config
from bridge.kafka.cluster import Cluster
from bridge.kafka.restore import last_checkpoints
from bridge.records.checkpoint import Checkpoint
from tests.support.exchange import config_mapping
from tests.support.service import Bridge, delete_topics, wait_until

TOM, OPTIONS = "pearl-equities-tom", "options-ais"


@dataclass(frozen=True)
class Bench:
    kafka: str
    directory: Path
    runs: int
    scale: float  # Of every count and duration. The targets are for 1.
    broker_pid: int | None = None  # If the broker is a process of this machine.
    where: str = ""  # Added to a row's name.

    def broker_cpu_s(self) -> float:
        return cpu_s(self.broker_pid) if self.broker_pid else math.nan

    def sized(self, count: float) -> int:
        return max(1, int(count * self.scale))

    def start_listener(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """As `start`, but it waits until the function touches the path that is its first argument."""
        listening = self.directory / uuid.uuid4().hex
        future = start(function, listening, *arguments)
        wait_until(lambda: listening.exists() or future.done(), function.__name__)
        return future

    @contextmanager
    def bridge(self, mapping: Mapping[str, Any], workers: int = 1) -> Iterator[Bridge]:
        bridge = Bridge(mapping, self.directory, workers)
        try:
            yield bridge
        except BaseException:
            print(bridge.log, file=sys.stderr)
            raise
        finally:
            bridge.kill()

    @contextmanager
    def mapping(self, feeds: Mapping[str, Sequence[int]], **options: Any) -> Iterator[dict[str, Any]]:
        """A configuration under a new prefix, with a partition for each of its channels. Its topics go afterwards."""
        prefix = f"bench-{uuid.uuid4().hex[:8]}"
        mapping = config_mapping(feeds, kafka=self.kafka, prefix=prefix, **{"servers": 0} | options)
        if len(feeds) == 1:
            mapping["topics"]["partitions"] = max(map(len, feeds.values()))
        try:
            yield mapping
        finally:
            delete_topics(Cluster.of(parse_config(mapping)).admin, prefix)


@dataclass(frozen=True)
class Row:
    """`met` is None where there is no target."""

    work: str
    result: str
    target: str = ""
    met: bool | None = None

    def __str__(self) -> str:
        verdict = "" if self.met is None else ": met" if self.met else ": **missed**"
        return f"| {self.work} | {self.result} | {self.target}{verdict} |"


median = statistics.median


def percentile(values: Sequence[float], share: float) -> float:
    return sorted(values)[int(len(values) * share)]


def spread(values: Sequence[float], form: str = ",.0f") -> str:
    """The median, then the least and the most."""
    return f"{median(values):{form}}" + (f" ({min(values):{form}} to {max(values):{form}})" if values[1:] else "")


def start(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """In a fresh process, so that no run inherits another's memory or threads."""
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    future = pool.submit(function, *arguments)
    pool.shutdown(wait=False)
    return future


def cpu_s(pid: int) -> float:
    """User and system time, of all its threads."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def family_cpu_s(pid: int) -> float:
    """With its living children, such as the recorder."""
    children = " ".join(path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children")).split()
    return cpu_s(pid) + sum(cpu_s(int(child)) for child in children)


def await_sequence(mapping: Mapping[str, Any], sequence: int, timeout_s: float = 120) -> list[Checkpoint]:
    """Every channel's checkpoint, once all have reached `sequence`."""
    config = parse_config(mapping)
    cluster, reached = Cluster.of(config), []
    for feed, settings in config.feeds.items():
        numbers = [channel.channel for channel in settings.channels]
        with cluster.log_reader(feed) as log:

            def arrived(feed: str = feed, numbers: list[int] = numbers) -> list[Checkpoint]:
                found = last_checkpoints(log, cluster.decoder, cluster.names(feed), numbers).values()
                return list(found) if sum(at.sequence >= sequence for at in found) == len(numbers) else []

            reached += wait_until(arrived, f"sequence {sequence} on {feed}", timeout_s)
    return reached
