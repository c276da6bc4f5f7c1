"""Logins, TLS and failures: confluent-kafka's real client against a stand-in server."""

import base64
import datetime
import ipaddress
import socket
import ssl

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from bridge.config import RegistrySettings
from bridge.errors import BridgeError, InputError
from bridge.kafka.registry import Registry, RegistryDownError
from bridge.records.own import FEED_EVENT
from tests.support.registry import StandInRegistry

BASIC = "Basic " + base64.b64encode(b"bridge:s3c:r@t").decode()


def register(url, properties=None, timeout_ms=30_000):
    settings = RegistrySettings(url=url, properties={"max.retries": 0} | (properties or {}))
    return Registry(settings, timeout_ms).register("events-value", FEED_EVENT)


def test_a_login_in_the_properties_or_the_url():
    with StandInRegistry(BASIC) as server:
        pasted = {"basic.auth.credentials.source": "USER_INFO", "basic.auth.user.info": "bridge:s3c:r@t", "timeout": 20}
        assert register(server.url, pasted) == 1
        assert register(server.url.replace("//", "//bridge:s3c%3Ar%40t@")) == 1
        with pytest.raises(BridgeError, match=r"HTTP 401.*check the login") as refusal:
            register(server.url.replace("//", "//bridge:mistyped@"))
        assert "mistyped" not in str(refusal.value)


def test_a_bearer_token():
    token = {"credentials.source": "STATIC_TOKEN", "token": "abc", "logical.cluster": "one", "identity.pool.id": "p"}
    with StandInRegistry("Bearer abc") as server:
        assert register(server.url, {f"bearer.auth.{name}": value for name, value in token.items()}) == 1


def test_a_login_that_may_only_read_uses_what_was_registered_for_it():
    with StandInRegistry() as server:
        server.read_only = True
        with pytest.raises(BridgeError, match=r"HTTP 403.*rights"):
            register(server.url)
        server.read_only = False
        register(server.url)
        server.read_only = True
        assert register(server.url) == 1


def self_signed(path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, path.stem)])
    day = datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    builder = builder.add_extension(
        x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False
    )
    pem, secret = serialization.Encoding.PEM, serialization.BestAvailableEncryption(b"word")
    path.write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    path.with_suffix(".key").write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, secret))
    return str(path), str(path.with_suffix(".key"))


def test_tls_with_a_private_authority_and_a_client_certificate(tmp_path):
    server_files, (certificate, key) = self_signed(tmp_path / "server.pem"), self_signed(tmp_path / "client.pem")
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=certificate)
    tls.load_cert_chain(*server_files, password="word")
    tls.verify_mode = ssl.CERT_REQUIRED
    trust = {"ssl.ca.location": server_files[0]}
    identity = {"ssl.certificate.location": certificate, "ssl.key.location": key, "ssl.key.password": "word"}
    with StandInRegistry(tls=tls) as server:
        with pytest.raises(BridgeError, match="CERTIFICATE_VERIFY_FAILED"):
            register(server.url, identity)
        with pytest.raises(BridgeError, match="cannot register events-value"):
            register(server.url, trust)
        assert server.requests == 0
        assert register(server.url, trust | identity) == 1


@pytest.mark.parametrize(
    ("properties", "cause"),
    [
        ({"basic.auth.userinfo": "a:b"}, "Unrecognized properties: basic.auth.userinfo"),
        ({"timeout": "soon"}, "timeout must be a number"),
        ({"ssl.ca.location": "absent.pem"}, "cannot load absent.pem: No such file"),
    ],
)
def test_wrong_properties(properties, cause):
    with StandInRegistry() as server, pytest.raises(InputError, match=cause):
        register(server.url, properties)


def test_a_registry_that_is_down_or_silent_and_its_backup():
    with StandInRegistry() as down, StandInRegistry() as backup:
        down.stop()
        with pytest.raises(RegistryDownError, match=rf"{down.url}.*refused.*schema_registry\.url"):
            register(down.url)
        assert register(f"{down.url},{backup.url}") == 1
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(RegistryDownError, match="timed out"):
        register(f"http://127.0.0.1:{silent.getsockname()[1]}", timeout_ms=100)
