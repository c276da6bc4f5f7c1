"""YAML to plain data, within limits.

It is built from the parser's events, not by `yaml.safe_load`, for three reasons. Scalars stay text until the model
says what they are, so the login `01234` is not read as octal. A key given twice is an error. And aliases are
counted at their full size before anything walks them.
"""

import re
from typing import NamedTuple

import yaml

from bridge.config.problem import Place, Problem

MAX_DEPTH = 16
MAX_VALUES = 20_000
MAX_CHARACTERS = 4 << 20

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NULLS = ("", "~", "null", "Null", "NULL")
_TOO_DEEP = f"is nested deeper than the limit of {MAX_DEPTH} levels"
_QUOTE_HINT = "put quotes round a value that starts with *, & or !"


class Document(NamedTuple):
    data: object
    lines: dict[Place, int]

    def line_of(self, place: Place) -> int | None:
        """The line of the place, or of the nearest thing that holds it."""
        return next((self.lines[place[:end]] for end in range(len(place), 0, -1) if place[:end] in self.lines), None)


class Budget:
    """Counts what a configuration holds, with every alias and `${NAME}` at its full size."""

    def __init__(self) -> None:
        self._values = self._characters = 0

    def spend(self, value: object, place: Place) -> None:
        self._values += 1
        if len(place) > MAX_DEPTH:
            raise Problem(_TOO_DEEP, *place[:3])
        if self._values > MAX_VALUES:
            raise Problem(f"there are more than the limit of {MAX_VALUES:,} values, counting aliases", *place[:3])
        if isinstance(value, str):
            self.spend_text(value, place)

    def spend_text(self, text: str, place: Place) -> None:
        self._characters += len(text)
        if self._characters > MAX_CHARACTERS:
            raise Problem(f"the text grows past the limit of {MAX_CHARACTERS:,} characters", *place[:3])

    def spend_all(self, value: object, place: Place) -> None:
        self.spend(value, place)
        items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
        for key, item in items:
            self.spend_all(item, (*place, key))


def parse_document(text: str) -> Document:
    try:
        return _Builder(text).document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_problem(error, text.split("\n")) from None
    except yaml.YAMLError:
        control = re.search("[\0-\x08\x0b-\x1f\x7f-\x84\x86-\x9f\ufffe\uffff]", text)
        line = text.count("\n", 0, control.start()) + 1 if control else None
        raise Problem("is not valid YAML: it holds a control character", line=line) from None


def _syntax_problem(error: yaml.MarkedYAMLError, lines: list[str]) -> Problem:
    """The parser's own message quotes the line, which may hold a password."""
    index = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    if "nesting depth" in str(error.problem):  # The scanner reads ahead, and may meet its own limit first.
        return Problem(_TOO_DEEP, line=index + 1)
    text = f"is not valid YAML: {error.problem}"
    if error.context_mark and error.context_mark.line < index:
        text += f" ({error.context} from line {error.context_mark.line + 1})"
    if re.match(r" *\t", lines[index]):
        text += "; indent with spaces, not tabs"
    elif "\xa0" in "".join(lines[max(index - 1, 0) : index + 1]):
        text += "; this line or the one above holds a no-break space"
    elif lines[index].startswith("```"):
        text += "; remove the Markdown fence"
    elif re.search(r"""[^"']\$\{""", lines[index]):
        text += '; inside { } or [ ], write "${NAME}" in quotes'
    return Problem(text, line=index + 1)


def _line(event: yaml.Event) -> int:
    return event.start_mark.line + 1 if event.start_mark else 1


class _Builder:
    def __init__(self, text: str) -> None:
        self._events = yaml.parse(text, Loader=_LOADER)
        self._anchors: dict[str, object] = {}
        self._lines: dict[Place, int] = {}
        self._budget = Budget()

    def document(self) -> Document:
        data = None
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                found = self._value(next(self._events), ())
                if found is not None and data is not None:
                    raise Problem("a second YAML document starts here; keep one", line=_line(event))
                data = data if found is None else found
        return Document(data, self._lines)

    def _value(self, event: yaml.Event, place: Place) -> object:
        self._lines.setdefault(place, _line(event))
        try:
            return self._alias(event, place) if isinstance(event, yaml.AliasEvent) else self._node(event, place)
        except Problem as problem:
            problem.line = problem.line or _line(event)
            raise

    def _alias(self, event: yaml.AliasEvent, place: Place) -> object:
        # An anchor is known only once its value is whole, so nothing can hold itself.
        if event.anchor not in self._anchors:
            raise Problem(f"the alias names no finished anchor above it; {_QUOTE_HINT}", *place)
        self._budget.spend_all(self._anchors[event.anchor], place)
        return self._anchors[event.anchor]

    def _node(self, event: yaml.Event, place: Place) -> object:
        assert isinstance(event, yaml.ScalarEvent | yaml.CollectionStartEvent)
        if event.tag and not re.fullmatch(r"tag:yaml.org,2002:(str|int|bool|float|map|seq)", event.tag):
            raise Problem(f"YAML tags are not supported; {_QUOTE_HINT}", *place)
        self._budget.spend(getattr(event, "value", None), place)
        value: object
        if isinstance(event, yaml.ScalarEvent):
            value = None if event.implicit[0] and event.value in _NULLS else event.value
        else:
            value = self._list(place) if isinstance(event, yaml.SequenceStartEvent) else self._mapping(place)
        if event.anchor:
            self._anchors[event.anchor] = value
        return value

    def _list(self, place: Place) -> list[object]:
        items: list[object] = []
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            items.append(self._value(event, (*place, len(items))))
        return items

    def _mapping(self, place: Place) -> dict[str, object]:
        items: dict[str, object] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise Problem("a key must be a name; is a template's {{ }} left in?", *place, line=_line(event))
            key = (*place, event.value)
            if event.value in items:
                raise Problem(f"is given twice, first on line {self._lines[key]}", *key, line=_line(event))
            self._lines[key] = _line(event)
            items[event.value] = self._value(next(self._events), key)
        merged = items.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise Problem("only mappings can be merged", *place, "<<")
            items.update({name: value for name, value in other.items() if name not in items})
        return items
