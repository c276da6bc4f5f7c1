"""From the rows of tables to each feed's channels."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from bridge.config import values
from bridge.config.addresses import cells
from bridge.config.addresses.cells import Row, TableError
from bridge.config.addresses.columns import ADDRESSES, LINES, SERVERS
from bridge.config.addresses.tables import Table, Title
from bridge.config.addresses.titles import Subject
from bridge.config.load import validate
from bridge.config.model import ChannelSettings
from bridge.config.problem import Problem, shown
from bridge.feeds import FEEDS

_ANY_LOGIN = dict.fromkeys(("username", "computer_id", "application_protocol"), "x")
_SPANNING_ROLES = ("feed", "exchange")


class AddressTable(NamedTuple):
    feeds: dict[str, list[ChannelSettings]]
    notes: list[str]  # What was passed over, for the user to check.


@dataclass
class _Channel:
    row: Row
    addresses: dict[str, values.Address] = field(default_factory=dict)


def channels_in(tables: list[Table], unused_lines: list[str], feed: str | None) -> AddressTable:
    reader = _Reader(feed)
    notes: list[str] = []
    for table in tables:
        reader.read(table, table.columns(notes))
    left_out = [f"{count} row{'s' * (count > 1)} of {name} left out" for name, count in reader.left_out.items()]
    return AddressTable(reader.feeds(left_out), list(dict.fromkeys(left_out + notes + unused_lines)))


class _Reader:
    def __init__(self, only: str | None) -> None:
        self.left_out: Counter[str] = Counter()  # The rows of other feeds, by what names them.
        self._only = only
        self._channels: dict[str, dict[int, _Channel]] = {}

    def read(self, table: Table, columns: dict[str, int]) -> None:
        above: dict[str, str] = {}
        for row, title in table.rows:
            own = {role: cell for role, index in columns.items() if (cell := row.cell(index))}
            # A cell that spans several rows is saved in the first alone.
            spanning = (*_SPANNING_ROLES, "channel") if "line" in own else _SPANNING_ROLES
            above = {role: above[role] for role in spanning if role in above} | own
            try:
                if feed := self._feed_of(above, title, table):
                    self._add(feed, row, above, has_row_a_line="line" in columns)
            except Problem as problem:
                raise TableError(str(problem), row) from None

    def _feed_of(self, cell: dict[str, str], title: Title, table: Table) -> str | None:
        """None for a row that is left out."""
        named = " ".join(cell[role] for role in reversed(_SPANNING_ROLES) if role in cell)
        if "feed" in cell and not any(Subject.of(cell["feed"])):
            values.feed_name(cell["feed"])  # It raises, with the nearest name.
        if title.unclear and not any(Subject.of(named)):
            raise Problem(
                f"is in a further table, under {shown(title.unclear)}, which names no feed; "
                "write the feed's name in that title, or remove the title or the table"
            )
        feeds = title.subject.then(Subject.of(named)).feeds()
        if not feeds or self._only not in (None, *feeds):
            self.left_out[shown(named or title.text)] += 1
            return None
        if self._only is None and len(feeds) > 1:
            problem = f"{shown(named)} is not one feed" if named else "has no `feed` column"
            raise TableError(f"{problem}; say which feed it is with --feed: {', '.join(feeds or FEEDS)}", table.heading)
        return self._only or feeds[0]

    def _add(self, feed: str, row: Row, cell: dict[str, str], *, has_row_a_line: bool) -> None:
        if not (number := cells.channel_in(cell.get("channel", ""))):
            raise Problem(f"{shown(cell.get('channel', ''))} is not a channel's number")
        line = cells.line_in(cell.get("line", "")) if has_row_a_line else "a"
        if line is None:
            raise Problem(f"the line must be A or B, not {shown(cell.get('line', ''))}")
        channel = self._channels.setdefault(feed, {}).setdefault(number, _Channel(row))
        for role, address in _addresses(cell, line):
            if role in channel.addresses or (channel.row is not row and not has_row_a_line):
                raise Problem(f"channel {number} of {feed} is given twice, first on {channel.row.place}")
            channel.addresses[role] = address

    def feeds(self, left_out: list[str]) -> dict[str, list[ChannelSettings]]:
        if not self._channels:
            raise TableError(
                "; ".join([f"lists no channels{f' of {self._only}' if self._only else ''}", *left_out[:5]])
            )
        ordered = {name: sorted(channels.items()) for name, channels in self._channels.items()}
        feeds = {
            name: {"login": _ANY_LOGIN, "channels": [_settings(*channel) for channel in channels]}
            for name, channels in ordered.items()
        }
        try:
            return {name: list(feed.channels) for name, feed in validate({"feeds": feeds}).feeds.items()}
        except Problem as problem:
            _, name, _, index, *_ = problem.place
            raise TableError(str(problem), ordered[str(name)][int(index)][1].row) from None


def _addresses(cell: dict[str, str], line: str) -> Iterator[tuple[str, values.Address]]:
    # With a row for each line, line B's row holds its group and the backup server.
    renamed = {"a": "b", "primary": "backup"} if line == "b" else {}
    for role in ADDRESSES:
        host, port = cell.get(role, ""), cell.get(f"{role} port")
        if host or port:
            text = f"{host}:{cells.number(port)}" if port else host
            yield renamed.get(role, role), values.line_address(text) if role in LINES else _server(text)


def _server(text: str) -> values.Address:
    address = values.host_and_port(text)
    if cells.is_group(address.host):
        raise Problem(f"{address} is a multicast group, not a retransmission server; head the lines' columns a and b")
    return address


def _settings(number: int, channel: _Channel) -> dict[str, object]:
    found = channel.addresses
    servers = [found[role] for role in SERVERS if role in found]
    return {"channel": number, "a": found.get("a"), "b": found.get("b"), "retransmission": servers}
