"""What an instance tells its workers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Duties:
    """It stands until the next."""

    feeds: frozenset[str] = frozenset()  # Those in whose groups the workers take part.
    is_recording: bool = False  # Whether the journal keeps what a channel would drop by starting again.


@dataclass(frozen=True)
class Refresh:
    feed: str
    channel: int


Order = Duties | Refresh
