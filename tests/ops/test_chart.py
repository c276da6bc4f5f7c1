import json
import runpy

import pytest
import yaml

from bridge import __version__
from bridge.config import load_config, parse_config
from bridge.devkafka import KAFKA_VERSION
from tests.ops.chart import CHART, EXTRAS, ROOT, demo_values, guide_values, helm, pod_of, render

FEED = "config/feeds/options-ais"


def changed(path: str, value: object) -> dict:
    values = node = guide_values()
    *parents, last = path.split("/")
    for name in parents:
        node = node[int(name)] if isinstance(node, list) else node.setdefault(name, {})
    node[last] = value
    return values


@pytest.fixture(scope="module")
def objects():
    return render(guide_values() | EXTRAS)


@pytest.mark.parametrize(
    "values", [dict, demo_values, lambda: guide_values() | EXTRAS], ids=["defaults", "demo", "all"]
)
def test_lint(values, tmp_path):
    (tmp_path / "values.json").write_text(json.dumps(values()))
    result = helm("lint", "--strict", CHART, "--values", tmp_path / "values.json")
    assert result.returncode == 0, result.stdout + result.stderr


def test_generated_parts_are_current():
    generator = runpy.run_path(str(ROOT / "helm" / "values_schema.py"))
    assert generator["PATH"].read_text() == generator["text"](), "run: python helm/values_schema.py"
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == __version__
    for path in (CHART / "values.yaml", ROOT / "compose.yaml"):
        assert f"apache/kafka:{KAFKA_VERSION}" in path.read_text()


def test_the_configuration_passes_through_unchanged(tmp_path, monkeypatch):
    for name in ("MIAX_USER", "MIAX_COMPUTER"):
        monkeypatch.setenv(name, "01234")
    values = changed("config/topics/retention_ms", 31_536_000_000)  # Helm turns large numbers into floats.
    (tmp_path / "bridge.yaml").write_text(render(values)["ConfigMap"]["data"]["bridge.yaml"])
    assert load_config(tmp_path / "bridge.yaml") == parse_config(values["config"] | {"http": {"listen": ":9464"}})


def test_defaults_are_redundant(objects):
    spec, pod = objects["Deployment"]["spec"], pod_of(objects)
    assert spec["replicas"] == 2
    assert spec["strategy"]["rollingUpdate"] == {"maxSurge": 0, "maxUnavailable": 1}
    assert (pod["spec"]["hostNetwork"], pod["spec"]["dnsPolicy"]) == (True, "ClusterFirstWithHostNet")
    (apart,) = pod["spec"]["affinity"]["podAntiAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"]
    assert apart["topologyKey"] == "kubernetes.io/hostname"
    assert objects["PodDisruptionBudget"]["spec"]["maxUnavailable"] == 1
    selectors = [objects[kind]["spec"]["selector"] for kind in ("Deployment", "PodDisruptionBudget", "PodMonitor")]
    for selector in [apart["labelSelector"], *selectors, {"matchLabels": objects["Service"]["spec"]["selector"]}]:
        assert selector["matchLabels"]["app.kubernetes.io/instance"] == "md"
        assert selector["matchLabels"].items() <= pod["metadata"]["labels"].items()


def test_defaults_are_hardened(objects):
    spec = pod_of(objects)["spec"]
    (container,) = spec["containers"]
    assert spec["securityContext"]["runAsNonRoot"]
    assert f"USER {spec['securityContext']['runAsUser']}:" in (ROOT / "Dockerfile").read_text()
    assert container["securityContext"] == {
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
    }
    assert spec["automountServiceAccountToken"] is False
    assert container["resources"]["limits"].keys() == {"memory"}
    paths = [container[f"{probe}Probe"]["httpGet"]["path"] for probe in ("startup", "liveness", "readiness")]
    assert paths == ["/healthz", "/healthz", "/readyz"]


def test_a_new_configuration_rolls_the_pods_and_moves_the_port(objects):
    pod = pod_of(render(changed("config/http/listen", "${POD_IP}:9500")))
    checksums = {one["metadata"]["annotations"]["checksum/config"] for one in (pod, pod_of(objects))}
    assert len(checksums) == 2
    assert pod["spec"]["containers"][0]["ports"] == [{"name": "http", "containerPort": 9500, "hostPort": 9500}]


