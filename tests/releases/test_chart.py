"""Every value of an earlier release's chart still renders, and still reaches the same places in the manifests."""

import json
from functools import cache
from pathlib import Path
from typing import Any

import jsonschema
import pytest
import yaml

from tests.ops.chart import MONITORING, helm
from tests.releases.samples import leaves, settings_of, with_value

CHART = "helm/miax-bridge"


@cache
def _rendered(chart: Path, values: str) -> set[tuple[str, Any]] | str:
    result = helm("template", "md", chart, values=json.loads(values))
    if result.returncode:
        return result.stderr
    objects = [one for one in yaml.load_all(result.stdout, getattr(yaml, "CSafeLoader", yaml.SafeLoader)) if one]
    return {leaf for one in objects for leaf in leaves(one, f"{one['kind']}/{one['metadata']['name']}")}


def rendered(source: Path, values: dict[str, Any]) -> set[tuple[str, Any]] | str:
    """Each value in the manifests with its place, or why the chart refuses."""
    return _rendered(source / CHART, json.dumps(values))


def effect(source: Path, base: dict[str, Any], values: dict[str, Any]) -> set[tuple[str, bool]] | str:
    """The places in the manifests that change, each with whether the sample text is in it; or why the chart refuses."""
    before, after = rendered(source, base), rendered(source, values)
    if isinstance(before, str) or isinstance(after, str):
        return before if isinstance(before, str) else after
    return {(place, "sample" in str(value)) for place, value in before ^ after}


def deployments(source: Path) -> list[dict[str, Any]]:
    """Some values count only beside others, so each is tried on the node's network, under Multus and in the demo."""
    demo = yaml.safe_load((source / CHART / "values-demo.yaml").read_text()) | MONITORING
    usual = {"config": demo["config"], **MONITORING, "env": [{"name": "FIRST"}]}
    usual = with_value(usual, ("prometheusRule", "job"), "bridges")
    return [usual, demo, usual | {"network": {"mode": "multus", "attachments": ["first"]}}]


@pytest.mark.long
def test_every_value_is_still_accepted_and_reaches_the_same_places(old, new):
    schema = json.loads((old.source / CHART / "values.schema.json").read_text())
    del schema["properties"]["config"]  # test_interfaces.py tries each of its settings.
    validator, bases, problems = jsonschema.Draft7Validator(schema), deployments(old.source), {}
    for place, values in settings_of(schema):
        valid = [value for value in values if 0 in place or validator.is_valid(with_value({}, place, value))]
        if valid and "sample" in str(valid[0]):
            valid = valid[:1]  # One free text shows as much as several.
        tried = 0
        for value in valid:
            for base in bases:
                before = effect(old.source, base, with_value(base, place, value))
                if isinstance(before, str):
                    continue
                now, tried = effect(new.source, base, with_value(base, place, value)), tried + 1
                if lost := now if isinstance(now, str) else before - now:
                    problems[f"{'.'.join(map(str, place))}: {value}"] = lost
                if before:
                    break
        assert tried, f"samples.py needs a value for {place}"
    assert problems == {}


def test_every_value_keeps_its_default(old, new):
    before, now = (leaves(yaml.safe_load((side.source / CHART / "values.yaml").read_text())) for side in (old, new))
    assert before
    assert before - now == set()


def test_an_upgrade_keeps_every_object_and_every_selector(old, new):
    """Kubernetes refuses to change a Deployment's selector."""
    for values in deployments(old.source):
        before, now = rendered(old.source, values), rendered(new.source, values)
        assert not isinstance(now, str), now
        assert {leaf for leaf in before if leaf[0].endswith(".kind")} <= now
        selectors = [{leaf for leaf in one if ".spec.selector." in leaf[0]} for one in (before, now)]
        assert selectors[0]
        assert selectors[0] == selectors[1]
