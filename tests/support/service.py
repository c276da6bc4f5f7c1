"""A real `miax-bridge run` process, and Kafka read back by a plain consumer, to compare with what was sent.

With MIAX_BRIDGE_TEST_RELEASE=0.1.0, `COMMAND` and `PYTHON` run that release in place of this tree, to show that a test
fails there. What a test imports for itself still comes from this tree.
"""

import io
import json
import os
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import fastavro
from confluent_kafka import Consumer, KafkaError, Message, Producer, TopicPartition
from confluent_kafka.admin import AdminClient
from prometheus_client.parser import text_string_to_metric_families

from bridge.feeds import FEEDS
from bridge.feeds.codec import decode
from bridge.simulator.exchange import Exchange
from bridge.simulator.log import LastValues, SessionLog
from tests.releases import installed
from tests.support.exchange import free_port, write_config

_RELEASE = os.environ.get("MIAX_BRIDGE_TEST_RELEASE")
PYTHON = installed.named(_RELEASE).install().python if _RELEASE else [sys.executable]
COMMAND = [*PYTHON, "-m", "bridge"]


def command(
    *arguments: object, program: Sequence[str] = COMMAND, timeout_s: float = 120, **options: Any
) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [*program, *map(str, arguments)], capture_output=True, text=True, timeout=timeout_s, **options
    )


def with_prelude(prelude: str, program: Sequence[str] = COMMAND) -> list[str]:
    """The same `python -m MODULE` command, in a process that runs this Python first."""
    *python, flag, module = program
    assert flag == "-m", f"a prelude cannot be planted in {program}"
    return [*python, "-c", f"{prelude}\nimport runpy; runpy.run_module({module!r}, run_name='__main__')"]


def wait_until(condition: Callable[[], Any], what: str, timeout_s: float = 60) -> Any:
    """A condition that is costly is tried less often, so that waiting leaves the processor to what is waited for."""
    deadline, used_s = time.monotonic() + timeout_s, time.thread_time()
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {timeout_s} s for {what}"
        time.sleep(min(max(0.05, 20 * (time.thread_time() - used_s)), 0.3))
        used_s = time.thread_time()
    return result


def memory_bytes(pid: int, name: str = "VmRSS") -> int:
    return int(Path(f"/proc/{pid}/status").read_text().partition(f"{name}:")[2].split()[0]) * 1024


class Bridge:
    """Each has an HTTP port and a process group of its own. Its log is printed when the `with` ends.

    `prelude` is Python that the process runs first, to plant a fault that cannot be timed from outside.
    `program` is the command that stands for `miax-bridge`, such as an earlier release's.
    """

    def __init__(
        self,
        mapping: Mapping[str, Any],
        directory: Path,
        workers: int = 1,
        prelude: str = "",
        program: Sequence[str] = COMMAND,
    ) -> None:
        self.port, self._killed = free_port(), False
        own = {**mapping, "http": {"listen": f"127.0.0.1:{self.port}"}}
        self.config = write_config(own, directory, f"bridge-{self.port}.yaml")
        self._log = directory / f"bridge-{self.port}.log"
        program = with_prelude(prelude, program) if prelude else program
        arguments = [*program, "run", "--config", str(self.config), "--workers", str(workers)]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(arguments, stderr=log, start_new_session=True)

    def __enter__(self) -> "Bridge":
        return self

    def __exit__(self, *exception: object) -> None:
        self.kill()
        print(self.log, file=sys.stderr)

    @property
    def log(self) -> str:
        return self._log.read_text()

    def get(self, path: str) -> tuple[int, str]:
        try:
            with urllib.request.urlopen(f"http://127.0.0.1:{self.port}{path}", timeout=5) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return 0, ""

    def ready(self) -> "Bridge":
        wait_until(lambda: self.process.poll() is not None or self.get("/readyz")[0] == 200, "/readyz", 90)
        assert self.process.poll() is None, self.log
        return self

    def metric(self, name: str, **labels: object) -> float:
        """The sum of the samples of `miax_bridge_<name>` that have these labels."""
        return sum(
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
            if sample.name == f"miax_bridge_{name}" and all(sample.labels.get(k) == str(v) for k, v in labels.items())
        )

    def logged(self, text: str, timeout_s: float = 60) -> None:
        wait_until(lambda: text in self.log, f"{text!r} in the log", timeout_s)

    def restart_channel(self, kafka: str, transactional_id: str) -> None:
        """Fence a channel's producer, and wait until the channel has started again from Kafka."""

        def runs_again() -> bool:
            return self.metric("commit_failures_total") > failures and not self.metric("channel_state", state="FAILED")

        failures = self.metric("commit_failures_total")
        Producer({"bootstrap.servers": kafka, "transactional.id": transactional_id}).init_transactions(60)
        wait_until(runs_again, "the channel to start again")

    def signal(self, number: int) -> None:
        os.killpg(self.process.pid, number)

    def stop(self) -> int:
        self.process.terminate()
        status = self.process.wait(30)
        self.kill()
        return status

    def kill(self) -> None:
        if not self._killed:  # Workers may outlive the process that was started.
            with suppress(ProcessLookupError):
                self.signal(signal.SIGKILL)
        self._killed = True
        self.process.wait()


