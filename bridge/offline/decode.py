"""Captures to JSON lines, with no Kafka and no network."""

from collections.abc import Iterator

from bridge.channel.pipeline import Pipeline, capture_sequencer
from bridge.config import TopicSettings
from bridge.feeds import FEEDS
from bridge.offline.captures import CaptureReader
from bridge.offline.playback import CapturedChannel, Tally, sequenced
from bridge.records.checkpoint import Checkpoint
from bridge.records.framing import Decoder, single_object
from bridge.records.names import Names
from bridge.records.schemas import LATEST
from bridge.records.state import ChannelState
from bridge.records.text import json_line


def json_lines(
    reader: CaptureReader, sources: list[CapturedChannel], topics: TopicSettings, tally: Tally, *, latest: bool
) -> Iterator[bytes]:
    """The events, or with `latest` the last values at the end, in a snapshot's order."""
    pipelines: dict[int, Pipeline] = {}
    decoder = Decoder()

    def start(index: int) -> Pipeline:
        source = sources[index]
        names = Names(topics.prefix, FEEDS[source.feed])
        state = ChannelState(names, single_object, Checkpoint(source.channel), source.settings.auction_ms)
        pipelines[index] = Pipeline(capture_sequencer(source.settings), state, tally.observe)
        tally.pipelines.append(pipelines[index])
        return pipelines[index]

    for index in sequenced(reader, start):
        while pipelines[index].has_work:
            for topic, value, key, _ in pipelines[index].translate(10_000):
                if value and not latest:
                    yield json_line(topic, key.decode(), decoder.decode(value))
    for index in sorted(pipelines, key=lambda one: (sources[one].feed, sources[one].channel)) if latest else ():
        pipeline = pipelines[index]
        for name, table in sorted(pipeline.state.latest.items()):
            for key, value in sorted(table.values.items()):
                yield json_line(pipeline.state.names.topic(name + LATEST), key.decode(), decoder.decode(value))
