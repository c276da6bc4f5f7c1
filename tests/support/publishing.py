"""A channel's records, made by the real translator and held back, so that a test may spoil them before they go out."""

from collections.abc import Iterable
from typing import Any

from confluent_kafka import Producer

from bridge.kafka.cluster import Cluster, Headers
from bridge.records.checkpoint import Checkpoint
from bridge.records.schemas import full_name
from bridge.records.state import ChannelState, OutgoingRecord
from bridge.records.translator import Translator
from bridge.simulator.markets import Market
from bridge.wire.batch import LINE_A, REFRESH, entries, pack_entry

OPENING_NS = 1_799_937_000 * 10**9  # 2027-01-14, 09:30 US Eastern.


class Writer:
    def __init__(self, cluster: Cluster, headers: Headers, feed: str, channel: int, instruments: int = 12) -> None:
        self.cluster, self.names, self.channel = cluster, cluster.names(feed), channel
        self.market = Market(self.names.feed, channel, instruments=instruments)
        state = ChannelState(
            self.names, lambda topic, schema: headers[topic, full_name(schema)], Checkpoint(channel), 100
        )
        self.translator = Translator(state, entries)
        self.checkpoint = state.checkpoint
        self._sessions = 0

    def start_session(self, missed: int = 0) -> "Writer":
        """`missed` is the number of sessions that have passed unheard since the last."""
        self.market.begin_session(1, self._sessions)
        self._sessions += 1
        self.translator.start_session(1, OPENING_NS, [(self.checkpoint.trading_date, 1)] * missed)
        return self

    def clear(self) -> "Writer":
        self.translator.clear(10**6)
        return self

    def trade(self, count: int) -> "Writer":
        return self.send(self.market.take(count, OPENING_NS + self.checkpoint.sequence * 100))

    def send(self, messages: list[bytes]) -> "Writer":
        first = self.checkpoint.sequence + 1
        run = b"".join(pack_entry(first + index, OPENING_NS, LINE_A, raw) for index, raw in enumerate(messages))
        self.translator.translate(run)
        self.translator.checkpoint.move_to_message(first + len(messages) - 1, OPENING_NS, messages[-1])
        return self

    def refresh(self, sequence: int, message: bytes, time_ns: int = OPENING_NS) -> "Writer":
        self.translator.translate(pack_entry(sequence, time_ns, REFRESH, message))
        return self

    def lose(self, count: int | None) -> "Writer":
        """None loses the session's unknown tail."""
        last = None if count is None else self.checkpoint.sequence + count
        self.translator.declare_missing("GAP_LOST", OPENING_NS, "planted", self.checkpoint.sequence + 1, last)
        return self

    def commit(self) -> list[OutgoingRecord]:
        """What one transaction would hold. The checkpoint is last."""
        self.translator.write_last_values()
        return [*self.translator.take_records(), self.translator.checkpoint_record()]

    def on(self, name: str, records: list[OutgoingRecord]) -> list[OutgoingRecord]:
        return [record for record in records if record[0] == self.names.topic(name)]

    def decode(self, record: OutgoingRecord) -> dict[str, Any]:
        assert record[1] is not None
        return self.cluster.decoder.decode(record[1])


def publish(kafka: str, records: Iterable[OutgoingRecord], timestamp_ms: int = 0) -> None:
    settings = {"bootstrap.servers": kafka, "enable.idempotence": True, "queue.buffering.max.messages": 0}
    producer = Producer(settings)
    failures = []
    for record in records:
        producer.produce(*record, timestamp=timestamp_ms, on_delivery=lambda error, _: error and failures.append(error))
    producer.list_topics(timeout=30)  # Or the first batch waits for a timer that looks up the producer's id.
    assert producer.flush(60) == 0
    assert not failures
