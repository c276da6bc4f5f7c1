"""A file, or plain data, to a `Config` or to one line that says what to change."""

import os
import re
from collections.abc import Callable, Mapping
from typing import TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from bridge.config.cluster import ClusterConfig
from bridge.config.document import Budget, Document, parse_document
from bridge.config.model import Config, JournalSettings, Login
from bridge.config.problem import Place, Problem, kind_of, name_of, shown
from bridge.config.text import read_text
from bridge.config.values import Address, keyword
from bridge.errors import InputError

_C = TypeVar("_C", bound=ClusterConfig)
_REFERENCE = re.compile(r"\$\$\{|\$\{(?:(?P<name>[A-Za-z_][A-Za-z0-9_]*)\})?")
_JOURNAL_VARIABLES = {"path": "MIAX_BRIDGE_JOURNAL", "max_bytes": "MIAX_BRIDGE_JOURNAL_MAX_BYTES"}
_SHAPES = {
    "model_type": "keys and values",
    "dict_type": "keys and values",
    "tuple_type": "a list",
    "string_type": "text",
}


def load_config(path: str | os.PathLike[str]) -> Config:
    return _load(path, validate)


def load_reader_config(path: str | os.PathLike[str]) -> ClusterConfig:
    """A bridge's whole configuration, or one that only says where the topics are and so has no feeds."""
    return _load(path, lambda data: _validate_for_reader(_without_unset_logins(data)))


def load_config_without_logins(path: str | os.PathLike[str]) -> Config:
    """For a command that never logs in to MIAX, and so may run where the login's variables are not set."""
    return _load(path, lambda data: validate(_without_unset_logins(data)))


def load_config_without_secrets(path: str | os.PathLike[str]) -> Config:
    """For a command that connects to nothing, and may run before any login exists or far from any instance."""
    return _load(path, lambda data: validate(_without_secrets(data)))


def _without_secrets(data: object) -> object:
    """Leaves out what only a running instance needs, and each of Kafka's settings whose variable is not set."""
    if not isinstance(data, dict):
        return data
    data = {key: value for key, value in data.items() if key not in ("schema_registry", "journal", "http", "log")}
    match data:
        case {"kafka": {"properties": dict(properties)} as kafka}:
            kafka["properties"] = {name: value for name, value in properties.items() if not _is_unset(value)}
    match data:
        case {"kafka": {"bootstrap_servers": servers} as kafka} if _is_unset(servers):
            kafka["bootstrap_servers"] = "unknown.invalid:9092"
    return _without_unset_logins(data)


def _without_unset_logins(data: object) -> object:
    match data:
        case {"feeds": dict(feeds)}:
            for feed in feeds.values():
                if isinstance(feed, dict) and _is_unset(feed.get("login")):
                    feed["login"] = dict.fromkeys(Login.model_fields, "-")
    return data


def _is_unset(value: object) -> bool:
    return any(name and name not in os.environ for name in _REFERENCE.findall(str(value)))


def parse_config(mapping: Mapping[str, object]) -> Config:
    """The same as `load_config`, for data that is laid out as the file is."""
    return _parse(mapping, validate)


def parse_reader_config(mapping: Mapping[str, object]) -> ClusterConfig:
    return _parse(mapping, _validate_for_reader)


def journal_of(config: Config) -> JournalSettings:
    """The environment gives what the file leaves out. An older release refuses the key, and ignores the variables."""
    given = config.journal.model_dump(exclude_unset=True)
    for name, variable in _JOURNAL_VARIABLES.items():
        if name not in given and (value := os.environ.get(variable)):
            try:
                given[name] = getattr(JournalSettings.model_validate({name: value}), name)
            except ValidationError as error:
                raise InputError(f"the environment variable {variable}: {_problem(error.errors()[0])}") from None
    return JournalSettings(**given)


def _load(path: str | os.PathLike[str], check: Callable[[object], _C]) -> _C:
    document = Document(None, {})
    try:
        document = parse_document(read_text(path))
        return check(document.data)
    except Problem as problem:
        line = problem.line or document.line_of(_as_written(problem.place, document.data))
        raise InputError(f"{path}{f':{line}' if line else ''}: {_sentence(problem)}") from None


def _parse(mapping: Mapping[str, object], check: Callable[[object], _C]) -> _C:
    try:
        return check(mapping)
    except Problem as problem:
        raise InputError(f"configuration: {_sentence(problem)}") from None


def _sentence(problem: Problem) -> str:
    return f"{name_of(problem.place)}: {problem}" if problem.place else str(problem)


def _as_written(place: Place, data: object) -> Place:
    """The place, with the feed's name spelt as the file spells it."""
    feeds = data.get("feeds") if isinstance(data, dict) else None
    if len(place) < 2 or place[0] != "feeds" or not isinstance(feeds, dict) or place[1] in feeds:
        return place
    return ("feeds", next((name for name in feeds if keyword(name) == place[1]), place[1]), *place[2:])


def validate(data: object) -> Config:
    """Raises Problem, for a caller that knows where the data came from."""
    return _validate(data, Config)


def _validate_for_reader(data: object) -> ClusterConfig:
    is_for_reader = isinstance(data, Mapping) and data.keys() <= ClusterConfig.model_fields.keys()
    return _validate(data, ClusterConfig if is_for_reader else Config)


def _validate(data: object, model: type[_C]) -> _C:
    if data is None:
        raise Problem("is empty; `miax-bridge init` writes a configuration to start from")
    if not isinstance(data, Mapping):
        raise Problem(f"is not a configuration: expected keys such as `feeds`, got {kind_of(data)}")
    try:
        return model.model_validate(_expanded(data, (), Budget()))
    except ValidationError as error:
        raise _problem(error.errors()[0]) from None


def _expanded(value: object, place: Place, budget: Budget) -> object:
    """A copy with each `${NAME}` read. This comes after parsing, so the environment cannot change the structure."""
    budget.spend(value, place)
    if isinstance(value, str):
        return _REFERENCE.sub(lambda match: _environment(match, place, budget), value)
    if isinstance(value, Mapping):
        return {str(key): _expanded(item, (*place, str(key)), budget) for key, item in value.items()}
    if isinstance(value, list | tuple) and not isinstance(value, Address):
        return [_expanded(item, (*place, index), budget) for index, item in enumerate(value)]
    return value


def _environment(match: re.Match[str], place: Place, budget: Budget) -> str:
    name = match["name"]
    if match[0] == "$${":
        return "${"
    if name is None:
        raise Problem("`${` must be followed by a variable's name and `}`; write `$${` for the text itself", *place)
    if name not in os.environ:
        raise Problem(f"the environment variable ${{{name}}} is not set", *place)
    budget.spend_text(os.environ[name], place)
    return os.environ[name].rstrip("\r\n")  # A secret made from a file often ends in a newline.


def _problem(error: ErrorDetails) -> Problem:
    place, kind, value = error["loc"], error["type"], error["input"]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, Problem):
        return Problem(str(cause), *place, *cause.place)
    if kind == "missing":
        return Problem("is required", *place)
    if kind in _SHAPES:
        # What stands in a section's place may be a secret that lost its key.
        secret = place[0] in ("kafka", "schema_registry") or "login" in place
        return Problem(f"expected {_SHAPES[kind]}, got {kind_of(value) if secret else shown(value)}", *place)
    if kind == "too_long":
        return Problem(
            f"has {error['ctx']['actual_length']} entries; the limit is {error['ctx']['max_length']}", *place
        )
    text = "must be true or false" if kind.startswith("bool") else error["msg"].replace("Input should", "must")
    return Problem(f"{text}, not {shown(value)}", *place)
