import json

import pytest

from bridge.feeds import FEEDS
from bridge.records.framing import Decoder
from bridge.records.text import json_line
from bridge.wire.batch import REFRESH, pack_entry
from tests.support.twins import START_NS, translator

_DECODER = Decoder()


class Channel:
    """Channel 7 of a feed, in a new session. Records come back as (topic's name, key, value as in JSON)."""

    def __init__(self, feed, compiled):
        self.translator = translator(FEEDS[feed], compiled=compiled)
        self.state = self.translator.state
        self._prefix = f"miax.{feed}."
        self._compacted = {}
        self.start()

    def start(self, number=1, time_ns=START_NS):
        self.translator.start_session(number, time_ns)
        self.translator.clear(1000)
        return self.take()

    def send(self, *messages, source=0):
        numbered = list(enumerate(messages, self.state.checkpoint.sequence + 1))
        self.translator.translate(b"".join(pack_entry(n, START_NS + 42, source, raw) for n, raw in numbered))
        self.translator.checkpoint.move_to_message(numbered[-1][0], START_NS, messages[-1])
        return self.take()

    def value(self, *messages):
        """Of the last record."""
        return self.send(*messages)[-1][2]

    def refresh(self, sequence, message):
        self.translator.translate(pack_entry(sequence, START_NS, REFRESH, message))
        return self.take()

    def lose(self, count):
        position = self.state.checkpoint.sequence
        self.translator.declare_missing("GAP_LOST", START_NS, "", position + 1, position + count)
        self.take()

    def commit(self):
        self.translator.write_last_values()
        return self.take()

    def latest(self, topic, field="sequence"):
        """After a commit, what compaction leaves of `<topic>.latest`: this field of each key's value."""
        self.commit()
        return {key: value[field] for (name, key), value in self._compacted.items() if name == topic and value}

    def take(self):
        records = []
        for topic, value, key, partition in self.translator.take_records():
            assert topic.startswith(self._prefix)
            assert partition == 6
            line = json.loads(
                json_line(topic.removeprefix(self._prefix), key.decode(), value and _DECODER.decode(value))
            )
            records.append(tuple(line.values()))
            if topic.endswith(".latest"):
                self._compacted[line["topic"].removesuffix(".latest"), line["key"]] = line["value"]
        return records


@pytest.fixture(params=[True, False], ids=["compiled", "python"])
def compiled(request):
    return request.param


@pytest.fixture(params=["options-ais", "emerald-ais"])
def ais(request, compiled):
    return Channel(request.param, compiled)


@pytest.fixture
def options(compiled):
    return Channel("options-ais", compiled)


@pytest.fixture
def emerald(compiled):
    return Channel("emerald-ais", compiled)


@pytest.fixture
def tom(compiled):
    return Channel("pearl-equities-tom", compiled)


@pytest.fixture
def common():
    """The fields that start the record of this sequence, after a System Time."""
    return lambda sequence: {
        "channel": 7,
        "trading_date": "2027-01-15",
        "session": 1,
        "sequence": sequence,
        "event_time_ns": 1_800_000_000_123_456_789,
        "receive_time_ns": 1_800_000_000_000_000_042,
        "source": "A",
    }
