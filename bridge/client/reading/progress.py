"""How far a stream has got, counting only what it has handed out. No I/O."""

from collections.abc import Mapping

from bridge.client.reading.cursors import Bookmark, Cursor
from bridge.client.reading.raw import RawRecord
from bridge.client.reading.selection import Channel


class Progress:
    """A source's own cursors are ahead by whatever has been fetched and not yet handed out. So these are put together
    from its cursors when nothing last waited, the last record handed out since, and the first record that was dropped
    for being after the end time. Those two are kept by channel number and topic."""

    def __init__(self, short_names: Mapping[str, tuple[str, str]], cursors: dict[Channel, Cursor]) -> None:
        self._short_names, self._settled = short_names, cursors
        self.handed: dict[tuple[int, str], RawRecord] = {}
        self.past_end: dict[tuple[int, str], RawRecord] = {}

    def settle(self, cursors: dict[Channel, Cursor]) -> None:
        self._settled, self.handed = cursors, {}

    def cursors(self) -> dict[Channel, Cursor]:
        cursors = {channel: dict(cursor) for channel, cursor in self._settled.items()}
        for (number, topic), raw in self.handed.items():
            feed, name = self._short_names[topic]
            cursors[Channel(feed, number)][name] = Bookmark.after(raw)
        for (number, topic), raw in self.past_end.items():
            feed, name = self._short_names[topic]
            cursor = cursors[Channel(feed, number)]
            cursor[name] = min(cursor[name], Bookmark.before(raw), key=lambda one: (one.place, one.offset))
        return cursors
