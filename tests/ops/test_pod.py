"""The deployment guide's pod, started as a kubelet would start it, with the exchange in another network namespace.

This namespace is the node. Its eth1 and eth2 lead only to the exchange's namespace, which has no other interface.
"""

import json
import os
import shlex
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.ops.browser import chromium
from tests.ops.chart import file_of, guide_values, pod_of, render
from tests.ops.samples import background, eventually, get, values
from tests.support.service import COMMAND
from tests.support.tools import require_own_network, require_user_namespaces

SECRETS = {"miax-login": {"MIAX_USER": "USER1", "MIAX_COMPUTER": "COMP0001"}}
MESSAGES = 3000
PATIENT = dict.fromkeys(("connect_timeout_ms", "session_timeout_ms", "transaction_timeout_ms"), 30_000)


def run(*command):
    subprocess.run(" ".join(command).split(), check=True)


@pytest.fixture
def exchange(tmp_path):
    """The words that run a command in the exchange's namespace."""
    require_own_network("eth1", "eth2")
    require_user_namespaces()
    with background(["unshare", "--net", "sleep", "600"], tmp_path / "holder.log") as holder:
        own = os.readlink("/proc/self/ns/net")
        eventually(lambda: os.readlink(f"/proc/{holder.pid}/ns/net") != own, "the namespace")
        inside = f"nsenter --net=/proc/{holder.pid}/ns/net"
        for n in (1, 2):
            run(f"ip link add eth{n} type veth peer name out{n} netns {holder.pid}")
            for where, name, host in (("", f"eth{n}", 2), (inside, f"out{n}", 1)):
                run(where, f"ip address add 10.77.{n}.{host}/24 dev {name}")
                run(where, f"ip link set {name} up")
        yield inside.split()
        for n in (1, 2):
            run(f"ip link delete eth{n}")


class Pod:
    """The container's own command, environment and files; its user, with no capability; and a read-only root.

    The user is that of a user namespace, so the test needs no real account.
    """

    def __init__(self, objects, directory):
        spec = pod_of(objects)["spec"]
        (self.container,) = spec["containers"]
        self.command = [*self.container["command"], *self.container["args"]]
        self.address = f"10.77.2.2:{self.container['ports'][0]['hostPort']}"
        self.user = spec["securityContext"]["runAsUser"]
        self.environment = {"PATH": f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin"}
        self.environment |= {one["name"]: one.get("value", "10.77.2.2") for one in self.container["env"]}
        for source in self.container["envFrom"]:
            self.environment |= SECRETS[source["secretRef"]["name"]]
        (mount,) = [one["mountPath"] for one in self.container["volumeMounts"] if one["name"] == "config"]
        self.root, self.config = directory / "root", f"{mount}/bridge.yaml"
        (self.root / mount[1:]).mkdir(parents=True)
        self.journal = self.environment["MIAX_BRIDGE_JOURNAL"]
        assert {"name": "journal", "mountPath": self.journal} in self.container["volumeMounts"]
        (self.root / self.journal[1:]).mkdir(parents=True)
        (self.root / self.config[1:]).write_text(file_of(pod_of(objects)))

    def inside(self, command):
        root = shlex.quote(str(self.root))
        mounts = f"mount --bind /tmp /tmp && mount --bind {root}/var/lib /var/lib && mount --bind {root}/etc /etc"
        drop = "setpriv --no-new-privs --inh-caps=-all --ambient-caps=-all --bounding-set=-all"
        script = f'{mounts} && mount -o remount,bind,ro / && cd / && exec {drop} "$@"'
        user = [f"--map-user={self.user}", f"--map-group={self.user}", "--keep-caps"]
        return ["unshare", "--mount", *user, "sh", "-c", script, "sh", *command]

    def execute(self, *command):
        return subprocess.run(self.inside(command), env=self.environment, capture_output=True, text=True, timeout=90)

    def probe(self, name):
        with suppress(OSError):
            return get(self.address, self.container[name]["httpGet"]["path"])[0] == 200

    def metric(self, name, **labels):
        return values(get(self.address, "/metrics")[1], name, **labels)


@pytest.mark.timeout(400)
def test_the_pod_carries_the_feed_and_loses_nothing_with_line_a_down(exchange, kafka, prefix, tmp_path):
    chosen = guide_values()
    chosen["config"] |= {
        "kafka": {"bootstrap_servers": kafka, **PATIENT},
        "topics": {"prefix": prefix, "partitions": 2},
    }
    pod, log = Pod(render(chosen), tmp_path), tmp_path / "pod.log"
    assert pod.execute("id", "-u").stdout == f"{pod.user}\n"
    assert "CapEff:\t0000000000000000" in pod.execute("cat", "/proc/self/status").stdout
    assert "Read-only" in pod.execute("mkdir", "/miax-bridge-test").stderr
    simulate = f"simulate --interface out1,out2 --ttl 1 --rate 250 --loss 0.03 --messages {MESSAGES} --linger 600"
    simulator = [*exchange, *COMMAND, *simulate.split(), "--config", pod.root / pod.config[1:]]

    with background(pod.inside(pod.command), log, env=pod.environment) as bridge, chromium(tmp_path) as browser:
        eventually(lambda: bridge.poll() is not None or pod.probe("readinessProbe"), "the pod to be ready", 90)
        assert pod.probe("livenessProbe"), log.read_text()
        browser.open(pod.address)
        with background(simulator, tmp_path / "simulator.log", env=pod.environment):
            eventually(lambda: min(pod.metric("line_wins_total", line="A")) > 100, "line A to carry messages")
            run("ip link set eth1 down")
            assert max(pod.metric("channel_sequence")) < MESSAGES
            eventually(lambda: pod.metric("channel_sequence") == [MESSAGES] * 2, "the last message")
            eventually(lambda: min(pod.metric("line_silence_seconds", line="A")) > 5, "the silence to show")
            eventually(lambda: browser.text("#summary").count("line A down") == 2, "the page to show it")
            assert browser.text("#options-ais-1 .line.UP").startswith("B up")
            assert min(pod.metric("gaps_filled_total")) > 0
            assert pod.metric("gaps_lost_total") == [0, 0]
            assert pod.execute("miax-bridge", "status", "--config", pod.config).stdout.count("DOWN") == 2
            doctor = pod.execute("miax-bridge", "doctor", "--config", pod.config, "--duration", "0.5")
            assert (doctor.returncode, "eth1 is down" in doctor.stdout) == (1, True), doctor.stderr

            run("ip link set eth1 up")
            eventually(lambda: browser.text("#summary.OK") == "2 channels live", "line A to come back")
            assert pod.execute("miax-bridge", "status", "--config", pod.config).returncode == 0
            assert pod.metric("commit_failures_total") == [0, 0]  # So doctor fenced nobody.
            assert pod.execute("miax-bridge", "refresh", "--config", pod.config).stdout.count("refreshed") == 2
        bridge.terminate()
        assert bridge.wait(30) == 0
    audit = pod.execute("miax-bridge", "verify", "--config", pod.config, "--journal", pod.journal)
    assert audit.returncode == 0, audit.stdout + audit.stderr
    assert "USER1" not in log.read_text()
    assert all(json.loads(line)["level"] != "error" for line in log.read_text().splitlines())
