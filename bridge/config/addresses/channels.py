"""From the rows of tables to each feed's channels."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from bridge.config import values
from bridge.config.addresses import cells
from bridge.config.addresses.cells import Row, TableError
from bridge.config.addresses.columns import LINES, SERVERS, SHARED_PORTS
from bridge.config.addresses.entries import Entry
from bridge.config.addresses.selection import Selection
from bridge.config.addresses.tables import Table
from bridge.config.load import validate
from bridge.config.model import ChannelSettings
from bridge.config.problem import Problem, shown

_ANY_LOGIN = dict.fromkeys(("username", "computer_id", "application_protocol"), "x")


class AddressTable(NamedTuple):
    feeds: dict[str, list[ChannelSettings]]
    notes: list[str]  # What was passed over, for the user to check.


@dataclass
class _Channel:
    row: Row
    addresses: dict[str, values.Address] = field(default_factory=dict)


def channels_in(tables: list[Table], unused_lines: list[str], feed: str | None) -> AddressTable:
    selection = Selection(tables, feed)
    if not selection.entries:
        problem = f"lists no channels of {feed}" if feed else "lists no channels"
        raise TableError("; ".join([problem, *(selection.left_out + unused_lines)[:5]]))
    feeds = {name: _channels_of(name, entries) for name, entries in selection.entries.items()}
    notes = selection.left_out + selection.notes + unused_lines
    return AddressTable(_validated(feeds), list(dict.fromkeys(notes)))


def _channels_of(feed: str, entries: list[Entry]) -> dict[int, _Channel]:
    """A channel's addresses may come from several rows and tables, but each comes once."""
    channels: dict[int, _Channel] = {}
    for entry in entries:
        try:
            written = entry.cells.get("channel", "")
            if not (number := cells.channel_in(written)):
                raise Problem(f"{shown(written)} is not a channel's number")
            channel = channels.setdefault(number, _Channel(entry.row))
            for role, address in _addresses(entry):
                is_same_server = role in SERVERS and channel.addresses.get(role) == address
                if role in channel.addresses and not is_same_server:
                    raise Problem(
                        f"channel {number} of {feed} is given twice, first on {channel.row.place}; "
                        "remove one, or put a title above it that names its feed or line"
                    )
                channel.addresses[role] = address
        except Problem as problem:
            raise TableError(str(problem), entry.row) from None
    return dict(sorted(channels.items()))


def _validated(feeds: dict[str, dict[int, _Channel]]) -> dict[str, list[ChannelSettings]]:
    settings = {
        name: {"login": _ANY_LOGIN, "channels": [_settings(*channel) for channel in channels.items()]}
        for name, channels in feeds.items()
    }
    try:
        return {name: list(feed.channels) for name, feed in validate({"feeds": settings}).feeds.items()}
    except Problem as problem:
        _, name, _, index, *_ = problem.place
        raise TableError(str(problem), list(feeds[str(name)].values())[int(index)].row) from None


def _addresses(entry: Entry) -> Iterator[tuple[str, values.Address]]:
    columns = entry.layout.columns
    is_line_b = _is_line_b(entry)
    for pair in LINES, SERVERS:
        for role in pair:
            host, port = entry.cells.get(role, ""), entry.cells.get(f"{role} port")
            if host and not cells.has_port(host):
                port = port or entry.cells.get(SHARED_PORTS[pair])
            if not (host or port):
                continue
            text = f"{host}:{cells.number(port)}" if port else host
            # Line B's row holds its group and the backup server, unless those have columns of their own.
            meant = pair[1] if is_line_b and pair[1] not in columns else role
            yield meant, values.line_address(text) if pair is LINES else _server(text)


def _is_line_b(entry: Entry) -> bool:
    if "line" not in entry.layout.columns:
        return entry.scope.subject.lines == {"b"}
    written = entry.cells.get("line", "")
    if (line := cells.line_in(written)) is None:
        raise Problem(f"the line must be A or B, not {shown(written)}")
    return line == "b"


def _server(text: str) -> values.Address:
    address = values.host_and_port(text)
    if cells.is_group(address.host):
        raise Problem(
            f"{address} is a multicast group, not a retransmission server; head its column a or b, or remove the column"
        )
    return address


def _settings(number: int, channel: _Channel) -> dict[str, object]:
    found = channel.addresses
    servers = [found[role] for role in SERVERS if role in found]
    return {"channel": number, "a": found.get("a"), "b": found.get("b"), "retransmission": servers}