def test_multus_leaves_the_hosts_network():
    pod = pod_of(render(changed("network", {"mode": "multus", "attachments": ["miax-a", "net/miax-b"]})))
    assert pod["metadata"]["annotations"]["k8s.v1.cni.cncf.io/networks"] == "miax-a,net/miax-b"
    assert "hostNetwork" not in pod["spec"]
    assert "hostPort" not in pod["spec"]["containers"][0]["ports"][0]


def test_secrets_and_placement():
    nodes = {"nodeAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": []}}
    given = {"mountSecrets": ["kafka-ca"], "affinity": nodes, "tolerations": [{"operator": "Exists"}], "workers": 3}
    spec = pod_of(render(guide_values() | given))["spec"]
    (container,) = spec["containers"]
    assert container["envFrom"] == [{"secretRef": {"name": "miax-login"}}]
    assert container["volumeMounts"][-1]["mountPath"] == "/etc/miax-bridge/secrets/kafka-ca"
    assert spec["volumes"][-1]["secret"] == {"secretName": "kafka-ca", "defaultMode": 0o440}
    assert spec["affinity"].keys() == {"nodeAffinity", "podAntiAffinity"}
    assert (spec["tolerations"], container["args"][-2:]) == (given["tolerations"], ["--workers", "3"])


def test_alerts_can_be_routed_linked_and_left_out():
    settings = {"alertLabels": {"team": "md"}, "runbookUrl": "https://docs.example/r", "disabled": ["MiaxBridgeDown"]}
    objects = render(guide_values() | EXTRAS | {"prometheusRule": {"enabled": True, **settings}})
    rules = {rule["alert"]: rule for rule in objects["PrometheusRule"]["spec"]["groups"][0]["rules"]}
    assert "MiaxBridgeDown" not in rules
    rule = rules["MiaxBridgeLineDown"]
    assert rule["labels"] == {"severity": "warning", "namespace": "feeds", "team": "md"}
    assert rule["annotations"]["runbook_url"] == "https://docs.example/r#miaxbridgelinedown"
    job = objects["PodMonitor"]["spec"]["podMetricsEndpoints"][0]["relabelings"][0]["replacement"]
    assert rule["expr"].count(f'{{job="{job}"}}') == rule["expr"].count("miax_bridge_")
    assert json.loads(objects["Dashboard"]["data"]["miax-bridge.json"])["panels"]


@pytest.mark.parametrize(
    ("path", "value", "complaint"),
    [
        ("replica", 3, "replica"),
        ("workers", 0, "workers"),
        ("config", {}, "under the value `config`"),
        ("config/delivery", "twice", "delivery"),
        ("config/feeds/options", {}, "options"),
        (f"{FEED}/channels/0/channel", 25, "channel"),
        (f"{FEED}/channels/0/a", "239.255.1.1", "pattern"),
        (f"{FEED}/interface", "", "interface is not set"),
        ("config/http/listen", "127.0.0.1:9464", "probes cannot reach"),
        ("config/http/listen", "0.0.0.0:0", "probes cannot reach"),
        (f"{FEED}/login/username", "SECR3", "login.username would be stored in a ConfigMap"),
        ("config/kafka/properties", {"sasl.password": "SECR3"}, "sasl.password would be stored"),
        ("config/schema_registry/url", "https://me:SECR3@registry", "url's login would be stored"),
        ("envFromSecrets", [], "nothing sets it"),
        ("network/mode", "multus", "network.attachments"),
        ("demo/enabled", True, "values-demo.yaml"),
        ("podMonitor/enabled", False, "the alerts need the metrics"),
    ],
)
def test_wrong_values_are_refused(path, value, complaint):
    result = helm("template", "md", CHART, values=changed(path, value))
    assert result.returncode != 0
    assert complaint in result.stderr
    assert "SECR3" not in result.stderr


def test_the_demos_configurations_load(tmp_path, monkeypatch):
    objects = render(demo_values())
    containers = pod_of(objects)["spec"]["containers"]
    assert [container["name"] for container in containers] == ["bridge", "simulator", "kafka"]
    for variable in containers[0]["env"][1:]:
        monkeypatch.setenv(variable["name"], variable["value"])
    compose = yaml.safe_load((ROOT / "compose.yaml").read_text())
    for text in (objects["ConfigMap"]["data"]["bridge.yaml"], compose["configs"]["bridge"]["content"]):
        (tmp_path / "bridge.yaml").write_text(text)
        assert {feed.interface.a for feed in load_config(tmp_path / "bridge.yaml").feeds.values()} == {"lo"}
