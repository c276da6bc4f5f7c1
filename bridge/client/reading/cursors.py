"""Where a reader stands on each channel, and how that is written as a resume token."""

import base64
import zlib
from collections.abc import Iterable
from typing import NamedTuple

import orjson

from bridge.client.reading.raw import RawRecord
from bridge.client.reading.selection import Channel
from bridge.errors import InputError

_VERSION = "1"
_LONGEST_TOKEN_BYTES = 1 << 20


class Bookmark(NamedTuple):
    """Where to go on in one topic: read from `offset`, and pass over every record that is not after `place`."""

    offset: int
    place: int

    @classmethod
    def before(cls, raw: RawRecord) -> "Bookmark":
        return cls(max(raw.offset, 0), raw.place - 1)  # A record that was never in Kafka has the offset -1.

    @classmethod
    def after(cls, raw: RawRecord) -> "Bookmark":
        return cls(raw.offset + 1, raw.place)


Cursor = dict[str, Bookmark]  # One channel's bookmarks, by the topic's short name.

# Two further keys say something of a cursor just by being there. Earlier releases pass over them.
FROM_SNAPSHOT = "snapshot"  # It descends from a snapshot's, so its streams bring a refresh's answers unasked.
BY_PLACE = "by-place"  # Its offsets may not be Kafka's, as within an archive, so its places are searched for there.
MARK = Bookmark(0, 0)


def by_place(names: Iterable[str], place: int) -> Cursor:
    return dict.fromkeys(names, Bookmark(0, place)) | {BY_PLACE: MARK}


def token_of(prefix: str, cursors: dict[Channel, Cursor]) -> str:
    channels = [
        [feed, number, {name: [one.offset, str(one.place)] for name, one in cursor.items()}]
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
            Channel(str(feed), int(number)): {
                name: Bookmark(int(offset), int(place)) for name, (offset, place) in topics.items()
            }
            for feed, number, topics in channels
        }
    except (ValueError, TypeError, AttributeError, zlib.error):
        raise InputError(f"{token!r:.40} is not a resume token of this release, or is cut short") from None
    if its_prefix != prefix:
        raise InputError(f"the resume token is for the prefix {its_prefix}, not {prefix}")
    return cursors
