import socket
import time
from contextlib import ExitStack, suppress

import pytest

from bridge.errors import BridgeError
from bridge.fitness.report import JournalFacts
from bridge.monitor import http
from bridge.monitor.http import StatusServer
from bridge.monitor.status import ServiceStatus
from tests.ops.samples import config_of, get, live_channel, service, with_a_peer

CONFIG = config_of({"options-ais": 1})


@pytest.fixture
def server():
    with StatusServer(CONFIG, service) as server:
        yield server


@pytest.mark.parametrize(
    ("status", "healthz", "readyz"),
    [
        pytest.param(service(), 200, 200, id="standby"),
        pytest.param(service(live_channel(1, state="FAILED")), 200, 200, id="outage"),
        pytest.param(ServiceStatus([], 1), 200, 503, id="starting"),
        pytest.param(ServiceStatus([], 1, healthy=False), 503, 503, id="hung"),
    ],
)
def test_probes(status, healthz, readyz):
    with StatusServer(CONFIG, lambda: status) as server:
        assert [get(server.address, path)[0] for path in ("/healthz", "/readyz?verbose")] == [healthz, readyz]


def test_a_port_in_use_names_the_setting(server):
    with pytest.raises(BridgeError, match=r"in use.*http\.listen"):
        StatusServer(config_of({"options-ais": 1}, http={"listen": str(server.address)}), service)


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (b"HEAD / HTTP/1.1\r\n\r\n", b" 200 "),
        (b"GET /other HTTP/1.1\r\n\r\n", b" 404 "),
        (b"POST / HTTP/1.1\r\n\r\n", b" 501 "),
        (b"GET / HTTP/1.1\r\nCookie: ".ljust(http.MAX_REQUEST_BYTES, b"x"), b" 431 "),
        (b"\x16\x03\x01 not HTTP at all\n\n", b"400 "),
    ],
    ids=["head", "unknown path", "post", "too large", "garbage"],
)
def test_other_requests(server, sent, status):
    with socket.create_connection(server.address, 30) as client, client.makefile("rb") as answer:
        client.sendall(sent)
        assert status in answer.readline()
        assert b"<html" not in answer.read()


def test_idle_connections_cannot_keep_a_probe_out(server, monkeypatch):
    monkeypatch.setattr(http, "CONNECTION_TIMEOUT_S", 600)
    with ExitStack() as stack:
        idle = [stack.enter_context(socket.create_connection(server.address, 30)) for _ in range(100)]
        assert get(server.address, "/healthz")[0] == 200
        assert all(client.recv(1) == b"" for client in idle[: -http.MAX_CONNECTIONS])


def test_a_dripping_client_is_cut_off(server, monkeypatch):
    monkeypatch.setattr(http, "CONNECTION_TIMEOUT_S", 0.2)
    with socket.create_connection(server.address, 30) as client, suppress(ConnectionError):
        for _ in range(600):
            client.sendall(b"G")
            time.sleep(0.05)
        pytest.fail("the connection stayed open")


def test_a_fault_is_a_500_and_the_server_goes_on(caplog):
    statuses = [service(), None]
    with StatusServer(CONFIG, statuses.pop) as server:
        assert [get(server.address, "/metrics")[0] for _ in range(2)] == [500, 200]


def test_no_secret_shows_in_what_an_instance_says_of_itself():
    config = config_of({"options-ais": 1}, schema_registry={"url": "http://user:hunter2@127.0.0.1:1"})
    status = with_a_peer(service(), gives_way="for hunter2", journal=JournalFacts(error="no hunter2"))
    with StatusServer(config, lambda: status) as server:
        _, body = get(server.address, "/status.json")
    assert b"NOT RECORDING" in body
    assert b"hunter2" not in body
