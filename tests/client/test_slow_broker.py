"""Reading from a broker that is slow, stuck behind an open transaction, or frozen."""

import os
import signal
import subprocess
import sys
import time

import pytest

from bridge.client import BridgeError, Client, InputError
from bridge.config import KafkaSettings
from bridge.devkafka import Cluster
from bridge.kafka import reading
from bridge.kafka.reading import LogReader
from tests.client.stage import TOM, Stage

STALL_S = 2
CTRL_C_LIMIT_S = 4  # The promise is one second, and a request's timeout is ten. The rest is for a loaded machine.


@pytest.fixture(scope="module")
def broker():
    with Cluster() as cluster:
        yield cluster


@pytest.fixture(scope="module")
def stage(broker):
    """Channel 1 is written and then only read. Channel 2 has the other partition."""
    stage = Stage(broker.bootstrap_servers, "slow", TOM)
    stage.channel().trade(500).write()
    return stage


@pytest.fixture
def open_log(stage, monkeypatch):
    monkeypatch.setattr(reading, "STALL_MARGIN_S", 0)

    def open_log(answer_delay_s=0):
        """A broker holds back an answer that is smaller than `fetch.min.bytes`, as it would one that is throttled."""
        slow = {"fetch.min.bytes": 10**7, "fetch.wait.max.ms": answer_delay_s * 1000} if answer_delay_s else {}
        timeouts = {"transaction_timeout_ms": STALL_S * 1000, "connect_timeout_ms": 3000}
        return LogReader(
            KafkaSettings(bootstrap_servers=stage.kafka, properties=slow, **timeouts), stage.cluster.admin, "g"
        )

    return open_log


QUOTES = f"slow.{TOM}.quotes"


def offsets(log, spans):
    return [message.offset() for batch in log.read(spans) for message in batch]


def test_an_answer_that_takes_longer_than_the_stall_timeout_is_waited_for(open_log):
    with open_log() as quick, open_log(answer_delay_s=2 * STALL_S) as slow:
        spans, began = quick.spans([(QUOTES, 0)]), time.monotonic()
        found = offsets(slow, spans)
        assert time.monotonic() - began > STALL_S
        assert found == offsets(quick, spans) != []


def test_records_that_never_arrive_are_blamed_on_the_link_or_a_quota(open_log, monkeypatch):
    monkeypatch.setattr(reading, "_SLOW_BROKER_PATIENCE", 2)
    with open_log(answer_delay_s=30) as log, pytest.raises(BridgeError, match=r"in [4-9] s: .* a quota throttles"):
        offsets(log, log.spans([(QUOTES, 0)]))


def test_a_slow_caller_is_no_stall(open_log):
    with open_log() as log:
        log.assign({(QUOTES, 0): 0})
        time.sleep(STALL_S + 0.5)
        log.require_progress()
        assert log.poll(30)[0]


def test_an_open_transaction_is_named_as_the_cause(stage, open_log):
    channel = stage.channel().trade(100).write()
    channel.begin(channel.trade(100).commit())
    with open_log() as log, pytest.raises(BridgeError, match=r"quotes partition 1 to its end .* transaction open"):
        offsets(log, log.spans([(QUOTES, 0), (QUOTES, 1)]))
    channel.abort()


def test_a_frozen_broker_is_named_as_the_cause(broker, open_log):
    with open_log() as log:
        spans = log.spans([(QUOTES, 0)])
        with broker.nodes[0].frozen(), pytest.raises(BridgeError, match=r"to its end .* the broker is down"):
            offsets(log, spans)


def test_a_frozen_broker_does_not_pass_for_an_empty_partition(broker, open_log):
    with open_log() as log:
        assert log.spans([(QUOTES, 0)])[QUOTES, 0]
        with broker.nodes[0].frozen(), pytest.raises(BridgeError, match="cannot find the offsets"):
            log.spans([(QUOTES, 0)])


def test_a_large_message_limit_is_no_obstacle_and_a_wrong_consumer_setting_is_one_line(stage):
    def read(properties, **options):
        client = Client(stage.kafka, prefix=stage.prefix, properties=properties)
        return list(client.read(TOM, channels=[1], end="now", **options))

    assert read({"message.max.bytes": 10**7}) == read({}) != []
    with pytest.raises(InputError, match=r"kafka\.properties: .*max\.poll\.interval\.ms"):
        read({"max.poll.interval.ms": 1000}, group="hasty")


# What a user's program has done before the broker freezes, and what it is doing when Ctrl-C comes.
PROGRAMS = {
    "connecting": ("", "Client(sys.argv[1])"),
    "listing": ("", "client.feeds()"),
    "opening": ("", "client.read(TOM)"),
    "snapshot": ("", "client.snapshot(TOM)"),
    "following": ("stream = client.read(TOM)", "with stream: list(stream)"),
    "committing": ("stream = client.read(TOM, group='a'); next(stream)", "with stream: stream.commit()"),
    "in a group": ("stream = client.read(TOM, group='b'); next(stream)", "with stream: list(stream)"),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_ctrl_c_ends_a_users_program_without_waiting_for_the_broker(broker, stage, name):
    before, during = PROGRAMS[name]
    lines = [
        "import signal, sys",
        "from bridge.client import Client",
        "signal.signal(signal.SIGINT, signal.default_int_handler)",
        f"TOM, client = {TOM!r}, Client(sys.argv[1], prefix='slow')",
        before,
        "print(flush=True); input()",
        during,
    ]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", "\n".join(lines), stage.kafka], **pipes) as program:
        try:
            assert program.stdout.readline(), program.stderr.read()
            with broker.nodes[0].frozen():
                os.write(program.stdin.fileno(), b"\n")
                time.sleep(1)
                program.send_signal(signal.SIGINT)
                began = time.monotonic()
                assert program.wait(30) == -signal.SIGINT, program.stderr.read()
                assert time.monotonic() - began < CTRL_C_LIMIT_S
        finally:
            program.kill()
