"""An exchange on a simulated clock, written as a pcap file."""

import heapq
from collections.abc import Iterator, Mapping
from typing import BinaryIO, NamedTuple

from bridge.config import Address, Config
from bridge.feeds import FEEDS
from bridge.simulator.channel import Channel, Counts, Scenario, groups_of
from bridge.simulator.line import HEARTBEAT_NS
from bridge.wire.capture import pcap

_Datagram = tuple[int, Address, bytes]


class Span(NamedTuple):
    """Each channel sends `rate` messages a second from `start_ns`, up to `messages` or `stop_ns`."""

    start_ns: int
    stop_ns: int
    rate: float
    messages: int | None = None


def write_capture(file: BinaryIO, config: Config, scenario: Scenario, span: Span) -> dict[tuple[str, int], Counts]:
    """The same arguments give the same bytes."""
    channels, timelines = [], []
    for name, feed in config.feeds.items():
        for settings in feed.channels:
            groups = groups_of(settings)
            channels.append(Channel(FEEDS[name], settings.channel, scenario, span.start_ns, list(groups)))
            timelines.append(_session(channels[-1], groups, span))
    file.write(pcap.write_header())
    for time_ns, group, payload in heapq.merge(*timelines, key=lambda datagram: datagram[0]):
        file.write(pcap.write_datagram(time_ns, group, payload))
    return {(channel.feed.name, channel.number): channel.counts for channel in channels}


def _session(channel: Channel, groups: Mapping[int, Address], span: Span) -> Iterator[_Datagram]:
    def until(time_ns: int) -> Iterator[_Datagram]:
        while (due_ns := channel.next_due_ns) <= time_ns:
            yield from ((arrival_ns, groups[line], payload) for arrival_ns, line, payload in channel.poll(due_ns))

    now_ns, sent = span.start_ns + 10**6, 0
    while now_ns < span.stop_ns and sent != span.messages:
        yield from until(now_ns)
        count = channel.burst(span.rate)
        count = count if span.messages is None else min(count, span.messages - sent)
        channel.send(count, now_ns)
        channel.sessions[-1].messages[-count:] = [b""] * count  # Nobody can ask for them again.
        sent += count
        now_ns = min(span.stop_ns, now_ns + int(count * 1e9 / span.rate))

    # A heartbeat and the end of the session always arrive, so that a reader can tell a loss at the very end.
    for line in channel.lines.values():
        line.conditions.loss = 0
    now_ns += HEARTBEAT_NS
    yield from until(now_ns)
    channel.end_session(now_ns)
    for line in channel.lines.values():
        line.conditions.up = False  # Or, with a long delay, some heartbeat would always be in flight.
    while any(line.in_flight for line in channel.lines.values()):
        yield from until(channel.next_due_ns)
