"""Where a reader stands on each channel, and that as a token."""

import base64
import zlib
from typing import NamedTuple

import orjson

from bridge.client.reading.selection import Channel
from bridge.errors import InputError

_VERSION = "1"
_LONGEST_TOKEN_BYTES = 1 << 20


class Mark(NamedTuple):
    """On one topic: read from `offset`, and pass over what is not after `place`."""

    offset: int
    place: int


Cursor = dict[str, Mark]  # By the topic's short name.


def token_of(prefix: str, cursors: dict[Channel, Cursor]) -> str:
    channels = [
        [feed, number, {name: [mark.offset, str(mark.place)] for name, mark in cursor.items()}]
        for (feed, number), cursor in cursors.items()
    ]
    return _VERSION + base64.urlsafe_b64encode(zlib.compress(orjson.dumps([prefix, channels]))).decode()


def cursors_of(prefix: str, token: str) -> dict[Channel, Cursor]:
    try:
        if not token.startswith(_VERSION):
            raise ValueError(token)
        inflater = zlib.decompressobj()
        text = inflater.decompress(base64.urlsafe_b64decode(token[1:]), _LONGEST_TOKEN_BYTES)
        if not inflater.eof:
            raise ValueError(token)
        its_prefix, channels = orjson.loads(text)
        cursors = {
            (str(feed), int(number)): {name: Mark(int(offset), int(place)) for name, (offset, place) in marks.items()}
            for feed, number, marks in channels
        }
    except (ValueError, TypeError, AttributeError, zlib.error):
        raise InputError(f"{token!r:.40} is not a resume token of this release, or is cut short") from None
    if its_prefix != prefix:
        raise InputError(f"the resume token is for the prefix {its_prefix}, not {prefix}")
    return cursors
