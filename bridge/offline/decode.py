"""Captures to JSON lines, with no Kafka and no network."""

from collections.abc import Iterator

from bridge.channel.pipeline import Pipeline, capture_sequencer
from bridge.config import TopicSettings
from bridge.feeds import FEEDS
from bridge.offline.captures import CaptureReader
from bridge.offline.playback import CapturedChannel, Totals, sequenced, take_oddities
from bridge.records.checkpoint import Checkpoint
from bridge.records.framing import Decoder, single_object
from bridge.records.names import Names
from bridge.records.schemas import LATEST
from bridge.records.state import ChannelState
from bridge.records.text import json_line
from bridge.sequencing.sequencer import Sequencer


def json_lines(
    reader: CaptureReader, captured: list[CapturedChannel], topics: TopicSettings, totals: Totals, *, latest: bool
) -> Iterator[bytes]:
    """The events, or with `latest` the last values at the end, in a snapshot's order."""
    pipelines: dict[int, Pipeline] = {}
    decoder = Decoder()

    def open_channel(index: int) -> Sequencer:
        feed, settings, number = captured[index]
        state = ChannelState(Names(topics.prefix, FEEDS[feed]), single_object, Checkpoint(number), settings.auction_ms)
        pipelines[index] = Pipeline(capture_sequencer(settings), state, totals.observe)
        return pipelines[index].sequencer

    for index in sequenced(reader, open_channel, totals):
        while pipelines[index].has_work:
            for topic, value, key, _ in pipelines[index].translate(10_000):
                if value and not latest:
                    yield json_line(topic, key.decode(), decoder.decode(value))
        totals.counts.update(take_oddities(pipelines[index].state))
    for index in sorted(pipelines, key=lambda i: (captured[i].feed, captured[i].channel)) if latest else ():
        pipeline = pipelines[index]
        for name, table in sorted(pipeline.state.latest.items()):
            for key, value in sorted(table.values.items()):
                yield json_line(pipeline.state.names.topic(name + LATEST), key.decode(), decoder.decode(value))
