"""Messages, captures, and a sender that is light enough to share two cores with the bridge and the broker."""

import os
import random
import struct
import time
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from decimal import Decimal
from itertools import cycle, islice
from pathlib import Path
from typing import Any

from benchmarks.harness import OPTIONS, TOM
from bridge.config import parse_config
from bridge.feeds import FEEDS
from bridge.feeds.codec import encode
from bridge.simulator.line import REAL_SIZES
from bridge.simulator.markets import Market
from bridge.simulator.sockets import multicast_sender
from bridge.wire import mach
from bridge.wire.capture import pcap

SYMBOLS = 1000
_START_S = 1_799_937_000
_POOL = 50_000


def quotes(count: int) -> list[bytes]:
    """A System Time and the symbols' definitions, then compact quotes with random symbols, prices and sizes."""
    rng, by_name = random.Random(1), FEEDS[TOM].by_name
    symbol = {"nanoseconds": 0, "test_security": False, "lot_size": 100, "primary_market_code": "Q"}
    symbol |= {"opening_time": "09:30:00", "closing_time": "16:00:00"}
    messages = [encode(by_name["system_time"], {"seconds": _START_S})]
    messages += [encode(by_name["symbol"], symbol | {"symbol_id": n, "symbol": f"Y{n:03}"}) for n in range(SYMBOLS)]
    pack, bits = struct.Struct("<BIIHHHH").pack, rng.getrandbits
    for index in range(count):
        identifier = bits(16) % SYMBOLS
        bid = 500 + 50 * identifier + bits(5)
        messages.append(
            pack(2, index * 397 % 10**9, identifier, bid, 100 + 100 * bits(4), bid + 2, 100 + 100 * bits(4))
        )
    return messages


def series(count: int) -> list[bytes]:
    """A System Time, then `count` definitions, 500 to an underlying."""
    by_name = FEEDS[OPTIONS].by_name
    values: dict[str, Any] = {"nanoseconds": 0, "product_id": 0, "strike_price": 0, "priority_quote_width": Decimal(5)}
    values |= {"opening_time": "09:30:00", "closing_time": "16:00:00", "opening_market_code": "Q", "active": True}
    values |= {"restricted": False, "long_term": False, "bbo_increment": "PENNY", "acceptance_increment": "PENNY"}
    messages = [encode(by_name["system_time"], {"seconds": _START_S})]
    for first in range(0, count, 50):
        root, expiry = f"Y{first // 500:04}", date(2027, first // 100 % 5 + 1, 15)
        option = {"underlying_symbol": root, "security_symbol": root, "call_or_put": ("CALL", "PUT")[first // 50 % 2]}
        raw = encode(by_name["series"], values | option | {"expiration_date": expiry})
        for index in range(first, min(count, first + 50)):  # The time, id and strike.
            start = struct.pack("<BII", raw[0], index * 397 % 10**9, 33_554_433 + index)
            messages.append(start + raw[9:34] + struct.pack("<I", 50_000 + 25_000 * (index - first)) + raw[38:])
    return messages


def market(feed: str, count: int) -> list[bytes]:
    """The simulator's market. Past a pool of messages, its later half is repeated."""
    source = Market(FEEDS[feed], 1, instruments=200)
    source.begin_session(1, 0)
    pool = source.take(min(count, _POOL), time.time_ns(), 10_000)[:count]
    return pool + list(islice(cycle(pool[len(pool) // 2 :]), count - len(pool)))


def datagrams(messages: Sequence[bytes], sizes: Sequence[int], seed: int) -> Iterator[tuple[int, bytes]]:
    """Each with the sequence of its last message."""
    rng, pack, sent = random.Random(seed), mach.HEADER.pack, 0
    while sent < len(messages):
        part = messages[sent : sent + rng.choice(sizes)]
        payload = b"".join([pack(n, 12 + len(raw), mach.MESSAGE, 1) + raw for n, raw in enumerate(part, sent + 1)])
        sent += len(part)
        yield sent, payload


def write_capture(path: Path, messages: Sequence[bytes], destination: tuple[str, int]) -> None:
    """One line, with one to three messages a datagram."""
    with path.open("wb") as file:
        file.write(pcap.write_header())
        file.write(
            pcap.write_datagram(_START_S * 10**9, destination, mach.pack(mach.Packet(mach.START_OF_SESSION, 1, 0)))
        )
        for last, payload in datagrams(messages, (1, 2, 3), seed=0):
            file.write(pcap.write_datagram(_START_S * 10**9 + last * 397, destination, payload))


def send(
    mapping: Mapping[str, Any], rate: float, seconds: float, sizes: Sequence[int] = REAL_SIZES
) -> tuple[float, int]:
    """The market on both lines of every channel, each packed its own way. Returns how long it took, and its end."""
    os.setsid()  # Linux shares the cores between sessions first, so the broker's threads then cannot starve it.
    plans = []
    for feed, settings in parse_config(mapping).feeds.items():
        messages = market(feed, int(rate * seconds))
        for seed, line in enumerate("ab"):
            groups = [tuple(getattr(channel, line)) for channel in settings.channels]
            packed = [(0, mach.pack(mach.Packet(mach.START_OF_SESSION, 1, 0))), *datagrams(messages, sizes, seed)]
            plans.append((packed, groups))
    sent = [0] * len(plans)
    with multicast_sender("127.0.0.1", 0) as sock:
        sendto, began, due = sock.sendto, time.perf_counter(), 0.0
        while due < rate * seconds:
            due = min((time.perf_counter() - began) * rate, due + max(rate / 500, 2))  # Late, it keeps the lines level.
            for index, (packed, groups) in enumerate(plans):
                at = sent[index]
                while at < len(packed) and packed[at][0] <= due:
                    for group in groups:
                        sendto(packed[at][1], group)
                    at += 1
                sent[index] = at
            if (time.perf_counter() - began) * rate < due + rate / 2000:
                time.sleep(0.0004)
        return time.perf_counter() - began, time.time_ns()
