"""Values to try for every setting of a JSON Schema, and ways to compare what comes of them."""

import copy
from collections.abc import Iterator
from typing import Any

Place = tuple[str | int, ...]

# Each is tried wherever text may stand. Those that the earlier release refuses are dropped.
TEXTS = [
    "sample",
    "127.0.0.2",
    "127.0.0.2:12345",
    "239.255.9.9:12345",
    "http://127.0.0.1:8081",
    "7s",
    f"sha256:{0:064}",
]


def settings_of(schema: dict[str, Any], node: Any = None, place: Place = ()) -> Iterator[tuple[Place, list[Any]]]:
    """Each setting's place, with values for it. A list of sections has the place 0, and a mapping of them has `*`."""
    node = _resolved(schema, schema if node is None else node)
    items, values = (_resolved(schema, node.get(key)) for key in ("items", "additionalProperties"))
    if "properties" in node:
        for name, inner in node["properties"].items():
            yield from settings_of(schema, inner, (*place, name))
    elif "properties" in items:
        yield from settings_of(schema, items, (*place, 0))
    elif "properties" in values:
        yield from settings_of(schema, values, (*place, "*"))
    else:
        assert _values(node), f"there is no value to try for {place}"
        yield place, _values(node)


def _resolved(schema: dict[str, Any], node: Any) -> dict[str, Any]:
    """Without its reference, and without the null that makes it optional."""
    if not isinstance(node, dict):
        return {}
    if "$ref" in node:
        return schema["$defs"][node["$ref"].rpartition("/")[2]]
    return _resolved(schema, node["anyOf"][0]) if "anyOf" in node else node


def _values(node: dict[str, Any]) -> list[Any]:
    if "enum" in node:
        return node["enum"]
    kinds = node["type"] if isinstance(node["type"], list) else [node["type"]]
    values: list[Any] = []
    if "integer" in kinds:
        values += [node[bound] for bound in ("minimum", "maximum") if bound in node] + [3]
    if "boolean" in kinds:
        values += [True, False]
    if "string" in kinds:
        values += TEXTS
    if "object" in kinds:
        values += [{"sample": "sample"}, {"client.id": "sample"}]
    if "array" in kinds:
        values += [[value] for value in _values(node["items"])]
    return values


def with_value(mapping: Any, place: Place, value: Any) -> Any:
    """A copy in which that place has that value. `*` stands for every key that is there."""
    if not place:
        return value
    key, *rest = place
    if key == 0:
        return [with_value(mapping[0] if mapping else {}, tuple(rest), value)]
    changed = copy.deepcopy(mapping or {})
    for name in list(changed) if key == "*" else [key]:
        changed[name] = with_value(changed.get(name), tuple(rest), value)
    return changed


def leaves(data: Any, place: str = "") -> set[tuple[str, Any]]:
    """Each value that holds no other, with its place. All the items of a list have one place, except alerts."""
    if isinstance(data, dict):
        return {leaf for key, value in data.items() for leaf in leaves(value, f"{place}{data.get('alert', '')}.{key}")}
    if isinstance(data, list):
        return {leaf for value in data for leaf in leaves(value, f"{place}[]")}
    return {(place, data)}