def read_topics(
    kafka: str, prefix: str, wanted: Callable[[str], bool] = lambda topic: True, *, committed: bool = True
) -> list[dict[str, Any]]:
    """Every committed record, in each partition's order, using only confluent-kafka, fastavro and the schemas topic."""
    settings = {"bootstrap.servers": kafka, "group.id": "test", "enable.auto.commit": False, "fetch.wait.max.ms": 10}
    settings["isolation.level"] = "read_committed" if committed else "read_uncommitted"
    consumer = Consumer(settings | {"enable.partition.eof": True, "fetch.queue.backoff.ms": 10, "log_level": 0})
    topics = consumer.list_topics(timeout=30).topics
    names = [name for name in topics if name == f"{prefix}.schemas" or (name.startswith(f"{prefix}.") and wanted(name))]
    left = {(name, partition) for name in names for partition in topics[name].partitions}
    for name in names:
        consumer.list_topics(name, timeout=30)
    consumer.assign([TopicPartition(name, partition, -2) for name, partition in left])
    messages, deadline = [], time.monotonic() + 90
    while left:
        assert time.monotonic() < deadline, f"cannot read {left} to the end"
        for message in consumer.consume(10_000, 0.02):
            if not message.error():
                messages.append(message)
            elif message.error().code() == KafkaError._PARTITION_EOF:
                left.discard((message.topic(), message.partition()))
    consumer.close()
    stored = [message for message in messages if message.topic() == f"{prefix}.schemas"]
    schemas = {header: fastavro.parse_schema(json.loads(m.value())) for m in stored for header in _headers_of(m)}

    def decoded(data: bytes) -> dict[str, Any]:
        size = 10 if data[0] else 5
        return fastavro.schemaless_reader(io.BytesIO(data[size:]), schemas[data[:size]])

    return [
        {
            "topic": message.topic(),
            "partition": message.partition(),
            "key": message.key().decode(),
            "value": (data := message.value()) and decoded(data),
        }
        for message in messages
        if message.topic() != f"{prefix}.schemas"
    ]


def _headers_of(schema: Message) -> list[bytes]:
    """How a value that has this record's schema may start, in both framings."""
    ids = dict(schema.headers() or ()).get("registry-ids", b"").split(b",")
    return [bytes.fromhex(f"c301{schema.key().decode()}"), *(int(one).to_bytes(5) for one in ids if one)]


def delete_topics(admin: AdminClient, prefix: str) -> None:
    def left() -> list[str]:
        return [topic for topic in admin.list_topics(timeout=60).topics if topic.startswith(prefix)]

    for deletion in admin.delete_topics(topics).values() if (topics := left()) else ():
        deletion.result(60)
    wait_until(lambda: not left(), "the topics to go")


def last_values(records: list[dict[str, Any]]) -> dict[tuple[str, str], dict[str, Any]]:
    """What compaction would leave of the `.latest` topics."""
    newest = {(r["topic"], r["key"]): r["value"] for r in records if r["topic"].endswith(".latest")}
    return {place: value for place, value in newest.items() if value}


def wait_for_all(
    kafka: str, prefix: str, exchange: Exchange, feeds: Mapping[str, list[int]], timeout_s: float = 90
) -> None:
    """Until each channel's checkpoint is at the last message sent, with nothing owed."""

    def caught_up() -> bool:
        records = read_topics(kafka, prefix, lambda topic: topic.endswith(".checkpoints"))
        newest = {(record["topic"].split(".")[-2], int(record["key"])): record["value"] for record in records}
        for feed, numbers in feeds.items():
            for number in numbers:
                at, sent = newest.get((feed, number)), exchange.channel(feed, number).sessions[-1].messages
                if not at or at["sequence"] != len(sent) or at["state"] == "RECOVERING":
                    return False
                if at["anchor_sequence"] == len(sent) and at["anchor_message"] != sent[len(sent) - 1]:
                    return False
        return True

    wait_until(caught_up, "the checkpoints to reach the last messages", timeout_s)


