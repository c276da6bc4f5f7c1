"""`miax-bridge simulate`: the exchange simulator alone, live or into a capture."""

from __future__ import annotations

import argparse
import contextlib
import math
import signal
import sys
import time
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import TYPE_CHECKING

from bridge.cli import _interrupts
from bridge.cli._arguments import number
from bridge.errors import InputError

if TYPE_CHECKING:
    from bridge.config import Config
    from bridge.simulator.channel import Counts, Scenario
    from bridge.simulator.exchange import Exchange

_FEED_GROUP = "239.255.1.1:51001"
_CAPTURE_MESSAGES = 10_000
_HELD_MESSAGES = 10_000_000  # Over all channels: about a gigabyte.
_LAST_SECOND = 2**32 - 86_400  # The feeds and pcap count seconds in 32 bits.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--config", metavar="FILE", help="play this configuration's channels and servers")
    source.add_argument(
        "--feed", type=str.lower, metavar="NAME", help=f"play line A of one feed's channel 1, to {_FEED_GROUP}"
    )
    count, chance, seconds = number(int, 0, 10**12), number(float, 0, 1), number(float, 0, 10**8)

    add = parser.add_argument_group("the market, on each channel").add_argument
    add("--messages", type=count, metavar="N", help=f"stop after N (default: never; a capture, {_CAPTURE_MESSAGES})")
    add("--duration", type=seconds, metavar="SECONDS", help="stop after this long")
    add("--rate", type=number(float, 0.001, 10**7), default=1000, metavar="N", help="messages a second (default 1000)")
    add("--seed", type=int, default=0, metavar="N", help="fixes the market and the losses (default 0)")
    add("--instruments", type=count, default=24, metavar="N", help="series or symbols (default 24)")
    add("--test-every", type=count, default=0, metavar="N", help="hold a test session after every N messages")

    add = parser.add_argument_group("the lines").add_argument
    add("--loss", type=chance, default=0, metavar="SHARE", help="datagrams that each line loses, such as 0.05")
    add("--reorder", type=chance, default=0, metavar="SHARE", help="datagrams that come up to 3 ms late")
    add("--duplicate", type=chance, default=0, metavar="SHARE", help="datagrams that come twice")
    add("--delay-ms", type=number(float, 0, 10_000), default=0, metavar="MS", help="how far line B is behind line A")

    add = parser.add_argument_group("live").add_argument
    add("--interface", default="127.0.0.1", metavar="A[,B]", help="name or address to send on (default: loopback)")
    add("--ttl", type=number(int, 0, 255), default=0, metavar="N", help="multicast TTL (default 0: this host only)")
    add("--listen", metavar="HOST", help="where the servers listen, such as 0.0.0.0 (default: as configured)")
    add("--linger", type=seconds, default=3, metavar="SECONDS", help="serve on after the last message (default 3)")

    add = parser.add_argument_group("a capture").add_argument
    add("--capture", metavar="FILE", help="write a pcap file, and use no network")
    add("--start", metavar="TIME", help="such as 2027-01-15T09:30; US Eastern unless it has a zone (default: now)")


def run(arguments: argparse.Namespace) -> int:
    if arguments.start and not arguments.capture:
        raise InputError("--start needs --capture: a live exchange keeps the real time")
    config = _config(arguments)
    scenario = _scenario(arguments, config)
    (_capture if arguments.capture else _live)(arguments, config, scenario)
    return 0


def _config(arguments: argparse.Namespace) -> Config:
    from bridge.config import load_config, parse_config
    from bridge.feeds import FEEDS

    if arguments.config is not None:
        return load_config(arguments.config)
    if arguments.feed not in FEEDS:
        raise InputError(f"there is no feed {arguments.feed!r}; the feeds are {', '.join(FEEDS)}")
    return parse_config({"feeds": {arguments.feed: {"channels": [{"channel": 1, "a": _FEED_GROUP}]}}})


