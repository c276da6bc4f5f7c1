"""Captures to records and to JSON lines, with no Kafka and no network."""

from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial

from bridge.channel.pipeline import Pipeline, capture_sequencer
from bridge.feeds import FEEDS
from bridge.offline.captures import CaptureReader
from bridge.offline.playback import CapturedChannel, Totals, sequenced, take_oddities
from bridge.records.checkpoint import Checkpoint
from bridge.records.framing import Decoder, single_object
from bridge.records.names import Names
from bridge.records.schemas import LATEST
from bridge.records.state import ChannelState, OutgoingRecord
from bridge.records.text import json_line
from bridge.sequencing.sequencer import Sequencer


class Decoding:
    def __init__(self, reader: CaptureReader, captured: list[CapturedChannel], prefix: str, totals: Totals) -> None:
        self._reader, self._captured, self._prefix, self._totals = reader, captured, prefix, totals
        self._pipelines: dict[int, Pipeline] = {}

    def events(self) -> Iterator[list[OutgoingRecord]]:
        """In batches, each of one channel."""
        for index in sequenced(self._reader, self._open_channel, self._totals):
            pipeline = self._pipelines[index]
            while pipeline.has_work:
                yield [record for record in pipeline.translate(10_000) if record[1]]
            self._totals.counts.update(take_oddities(pipeline.state))

    def last_values(self) -> Iterator[list[OutgoingRecord]]:
        """Those at the captures' end, in a snapshot's order."""
        deque(self.events(), maxlen=0)
        for index in sorted(self._pipelines, key=lambda one: (self._captured[one].feed, self._captured[one].channel)):
            state = self._pipelines[index].state
            for name, table in sorted(state.latest.items()):
                topic = state.names.topic(name + LATEST)
                yield [(topic, value, key, state.partition) for key, value in sorted(table.values.items())]

    def _open_channel(self, index: int) -> Sequencer:
        feed, settings, number = self._captured[index]
        state = ChannelState(Names(self._prefix, FEEDS[feed]), single_object, Checkpoint(number), settings.auction_ms)
        observe = partial(self._totals.observe, self._captured[index])
        self._pipelines[index] = Pipeline(capture_sequencer(settings), state, observe)
        return self._pipelines[index].sequencer


def json_lines(batches: Iterable[list[OutgoingRecord]]) -> Iterator[bytes]:
    decode = Decoder().decode
    return (json_line(topic, key.decode(), decode(value or b"")) for batch in batches for topic, value, key, _ in batch)
