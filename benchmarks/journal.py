"""The journal: what recording costs, how fast an hour of it is caught up, and how long a clean handover takes.

Runs with and without the journal take turns, by the methods of `live` and `latency`. The CPU includes the recorder's
process.

The catch-up is a single run on a journal that was written beforehand, timed from the channel's start until the last
checkpoint. For the handover, two instances share 24 channels of 20 messages a second each.
"""

import io
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from typing import Any

import numpy

from benchmarks import latency, live, throughput, traffic
from benchmarks.harness import TOM, Bench, Row, await_sequence, median, percentile, spread, start
from bridge.config import parse_config
from bridge.journal.pcapng import destinations_of, to_blocks
from bridge.journal.segments import LINES
from bridge.journal.writer import JournalWriter
from bridge.wire.batch import DATAGRAM_HEADER, datagram_at
from tests.faults.rig import Rig
from tests.support.service import memory_bytes, wait_until

_BUSY = 20_000  # Messages a second.
_CHUNKS_A_SECOND = 25
_CHANNELS = 12


@contextmanager
def _journal(bench: Bench) -> Iterator[dict[str, Any]]:
    folder = bench.directory / "journal"
    try:
        yield {"journal": {"path": str(folder), "max_bytes": 1 << 40}}
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def recording(bench: Bench) -> Iterator[Row]:
    for rate, seconds in live.CPU_LOADS:
        runs = [
            [_cpu_us(bench, rate, bench.sized(seconds), is_on) for is_on in (False, True)] for _ in range(bench.runs)
        ]
        (off, _), (on, sizes) = (zip(*column, strict=True) for column in zip(*runs, strict=True))
        added = median(on) / median(off) - 1
        result = f"{spread(on, '.1f')} µs; without it {spread(off, '.1f')} µs; {added:+.0%}"
        yield Row(f"CPU a message with the journal, {rate:,} a second", result, "+25%", added <= 0.25)
    yield Row("... its size, both lines", f"{median(sizes):.0f} bytes a message")
    for way in (latency.UNCOMMITTED, latency.COMMITTED):
        off, on = zip(
            *([_p99_ms(bench, way, is_on) for is_on in (False, True)] for _ in range(bench.runs)), strict=True
        )
        result = f"{spread(on, '.1f')} ms; without it {spread(off, '.1f')} ms"
        yield Row(f"... p99 latency at {_BUSY:,} a second, {way}", result, "within that spread", median(on) <= max(off))


def _cpu_us(bench: Bench, rate: int, seconds: int, is_on: bool) -> tuple[float, float]:
    """Of the bridge and its recorder; and the journal's bytes. Both are for one message."""
    with (
        _journal(bench) as journal,
        bench.mapping({TOM: [1]}) as mapping,
        bench.bridge(mapping | journal if is_on else mapping) as bridge,
    ):
        load = live.carry(bench, bridge, mapping, rate, seconds)
        assert not load.fault, load.fault
        assert not bridge.metric("journal_failed_writes_total") + bridge.metric("journal_kernel_drops_total")
        return load.message_us, bridge.metric("journal_bytes") / (rate * seconds)


def _p99_ms(bench: Bench, way: str, is_on: bool) -> float:
    with _journal(bench) as journal:
        latencies, _ = latency.measure(bench, way, _BUSY, **journal if is_on else {})
    return percentile(latencies, 0.99)


