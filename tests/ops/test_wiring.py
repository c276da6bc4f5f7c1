"""`doctor` comparing a channel's lines and servers with each other, and with the feed that they are under."""

import socket
import time
from contextlib import contextmanager

import pytest

from bridge.config import parse_config
from bridge.doctor import lines, servers, wiring
from bridge.doctor.sample import Sample
from bridge.simulator.exchange import Exchange
from tests.faults.rig import EMERALD, OPTIONS, TOM
from tests.support.exchange import config_mapping, write_config
from tests.support.service import command

ALL_AGREE = "line A, line B, the primary server and the backup server carry the same bytes"
PLACES = {"line A": "a", "line B": "b", "the primary server": 0, "the backup server": 1}


@contextmanager
def world(channels, feed=OPTIONS, **settings):
    """An exchange with one more channel than the doctor is given, and that channel's addresses."""
    mapping = config_mapping({feed: range(1, channels + 2)}, **settings)
    with Exchange(parse_config(mapping)) as exchange:
        *used, spare = mapping["feeds"][feed]["channels"]
        mapping["feeds"][feed]["channels"] = used
        yield exchange, mapping, spare
        assert exchange.faults == []


def miswire(channel, other, *sources):
    """Swap these sources' addresses with the other channel's."""
    for source in sources:
        place = PLACES[source]
        one, two = (each if isinstance(place, str) else each["retransmission"] for each in (channel, other))
        one[place], two[place] = two[place], one[place]


def compare(mapping, seconds=0.7):
    """What the comparison says of each channel, in the configuration's order."""
    config = parse_config(mapping)
    samples = [line.sample for line in lines.listen(config, seconds)]
    list(servers.logins(config, samples))
    found = {}
    for finding in wiring.check(samples):
        name, _, text = finding.text.partition(": ")
        found[name] = f"{found.get(name, '')}{finding.level}: {text}\n"
    return list(found.values())


def test_the_command_fails_on_a_foreign_line_a_foreign_server_and_a_wrong_feed(kafka, prefix, tmp_path):
    mapping = config_mapping({OPTIONS: [1, 2, 3, 4], TOM: [5]}, kafka=kafka, prefix=prefix)
    mapping["kafka"]["connect_timeout_ms"] = 60_000
    with Exchange(parse_config(mapping)) as exchange:
        one, two, three, spare = mapping["feeds"][OPTIONS]["channels"]
        miswire(one, spare, "line B")
        miswire(two, spare, "the backup server")
        (tom,) = mapping["feeds"].pop(TOM)["channels"]
        mapping["feeds"][OPTIONS]["channels"] = [one, two, three, tom | {"retransmission": []}]
        exchange.play(100)
        result = command("doctor", "--config", write_config(mapping, tmp_path), "--duration", 1.5)
        assert exchange.faults == []
    failures = [line for line in result.stdout.splitlines() if line.startswith("FAIL")]
    assert (result.returncode, len(failures)) == (1, 3), result.stdout + result.stderr
    assert "options-ais 1: line B is the odd one out" in failures[0]
    assert "options-ais 2: the backup server is the odd one out" in failures[1]
    assert "options-ais 5: on line A and line B, the traffic looks like pearl-equities-tom" in failures[2]
    assert f"options-ais 3: {ALL_AGREE}" in result.stdout


@pytest.mark.parametrize("lead", [3000, *(pytest.param(lead, marks=pytest.mark.slow) for lead in (0, -3000))])
def test_each_source_in_turn_is_named_as_the_odd_one_out(lead):
    with world(4, TOM) as (exchange, mapping, spare):
        for channel, source in zip(mapping["feeds"][TOM]["channels"], PLACES, strict=True):
            miswire(channel, spare, source)
        for channel in exchange:
            channel.send(300 + (max(0, lead) if channel.number == 5 else max(0, -lead)))
        exchange.play(100)
        found = compare(mapping)
    for text, source in zip(found, PLACES, strict=True):
        assert text.startswith(f"FAIL: {source} is the odd one out"), text
        assert text.count("\n") == 1, text


@pytest.mark.slow
def test_two_against_two_fails_and_blames_neither():
    with world(1) as (exchange, mapping, spare):
        miswire(mapping["feeds"][OPTIONS]["channels"][0], spare, "line A", "line B")
        exchange.play(100)
        (text,) = compare(mapping)
    assert text.startswith("FAIL")
    assert "no majority shows which is right" in text


