"""Whatever an earlier release offered still works. Each test learns what that was from the release itself."""

import json
import urllib.error
import urllib.request
from contextlib import suppress
from typing import Any

import jsonschema
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.faults.rig import OPTIONS
from tests.records import wire
from tests.releases.installed import ROOT
from tests.releases.samples import leaves, settings_of, with_value
from tests.support.exchange import config_mapping
from tests.support.service import Bridge, command, wait_until


def test_every_call_of_every_command_still_parses(old, new):
    calls = old.ask("calls")
    assert {flag.split()[-1] for flag in old.ask("flags")} <= {word for call in calls for word in call}
    assert ["series", "show", "text"] in calls
    assert new.ask("refused", calls=calls) == []


def test_every_flag_keeps_its_default(old, new):
    before, now = old.ask("flags"), new.ask("flags")
    assert "run --workers" in before
    assert {flag: now.get(flag) for flag in before} == before


@pytest.fixture(scope="module")
def configurations(old) -> list[tuple[str, dict[str, Any], dict[str, Any]]]:
    """Files that the release accepts, which between them set every setting: a label, the file, and what it gives."""
    tried = [("init", "as it is written", yaml.safe_load(command("init", program=old.command).stdout))]
    settings = list(settings_of(old.ask("settings_schema")))
    for index, feed in enumerate(old.ask("feeds")):
        least = config_mapping({feed: [1]}, kafka="127.0.0.1:9092")
        del least["http"]
        tried.append((feed, "the defaults", least))
        full = with_value(least, ("feeds", feed, "interface"), {"a": "127.0.0.1", "b": "127.0.0.1"})
        full["schema_registry"] = {"url": "http://127.0.0.1:8082"}
        for place, values in settings:
            if "*" in place or index == 0:
                name = ".".join(map(str, place)).replace("*", feed)
                tried += [(name, value, with_value(full, place, value)) for value in values]
    answers = old.ask("loaded", mappings=[mapping for *_, mapping in tried])
    accepted = [(*one, answer) for one, answer in zip(tried, answers, strict=True) if isinstance(answer, dict)]
    assert {name for name, *_ in accepted} == {name for name, *_ in tried}, "samples.py needs a value for each setting"
    return [(f"{name}: {value}", mapping, answer) for name, value, mapping, answer in accepted]


def test_every_setting_is_still_accepted_and_has_the_same_value(new, configurations):
    answers = new.ask("loaded", mappings=[mapping for _, mapping, _ in configurations])
    changed = {
        label: now if isinstance(now, str) else leaves(before) - leaves(now)
        for (label, _, before), now in zip(configurations, answers, strict=True)
    }
    assert {label: change for label, change in changed.items() if change} == {}


def test_the_chart_still_accepts_every_setting(old, new, configurations):
    before, now = (
        jsonschema.Draft7Validator(json.loads((side.source / "helm/miax-bridge/values.schema.json").read_text()))
        for side in (old, new)
    )
    accepted = {label: mapping for label, mapping, _ in configurations if before.is_valid({"config": mapping})}
    assert len(accepted) > len(configurations) * 0.9
    assert [label for label, mapping in accepted.items() if not now.is_valid({"config": mapping})] == []


def broken_calls(before: list[dict[str, Any]], now: list[dict[str, Any]]) -> list[str]:
    """How a call that suits the one list of parameters could fail, or mean something else, with the other."""
    problems, by_name = [], {one["name"]: one for one in now}
    for index, parameter in enumerate(before):
        name, kind, default = parameter["name"], parameter["kind"], parameter["default"]
        if kind.startswith("VAR"):
            problems += [] if any(one["kind"] == kind for one in now) else [f"*{name} is gone"]
        elif name not in by_name:
            problems.append(f"{name} is gone")
        elif by_name[name]["kind"] not in (kind, "POSITIONAL_OR_KEYWORD"):
            problems.append(f"{name} is now {by_name[name]['kind']}")
        elif kind != "KEYWORD_ONLY" and now.index(by_name[name]) != index:
            problems.append(f"{name} has moved")
        elif default is not None and by_name[name]["default"] != default:
            problems.append(f"{name} has another default")
    known = {one["name"] for one in before}
    return problems + [f"{name} is required" for name in by_name.keys() - known if by_name[name]["default"] is None]


def test_every_python_name_still_takes_the_same_calls(old, new):
    before, now = old.ask("names"), new.ask("names")
    assert {"bridge.client.Client.read", "bridge.client.Record.value", "bridge.devkafka.Cluster.nodes"} <= set(before)
    problems = {}
    for name, was in before.items():
        if now.get(name, {}).get("is") != was["is"]:
            problems[name] = [f"it is no longer a {was['is']}"]
        elif "parameters" in was and (broken := broken_calls(was["parameters"], now[name].get("parameters", []))):
            problems[name] = broken
    assert problems == {}


def fetch(bridge: Bridge, path: str) -> tuple[int, str, str]:
    """The status, the content type and the body."""
    try:
        answer = urllib.request.urlopen(f"http://127.0.0.1:{bridge.port}{path}", timeout=10)
    except urllib.error.HTTPError as error:
        answer = error
    with answer:
        return answer.status, answer.headers["Content-Type"], answer.read().decode()


def served(bridge: Bridge, routes: list[str]) -> set[tuple[Any, ...]]:
    """Each route's status and type, each key of its JSON, and each metric's type and series."""
    found: set[tuple[Any, ...]] = set()
    for route in routes:
        status, content_type, body = fetch(bridge, route)
        found.add((route, status, content_type))
        if content_type == "application/json":
            found |= {(route, place) for place, _ in leaves(json.loads(body))}
    for family in text_string_to_metric_families(bridge.get("/metrics")[1]):
        for sample in family.samples:
            labels = {name: "any" if name == "version" else value for name, value in sample.labels.items()}
            found.add((sample.name, family.type, *sorted(labels.items())))
    return found


def shows_everything(bridge: Bridge) -> bool:
    """A metric shows its labels only once it has a sample, and the status page an event's keys once it has one."""
    families = list(text_string_to_metric_families(bridge.get("/metrics")[1]))
    return all(family.samples for family in families) and "SESSION_STARTED" in bridge.get("/status.json")[1]


def test_every_route_and_every_metric_is_still_served(make_rig, old, new):
    rig = make_rig({OPTIONS: [1]})
    bridge = rig.start(program=old.command).ready()
    routes = fetch(bridge, "/no-such-route")[2].removeprefix("try ").strip().split(", ")
    assert "/metrics" in routes

    def send() -> None:
        rig.exchange.send(300)
        rig.channel.send_raw([wire.underlying_status(b"!")])  # One metric counts only codes that nobody has listed.
        rig.catch_up()

    send()
    wait_until(lambda: shows_everything(bridge), "a sample of every metric")
    before = served(bridge, routes)
    assert bridge.stop() == 0
    bridge = rig.start(program=new.command).ready()
    send()
    with suppress(AssertionError):  # A report comes once a second, and the assertion below says what never came.
        wait_until(lambda: before <= served(bridge, routes), "the same answers", 20)
    assert before - served(bridge, routes) == set()
    assert bridge.metric("build_info", version=new.version) == 1


def test_the_schemas_that_are_kept_for_the_release_are_the_ones_that_it_published(old):
    """tests/schemas compares today's schemas with these."""
    kept, published = ROOT / "tests/schemas/released" / old.version, old.source / "schemas/avro"
    texts = [{path.name: path.read_text() for path in folder.iterdir()} for folder in (kept, published)]
    assert texts[0] == texts[1] != {}