def assert_carried(
    records: list[dict[str, Any]], feed: str, channel: int, sessions: list[Any], *, may_repeat: bool = False
) -> list[dict[str, Any]]:
    """Each message of `sessions` is there once, in order and with its own content, or else is declared missing.

    With `may_repeat`, only a position's first copy counts. Returns the channel's feed events.
    """
    by_topic = defaultdict(list)
    for record in records:
        *_, record_feed, name = record["topic"].split(".")
        if record_feed == feed and name not in ("checkpoints", "refreshes") and record["value"]["channel"] == channel:
            by_topic[name].append(record["value"])
    events = by_topic.pop("feed-events")
    started = [(event["trading_date"], event["session"]) for event in events if event["kind"] == "SESSION_STARTED"]
    started = list(dict.fromkeys(started)) if may_repeat else started
    assert started == sorted(set(started))
    assert len(started) == len(sessions), f"{len(sessions)} sessions were sent, and Kafka has {started}"
    sent = {place: session.messages for place, session in zip(started, sessions, strict=True)}
    found = defaultdict(list)
    for name, values in by_topic.items():
        positions = [(value["trading_date"], value["session"], value["sequence"]) for value in values]
        positions = list(dict.fromkeys(positions)) if may_repeat else positions
        in_order = positions == sorted(set(positions))
        assert in_order, f"{name} has a repeat, or is out of order"
        if name != "prime-auctions":
            for day, session, sequence in positions:
                found[day, session].append(sequence)
            for value in values:
                _assert_same(feed, value, sent[value["trading_date"], value["session"]][value["sequence"] - 1])
    for event in events:
        if event["kind"] in ("GAP_LOST", "HISTORY_SKIPPED"):
            place = event["trading_date"], event["session"]
            found[place] += range(event["first_sequence"], (event["last_sequence"] or len(sent[place])) + 1)
    for place, messages in sent.items():
        counts, expected = Counter(found[place]), Counter(range(1, len(messages) + 1))
        missing, extra = list(expected - counts)[:10], list(counts - expected)[:10]
        assert not missing, f"{feed} {channel} {place} lacks {missing}"
        assert not extra, f"{feed} {channel} {place} has too many of {extra}"
    return events


def _assert_same(feed: str, value: dict[str, Any], raw: bytes) -> None:
    if "message" in value:
        assert value["message"] == raw
        return
    fields = decode(FEEDS[feed].by_type[raw[0]], raw)
    if value["event_time_ns"] is not None:
        assert value["event_time_ns"] % 10**9 == fields.get("nanoseconds", 0)
    shared = fields.keys() - {"nanoseconds", "seconds", "legs"}
    assert {name: value[name] for name in shared} == {name: fields[name] for name in shared}


def assert_latest(records: list[dict[str, Any]], exchange: Exchange, feed: str, only: Container[str] = ()) -> None:
    """Each `.latest` topic, or `only` some, holds what the messages sent add up to."""
    held = {
        (topic.split(".")[-2], key): value
        for (topic, key), value in last_values(records).items()
        if topic.split(".")[-3] == feed
    }
    found, expected = {(*key, value["sequence"]) for key, value in held.items()}, exchange.expected_latest(feed)
    wrong = sorted(found ^ {(*key, sequence) for key, sequence in expected.items()})
    wrong = [one for one in wrong if not only or one[0] in only]
    assert not wrong, f"{len(wrong)} differences in the last values: {[(one, one in found) for one in wrong[:10]]}"
    for value in held.values():
        _assert_same(feed, value, exchange.channel(feed, value["channel"]).sessions[-1].messages[value["sequence"] - 1])
    for channel in (one for one in exchange if one.feed == feed and FEEDS[feed].carried_fields):
        quotes = [value for (name, _), value in held.items() if (name, value["channel"]) == ("quotes", channel.number)]
        assert_whole(feed, channel.sessions[-1], quotes)


def assert_whole(feed: str, session: SessionLog, quotes: list[dict[str, Any]]) -> None:
    """Each has both sides as the exchange had them. One that was never sent is null or, after a refresh, empty."""
    sent = LastValues(FEEDS[feed], session)
    sent.advance(len(session.messages))
    for quote in quotes:
        sides = sent.sides_at(quote["sequence"])
        wrong = [name for name in FEEDS[feed].carried_fields["quotes"] if name in sides and quote[name] != sides[name]]
        assert not wrong, f"{wrong} of {quote} should be as in {sides}"
        assert all(name in sides or not quote[name] for name in ("bid_size", "offer_size")), quote
