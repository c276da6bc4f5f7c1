"""A channel's life on a clock that the test moves, with Kafka's answers given by hand."""

import struct
from collections.abc import Callable
from concurrent.futures import Future

from bridge.channel.clock import Clock
from bridge.channel.driver import Driver
from bridge.channel.life import ChannelLife, State
from bridge.channel.load import WorkerLoad
from bridge.channel.pacing import CommitPolicy
from bridge.channel.pipeline import Pipeline, live_sequencer, servers_of
from bridge.config import KafkaSettings, parse_config
from bridge.errors import BridgeError
from bridge.feeds import FEEDS
from bridge.records.checkpoint import Checkpoint
from bridge.records.framing import single_object
from bridge.records.names import Names
from bridge.records.state import ChannelState
from bridge.sequencing.steps import NEVER, SECOND
from bridge.wire import mach
from bridge.wire.batch import pack_datagram
from tests.support.exchange import config_mapping

FEED = "pearl-equities-tom"


def quote(symbol_id: int) -> bytes:
    return struct.pack("<BIIHHHH", 2, 0, symbol_id, 1, 1, 2, 1)


class Bench(Driver):
    """A channel's driver and its writer at once. Like a writer without transactions, it always has room."""

    owner, has_room, retry_after_ns, throttled_for_ns, settling_ns = "test", True, 0, 0, 0

    def __init__(self, longest_standstill_ns: int = NEVER, feed: str = FEED, **settings: int) -> None:
        self.monotonic_ns, self.wall_offset_ns, self.sequence = 0, 1_799_937_000 * SECOND, 0
        self.clock = Clock(lambda: self.monotonic_ns, lambda: self.monotonic_ns + self.wall_offset_ns)
        kafka = KafkaSettings(bootstrap_servers="127.0.0.1:1", **settings)
        self.feed, self.load = feed, WorkerLoad(kafka)
        policy = CommitPolicy(kafka, self.load)
        self.life = ChannelLife(self, self, policy, self.clock, longest_standstill_ns)
        self.quotes_sent, self.errors = 0, []
        self.checkpoints: list[tuple[int, str]] = []
        self.life.advance()

    def wait(self, for_ns: int) -> None:
        self.monotonic_ns += for_ns
        self.clock.read()
        self.life.advance()

    def hear(self, count: int, message: Callable[[int], bytes] = quote) -> None:
        packets = [mach.Packet(mach.START_OF_SESSION, 1, 0)] * (not self.sequence)
        packets += [
            mach.Packet(mach.MESSAGE, 1, n + 1, message(n)) for n in range(self.sequence, self.sequence + count)
        ]
        self.sequence += count
        datagrams = [b"".join(map(mach.pack, packets[first : first + 500])) for first in range(0, len(packets), 500)]
        batch = b"".join(pack_datagram(self.clock.now_ns, line, datagram) for datagram in datagrams for line in (0, 1))
        self.life.pipeline.sequencer.receive(batch, self.clock.now_ns)
        self.life.advance()

    def answer(self, result: object = None) -> None:
        self.job.set_result(result)
        self.life.advance()

    def refuse(self) -> None:
        self.job.set_exception(BridgeError("refused"))
        self.job = None
        self.life.advance()

    def start(self) -> "Bench":
        self.answer()
        self.answer(ChannelState(Names("miax", FEEDS[self.feed]), single_object, Checkpoint(1), 100))
        self.answer()
        assert self.life.state is State.GATHERING
        return self

    def fence(self) -> Future:
        self.job = Future()
        return self.job

    reload = fence

    def send(self, records: list) -> None:
        self.quotes_sent += sum(record[0].endswith(".quotes") for record in records)

    def commit(self, last_values: list, checkpoint: object) -> Future:
        self.checkpoints.append((self.life.pipeline.checkpoint.sequence, self.life.pipeline.checkpoint.state))
        return self.fence()

    def close(self) -> None:
        self.job = None

    def reloaded(self, state: ChannelState) -> Pipeline:
        feed = parse_config(config_mapping({self.feed: [1]}, lines="a")).feeds[self.feed]
        servers = servers_of(state.feed, feed, feed.channels[0])
        sequencer = live_sequencer(state.checkpoint, {}, servers, feed, feed.channels[0], self.clock)
        return Pipeline(sequencer, state, clock=self.clock)

    def failed(self, error: Exception, timed_out: bool) -> None:
        self.errors.append(str(error))
