"""A Schema Registry, through confluent-kafka's client, with its failures as one clear line."""

import logging
from contextlib import suppress
from typing import Any
from urllib.parse import unquote, urlsplit

import orjson
from confluent_kafka import schema_registry
from confluent_kafka.schema_registry.error import SchemaRegistryError

from bridge.config import RegistrySettings
from bridge.errors import BridgeError, InputError
from bridge.records.own import Schema
from bridge.records.schemas import full_name

# The configuration holds text, and the client wants these as numbers.
_NUMBERS = (
    "timeout",
    "max.retries",
    "retries.wait.ms",
    "retries.max.wait.ms",
    "cache.capacity",
    "cache.latest.ttl.sec",
)
_FORBIDDEN, _CONFLICT, _UNPROCESSABLE = 403, 409, 422

for _library in ("httpx", "httpx2"):  # Each logs every request as information.
    if not logging.getLogger(_library).level:
        logging.getLogger(_library).setLevel(logging.WARNING)


class RegistryDownError(BridgeError):
    """The registry gave no answer, or said that the fault is its own."""


class Registry:
    """Makes no request until it is asked something."""

    def __init__(self, settings: RegistrySettings, timeout_ms: int) -> None:
        properties = _client_properties(settings, timeout_ms)
        self._url = properties["url"]
        try:
            self._client = schema_registry.SchemaRegistryClient(properties)
        except OSError as error:
            files = ", ".join(value for name, value in settings.properties.items() if name.endswith(".location"))
            raise InputError(f"schema_registry.properties: cannot load {files}: {error.strerror}") from None
        except (ValueError, TypeError, ImportError) as error:
            raise InputError(f"schema_registry.properties: {error}") from None

    def register(self, subject: str, schema: Schema) -> int:
        """The schema's id. A login that may only read can use one that was registered for it."""
        registered = schema_registry.Schema(orjson.dumps(schema).decode(), "AVRO")
        try:
            return int(self._client.register_schema(subject, registered))
        except Exception as error:  # The client lets its HTTP library's errors through, and has a choice of two.
            status = error.http_status_code if isinstance(error, SchemaRegistryError) else None
            if status == _CONFLICT:
                raise BridgeError(
                    f"the Schema Registry at {self._url} finds {full_name(schema)} incompatible with subject {subject} "
                    f"({_cause(error)}): delete that subject, or use a new topics.prefix"
                ) from None
            if status in (_FORBIDDEN, _UNPROCESSABLE):
                with suppress(Exception):  # If this fails too, the refusal to register is the error to show.
                    if found := self._client.lookup_schema(subject, registered).schema_id:
                        return found
            raise self._failure(f"register {subject}", error) from None

    def schema(self, schema_id: int) -> Schema:
        try:
            registered = self._client.get_schema(schema_id)
        except Exception as error:
            raise self._failure(f"fetch schema {schema_id}", error) from None
        try:
            schema = orjson.loads(registered.schema_str or "")
        except orjson.JSONDecodeError:
            schema = None
        if not isinstance(schema, dict) or schema.get("type") != "record":
            raise BridgeError(f"schema {schema_id} at {self._url} is no Avro record: is this the topics' registry?")
        return schema

    def subjects(self) -> list[str]:
        try:
            return [str(subject) for subject in self._client.get_subjects()]
        except Exception as error:
            raise self._failure("list subjects", error) from None

    def _failure(self, action: str, error: Exception) -> BridgeError:
        start = f"cannot {action} at the Schema Registry {self._url}"
        if not isinstance(error, SchemaRegistryError):
            return RegistryDownError(f"{start} ({_cause(error)}): check schema_registry.url and its properties")
        status = error.http_status_code
        advice = {
            401: "check the login in schema_registry.properties",
            403: "check the login's rights",
            404: "check that schema_registry.url is the Confluent API of these topics' registry",
        }.get(status, "see the registry's log")
        kind = RegistryDownError if status >= 500 or status in (408, 429) else BridgeError
        return kind(f"{start} (HTTP {status}: {_cause(error)}): {advice}")


def _client_properties(settings: RegistrySettings, timeout_ms: int) -> dict[str, Any]:
    properties: dict[str, Any] = {"timeout": timeout_ms / 1000, "max.retries": 1, **settings.properties}
    for name in settings.properties.keys() & _NUMBERS:
        if not properties[name].replace(".", "", 1).isdecimal():
            raise InputError(f"schema_registry.properties: {name} must be a number, not {properties[name]!r}")
        properties[name] = float(properties[name])
    properties.pop("basic.auth.credentials.source", None)  # Java clients need it, so it is often pasted in.
    urls = [urlsplit(url) for url in settings.url.split(",")]
    if urls[0].username is not None:  # Out of the URL, a password stays out of errors and the HTTP library's log.
        properties.setdefault("basic.auth.user.info", f"{unquote(urls[0].username)}:{unquote(urls[0].password or '')}")
    properties["url"] = ",".join(url._replace(netloc=url.netloc.rpartition("@")[2]).geturl() for url in urls)
    return properties


def _cause(error: Exception) -> str:
    """What the registry or the HTTP library said, on one line."""
    text = error.error_message if isinstance(error, SchemaRegistryError) else str(error) or type(error).__name__
    return " ".join(str(text).split())[:300]
