import json
import logging

import pytest

from bridge.config import LogSettings
from bridge.monitor import logs
from tests.ops.samples import config_of, eventually

log = logging.getLogger("bridge.test")


@pytest.fixture(autouse=True)
def root(monkeypatch):
    root, level = logging.getLogger(), logging.getLogger().level
    monkeypatch.setattr(root, "handlers", [])
    yield root
    root.handlers[0].close()
    root.setLevel(level)
    logging.captureWarnings(False)


def lines(capsys):
    return [json.loads(line) for line in capsys.readouterr().err.splitlines()]


def test_json_has_the_fields_and_obeys_the_level(capsys):
    logs.configure_logging(LogSettings(level="warning"))
    log.info("hidden")
    log.warning("lost %d \udc80", 5, extra={"feed": "options-ais", "channel": 7})
    (line,) = lines(capsys)
    assert line.pop("time").endswith("Z")
    assert line == {"level": "warning", "logger": log.name, "message": "lost 5 ?", "feed": "options-ais", "channel": 7}


def test_text_stays_on_one_line(capsys):
    logs.configure_logging(LogSettings(format="text"))
    log.info("goodbye %s", "x\n\x1b[2J", extra={"channel": 7})
    assert capsys.readouterr().err.endswith("INFO    goodbye x\\n\\x1b[2J channel=7\n")


def test_a_flood_is_counted_and_hides_no_other_channel_or_message(capsys, root):
    logs.configure_logging(LogSettings())
    for number in range(500):
        log.warning("gap %d", number, extra={"channel": 1})
        logging.getLogger("librdkafka").error("%s [%s] %s", "FAIL", "client", number)
    log.warning("gap %d", 0, extra={"channel": 2})
    logging.getLogger("librdkafka").error("%s [%s] %s", "FATAL", "client", "fenced")
    assert len(lines(capsys)) == 2 * logs.BURST + 2
    root.handlers[0].close()
    held = [(line["message"], line["suppressed"]) for line in lines(capsys)]
    assert held == [("gap 499", 490), ("FAIL [client] 499", 490)]


def test_the_count_comes_though_nothing_more_is_logged(capsys, root):
    logs.configure_logging(LogSettings())
    handler = logs.LimitedHandler(window_s=1)
    handler.setFormatter(root.handlers[0].formatter)
    root.handlers[:] = [handler]
    for _ in range(100):
        log.warning("again")
    seen = []
    eventually(lambda: seen.extend(lines(capsys)) or sum(line.get("suppressed", 1) for line in seen) == 100, "a count")
    assert len(seen) < 100


def test_endless_kinds_are_limited_too(capsys, monkeypatch):
    monkeypatch.setattr(logs, "MAX_KINDS", 5)
    logs.configure_logging(LogSettings())
    for number in range(100):
        log.warning(f"kind {number}")
    assert len(lines(capsys)) == 5 + logs.BURST


@pytest.mark.parametrize("style", ["json", "text"])
def test_no_secret_is_written(capsys, style):
    login = {"username": "USER1", "computer_id": "COMP7", "application_protocol": "AIS2.0"}
    config = config_of(
        {},
        kafka={"bootstrap_servers": "k:1", "properties": {"sasl.password": 'quo"ted hunter2'}},
        schema_registry={"url": "https://me:p%40ss9@registry", "properties": {"basic.auth.user.info": "me:tiger3"}},
        feeds={"options-ais": {"login": login, "channels": [{"channel": 1, "a": "239.255.1.1:1"}]}},
    )
    logs.configure_logging(LogSettings(format=style), logs.secrets_of(config))
    log.error("as USER1 COMP7: %s", 'quo"ted hunter2', extra={"why": "p@ss9"}, exc_info=ValueError("tiger3"))
    log.error("%s at http://you:other4@host with ssl.key.password=other5", {"sasl.password": "other6"})
    log.error("a wrong format %d", "tiger3")
    written = capsys.readouterr().err
    assert written.count("[hidden]") == 8
    assert not [s for s in ("USER1", "COMP7", "hunter2", "ss9", "tiger3", "other") if s in written]
