"""Captures through the pipeline: what `decode` and `ingest` share."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import islice
from typing import NamedTuple

from bridge.config import Config, FeedSettings
from bridge.errors import BridgeError
from bridge.monitor.recognition import WINDOW, FeedRecogniser
from bridge.offline.captures import CaptureReader
from bridge.records.state import ChannelState
from bridge.sequencing.sequencer import Sequencer
from bridge.sequencing.steps import Missing, Step
from bridge.wire.batch import Run, entries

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
        self._set_aside: dict[tuple[int, str], str] = {}  # The reason, by channel index and line.
        self._stopped: set[int] = set()
        self._recognisers: dict[tuple[str, int], FeedRecogniser] = {}  # By feed and channel.
        self._sampled: Counter[tuple[str, int]] = Counter()

    def note_sources(self, index: int, sequencer: Sequencer) -> None:
        self._set_aside |= {(index, name): reason for name, reason in sequencer.set_aside.items()}
        (self._stopped.add if sequencer.is_stopped else self._stopped.discard)(index)

    def report_sources(self, captured: Sequence[CapturedChannel], warn: Callable[[str], None]) -> None:
        """Raises if a channel's lines differed to the end, since its messages are then left out."""
        names = [f"{one.feed} channel {one.channel}" for one in captured]
        for (index, line), reason in self._set_aside.items():
            warn(f"{names[index]}: line {line} was set aside, because {reason}")
        for (feed, channel), recogniser in self._recognisers.items():
            if verdict := recogniser.verdict():
                warn(f"{feed} channel {channel}: {verdict}")
        if self._stopped:
            raise BridgeError(
                f"{names[min(self._stopped)]}: its lines carry different channels, so neither was believed: "
                "correct the addresses, or leave one line out of the configuration"
            )

    def observe(self, captured: CapturedChannel, step: Step) -> None:
        if isinstance(step, Run):
            self._sample((captured.feed, captured.channel), step)
            self.counts["messages"] += step.last - step.first + 1
        elif isinstance(step, Missing) and step.last is not None:
            name = "lost" if step.kind == "GAP_LOST" else "sent before the capture began"
            self.counts[name] += step.last - step.first + 1

    def _sample(self, channel: tuple[str, int], run: Run) -> None:
        """A channel's first messages show whether it is of the feed that it is read as."""
        if self._sampled[channel] == WINDOW:
            return
        if not self._sampled[channel]:
            self._recognisers[channel] = FeedRecogniser(channel[0])
        for entry in islice(entries(run.data), WINDOW - self._sampled[channel]):
            self._recognisers[channel].observe(entry.message)
            self._sampled[channel] += 1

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
        totals.note_sources(index, sequencers[index])
        yield index
    for index, sequencer in sequencers.items():
        with lock:
            sequencer.finish()
        totals.note_sources(index, sequencer)
        for line in sequencer.lines:
            totals.counts.update({"damaged datagrams": line.damaged, "stray packets": line.strays})
        yield index
