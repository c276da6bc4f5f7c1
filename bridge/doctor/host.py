"""This machine: its interfaces, kernel settings and clock."""

import ctypes
import fcntl
import socket
import struct
from collections.abc import Iterator
from pathlib import Path

from bridge.config import Config
from bridge.doctor.finding import Finding
from bridge.doctor.lines import Reception, configured
from bridge.errors import InputError
from bridge.live.membership import Network

_SIOCGIFFLAGS = 0x8913
_IFF_UP, _IFF_LOOPBACK, _IFF_RUNNING, _IFF_MULTICAST = 0x1, 0x8, 0x40, 0x1000
_TIME_ERROR = 5  # What adjtimex returns for a clock that is not synchronised.


def interfaces(config: Config) -> Iterator[Finding]:
    yield from map(_interface_finding, dict.fromkeys(line.interface for line in configured(config)))


def _interface_finding(interface: str) -> Finding:
    try:
        name = socket.if_indextoname(Network().index_of(interface))
    except InputError as error:
        return Finding("FAIL", "interface", str(error))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        (flags,) = struct.unpack_from("H", fcntl.ioctl(probe, _SIOCGIFFLAGS, struct.pack("40s", name.encode())), 16)
    if not flags & _IFF_UP:
        return Finding("FAIL", "interface", f"{name} is down: run `ip link set {name} up`")
    if not flags & _IFF_RUNNING:
        return Finding("FAIL", "interface", f"{name} has no carrier: check the cable and the switch's port")
    if flags & _IFF_LOOPBACK:
        return Finding("warn", "interface", f"{name} hears only a simulator: for MIAX, set the feed's `interface`")
    if not flags & _IFF_MULTICAST:
        return Finding("warn", "interface", f"{name} has multicast off: run `ip link set {name} multicast on`")
    return Finding("ok", "interface", f"{name} is up")


def buffers(config: Config, receptions: list[Reception]) -> Iterator[Finding]:
    asked = max(feed.receive_buffer_bytes for feed in config.feeds.values())
    joined = [line for line in receptions if line.granted_bytes]
    capped = [line.granted_bytes for line in joined if line.granted_bytes < line.asked_bytes]
    # Root is granted more than rmem_max, but the bridge will seldom be root, so rmem_max counts if no line was capped.
    limit = min(capped, default=_sysctl("core/rmem_max"))
    if limit is not None and limit < asked:
        change = f"run `sysctl -w net.core.rmem_max={asked}` on the host"
        yield Finding("warn", "rmem_max", f"a line gets {limit} bytes, not {asked}, so bursts may be dropped: {change}")
    elif limit is not None or joined:
        yield Finding("ok", "rmem_max", f"a line gets the {asked} bytes asked for")


def reverse_path(receptions: list[Reception]) -> Iterator[Finding]:
    for name in dict.fromkeys(line.interface for line in receptions):
        mode = max(_sysctl(f"ipv4/conf/{scope}/rp_filter") or 0 for scope in ("all", name))
        silent = any(line.interface == name and not line.datagrams and not line.join_error for line in receptions)
        if mode and silent:
            dropped = "whose sender is routed through another interface" if mode == 1 else "whose sender has no route"
            off = f"sysctl -w net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.{name.replace('.', '/')}.rp_filter=0"
            change = f"route MIAX's senders through {name}, or run `{off}`"
            yield Finding("warn", "rp_filter", f"{mode} on {name} drops datagrams {dropped}: {change}")
        else:
            yield Finding("ok", "rp_filter", f"{mode} on {name}" + (", and its lines are heard" if mode else ""))


def memberships() -> Iterator[Finding]:
    limit = _sysctl("ipv4/igmp_max_memberships")
    if limit is not None and limit < 1:
        change = "run `sysctl -w net.ipv4.igmp_max_memberships=20`"
        yield Finding("FAIL", "memberships", f"no socket may join a group: {change}")
    elif limit is not None:
        yield Finding("ok", "memberships", f"a socket may join {limit} group(s), and each line has its own socket")


def clock(receptions: list[Reception]) -> Iterator[Finding]:
    ahead_s = min((line.clock_ahead_s for line in receptions if line.clock_ahead_s is not None), default=None)
    change = "run chrony or PTP on the host; receive times and trading dates come from its clock"
    # System Time names a whole second, and is sent at some point within it.
    if ahead_s is not None and not -0.5 < ahead_s < 2:
        side = "ahead of" if ahead_s > 0 else "behind"
        yield Finding("warn", "clock", f"{abs(ahead_s):.0f} s {side} the exchange's: unless it is a replay, {change}")
    elif ahead_s is not None:
        yield Finding("ok", "clock", "agrees with the exchange's, to the second")
    state = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512))  # With no mode bit set, it only reads.
    if state == _TIME_ERROR:
        yield Finding("warn", "clock", f"the kernel says that it is not synchronised: {change}")
    elif state >= 0:
        yield Finding("ok", "clock", "the kernel says that it is synchronised")
    elif ahead_s is None:
        yield Finding(
            "warn", "clock", "neither the kernel nor the feed would say: check `chronyc tracking` on the host"
        )


def _sysctl(name: str) -> int | None:
    """A kernel setting under `net`, or None if it is hidden, as some are inside a container."""
    try:
        return int(Path("/proc/sys/net", name).read_text())
    except OSError:
        return None
