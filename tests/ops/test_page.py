"""The status page in headless Chromium, and `status`, which shares its view."""

import json
import time

import pytest

from bridge.cli.main import main
from bridge.config import parse_config
from bridge.kafka.cluster import Cluster
from bridge.monitor.http import StatusServer
from tests.ops.browser import chromium
from tests.ops.samples import config_of, eventually, live_channel, service, with_a_peer
from tests.support.exchange import config_mapping, free_port, write_config
from tests.support.publishing import Writer, publish

MARKUP = "<img src=x onerror=\"document.title='run'\"></td><b>bold</b>"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("chromium")) as browser:
        yield browser


def loss(detail):
    return {
        "channel": 3,
        "time_ns": 1_799_937_000 * 10**9,
        "kind": "GAP_LOST",
        "first_sequence": 1500,
        "last_sequence": None,
        "detail": detail,
    }


def test_each_channels_trouble_shows_and_feed_text_stays_text(browser):
    def status():
        channels = [live_channel(1, messages=time.time_ns() // 10**6), live_channel(2)]
        channels += [live_channel(3, state="RECOVERING", open_gaps=2, recovery_error=MARKUP), live_channel(4)]
        channels[1].lines["A"].last_time_ns -= 42 * 10**9
        channels[2].events.append(loss(MARKUP))
        for line in channels[3].lines.values():
            line.last_time_ns -= 300 * 10**9
        return service(*channels, owner="node-1/7")

    with StatusServer(config_of({"options-ais": 24, "emerald-ais": 12}), status) as server:
        browser.open(server.address)
        rate = eventually(lambda: browser.text("#options-ais-1 .rate"), "a rate")
        assert int(rate.split()[0].replace(",", "")) == pytest.approx(1000, rel=0.5)
        assert browser.evaluate("document.querySelectorAll('.channel').length") == 36
        assert browser.text("#options-ais-1.OK").endswith("2026-03-04 1:1,234 node-1/7 0 gaps")
        assert browser.text("#options-ais-2.DEGRADED .line.DOWN").startswith("A down 4")
        assert browser.text("#options-ais-2 .line.UP") == "B up 0/s"
        assert browser.text("#options-ais-3.DEGRADED").endswith(f"2 gaps {MARKUP}")
        assert browser.text("#summary.FAULT") == (
            "options-ais 4: both lines down · options-ais 2: line A down · options-ais 3: recovering"
        )
        assert browser.text("#events tr") == (
            f"2027-01-14 14:30:00 options-ais 3 GAP_LOST 1,500 to the session's end {MARKUP}"
        )
        assert browser.evaluate("document.querySelectorAll('main img, main b, form, input, button').length") == 0
        methods = {event["method"] for event in browser.events}
        assert not methods & {"Log.entryAdded", "Runtime.exceptionThrown"}
        asked = {e["params"]["request"]["url"] for e in browser.events if e["method"] == "Network.requestWillBeSent"}
        assert asked - {"data:,"} == {f"http://{server.address}/", f"http://{server.address}/status.json"}


def test_the_instances_show_with_their_standing_and_their_journals(browser):
    def status():
        return with_a_peer(service(live_channel(1)), is_member=False, gives_way=MARKUP)

    with StatusServer(config_of({"options-ais": 1}), status) as server:
        browser.open(server.address)
        journal = "3.0 of 1,024.0 MiB, unbroken for 10 min"
        assert browser.text("#instances tr") == f"options-ais host/1 1.2.3 FIT {journal}"
        assert browser.text("#instances tr.DEGRADED") == f"options-ais peer/2 1.2.3 GIVING WAY {journal} {MARKUP}"
        assert browser.text("#summary.DEGRADED") == f"peer/2 on options-ais: {MARKUP}"


def test_wrong_wiring_shows(browser):
    def status():
        set_aside = live_channel(1, set_aside={"B": MARKUP, "backup": "it differs"})
        return service(set_aside, live_channel(2, is_stopped=True), live_channel(3, wrong_feed="it looks like ToM"))

    with StatusServer(config_of({"options-ais": 3}), status) as server:
        browser.open(server.address)
        assert browser.text("#options-ais-1.DEGRADED .line.ASIDE") == "B set aside"
        assert browser.text("#options-ais-1").endswith(f"aside: {MARKUP} the backup server is set aside: it differs")
        assert browser.text("#options-ais-2.FAULT .state") == "STOPPED"
        assert browser.text("#options-ais-2").endswith("nothing is published")
        assert browser.text("#options-ais-3.FAULT").endswith("it looks like ToM")
        assert browser.text("#summary.FAULT") == (
            "options-ais 2: stopped · options-ais 3: wrong feed · "
            "options-ais 1: line B is set aside, the backup server is set aside"
        )


def test_a_dead_bridge_is_not_shown_as_healthy(browser):
    config = config_of({"options-ais": 1}, http={"listen": f"127.0.0.1:{free_port()}"})
    with StatusServer(config, lambda: service(live_channel(1))) as server:
        browser.open(server.address, width=360)
        assert browser.text("#summary.OK") == "1 channel live"
        assert browser.evaluate("document.documentElement.scrollWidth") <= 360
    eventually(lambda: "does not answer" in browser.text(".stale #summary.FAULT"), "the page to notice")
    with StatusServer(config, lambda: service(live_channel(1))):
        eventually(lambda: browser.text("#summary.OK"), "the page to recover")


@pytest.fixture
def elsewhere(kafka, prefix):
    """Channel 1 is another instance's, with line A down and a loss; 2's owner is dead; 3 never had one."""
    mapping = config_mapping({"emerald-ais": [1, 2, 3]}, kafka=kafka, prefix=prefix)
    mapping["topics"]["partitions"] = 1
    cluster = Cluster.of(parse_config(mapping))
    headers = cluster.prepare("emerald-ais")
    for channel, time_ns in ((1, time.time_ns() + 600 * 10**9), (2, time.time_ns() - 600 * 10**9)):
        writer = Writer(cluster, headers, "emerald-ais", channel).start_session().trade(40).lose(5).trade(5)
        at = writer.checkpoint
        at.state, at.owner, at.time_ns = "LIVE", f"node-{channel}/7\x1b[2J", time_ns
        at.line_a_time_ns, at.line_b_time_ns = time_ns - 20 * 10**9, time_ns
        publish(kafka, writer.commit())
    return mapping


def test_a_standbys_page_shows_the_others_channels(browser, elsewhere):
    with StatusServer(parse_config(elsewhere), service) as server:
        browser.open(server.address)
        eventually(lambda: browser.text("#emerald-ais-1 .line.DOWN") == "A down 20 s", "Kafka's view")
        assert "1:50 node-1/7" in browser.text("#emerald-ais-1")
        assert "last checkpoint 10 min ago" in browser.text("#emerald-ais-2.FAULT")
        assert "41 to 45 planted" in browser.text("#events .GAP_LOST")


def test_status_shows_the_same(elsewhere, tmp_path, capsys):
    assert main(["status", "--config", str(write_config(elsewhere, tmp_path))]) == 1
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[1] == r"emerald-ais 1 LIVE DOWN 20 s up - 2027-01-14 1 50 0 node-1/7\x1b[2J"
    assert lines[2].startswith("emerald-ais 2 NO_OWNER ? ? - 2027-01-14 1 50 0 (last checkpoint 10 min ago")
    assert lines[3].endswith("NO_OWNER ? ? - - - - 0 (no bridge has written this channel yet)")
    assert "2027-01-14 14:30:00 emerald-ais 1 GAP_LOST 41-45 planted" in lines


def test_status_creates_nothing_under_an_unused_prefix(kafka, prefix, tmp_path, capsys):
    mapping = config_mapping({"emerald-ais": [1]}, kafka=kafka, prefix=prefix)
    assert main(["status", "--config", str(write_config(mapping, tmp_path)), "--json"]) == 1
    assert "does not exist yet" in json.loads(capsys.readouterr().out)["channels"][0]["error"]
    assert not [name for name in Cluster.of(parse_config(mapping)).metadata.topics if name.startswith(prefix)]


def test_without_kafka_both_say_so(browser, tmp_path, capsys):
    mapping = config_mapping({"emerald-ais": [1]}, kafka=f"127.0.0.1:{free_port()}")
    mapping["kafka"]["connect_timeout_ms"] = 200
    assert main(["status", "--config", str(write_config(mapping, tmp_path))]) == 1
    assert "cannot reach Kafka" in capsys.readouterr().err
    with StatusServer(parse_config(mapping), service) as server:
        browser.open(server.address)
        eventually(lambda: "cannot reach Kafka" in browser.text("#summary.FAULT"), "the cause")