@pytest.mark.slow
def test_with_no_server_a_lag_passes_and_a_foreign_line_far_ahead_fails():
    with world(3, servers=0) as (exchange, mapping, spare):
        miswire(mapping["feeds"][OPTIONS]["channels"][0], spare, "line B")
        exchange.channel(OPTIONS, 4).send(3000)
        exchange.send(5)
        exchange.channel(OPTIONS, 2).b.delay_ms = 1000
        exchange.channel(OPTIONS, 3).b.delay_ms = 60_000
        exchange.play(200)
        foreign, late, very_late = compare(mapping, 2.5)
    assert foreign.startswith("FAIL: line B was at sequence 3"), foreign
    assert late == "ok: line A and line B carry the same bytes\n"
    assert very_late.startswith("warn: nothing could be compared")


def test_a_server_vouches_for_a_line_that_lags_by_thousands():
    with world(1) as (exchange, mapping, _):
        channel = exchange.channel(OPTIONS)
        channel.b.delay_ms = 2000
        channel.send(300)
        channel.play(100)
        time.sleep(1.7)
        channel.send(3000)
        assert compare(mapping, 1) == [f"ok: {ALL_AGREE}\n"]


def test_quiet_lines_are_not_passed_but_their_servers_and_positions_are_compared():
    with world(3) as (exchange, mapping, spare):
        _, two, three = mapping["feeds"][OPTIONS]["channels"]
        miswire(two, spare, "the backup server")
        miswire(three, spare, "line B")
        for channel in exchange:
            channel.send(10 * channel.number)
        sound, foreign_server, foreign_line = compare(mapping, 1.6)
    assert sound.startswith("ok: the primary server and the backup server carry the same bytes\n")
    assert "warn: line A and line B could not be compared with the rest (line A is at 1:10 and sent no message" in sound
    assert foreign_server.startswith("FAIL: the backup server is the odd one out")
    assert foreign_line.startswith("FAIL: line B is the odd one out")


def test_before_a_session_nothing_could_be_compared():
    with world(1) as (_, mapping, _):
        (text,) = compare(mapping, 0.1)
    assert text.startswith("warn: nothing could be compared (line A showed no session;")


def test_emerald_under_options_is_known_by_the_version_on_its_servers():
    with world(1, EMERALD) as (exchange, mapping, _):
        exchange.send(300)
        (text,) = compare(mapping | {"feeds": {OPTIONS: mapping["feeds"][EMERALD]}}, 0.1)
    assert text.startswith("FAIL: on the primary server and the backup server, the traffic looks like emerald-ais")


def test_one_connection_is_open_at_a_time_and_a_busy_login_is_tried_again(monkeypatch):
    opened, most_open, connect = [], [], socket.create_connection

    def counting(*arguments):
        opened.append(connect(*arguments))
        most_open.append(sum(connection.fileno() >= 0 for connection in opened))
        busy.refuse = None if busy.refusals else "L"
        return opened[-1]

    with world(5) as (exchange, mapping, _):
        busy = exchange.channel(OPTIONS, 3).backup
        exchange.send(300)
        exchange.play(100)
        monkeypatch.setattr(socket, "create_connection", counting)
        assert compare(mapping) == [f"ok: {ALL_AGREE}\n"] * 5
    assert (max(most_open), busy.refusals) == (1, 1)


def sample_of(source, session, messages):
    """`messages` maps each sequence to its bytes, or to the seconds of a System Time."""
    sample = Sample(OPTIONS, 1, source)
    sample.begin(session, min(messages))
    for sequence, message in messages.items():
        sample.add(sequence, b"1" + message.to_bytes(4, "little") if isinstance(message, int) else message, ())
    return sample


def test_system_time_is_no_match():
    (finding,) = wiring.check([sample_of(line, 1, {7: 1_800_000_000}) for line in "AB"])
    assert (finding.level, "nothing could be compared" in finding.text) == ("warn", True)


@pytest.mark.parametrize("old_session", [1, 2], ids=["under a new number", "under the same number"])
@pytest.mark.parametrize(("age_s", "worst"), [(20, "warn"), (600, "FAIL")])
def test_a_line_may_be_in_the_last_session_only_just_after_a_restart(old_session, age_s, worst):
    began_s = int(time.time()) - age_s
    samples = [sample_of(source, 2, {1: began_s, 2: b"new"}) for source in ("A", "primary")]
    samples.append(sample_of("B", old_session, {900: began_s - 10, 901: b"old"}))
    *_, last = wiring.check(samples)
    assert (last.level, last.text.startswith("options-ais 1: line B")) == (worst, True)
