import json
import re
import subprocess
import time
from collections import Counter

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from bridge import native
from bridge.monitor.http import StatusServer
from bridge.monitor.metrics import render
from bridge.monitor.status import ServiceStatus, WorkerStatus
from tests.ops.chart import CHART, ROOT
from tests.ops.samples import config_of, get, live_channel, service, values, with_a_peer
from tests.support.tools import require_tool

CONFIG = config_of({"options-ais": 2})
ODD_FIELD = 'a "b"\\n\n'


@pytest.fixture(scope="module")
def scrape():
    channel = live_channel(1, unlisted_codes=Counter({ODD_FIELD: 4}), undecoded=Counter(MALFORMED=2))
    channel.lines["A"].last_time_ns -= 40 * 10**9
    for seconds in (0.001, 0.003, 99):
        channel.recovery.observe(seconds)
    with StatusServer(CONFIG, lambda: with_a_peer(service(channel), deaf=(2,))) as server:
        return get(server.address, "/metrics")[1]


def dashboard_queries():
    dashboard = json.loads((CHART / "files" / "dashboard.json").read_text())
    return [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]


def test_values(scrape):
    assert values(scrape, "build_info", path=native.PATH) == [1]
    assert values(scrape, "channel_owned") == [1, 0]
    assert [values(scrape, name) for name in ("instances", "fit_instances", "journal_recording")] == [[2], [1], [1]]
    assert values(scrape, "journal_unbroken_seconds") == [pytest.approx(600, abs=5)]
    assert values(scrape, "channel_sequence") == [1234]
    assert values(scrape, "channel_state", state="LIVE") == [sum(values(scrape, "channel_state"))] == [1]
    assert values(scrape, "line_silence_seconds", line="A")[0] >= 40
    assert values(scrape, "unlisted_codes_total", field=ODD_FIELD) == [4]
    assert values(scrape, "undecoded_total") == [0, 2]
    assert [values(scrape, "recovery_seconds_bucket", le=le) for le in ("0.001", "60.0", "+Inf")] == [[1], [2], [3]]
    assert values(scrape, "recovery_seconds_sum") == [pytest.approx(99.004)]


def test_prometheus_finds_no_fault(scrape):
    result = subprocess.run([require_tool("promtool"), "check", "metrics"], input=scrape, capture_output=True)
    assert (result.returncode, result.stderr) == (0, b"")


def test_every_metric_and_label_in_the_alerts_and_dashboard_is_served(scrape):
    served = {s.name: set(s.labels) for f in text_string_to_metric_families(scrape.decode()) for s in f.samples}
    rules = yaml.safe_load((CHART / "files" / "alerts.yaml").read_text())["groups"][0]["rules"]
    for query in [*dashboard_queries(), *(rule["expr"] for rule in rules)]:
        names = re.findall(r"miax_bridge_\w+", query)
        assert names
        assert set(names) <= served.keys(), query
        labels = re.findall(r"\w+", " ".join(re.findall(r"\b(?:by|on) \((.*?)\)", query)))
        assert set(labels) <= {"job", "instance"}.union(*(served[name] for name in names)), query
    for path in (CHART / "files" / "dashboard.json", ROOT / "docs" / "runbook.md"):
        assert {name for name in re.findall(r"miax_bridge_\w+", path.read_text()) if f"{name}_sum" not in served} <= {
            *served
        }


def test_the_dashboards_queries_parse(tmp_path):
    queries = [query.replace("$__rate_interval", "1m") for query in dashboard_queries()]
    rules = [{"record": f"query_{index}", "expr": query} for index, query in enumerate(queries)]
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump({"groups": [{"name": "dashboard", "rules": rules}]}))
    subprocess.run([require_tool("promtool"), "check", "rules", tmp_path / "rules.yaml"], check=True)


def test_the_docs_list_what_is_served(scrape):
    of_an_instance, of_a_channel = [], []
    for family in text_string_to_metric_families(scrape.decode()):
        name = family.name.removeprefix("miax_bridge_") + ("_total" if family.type == "counter" else "")
        labels = [label for label in family.samples[0].labels if label != "le"]
        rows = of_a_channel if "channel" in labels else of_an_instance
        if own := [label for label in labels if rows is of_an_instance or label not in ("feed", "channel")]:
            name += f"{{{','.join(own)}}}"
        rows.append(f"| `{name}`{' (histogram)' if family.type == 'histogram' else ''} | {family.documentation} |")
    assert re.findall(r"(?m)^\| `.*", (ROOT / "docs" / "metrics.md").read_text()) == of_an_instance + of_a_channel


def test_restarts_add_no_series_and_a_dead_workers_vanish():
    def series(status):
        return [line.rpartition(b" ")[0] for line in render(CONFIG, status).splitlines() if line[:1] != b"#"]

    first = series(service(live_channel(1), live_channel(2)))
    for restart in range(100):
        workers = [WorkerStatus(n, f"host/{restart}{n}", True, [live_channel(n + 1)], time.time_ns()) for n in (0, 1)]
        assert series(ServiceStatus(workers, 2, restart, topics_at_risk={"retention": 0})) == first
    left = [name for name in series(ServiceStatus(workers[:1], 2)) if b'channel="2"' in name]
    assert left == [b'miax_bridge_channel_owned{channel="2",feed="options-ais"}']


def test_a_channel_in_two_reports_is_served_once():
    new, old = live_channel(1, sequence=9, owned_since_ns=time.time_ns()), live_channel(1)
    status = ServiceStatus([*service(new).workers, *service(old).workers], 2)
    assert values(render(CONFIG, status), "channel_sequence") == [9]


def test_each_configured_source_has_a_series():
    scrape = render(CONFIG, service(live_channel(1, servers=("primary",), set_aside={"B": "why"}, is_stopped=True)))
    served = [values(scrape, "source_set_aside", source=source) for source in ("A", "B", "primary", "backup")]
    assert (served, values(scrape, "channel_stopped")) == ([[0], [1], [0], []], [1])


def test_a_failed_channel_blames_kafka_and_not_the_lines():
    scrape = render(CONFIG, service(live_channel(1, state="FAILED", last_commit_time_ns=None)))
    assert values(scrape, "line_silence_seconds") == []
    assert values(scrape, "commit_age_seconds")[0] >= 600
