"""Channels from a table of addresses, as a spreadsheet saves it or as it is pasted from a document.

`sheets` turns the file into rows, and `tables` finds the `headings` and `titles` among them. `layout` says what each
column means, `entries` reads the rows by it, `selection` says whose they are, and `channels` joins them.

One rule holds throughout: a cell that holds an address is used, or is refused, or is named in a note as a sender's
address, a comment, or a row of another feed, another environment or a hidden sheet.
"""

from bridge.config.addresses.cells import TableError
from bridge.config.addresses.channels import AddressTable, channels_in
from bridge.config.addresses.sheets import readings_of
from bridge.config.addresses.tables import tables_in
from bridge.config.text import read_bytes
from bridge.errors import InputError

__all__ = ["AddressTable", "parse_addresses", "read_addresses"]


def read_addresses(path: str, feed: str | None) -> AddressTable:
    """`feed` is the feed of a table that names none, or the one to pick from a table that names several."""
    return parse_addresses(read_bytes(path), path, feed)


def parse_addresses(data: bytes, path: str, feed: str | None) -> AddressTable:
    errors = []
    try:
        for sheets in readings_of(data, path):
            try:
                return channels_in(*tables_in(sheets), feed)
            except TableError as error:
                errors.append(error)
    except TableError as error:
        errors.append(error)
    cause = (
        errors[0]
        if errors
        else TableError("has no heading row with a channel and an address, such as: feed,channel,a,b,primary,backup")
    )
    raise InputError(cause.text_for(path))