def _scenario(arguments: argparse.Namespace, config: Config) -> Scenario:
    from bridge.feeds import FEEDS
    from bridge.simulator.channel import Scenario
    from bridge.simulator.line import Conditions
    from bridge.simulator.markets import Market

    for name in config.feeds:  # Fail before a capture is overwritten.
        Market(FEEDS[name], instruments=arguments.instruments)
    a, b = (Conditions(arguments.loss, arguments.reorder, arguments.duplicate, ms) for ms in (0, arguments.delay_ms))
    channels = sum(len(feed.channels) for feed in config.feeds.values())
    is_endless = arguments.messages is None and arguments.duration is None and not arguments.capture
    session_messages = max(_HELD_MESSAGES // channels, 4 * arguments.instruments) if is_endless else None
    return Scenario(arguments.seed, arguments.instruments, arguments.test_every, a, b, session_messages)


def _start_ns(text: str | None) -> int:
    if text is None:
        return time.time_ns()
    from bridge.client.times import nanoseconds  # This loads the whole client.
    from bridge.feeds.calendar import eastern_date

    written: str | datetime = text
    with contextlib.suppress(ValueError):  # This has more of ISO 8601's forms.
        written = datetime.fromisoformat(text)
    try:
        start_ns = nanoseconds(written, eastern_date(time.time_ns()))
    except InputError as error:
        raise InputError(f"--start: {error}") from None
    if not 0 < start_ns < _LAST_SECOND * 10**9:
        raise InputError(f"--start is between 1970 and 2105, not {text!r}")
    return start_ns


def _capture(arguments: argparse.Namespace, config: Config, scenario: Scenario) -> None:
    from bridge.simulator.capture import Span, write_capture

    start_ns, stop_ns, messages = _start_ns(arguments.start), _LAST_SECOND * 10**9, arguments.messages
    if arguments.duration is not None:
        stop_ns = min(stop_ns, start_ns + int(arguments.duration * 1e9))
    elif messages is None:
        messages = _CAPTURE_MESSAGES
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(open(arguments.capture, "wb"))
        except OSError as error:
            raise InputError(f"cannot write {arguments.capture}: {error.strerror}") from None
        counts = write_capture(file, config, scenario, Span(start_ns, stop_ns, arguments.rate, messages))
    _summarize(counts)


def _live(arguments: argparse.Namespace, config: Config, scenario: Scenario) -> None:
    from bridge.config import Interfaces
    from bridge.simulator.exchange import Exchange

    _interrupts.exit_status = 0
    signals: list[int] = []
    for stop_signal in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop_signal, lambda received, _: signals.append(received))

    def serve(exchange: Exchange, seconds: float, busy: Callable[[], bool]) -> None:
        deadline = time.monotonic() + seconds
        while not signals and busy() and (left := deadline - time.monotonic()) > 0:
            exchange.check()
            time.sleep(min(left, 0.05))

    a, _, b = arguments.interface.partition(",")
    interfaces = Interfaces(a=a, b=b or a)
    with Exchange(config, scenario, interface=interfaces, ttl=arguments.ttl, listen=arguments.listen) as exchange:
        exchange.play(arguments.rate, arguments.messages)
        where = f"on {arguments.interface} with TTL {arguments.ttl}"
        print(f"simulating {len(exchange.channels)} channel(s) {where}", file=sys.stderr, flush=True)
        duration = math.inf if arguments.duration is None else arguments.duration
        serve(exchange, duration, lambda: any(channel.playing for channel in exchange))
        exchange.pause()
        serve(exchange, arguments.linger, lambda: True)
    _summarize({key: channel.counts for key, channel in exchange.channels.items()})
    faults = exchange.faults
    print(f"protocol faults: {len(faults)}", file=sys.stderr)
    for detail in list(dict.fromkeys(fault.detail for fault in faults))[:20]:
        print(f"  {detail}", file=sys.stderr)


def _summarize(counts: Mapping[tuple[str, int], Counts]) -> None:
    row = "{:<20}{:>8}" + "{:>15}" * 5
    lines = [row.format("feed", "channel", "sent", "lost on A", "lost on B", "lost on both", "retransmitted")]
    lines += [row.format(*key, *values) for key, values in counts.items()]
    print("\n".join(lines), file=sys.stderr)
