"""OIDC and MSK's IAM. The signer is given made-up static credentials, so it never looks for others."""

import time

import pytest
from aws_msk_iam_sasl_signer import MSKAuthTokenProvider

from bridge.config import KafkaSettings
from bridge.errors import BridgeError, InputError
from bridge.kafka import clients, msk
from tests.hosted.logins import iam, oidc
from tests.support.service import command

LIFETIME_S = 6
SHORT_TOKENS = f"""
from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
MSKAuthTokenProvider.DEFAULT_TOKEN_EXPIRY_SECONDS = {LIFETIME_S}
"""


@pytest.fixture(autouse=True)
def made_up_credentials(monkeypatch):
    given = {"ACCESS_KEY_ID": "AKIAMADEUP", "SECRET_ACCESS_KEY": "made-up", "REGION": "us-east-2"}
    for name, value in (given | {"EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    msk._shared_signer.cache_clear()


@pytest.mark.parametrize("kind", ["oidc", "iam"])
@pytest.mark.long
def test_a_bridge_outlives_its_tokens(rig, hosted, issuer, kind, monkeypatch):
    monkeypatch.setattr(issuer, "lifetime_s", LIFETIME_S)
    rig.mapping["kafka"] |= oidc(hosted, issuer, "owner") if kind == "oidc" else iam(hosted)
    bridge = rig.start(prelude=SHORT_TOKENS).ready()
    rig.exchange.play(rate=100)
    time.sleep(2 * LIFETIME_S)
    rig.flowing()
    rig.judge()
    assert bridge.metric("commit_failures_total") == 0
    assert "horse" not in bridge.log
    assert "made-up" not in bridge.log


def test_a_wrong_client_secret_is_named_and_not_shown(rig, hosted, issuer):
    rig.mapping["kafka"] |= oidc(hosted, issuer, "owner", "wrong-horse-9") | {"connect_timeout_ms": 3000}
    result = command("run", "--config", rig.config)
    assert result.returncode == 1
    assert "invalid_client" in result.stderr
    assert "horse" not in result.stderr


def test_a_token_for_another_region_is_refused(hosted, monkeypatch):
    monkeypatch.setenv("AWS_REGION", "eu-west-1")
    with pytest.raises(BridgeError, match="invalid_token"):
        clients.connect(KafkaSettings(**iam(hosted), connect_timeout_ms=3000))


def test_no_credentials_is_said_plainly(hosted, monkeypatch):
    monkeypatch.setattr(MSKAuthTokenProvider, "__load_default_credentials__", lambda: None)
    with pytest.raises(BridgeError, match=r"AWS credentials \(none were found\)"):
        clients.connect(KafkaSettings(**iam(hosted)))


@pytest.mark.parametrize(
    ("host", "region"),
    [
        ("b-1.feeds.a1b2c3.c2.kafka.eu-west-2.amazonaws.com", "eu-west-2"),
        ("boot-a1b2c3.c1.kafka-serverless.us-east-1.amazonaws.com", "us-east-1"),
        ("kafka.example", "us-east-2"),
    ],
)
def test_the_region_is_the_brokers_or_else_the_environments(host, region):
    """Nothing connects here."""
    settings = KafkaSettings(bootstrap_servers=f"{host}:9098", properties={"sasl.mechanism": "AWS_MSK_IAM"})
    assert msk.signer_of(settings) is msk._shared_signer(region)
    assert msk.user_properties(settings)["security.protocol"] == "SASL_SSL"


def test_with_no_region_the_error_says_which_variable_to_set(monkeypatch):
    for name in ("AWS_REGION", "AWS_DEFAULT_REGION"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(InputError, match="set AWS_REGION"):
        msk.signer_of(KafkaSettings(bootstrap_servers="127.0.0.1:9", properties={"sasl.mechanism": "AWS_MSK_IAM"}))
