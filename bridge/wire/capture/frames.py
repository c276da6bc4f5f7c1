"""What the two container formats have in common."""

from collections.abc import Callable
from typing import NamedTuple

SECOND_NS = 1_000_000_000
MAX_PACKET_BYTES = 1 << 20  # Four times the most that tcpdump and dumpcap write.

Read = Callable[[int], bytes]
"""Gives at most that many bytes, and none only at the end."""


class CaptureError(Exception):
    """The input cannot be read any further. The text follows the file's name in a message."""


class Interface(NamedTuple):
    link_type: int
    ticks_per_second: int
    offset_s: int = 0

    def time_ns(self, ticks: int) -> int:
        return ticks * SECOND_NS // self.ticks_per_second + self.offset_s * SECOND_NS


class Frame(NamedTuple):
    time_ns: int | None
    link_type: int
    data: bytes


def check_packet_size(size: int) -> None:
    if size > MAX_PACKET_BYTES:
        raise CaptureError(f"claims a packet of {size:,} bytes, where the limit is {MAX_PACKET_BYTES:,}")
