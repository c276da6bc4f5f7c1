"""Each check, against a world that is right and one that is wrong. Rights are in test_secured_kafka."""

import socket
import subprocess

import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from bridge.cli.main import main
from bridge.config import parse_config
from bridge.doctor import host, journal, lines, registry, servers
from bridge.doctor import kafka as kafka_checks
from bridge.simulator.exchange import Exchange
from tests.ops.samples import eventually
from tests.support.exchange import config_mapping, free_port, write_config
from tests.support.registry import StandInRegistry
from tests.support.service import COMMAND
from tests.support.tools import require_user_namespaces


def texts(findings, level):
    return "\n".join(finding.text for finding in findings if finding.level == level)


def test_a_sound_world_passes(kafka, prefix, tmp_path, capsys):
    mapping = config_mapping({"options-ais": [1, 2], "pearl-equities-tom": [3]}, kafka=kafka, prefix=prefix)
    mapping["kafka"]["connect_timeout_ms"] = 60_000  # A new broker first makes its own topics.
    with Exchange(parse_config(mapping)) as exchange:
        exchange.send(1)
        exchange.play(100)
        status = main(["doctor", "--config", str(write_config(mapping, tmp_path)), "--duration", "2"])
        assert exchange.faults == []
    output = capsys.readouterr().out
    assert status == 0, output
    checks = "interface join packets rmem_max rp_filter memberships clock login broker topics access registry"
    assert {line.split()[1] for line in output.splitlines()} == set(checks.split())
    for text in ("options-ais: accepted by 4", "tom: accepted by 2", "agrees with the exchange", "can be created"):
        assert text in output
    assert not [
        name for name in AdminClient({"bootstrap.servers": kafka}).list_topics(timeout=30).topics if prefix in name
    ]


def test_the_journals_folder_is_checked(tmp_path):
    def level(path, max_bytes=1 << 20):
        mapping = config_mapping({"options-ais": [1]}) | {"journal": {"path": str(path), "max_bytes": max_bytes}}
        (finding,) = journal.check(parse_config(mapping))
        return finding.level

    (tmp_path / "file").touch()
    assert [level(tmp_path / "new"), level(tmp_path, 1 << 50), level(tmp_path / "file" / "x")] == ["ok", "warn", "FAIL"]
    assert not (tmp_path / "new").exists()


def test_a_silent_line_is_named():
    mapping = config_mapping({"options-ais": [3]})
    with Exchange(parse_config(mapping)) as exchange:
        exchange.channel("options-ais", 3).a.up = False
        exchange.play(50)
        found = texts(lines.traffic(lines.listen(parse_config(mapping), 0.7), 0.7), "FAIL")
    assert "from options-ais 3A (239.255." in found
    assert "3B" not in found


def test_other_traffic_and_a_wrong_clock_are_named():
    other = lines.Reception("options-ais", 1, "A", ("239.255.1.1", 1), "lo", datagrams=9, damaged=9)
    assert "other than MACH" in texts(lines.traffic([other], 1), "FAIL")
    for other.clock_ahead_s, side in ((30, "30 s ahead of"), (-4, "4 s behind")):
        offset, *others = host.clock([other])
        assert (offset.level, side in offset.text) == ("warn", True)
        assert others == [one for one in host.clock([]) if "the kernel says" in one.text]


def test_a_wrong_host_is_told_what_to_change(tmp_path):
    """In a namespace of its own, since it changes kernel settings."""
    require_user_namespaces()
    mapping = config_mapping({"options-ais": [1]}, servers=0, interface={"a": "lo", "b": "eth9"})
    mapping["feeds"]["options-ais"]["receive_buffer_bytes"] = 1 << 30
    command = [*COMMAND, "doctor", "--config", write_config(mapping, tmp_path), "--duration", "0.1"]

    def doctor(setting, value):
        script = f'ip link set lo up && echo {value} > /proc/sys/net/ipv4/{setting} && exec "$@"'
        wrapper = ["unshare", "--net", "--map-root-user", "sh", "-c", script, "sh"]
        result = subprocess.run([*wrapper, *command], capture_output=True, text=True, timeout=60)
        assert result.returncode == 1, result.stderr
        return result.stdout

    output = doctor("conf/all/rp_filter", 1)
    for advice in (
        "no interface 'eth9'",
        f"rmem_max={1 << 30}",
        "lo.rp_filter=0",
        "add `retransmission`",
        "add `kafka",
    ):
        assert advice in output
    output = doctor("igmp_max_memberships", 0)
    assert "cannot join" in output
    assert "igmp_max_memberships=20" in output


def test_a_wrong_login_is_tried_only_once():
    mapping = config_mapping({"options-ais": [1, 2, 3]})
    with Exchange(parse_config(mapping)) as exchange:
        exchange.send(1)
        mapping["feeds"]["options-ais"]["login"]["username"] = "WRONG"
        found = list(servers.logins(parse_config(mapping), []))
        assert len(exchange.faults) == 1
    assert "correct login.username" in texts(found, "FAIL")
    assert "5 more server(s) not tried" in texts(found, "warn")


def test_dead_mute_and_busy_servers(monkeypatch):
    monkeypatch.setattr(servers, "TIMEOUT_S", 2)
    mapping = config_mapping({"options-ais": [1, 2]})
    with Exchange(parse_config(mapping)) as exchange, socket.create_server(("127.0.0.1", 0)) as mute:
        exchange.send(1)
        exchange.channel("options-ais", 1).primary.refuse = "L"
        exchange.channel("options-ais", 1).backup.goodbye = "A"
        addresses = [f"127.0.0.1:{port}" for port in (free_port(), mute.getsockname()[1])]
        mapping["feeds"]["options-ais"]["channels"][1]["retransmission"] = addresses
        found = list(servers.logins(parse_config(mapping), []))
    assert [finding.level for finding in found] == ["warn", "FAIL", "FAIL", "FAIL"]
    for finding, cause in zip(found, ("already logged in", "goodbye", "refused", "timed out"), strict=True):
        assert cause in finding.text


def test_wrong_topics(kafka, prefix):
    admin, name = AdminClient({"bootstrap.servers": kafka}), f"{prefix}.emerald-ais.series.latest"
    admin.create_topics([NewTopic(name, 3)])[name].result(30)
    eventually(lambda: name in admin.list_topics(timeout=30).topics, "the topic")
    mapping = config_mapping({"emerald-ais": [1]}, kafka=kafka)

    def findings(**topics):
        return list(kafka_checks.check(parse_config(mapping | {"topics": {"prefix": prefix, **topics}})))

    found = findings(create=False)
    for advice in ("has 3 partitions, and needs 12", "set it to compact", "checkpoints is missing"):
        assert advice in texts(found, "FAIL")
    assert "seldom compacted" in texts(found, "warn")
    assert "check topics.replication" in texts(findings(replication=50), "FAIL")


def test_the_registry():
    def finding(url):
        return registry.check(parse_config(config_mapping({"emerald-ais": [1]}) | {"schema_registry": {"url": url}}))

    with StandInRegistry(authorization="Basic bWU6dGlnZXI=") as stand_in:
        assert finding(stand_in.url.replace("//", "//me:tiger@")).level == "ok"
        assert "check the login" in texts([finding(stand_in.url)], "FAIL")
    assert "check schema_registry.url" in texts([finding(stand_in.url)], "FAIL")


@pytest.mark.parametrize("duration", ["0", "nan", "soon"])
def test_a_wrong_duration_is_refused(duration, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["doctor", "--config", "bridge.yaml", "--duration", duration])
    assert "above 0" in capsys.readouterr().err
