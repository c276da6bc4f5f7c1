"""A JSON Schema of the configuration as people write it, for editors and for the Helm chart's values."""

from copy import deepcopy
from typing import Any

from bridge.config.model import Config, HttpSettings
from bridge.feeds import FEEDS

Schema = dict[str, Any]

_REFERENCE = r"\$\{[A-Za-z_][A-Za-z0-9_]*\}"


def json_schema() -> Schema:
    """Draft 7, with no `$ref`, so that it can be placed inside another schema as it is.

    It checks shape, names and ranges. Rules that span several values are left to `load_config`.
    """
    model = Config.model_json_schema()
    schema = _written(model, model["$defs"])
    schema["properties"]["http"]["properties"]["listen"]["default"] = str(HttpSettings().listen)
    feeds = schema["properties"]["feeds"]
    feed = feeds["additionalProperties"]
    feeds["additionalProperties"] = False
    feeds["patternProperties"] = {
        f"^{_any_spelling(name)}$": _feed(deepcopy(feed), FEEDS[name].channels) for name in FEEDS
    }
    return _optional_may_be_empty(schema)


def _any_spelling(keyword: str) -> str:
    """JSON Schema's patterns have no flag for ignoring case."""
    return "".join("[ _-]" if letter == "-" else f"[{letter}{letter.upper()}]" for letter in keyword)


def _optional_may_be_empty(node: Schema) -> Schema:
    """A key with no value is left out, as is a section whose settings are all commented out."""
    for name, inner in node.get("properties", {}).items():
        if name not in node.get("required", ()) and "null" not in _types(inner):
            inner["type"] = [*_types(inner), "null"]
        _optional_may_be_empty(inner)
    for inner in (*node.get("patternProperties", {}).values(), node.get("items")):
        if inner:
            _optional_may_be_empty(inner)
    return node


def _feed(schema: Schema, channels: int) -> Schema:
    settings = schema["properties"]
    settings["interface"]["type"] = ["string", "object"]
    settings["channels"]["minItems"] = 1
    channel = settings["channels"]["items"]
    channel["anyOf"] = [{"required": ["a"]}, {"required": ["b"]}]
    channel["properties"]["channel"]["maximum"] = channels
    servers = channel["properties"]["retransmission"]
    servers.update(type=["array", "string"], pattern=servers["items"]["pattern"])
    return schema


def _written(node: Schema, definitions: Schema) -> Schema:
    """A copy of pydantic's schema with references resolved, and with text allowed where `${NAME}` may stand."""
    node = {key: value for key, value in node.items() if key not in ("title", "$defs")}
    if "$ref" in node:
        target = definitions[node.pop("$ref").rpartition("/")[2]]
        return _written({**target, **node}, definitions)
    if "anyOf" in node:  # An optional value.
        inner = _written(node.pop("anyOf")[0], definitions)
        return {**inner, **node, "type": [*_types(inner), "null"]}
    if "properties" in node:
        node["properties"] = {name: _written(one, definitions) for name, one in node["properties"].items()}
    for key in ("items", "additionalProperties"):
        if isinstance(node.get(key), dict):
            node[key] = _written(node[key], definitions)
    return _loosened(node)


def _types(node: Schema) -> list[str]:
    return node["type"] if isinstance(node["type"], list) else [node["type"]]


def _loosened(node: Schema) -> Schema:
    if "enum" in node:
        node["examples"] = node.pop("enum")
        node["pattern"] = f"^({'|'.join(map(_any_spelling, node['examples']))})$"
    elif node["type"] == "integer":
        node.update(type=["integer", "string"], pattern="^-?[0-9]+$")
    elif node["type"] == "boolean":
        node.update(type=["boolean", "string"], pattern="^(true|false)$")
    if "pattern" in node:
        node["pattern"] += f"|{_REFERENCE}"
    return node
