"""The benchmarks' messages, and their datagrams and captures."""

import random
import struct
import time
from collections.abc import Iterator, Sequence
from datetime import date
from decimal import Decimal
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy

from benchmarks.harness import OPTIONS, TOM
from bridge.feeds import FEEDS
from bridge.feeds.codec import decode, encode
from bridge.simulator.line import REAL_SIZES
from bridge.simulator.markets import Market
from bridge.wire import mach
from bridge.wire.batch import DATAGRAM_HEADER, pack_datagram
from bridge.wire.capture import pcap

SYMBOLS = 1000
_START_S = 1_799_937_000
_POOL = 50_000


def quotes(count: int, symbols: int = SYMBOLS) -> list[bytes]:
    """A System Time and the symbols' definitions, then compact quotes with random symbols, prices and sizes."""
    rng, by_name = random.Random(1), FEEDS[TOM].by_name
    symbol = {"nanoseconds": 0, "test_security": False, "lot_size": 100, "primary_market_code": "Q"}
    symbol |= {"opening_time": "09:30:00", "closing_time": "16:00:00"}
    messages = [encode(by_name["system_time"], {"seconds": _START_S})]
    messages += [encode(by_name["symbol"], symbol | {"symbol_id": n, "symbol": f"Y{n:03}"}) for n in range(symbols)]
    pack, bits = struct.Struct("<BIIHHHH").pack, rng.getrandbits
    for index in range(count):
        identifier = rng.randrange(symbols)
        bid = 500 + 50 * (identifier % SYMBOLS) + bits(5)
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


def one_sided_quotes(instruments: int, count: int | None = None) -> list[bytes]:
    """Options ToM: the series, and then bids and offers at random. With no `count`, a bid for each series in turn."""
    rng, pack, messages = random.Random(1), struct.Struct("<cIIHHHc").pack, series(instruments)
    for index in range(instruments if count is None else count):
        number, is_bid = (index, True) if count is None else (rng.randrange(instruments), rng.getrandbits(1))
        price, size = 50 + number % 5000 + rng.getrandbits(3) + 10 * (not is_bid), 1 + rng.getrandbits(7)
        messages.append(pack(b"B" if is_bid else b"O", index * 397 % 10**9, 33_554_433 + number, price, size, 0, b"A"))
    return messages


def market(feed: str, count: int) -> list[bytes]:
    """The simulator's market. Past a pool of messages, its later half is repeated."""
    source = Market(FEEDS[feed], 1, instruments=200)
    source.begin_session(1, 0)
    pool = source.take(min(count, _POOL), time.time_ns(), 10_000)[:count]
    return pool + list(islice(cycle(pool[len(pool) // 2 :]), count - len(pool)))


def auctions() -> tuple[list[bytes], list[bytes]]:
    """The simulator's options market: its opening, and then only its PRIME auctions."""
    messages, simple = market(OPTIONS, 5000), FEEDS[OPTIONS].by_name["simple_liquidity_event"]
    events = [one for one in messages if one[0] == simple.type]
    return messages[: messages.index(events[0])], [
        one for one in events if decode(simple, one)["event_type"] == "PRIME"
    ]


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


class Lap:
    """Messages on both lines, each packed its own way, as one batch whose sequences can be moved on quickly.

    They are spread over one second. The arrays have, for each datagram: the number of its last message, its line, and
    its payload's offset and size in `data`.
    """

    def __init__(self, messages: Sequence[bytes], *, has_start: bool = False) -> None:
        packed = [(0, line, mach.pack(mach.Packet(mach.START_OF_SESSION, 1, 0))) for line in (0, 1) if has_start]
        for line in (0, 1):
            packed += ((last, line, payload) for last, payload in datagrams(messages, REAL_SIZES, line))
        packed.sort()
        batch = b"".join(pack_datagram(last * (10**9 - 1) // len(messages), *rest) for last, *rest in packed)
        self.data = numpy.frombuffer(bytearray(batch), "u1")
        self.lasts, self.lines, self.sizes = numpy.array([(last, line, len(one)) for last, line, one in packed]).T
        self.offsets = numpy.cumsum(self.sizes + DATAGRAM_HEADER.size) - self.sizes
        places, sequences = [], []
        for offset, size in zip(self.offsets.tolist(), self.sizes.tolist(), strict=True):
            place = offset
            while place < offset + size:
                sequence, length, _, _ = mach.HEADER.unpack_from(batch, place)
                places.append(place)
                sequences.append(sequence)
                place += length
        self._places, self._sequences = numpy.array(places), numpy.array(sequences, "<u8")
        self._words = numpy.ndarray((len(batch) - 7,), "<u8", self.data, strides=(1,))  # One begins at every byte.

    def renumber(self, after_sequence: int) -> None:
        self._words[self._places] = self._sequences + after_sequence
