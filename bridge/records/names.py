"""The names under which a feed lives in Kafka."""

from dataclasses import dataclass
from functools import cached_property

from bridge.feeds import Feed


@dataclass(frozen=True)
class Names:
    prefix: str
    feed: Feed
    configured_partitions: int | None = None

    @cached_property
    def partitions(self) -> int:
        return self.configured_partitions or self.feed.channels

    @property
    def group(self) -> str:
        return f"{self.prefix}.bridge.{self.feed.name}"

    @property
    def board(self) -> str:
        """The group in whose offsets the feed's instances leave their reports."""
        return f"{self.group}.instances"

    def topic(self, name: str) -> str:
        return f"{self.prefix}.{self.feed.name}.{name}"

    def transactional_id(self, channel: int) -> str:
        return f"{self.group}.{channel}"

    def partition(self, channel: int) -> int:
        """On every topic but `checkpoints`, where it is always the channel less one."""
        return (channel - 1) % self.partitions


def schemas_topic(prefix: str) -> str:
    return f"{prefix}.schemas"


def channel_of(key: bytes) -> int:
    """A key is `<id>@<channel>` or `<channel>`."""
    return int(key.rpartition(b"@")[2])
