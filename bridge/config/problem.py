"""What is wrong with a configuration, and where."""

import difflib
import re
from collections.abc import Iterable

Place = tuple[str | int, ...]


class Problem(ValueError):
    """`place` is the path of keys below whatever was being checked. The text never holds a secret."""

    def __init__(self, text: str, *place: str | int, line: int | None = None) -> None:
        super().__init__(text)
        self.place: Place = place
        self.line = line


def name_of(place: Place) -> str:
    parts = (f"[{part}]" if isinstance(part, int) else f".{_key(part)}" for part in place)
    return "".join(parts).removeprefix(".")


def _key(key: str) -> str:
    # A slip such as `{sasl.password:secret}` makes the value part of the key.
    name, *rest = re.split(r"[:=]|(?<=username) |(?<=computer_id) |(?<=password) ", key, maxsplit=1)
    return repr(name[:60])[1:-1] + ("..." if rest or len(name) > 60 else "")


def shown(value: object) -> str:
    """A value, fit for a one-line message. Collections are only named, since they may hold secrets."""
    if isinstance(value, str):
        return repr(value if len(value) <= 80 else f"{value[:77]}...")
    if isinstance(value, int | float):
        return repr(value)
    return kind_of(value)


def kind_of(value: object) -> str:
    if isinstance(value, dict):
        return "a mapping"
    if isinstance(value, list | tuple):
        return "a list"
    return "nothing" if value is None else "a single value"


def suggestion(word: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    word = word[:100].lower()
    close = difflib.get_close_matches(word, choices, n=1) or [one for one in choices if one.startswith(word)]
    return f"did you mean {close[0]!r}?" if close else f"expected one of: {', '.join(choices)}"
