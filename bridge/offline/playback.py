"""Captures through the pipeline: what `decode` and `ingest` share."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from bridge.config import Config, FeedSettings
from bridge.offline.captures import CaptureReader
from bridge.records.state import ChannelState
from bridge.sequencing.sequencer import Sequencer
from bridge.sequencing.steps import Missing, Step
from bridge.wire.batch import Run

_SHOWN_IF_ANY = ("sent before the capture began", "undecoded", "unlisted codes", "damaged datagrams", "stray packets")
_NO_LOCK = nullcontext()


class CapturedChannel(NamedTuple):
    feed: str
    settings: FeedSettings
    channel: int


def open_captures(
    paths: Sequence[str], config: Config, warn: Callable[[str], None]
) -> tuple[CaptureReader, list[CapturedChannel]]:
    """The reader, and what each of its channel indexes stands for."""
    captured: list[CapturedChannel] = []
    routes = {}
    for feed, settings in config.feeds.items():
        for channel in settings.channels:
            for line, address in enumerate((channel.a, channel.b)):
                if address:
                    routes[address.host, address.port] = (len(captured), line)
            captured.append(CapturedChannel(feed, settings, channel.channel))
    return CaptureReader(paths, routes, warn), captured


class Totals:
    """What became of a capture's messages, for the summary."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()

    def observe(self, step: Step) -> None:
        if isinstance(step, Run):
            self.counts["messages"] += step.last - step.first + 1
        elif isinstance(step, Missing) and step.last is not None:
            name = "lost" if step.kind == "GAP_LOST" else "sent before the capture began"
            self.counts[name] += step.last - step.first + 1

    def summary(self) -> str:
        shown = ("messages", "lost", *(name for name in _SHOWN_IF_ANY if self.counts[name]))
        return ", ".join(f"{self.counts[name]:,} {name}" for name in shown)


def take_oddities(state: ChannelState) -> Counter[str]:
    """For `Totals`: what the translator has counted since the last call."""
    counts = Counter({"undecoded": state.undecoded.total(), "unlisted codes": state.unlisted.total()})
    state.undecoded.clear()
    state.unlisted.clear()
    return counts


def sequenced(
    reader: CaptureReader,
    open_channel: Callable[[int], Sequencer],
    totals: Totals,
    lock: AbstractContextManager[object] = _NO_LOCK,
) -> Iterator[int]:
    """Feeds each batch to its channel's sequencer, and yields the channel's index for its steps to be taken."""
    sequencers: dict[int, Sequencer] = {}
    for index, batch in reader:
        if index not in sequencers:
            sequencers[index] = open_channel(index)
        with lock:
            sequencers[index].receive(batch)
        yield index
    for index, sequencer in sequencers.items():
        with lock:
            sequencer.finish()
        for line in sequencer.lines:
            totals.counts.update({"damaged datagrams": line.damaged, "stray packets": line.strays})
        yield index
