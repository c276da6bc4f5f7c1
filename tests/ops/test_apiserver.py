"""The chart on a real kube-apiserver and etcd, on loopback. There are no nodes, so pods are admitted but never run."""

import json
import secrets
import subprocess
from contextlib import ExitStack

import pytest

from bridge.devkafka.settings import free_ports
from tests.ops.chart import CHART, EXTRAS, demo_values, guide_values, helm, pod_of, render
from tests.ops.samples import background, eventually
from tests.support.tools import require_tool

MULTUS = {"network": {"mode": "multus", "attachments": ["miax-a", "miax-b"]}}


class Kubernetes:
    def __init__(self, kubeconfig):
        self.options = [f"--kubeconfig={kubeconfig}"]
        self._cache = f"--cache-dir={kubeconfig.parent / 'cache'}"

    def kubectl(self, *arguments, body=None):
        command = [require_tool("kubectl"), *self.options, self._cache, *arguments, *(["-f", "-"] if body else [])]
        return subprocess.run(command, input=json.dumps(body), capture_output=True, text=True, timeout=60)

    def create(self, body):
        result = self.kubectl("create", body=body)
        assert result.returncode == 0, result.stderr


def _definition(kind):
    """A stand-in for one of the Prometheus Operator's, which takes any spec."""
    group, plural = "monitoring.coreos.com", f"{kind.lower()}s"
    schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
    versions = [{"name": "v1", "served": True, "storage": True, "schema": schema}]
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{plural}.{group}"},
        "spec": {
            "group": group,
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": plural},
            "versions": versions,
        },
    }


@pytest.fixture(scope="module")
def kubernetes(tmp_path_factory):
    directory, ports, token = tmp_path_factory.mktemp("kubernetes"), free_ports(), secrets.token_hex()
    etcd, peer, port, key = f"http://127.0.0.1:{next(ports)}", next(ports), next(ports), directory / "accounts.key"
    subprocess.run([require_tool("openssl"), "genrsa", "-out", key, "2048"], check=True, capture_output=True)
    (directory / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
    server = {"server": f"https://127.0.0.1:{port}", "certificate-authority": str(directory / "apiserver.crt")}
    kubeconfig = {
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": "test",
        "clusters": [{"name": "test", "cluster": server}],
        "users": [{"name": "test", "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
    }
    (directory / "kubeconfig").touch(0o600)
    (directory / "kubeconfig").write_text(json.dumps(kubeconfig))
    store = [f"--listen-client-urls={etcd}", f"--advertise-client-urls={etcd}", f"--data-dir={directory / 'etcd'}"]
    options = {
        "etcd-servers": etcd,
        "bind-address": "127.0.0.1",
        "advertise-address": "127.0.0.1",
        "endpoint-reconciler-type": "none",
        "secure-port": port,
        "cert-dir": directory,
        "token-auth-file": directory / "tokens.csv",
        "authorization-mode": "RBAC",
        "service-cluster-ip-range": "10.96.0.0/24",
        "service-account-issuer": "test",
        "service-account-key-file": key,
        "service-account-signing-key-file": key,
        "disable-admission-plugins": "ServiceAccount",  # No controller runs to make the default account.
    }
    commands = {
        "etcd": [*store, f"--listen-peer-urls=http://127.0.0.1:{peer}"],
        "kube-apiserver": [f"--{name}={value}" for name, value in options.items()],
    }
    with ExitStack() as stack:
        for name, arguments in commands.items():
            process = stack.enter_context(background([require_tool(name), *arguments], directory / f"{name}.log"))
        cluster = Kubernetes(directory / "kubeconfig")

        def ready():
            assert process.poll() is None, (directory / "kube-apiserver.log").read_text()[-2000:]
            return cluster.kubectl("get", "--raw", "/readyz").returncode == 0

        eventually(ready, "kube-apiserver", 150, every_s=1)
        for kind in ("PodMonitor", "PrometheusRule"):
            cluster.create(_definition(kind))
        for level in ("privileged", "baseline", "restricted"):
            metadata = {"name": level, "labels": {"pod-security.kubernetes.io/enforce": level}}
            cluster.create({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})
        yield cluster


def test_install_upgrade_and_uninstall(kubernetes):
    options = [*kubernetes.options, "--namespace", "privileged"]
    values = guide_values() | EXTRAS | {"mountSecrets": ["kafka-ca"]}
    for verb, changes in (("install", {}), ("upgrade", {"workers": 2}), ("upgrade", MULTUS)):
        result = helm(verb, "md", CHART, *options, values=values | changes)
        assert result.returncode == 0, result.stderr
    listing = ("get", "-n", "privileged", "-o", "name", "deploy,svc,cm,pdb,podmonitors,prometheusrules")
    assert len(kubernetes.kubectl(*listing).stdout.split()) == 8
    assert helm("uninstall", "md", *options).returncode == 0
    assert kubernetes.kubectl(*listing).stdout == ""


@pytest.mark.parametrize("values", [lambda: guide_values() | EXTRAS, demo_values], ids=["all", "demo"])
def test_no_field_is_unknown(kubernetes, values):
    objects = list(render(values(), release="r" * 53).values())
    for one in objects:
        one["metadata"]["namespace"] = "privileged"
    body = {"apiVersion": "v1", "kind": "List", "items": objects}
    result = kubernetes.kubectl("create", "--dry-run=server", "--validate=strict", body=body)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize(
    ("values", "level", "admitted"),
    [
        (guide_values, "privileged", True),
        (guide_values, "baseline", False),
        (lambda: guide_values() | MULTUS, "restricted", True),
        (demo_values, "restricted", True),
    ],
    ids=["host", "host-refused", "multus", "demo"],
)
def test_pod_security_levels_are_as_documented(kubernetes, values, level, admitted):
    pod = {"apiVersion": "v1", "kind": "Pod"} | pod_of(render(values()))
    pod["metadata"] |= {"name": "bridge", "namespace": level}
    result = kubernetes.kubectl("create", "--dry-run=server", body=pod)
    assert (result.returncode == 0, "violates PodSecurity" in result.stderr) == (admitted, not admitted), result.stderr
