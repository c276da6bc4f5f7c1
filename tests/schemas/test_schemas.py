"""The published schemas: equal to the code's, and compatible both ways with every release's.

A release freezes its schemas with `cp -rT schemas/avro tests/schemas/released/VERSION`.
"""

import copy
import json
from pathlib import Path

import pytest

from bridge.feeds import FEEDS
from bridge.records.schemas import schemas_of
from schemas.generate import DIRECTORY, files
from tests.support.registry import can_read

RELEASED = sorted(Path(__file__).with_name("released").glob("*/*.avsc"))


def logical_types(schema, path=""):
    """Apache's checker reads a decimal of any scale as any other, which would move every price's point."""
    if isinstance(schema, list):
        return {place: kind for branch in schema for place, kind in logical_types(branch, path).items()}
    if isinstance(schema, str):
        return {} if schema == "null" else {path: None}
    if "fields" in schema:
        parts = [logical_types(field["type"], f"{path}.{field['name']}") for field in schema["fields"]]
        return {place: kind for part in parts for place, kind in part.items()}
    return logical_types(schema["items"], path) if "items" in schema else {path: schema}


def compatible(old: str, new: str) -> bool:
    before, after = logical_types(json.loads(old)), logical_types(json.loads(new))
    return can_read(old, new) and can_read(new, old) and all(before[at] == after[at] for at in before.keys() & after)


def test_the_published_files_are_what_the_code_writes():
    published = {path.name: path.read_text() for path in DIRECTORY.iterdir()}
    assert published == files(), "run `python schemas/generate.py`"


def test_feeds_that_share_a_record_name_share_its_schema():
    for feed in FEEDS.values():
        for name, schema in schemas_of(feed).items():
            assert json.loads(files()[f"{name}.avsc"]) == schema


def test_every_released_schema_is_compatible_both_ways():
    current = files()
    assert RELEASED
    assert [path for path in RELEASED if not compatible(path.read_text(), current[path.name])] == []


@pytest.mark.parametrize(
    ("change", "allowed"),
    [
        (lambda fields: fields.append({"name": "new", "type": ["null", "long"], "default": None}), True),
        (lambda fields: fields.append({"name": "new", "type": "long"}), False),
        (lambda fields: fields.pop(), False),
        (lambda fields: fields[0].update(type="long"), False),
        (lambda fields: fields[-2]["type"].update(scale=2), False),
    ],
    ids=["optional field", "required field", "removal", "wider type", "other scale"],
)
def test_the_check_tells_safe_changes_from_others(change, allowed):
    old = schemas_of(FEEDS["pearl-equities-tom"])["miax.tom.Quote"]
    new = copy.deepcopy(old)
    change(new["fields"])
    assert compatible(json.dumps(old), json.dumps(new)) == allowed
