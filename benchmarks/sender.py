"""Live traffic, from a sender that is light enough to share two cores with the bridge and the broker.

The datagrams are made beforehand, and one `sendmmsg` sends all that are due.
"""

import ctypes
import os
import socket
import struct
import time
from collections.abc import Callable, Mapping, Sequence
from math import ceil
from pathlib import Path
from typing import Any

import numpy

from benchmarks.traffic import Lap, market
from bridge.config import ChannelSettings, parse_config
from bridge.simulator.sockets import multicast_sender

_LAP_MESSAGES = 50_000  # On each channel, at most.
_MOST_A_CALL = 1024
_WORD, _ADDRESS_BYTES = 8, 16
_SENDMMSG = ctypes.CDLL(None, use_errno=True).sendmmsg
_SENDMMSG.argtypes = ctypes.c_int, ctypes.c_void_p, ctypes.c_uint, ctypes.c_int


class _Schedule:
    """A lap's datagrams for each of a feed's channels, as Linux's `mmsghdr` structures, in the order of sending."""

    def __init__(self, lap: Lap, channels: Sequence[ChannelSettings]) -> None:
        groups = [group for channel in channels for group in (channel.a, channel.b)]
        packed = (
            struct.pack("=H", socket.AF_INET) + struct.pack("!H4s8x", port, socket.inet_aton(host))
            for host, port in groups
        )
        self._addresses = numpy.frombuffer(b"".join(packed), "u1")
        self._vectors = numpy.column_stack([lap.data.ctypes.data + lap.offsets, lap.sizes]).astype("u8")
        datagram, channel = numpy.divmod(numpy.arange(len(lap.sizes) * len(channels)), len(channels))
        self._headers = numpy.zeros((len(datagram), 8), "u8")
        self._headers[:, 0] = self._addresses.ctypes.data + _ADDRESS_BYTES * (2 * channel + lap.lines[datagram])
        self._headers[:, 2] = self._vectors.ctypes.data + 2 * _WORD * datagram
        self._headers[:, 1], self._headers[:, 3] = _ADDRESS_BYTES, 1
        # Each channel is a little later than the one before, so that they do not all speak at once.
        dues = lap.lasts[datagram] - 1 + (channel + 1) / len(channels)
        order = numpy.argsort(dues, kind="stable")
        self.lap, self._headers, self._dues, self._sent = lap, self._headers[order], dues[order], 0

    def send_until(self, sock: socket.socket, messages: float) -> None:
        end, first = int(self._dues.searchsorted(messages, "right")), self._headers.ctypes.data
        while self._sent < end:
            sent = _SENDMMSG(sock.fileno(), first + 8 * _WORD * self._sent, min(end - self._sent, _MOST_A_CALL), 0)
            if sent < 0:
                raise OSError(ctypes.get_errno(), "sendmmsg failed")
            self._sent += sent

    def start_again(self, after_sequence: int) -> None:
        self.lap.renumber(after_sequence)
        self._sent = 0


def announce_and_send(starting: Path, mapping: Mapping[str, Any], rate: float, seconds: float) -> tuple[float, int]:
    """It touches the path once its datagrams are made, and gives the caller a moment to notice."""
    return send(mapping, rate, seconds, lambda: (starting.touch(), time.sleep(0.1)))


def send(
    mapping: Mapping[str, Any], rate: float, seconds: float, before: Callable[[], object] = lambda: None
) -> tuple[float, int]:
    """The market on both lines of every channel, at `rate` on each. Returns how long it took, and its end."""
    os.setsid()  # Linux shares the cores between sessions first, so the broker's threads then cannot starve it.
    laps = ceil(rate * seconds / _LAP_MESSAGES)
    size, openings, repeats = ceil(rate * seconds / laps), [], []
    for feed, settings in parse_config(mapping).feeds.items():
        messages = market(feed, size * min(laps, 2))
        openings.append(_Schedule(Lap(messages[:size], has_start=True), settings.channels))
        repeats += [_Schedule(Lap(messages[size:]), settings.channels)] if laps > 1 else []
    with multicast_sender("127.0.0.1", 0) as sock:
        before()
        began = time.perf_counter()
        for lap in range(laps):
            schedules, due = repeats if lap else openings, 0.0
            for schedule in schedules:
                schedule.start_again(lap * size)
            while due < size:
                due = min((time.perf_counter() - began) * rate - lap * size, due + max(rate / 500, 2))
                for schedule in schedules:
                    schedule.send_until(sock, due)
                if (time.perf_counter() - began) * rate - lap * size < due + rate / 2000:
                    time.sleep(0.0004)
        return time.perf_counter() - began, time.time_ns()
