"""Records as JSON: prices as strings at full scale, dates in ISO form, bytes in hex."""

from decimal import Decimal
from typing import Any

import orjson


def plain(value: object) -> str:
    """The text of a value that JSON has no type for."""
    if isinstance(value, Decimal):
        return format(value, "f")
    if isinstance(value, bytes):
        return value.hex()
    raise TypeError(f"no JSON form for {value!r}")


def json_line(topic: str, key: str, value: dict[str, Any] | None) -> bytes:
    return orjson.dumps({"topic": topic, "key": key, "value": value}, plain, orjson.OPT_APPEND_NEWLINE)
