"""Well-formed input for each target, from which mutation starts."""

import gzip
import struct
from collections.abc import Iterator

import zstandard

from bridge.feeds import FEEDS
from bridge.journal.pcapng import destinations_of, to_blocks
from bridge.simulator.markets import Market
from bridge.wire.batch import pack_datagram
from bridge.wire.sesm import DIALECTS
from tests.captures import build
from tests.config.tables import FORMS
from tests.fuzz.targets import ANSWER, BACK, BEAT, DATA, END, JOINED, LIVE, PAUSE, RAW, SKIP, START, frame, message_at
from tests.journal.tape import CHANNEL
from tests.support.twins import START_NS

_B = 8  # Added to an action, for line B.


def mach() -> Iterator[bytes]:
    def both(action: int, argument: int = 0) -> bytes:
        return frame(action, argument) + frame(action + _B, argument)

    opening = both(START, 1) + both(DATA, 2) + both(DATA)
    yield opening + frame(SKIP, 2) + frame(DATA, 1) + frame(DATA + _B, 5) + both(BEAT) + both(END)
    yield opening + both(SKIP, 9) + both(DATA) + frame(PAUSE, 9) + both(DATA, 3) + both(BACK, 9) + both(DATA, 7)
    yield opening + both(START, 1) + both(DATA) + both(DATA) + frame(PAUSE, 60) + both(START, 2) + both(DATA)
    yield both(SKIP, 40) + both(DATA) + frame(RAW, 0, build.message(42)) + both(DATA, 4) + frame(DATA, 1, b"cut")


def sesm() -> Iterator[bytes]:
    def packet(body: bytes) -> bytes:
        return struct.pack("<H", len(body)) + body

    for choice, dialect in enumerate(DIALECTS.values()):
        login = packet(dialect.login_response + dialect.engines + struct.pack("<cBQ", b" ", 1, 12))
        fill = [packet(dialect.data + struct.pack("<Q", n) + dialect.engines + message_at(n)) for n in range(3, 10)]
        answer = packet(b"U" + dialect.refresh_answer + struct.pack("<Q", 2) + message_at(2))
        goodbye = packet(b"0") + packet(b"GAbye")
        yield bytes([choice, 200]) + login + b"".join(fill) + goodbye
        yield bytes([choice, 0]) + login + b"".join(fill[:3]) + goodbye + login + b"".join(fill[2:])
        yield bytes([choice + 2, 9]) + goodbye.ljust(17) * 3 + login + answer * 2 + packet(b"UES") + goodbye


def messages() -> Iterator[bytes]:
    for index, feed in enumerate(FEEDS.values()):
        market = Market(feed, 1, seed=0, instruments=4, test_every=0)
        market.begin_session(1, 0)
        by_type = {raw[0]: raw for raw in market.take(5000, START_NS) if len(raw) < 256}
        start, end = (frame(LIVE, 0, market.set_test(on, START_NS)[-1]) for on in (True, False))
        whole = b"".join(frame(JOINED, 0, raw) for raw in by_type.values())
        yield bytes([index]) + whole + start + whole + end
        for raw in by_type.values():
            yield bytes([index]) + frame(LIVE, 0, raw) + frame(ANSWER, 130, raw) + frame(LIVE, 1, raw)
            yield bytes([index]) + start + frame(ANSWER, 128, start[3:]) + frame(ANSWER, 130, raw) + end


def captures() -> Iterator[bytes]:
    sent = build.traffic(4)
    frames = build.framed(sent)
    for link, wrap in build.LINKS.values():
        yield b"\1" + build.pcap(build.framed(sent, wrap), link=link)
    pieces = [(sent[3].time_ns, build.ethernet(piece)) for piece in build.fragments(sent[3], 1)]
    yield b"\0" + build.clean(build.traffic(3, [build.A1]))
    yield b"\1" + build.pcap(frames + pieces, ">", nanoseconds=True)
    yield b"\1" + build.pcapng(frames[:2]) + build.pcapng(pieces, ">")
    yield b"\1" + build.section() + build.interface(1, 0x8A, 5) + build.packet_block(99, frames[0][1])
    yield b"\1" + build.pcap(frames[::2]) + b"||||" + build.pcapng(frames[1::2])
    yield b"\1" + gzip.compress(build.clean(sent), mtime=0)
    yield b"\1" + zstandard.compress(build.clean(sent))


def wrappers() -> Iterator[bytes]:
    first, second = map(build.ip, build.traffic(2))
    for wrap in (*build.WRAPPERS.values(), build.mpls):
        yield b"\1" + wrap(first)
        yield b"\0" + wrap(first) + b"||||" + wrap(second)
    yield b"\1" + b"||||".join(map(build.ethernet, build.in_fragments(build.erspan_2(build.ethernet(first)), 1, 40)))


def journal() -> Iterator[bytes]:
    blocks, _ = to_blocks(pack_datagram(START_NS, 1, build.message(1)), destinations_of(CHANNEL), 0)
    for script in mach():
        yield script
        yield script + b"||||" + frame(0, 20, b"noise") + frame(8, 40) + frame(16, 9, bytes(30))
    yield b"||||" + blocks * 2


def addresses() -> Iterator[bytes]:
    for table in FORMS.values():
        yield b"\1" + (table.encode() if isinstance(table, str) else table)


def series_file() -> Iterator[bytes]:
    from bridge.series_file.columns import NAMES

    row = "06:30:01,101,AAPL,AAPL,20270115,150.0000,C,09:30:00,16:00:00,N,N,A,P,P,Q,5.0000\n"
    yield row.encode() * 2
    yield f"Series\n{','.join(NAMES)}\n{row}".replace(",", "|").encode("utf-16")
    yield row.replace(",", ";").replace(".", ",").replace("20270115", "15 Jan 2027").encode()
    yield ('"' + row.strip().replace(",", '"\t"').replace("20270115", "1/15/2027") + '"\r\n').encode("utf-8-sig")


SEEDS = {seeds.__name__: seeds for seeds in (mach, messages, captures, wrappers, journal, sesm, addresses, series_file)}