def catch_up(bench: Bench) -> Iterator[Row]:
    """It takes minutes, in which the machine's speed can drift, so `ingest` is measured before it and after it."""
    before, peaks = throughput.ingest_rate(bench, bench.sized(2_000_000)), []
    for seconds in (bench.sized(360), bench.sized(3600)):
        with _journal(bench) as journal, bench.mapping({TOM: [1]}) as mapping:
            count = start(_record, mapping, Path(journal["journal"]["path"]), seconds).result()
            with bench.bridge(mapping | journal) as bridge:
                bridge.logged("running from")
                began = time.perf_counter()
                await_sequence(mapping, count, timeout_s=3600)
                rate = count / (time.perf_counter() - began)
                peaks.append(memory_bytes(bridge.process.pid, "VmHWM") / 2**20)
                assert not bridge.metric("gaps_lost_total") + bridge.metric("messages_skipped_total")
    after = throughput.ingest_rate(bench, bench.sized(2_000_000))
    ingest_rate = (before + after) / 2
    result = f"{rate:,.0f} a second; {rate / ingest_rate:.2f}x `ingest`'s {before:,.0f} before and {after:,.0f} after"
    yield Row(f"Catching up {seconds:,} s of {_BUSY:,} quotes a second", result, "0.5x", rate >= ingest_rate / 2)
    result = f"{peaks[1]:.0f} MiB; for a tenth as long, {peaks[0]:.0f} MiB"
    yield Row("... peak memory", result, "1.5x", peaks[1] <= 1.5 * peaks[0])


def _record(mapping: Mapping[str, Any], folder: Path, seconds: int) -> int:
    """The last so many seconds, as the recorder would have written them. Returns the number of messages.

    After the first second, which has the definitions, each repeats the same quotes under later sequences.
    """
    (channel,), key = parse_config(mapping).feeds[TOM].channels, (TOM, 1)
    writer = JournalWriter(folder, 1 << 40, [key], lambda key: 0, lambda key, first, last: None)
    messages, began_ns = traffic.quotes(2 * _BUSY), time.time_ns() - (seconds + 5) * 10**9
    opening, repeated = traffic.Lap(messages[:_BUSY], has_start=True), traffic.Lap(messages[_BUSY : 2 * _BUSY])
    for second in range(seconds):
        for batch in _batches(repeated if second else opening, second * _BUSY):
            chunk, last_ns = to_blocks(batch, destinations_of(channel), offset_ns := began_ns + second * 10**9)
            writer.append(key, LINES, chunk, datagram_at(batch, 0)[0] + offset_ns, last_ns)
    assert not writer.failed_writes, writer.error
    return seconds * _BUSY


def _batches(lap: traffic.Lap, after_sequence: int) -> Iterator[bytes]:
    """One second, cut as the recorder would cut it."""
    lap.renumber(after_sequence)
    firsts = lap.lasts.searchsorted(numpy.arange(1, _CHUNKS_A_SECOND) * _BUSY // _CHUNKS_A_SECOND)
    return (part.tobytes() for part in numpy.split(lap.data, lap.offsets[firsts] - DATAGRAM_HEADER.size))


def handover(bench: Bench) -> Iterator[Row]:
    """From SIGTERM until a committed reader has, on each of the channels, a message that was sent after it."""
    feeds, directory = {TOM: list(range(1, 2 * _CHANNELS + 1))}, bench.directory / "handover"
    directory.mkdir()
    with (
        redirect_stderr(io.StringIO()),  # The rig prints the bridges' logs.
        bench.mapping(feeds) as mapping,
        Rig(bench.kafka, mapping["topics"]["prefix"], directory, feeds, None, {}, servers=0) as rig,
    ):
        survivor, times_s = rig.start(journal="survivor").ready().process.pid, []
        rig.exchange.play(rate=20)
        for _ in range(bench.runs):
            leaver = rig.start(journal="leaver").ready()
            wait_until(lambda: rig.owners().count(survivor) == _CHANNELS, "the channels to be shared")
            rig.flowing()
            time.sleep(2)
            moving, began = [one for one in rig.exchange if rig.owner(one) != survivor], time.monotonic()
            leaver.process.terminate()
            rig.flowing(*moving, by=lambda owner: owner == survivor)
            times_s.append(time.monotonic() - began)
            leaver.stop()
        rig.judge()
    yield Row(
        f"A clean handover of {_CHANNELS} channels", f"{spread(times_s, '.2f')} s", "1.5 s", median(times_s) <= 1.5
    )
