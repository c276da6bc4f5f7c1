"""Filtering by symbol, and telling the caller of a symbol that does not exist."""

import difflib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from bridge.client import caller
from bridge.client.reading.catalog import Catalog
from bridge.client.reading.latest import read_last_values
from bridge.client.reading.route import Route
from bridge.client.reading.selection import SYMBOL_FIELDS, Selection, numbers_by_feed, symbols_in
from bridge.client.types import QueryWarning
from bridge.errors import BridgeError
from bridge.feeds import FEEDS
from bridge.feeds.table import Lookup

_MOST_WARNINGS = 10


class SymbolFilter:
    """It remembers which of the selection's symbols no record has had."""

    def __init__(self, catalog: Catalog, selection: Selection) -> None:
        self._catalog, self._selection = catalog, selection
        self._wanted = selection.symbols or frozenset()
        self.unseen = set(self._wanted)

    def matches(self, value: dict[str, Any]) -> bool:
        found = self._wanted & symbols_in(value)
        self.unseen -= found
        return bool(found)

    def warn_of_unknown(self, route: Route | None = None) -> None:
        """Warn, once, of each unseen symbol that the definitions lack too. One that is only quiet is no mistake."""
        if self._selection.symbols == frozenset():
            caller.warn("the list of symbols is empty, so no record matches it; None stands for all", QueryWarning)
        unknown, self.unseen, known = self.unseen, set(), set()
        with suppress(BridgeError):  # The login need not be allowed to read the definitions.
            definitions = self._defined(route)
            while unknown and (symbols := next(definitions, None)) is not None:
                unknown -= symbols
                known |= symbols
            for symbol in sorted(unknown)[:_MOST_WARNINGS]:
                caller.warn(self._unknown(symbol, known), QueryWarning)

    def _unknown(self, symbol: str, known: set[str]) -> str:
        where = " or ".join(self._selection.topics)
        if self._selection.numbers:
            where += f" on channel {', '.join(map(str, sorted(self._selection.numbers)))}"
        # Comparing with each of a million options would take a minute.
        alike = [one for one in known if abs(len(one) - len(symbol)) < 3 and (len(one) < 10 or one[:2] == symbol[:2])]
        nearest = [] if symbol.isdecimal() else difflib.get_close_matches(symbol, alike, n=1)
        return f"{symbol} is no symbol of {where}" + (f"; the nearest is {nearest[0]}" if nearest else "")

    def _defined(self, route: Route | None) -> Iterator[set[str]]:
        """The symbols on the range's last day in the archive, and then those in Kafka now, a topic at a time."""
        catalog, channels = self._catalog, self._selection.channels()
        for channel, leg in route.legs.items() if route else ():
            yield from map(leg.last_days_symbols, _defining_topics(channel.feed))
        for feed in numbers_by_feed(channels).keys() & set(catalog.feeds_in_kafka()):
            for name in _defining_topics(feed):
                values = read_last_values(catalog, {feed: [name]}, [c for c in channels if c.feed == feed])
                for _, _, table in values.tables():
                    yield {one for raw in table.values() for one in symbols_in(catalog.decoder.decode(raw.value))}


@cache
def _defining_topics(feed: str) -> list[str]:
    """Those whose messages spell a symbol out. The ones that are keyed by a symbol are small, so they come first."""
    messages = sorted(FEEDS[feed].messages, key=lambda message: message.key not in SYMBOL_FIELDS)
    return [
        message.topic.name
        for message in messages
        if message.topic.latest
        if any(field.name in SYMBOL_FIELDS and not isinstance(field.type, Lookup) for field in message.fields)
    ]
