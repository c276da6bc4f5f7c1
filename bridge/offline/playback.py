"""Captures through the pipeline: what `decode` and `ingest` share."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from bridge.channel.pipeline import Pipeline
from bridge.config import Config, FeedSettings
from bridge.offline.captures import CaptureReader
from bridge.sequencing.steps import Missing, Step
from bridge.wire.batch import Run


@dataclass(frozen=True)
class CapturedChannel:
    feed: str
    settings: FeedSettings
    channel: int


def open_captures(
    paths: Sequence[str], config: Config, warn: Callable[[str], None]
) -> tuple[CaptureReader, list[CapturedChannel]]:
    """The reader, and what each of its channel indexes stands for."""
    sources: list[CapturedChannel] = []
    routes = {}
    for feed, settings in config.feeds.items():
        for channel in settings.channels:
            for line, address in enumerate((channel.a, channel.b)):
                if address:
                    routes[address.host, address.port] = (len(sources), line)
            sources.append(CapturedChannel(feed, settings, channel.channel))
    return CaptureReader(paths, routes, warn), sources


def sequenced(reader: CaptureReader, pipeline_of: Callable[[int], Pipeline]) -> Iterator[int]:
    """Feeds each batch to its channel's sequencer, and yields the channel's index for its steps to be taken."""
    seen: dict[int, Pipeline] = {}
    for index, batch in reader:
        if index not in seen:
            seen[index] = pipeline_of(index)
        seen[index].sequencer.receive(batch)
        yield index
    for index, pipeline in seen.items():
        pipeline.sequencer.finish()
        yield index


class Tally:
    """What became of a capture's messages, for the summary."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.pipelines: list[Pipeline] = []

    def observe(self, step: Step) -> None:
        if isinstance(step, Run):
            self.counts["messages"] += step.last - step.first + 1
        elif isinstance(step, Missing) and step.last is not None:
            name = "lost" if step.kind == "GAP_LOST" else "sent before the capture began"
            self.counts[name] += step.last - step.first + 1

    def summary(self) -> str:
        counts = Counter({"messages": 0, "lost": 0})
        counts.update(self.counts)
        for pipeline in self.pipelines:
            counts["undecoded"] += pipeline.state.undecoded.total()
            counts["unlisted codes"] += pipeline.state.unlisted.total()
            counts["damaged datagrams"] += sum(line.damaged for line in pipeline.sequencer.lines)
            counts["stray packets"] += sum(line.strays for line in pipeline.sequencer.lines)
        return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count or name in ("messages", "lost"))
