"""A channel's way to the journal. It reads the folder itself, and only the recorder writes there."""

import socket
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import orjson

from bridge.journal.segments import ChannelKey

KeepFill = Callable[[ChannelKey, bytes, int], None]  # It is given a chunk of what a server sent, and its wall time.

_LARGEST_FILL_BYTES = 1 << 20


@dataclass
class JournalAccess:
    folder: Path
    keep_fill: KeepFill
    is_recording: bool = False


def fill_sockets() -> tuple[socket.socket, socket.socket]:
    """The workers' end, and the recorder's."""
    sending, receiving = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
    sending.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _LARGEST_FILL_BYTES)
    return sending, receiving


def send_fill(recorder: socket.socket, key: ChannelKey, chunk: bytes, time_ns: int) -> None:
    """What does not fit the socket is dropped. If Kafka does not take it either, the recorder fetches it again."""
    with suppress(OSError):
        recorder.send(orjson.dumps([*key, time_ns]) + b"\n" + chunk, socket.MSG_DONTWAIT)


def receive_fills(workers: socket.socket, keep_fill: KeepFill) -> None:
    """For as long as the socket is open."""
    buffer = bytearray(_LARGEST_FILL_BYTES)
    while size := workers.recv_into(buffer):
        head, _, chunk = bytes(buffer[:size]).partition(b"\n")
        feed, channel, time_ns = orjson.loads(head)
        keep_fill((feed, channel), chunk, time_ns)
