"""The archive: how fast it is written, how fast it gives bars beside DuckDB, and its readers' memory.

Writing copies the simulator's market on four channels from Kafka to a folder, in turns with `to_arrow` of its quotes.

The bars are of 1,000 symbols on four channels, with 2% of the trades corrected and 1% cancelled. The client and DuckDB
take turns on the same files, and must give the same bars. Each peak of memory is a single run in a fresh process.
"""

import os
import shutil
import time
from collections import deque
from collections.abc import Callable, Iterator
from datetime import date, timedelta
from pathlib import Path

import duckdb
import numpy
import pyarrow
import pyarrow.compute as compute

from benchmarks import client as quotes
from benchmarks.harness import TOM, Bench, Row, median, spread, start
from bridge.archiver.commits import Committer, archive_for
from bridge.archiver.from_kafka import Job, archive_feeds
from bridge.archiver.writer import COMMIT_ROWS
from bridge.client import Client
from bridge.client.archive.rows import stored_schema
from bridge.client.reading.catalog import Catalog
from bridge.client.times import nanoseconds
from bridge.config import parse_config
from bridge.kafka.cluster import Cluster
from tests.support.service import memory_bytes

_FIRST_DAY, _SESSION_NS = date(2027, 1, 4), 23_400 * 10**9
_CHANNELS, _SYMBOLS = 4, 250  # The symbols are a channel's.

BARS_SQL = """
with trades as (from '{feed}/topic=trades/*/*.parquet'),
corrections as (
    select trading_date, trade_id, arg_max(price, sequence) as new_price, arg_max(size, sequence) as new_size
    from trades where correction_number > 0 group by all
),
standing as (
    select symbol_id, symbol, event_time_ns, sequence,
        coalesce(new_price, price) as price, coalesce(new_size, size) as size
    from trades left join corrections using (trading_date, trade_id)
    anti join '{feed}/topic=trade-cancels/*/*.parquet' using (trading_date, trade_id)
    where correction_number = 0
)
select symbol_id, any_value(symbol) as symbol, event_time_ns // 60000000000 * 60000000000 as start_time_ns,
    arg_min(price, sequence) as open, max(price) as high, min(price) as low, arg_max(price, sequence) as close,
    sum(size)::bigint as volume, count(*) as trades
from standing group by all order by start_time_ns, symbol
"""


def archiving(bench: Bench) -> Iterator[Row]:
    with bench.mapping({TOM: range(1, quotes.CHANNELS + 1)}) as mapping:
        cluster, folder = Cluster.of(parse_config(mapping)), bench.directory / "archiving"
        quotes.write(cluster, bench.sized(2_000_000))
        client = Client.from_config(parse_config(mapping))

        def archive() -> int:
            shutil.rmtree(folder, ignore_errors=True)
            job = Job(Catalog(cluster), archive_for(str(folder), cluster.topics.prefix), None, False, print)
            return archive_feeds(job, [TOM])

        readers = (
            lambda: len(client.to_arrow(f"{TOM}.quotes")),
            archive,
            lambda: len(Client.from_archive(folder).to_arrow(f"{TOM}.quotes")),
            lambda: sum(1 for _ in Client.from_archive(folder).read(TOM)),
        )
        runs = [[_timed(reader) for reader in readers] for _ in range(bench.runs)]
    arrow, written, table, records = ([count / seconds for count, seconds in one] for one in zip(*runs, strict=True))
    ratio, count = median(written) / median(arrow), runs[0][1][0]
    size = sum(path.stat().st_size for path in folder.rglob("*.parquet"))
    yield Row("`to_arrow` of quotes, from Kafka", f"{spread(arrow)} a second")
    result = f"{spread(written)} a second; {ratio:.2f}x; {size / count:.1f} bytes a record"
    yield Row(f"`archive` of all {count:,} records", result, "0.5x", ratio >= 0.5)
    yield Row("... read back into Arrow; as records", f"{spread(table)}; {spread(records)} a second")


def bars(bench: Bench) -> Iterator[Row]:
    count = bench.sized(10_000_000)
    for days in (1, 10):
        start(write_trades, bench.directory / f"{days}-days", days, count // days).result()
    ours, theirs = start(_time_bars, bench.directory / "1-days", bench.runs).result()
    ratio = median(ours) / median(theirs)
    result = f"{spread(ours, '.2f')} s; DuckDB {spread(theirs, '.2f')} s; {ratio:.1f}x"
    yield Row(f"One-minute bars from a day of {count:,} archived trades", result, "2x", ratio <= 2)
    for name, work in ("hourly bars", _hourly_bars), ("a stream of records", _records), ("`to_parquet`", _parquet):
        one, ten = (start(_peak_mib, work, bench.directory / "10-days", days).result() for days in (1, 10))
        result = f"{one:.0f} MiB for one day, and {ten:.0f} for ten"
        yield Row(
            f"Peak memory, at {count // 10:,} trades a day: {name}",
            result,
            "the same, within a tenth",
            ten <= one * 1.1,
        )


def write_trades(folder: Path, days: int, count: int) -> None:
    """Each day has `count` trades. 2% are corrected and 1% are cancelled, up to a thousand trades later."""
    committer, chance = Committer(archive_for(str(folder), "miax"), TOM), numpy.random.default_rng(1)
    for day in (_FIRST_DAY + timedelta(days=number) for number in range(days)):
        channels = [_day_of_trades(day, number, count // _CHANNELS, chance) for number in range(1, _CHANNELS + 1)]
        commits = -(-count // COMMIT_ROWS)
        for part in range(commits):
            bounds = [nanoseconds(f"{day}T09:30") + _SESSION_NS * number // commits for number in (part, part + 1)]
            within = (compute.field("event_time_ns") >= bounds[0]) & (compute.field("event_time_ns") < bounds[1])
            tables = {name: pyarrow.concat_tables(one[name].filter(within) for one in channels) for name in channels[0]}
            committer.commit(tables | ({} if part else {"feed-events": _sessions_started(day)}), {})
    committer.close()


def _sessions_started(day: date) -> pyarrow.Table:
    event = {
        "trading_date": day,
        "session": 1,
        "time_ns": 0,
        "kind": "SESSION_STARTED",
        "detail": "",
        "after_sequence": 0,
    }
    events = [event | {"channel": number, "kafka_key": str(number)} for number in range(1, _CHANNELS + 1)]
    return pyarrow.Table.from_pylist(events, stored_schema(TOM, "feed-events"))


def _day_of_trades(day: date, channel: int, count: int, chance: numpy.random.Generator) -> dict[str, pyarrow.Table]:
    total, ticks = count * 103 // 100, 390
    kinds = chance.permutation(numpy.repeat([0, 1, 2], [count, (total - count) * 2 // 3, total])[:total])
    kinds[0] = 0
    new_rows = numpy.flatnonzero(kinds == 0)
    back = numpy.where(kinds == 0, 0, chance.integers(0, 1000, total))
    of_trade = new_rows[numpy.maximum(numpy.cumsum(kinds == 0) - 1 - back, 0)]
    symbols = (chance.random(total) ** 2 * _SYMBOLS).astype("int64")[of_trade] + channel * _SYMBOLS
    times = nanoseconds(f"{day}T09:30") + numpy.sort(chance.integers(0, _SESSION_NS, total))
    cents = pyarrow.array(500 + 20 * symbols + chance.integers(0, 200, total)).cast(pyarrow.decimal128(20))
    names = pyarrow.array([f"Y{number:04}" for number in range((_CHANNELS + 1) * _SYMBOLS)])
    columns = {"channel": channel, "trading_date": day, "session": 1, "source": "A", "sip_reportable": True}
    columns = {name: pyarrow.repeat(value, total) for name, value in columns.items()}
    columns |= {"sequence": numpy.arange(1, total + 1) * 8, "event_time_ns": times, "receive_time_ns": times + 20_000}
    columns |= {"symbol_id": symbols, "symbol": names.take(symbols), "trade_id": (channel << 48) + of_trade}
    columns |= {"correction_number": numpy.minimum(kinds, 1), "size": chance.integers(1, 10, total) * 100}
    columns |= {"price": cents.view(pyarrow.decimal128(20, 2)), "kafka_offset": numpy.arange(total)}
    table = pyarrow.table(
        columns
        | {"kafka_key": compute.binary_join_element_wise(pyarrow.array(symbols).cast("string"), str(channel), "@")}
    )
    rows = {
        "trades": kinds < 2,
        "trade-cancels": kinds == 2,
        "system-time": numpy.arange(total) % (total // ticks + 1) == 0,
    }
    found = {name: table.filter(mask) for name, mask in rows.items()}
    found["system-time"] = found["system-time"].set_column(
        5, "sequence", compute.subtract(found["system-time"]["sequence"], 1)
    )
    return {
        name: one.select(stored_schema(TOM, name).names).cast(stored_schema(TOM, name)) for name, one in found.items()
    }


def _timed(work: Callable[[], object]) -> tuple:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def _time_bars(folder: Path, runs: int) -> tuple[list[float], list[float]]:
    """In turns. It also checks that the two give the same bars."""
    sql, ours, theirs = BARS_SQL.format(feed=folder / f"feed={TOM}"), [], []
    for _ in range(runs):
        table, seconds = _timed(lambda: Client.from_archive(folder).bars(TOM, "1min"))
        expected, their_seconds = _timed(
            lambda: pyarrow.table(duckdb.connect().sql(f"set enable_progress_bar = false; {sql}"))
        )
        if table != expected.cast(table.schema):
            raise RuntimeError("DuckDB's bars differ")
        ours.append(seconds)
        theirs.append(their_seconds)
    return ours, theirs


def _hourly_bars(client: Client, end: str) -> None:
    client.bars(TOM, "1h", end=end)


def _records(client: Client, end: str) -> None:
    deque(client.read(TOM, end=end, interleave=True), maxlen=0)


def _parquet(client: Client, end: str) -> None:
    client.to_parquet(f"{TOM}.trades", "/dev/null", end=end)


def _peak_mib(work: Callable[[Client, str], None], folder: Path, days: int) -> float:
    work(Client.from_archive(folder), f"{_FIRST_DAY + timedelta(days=days - 1)}T23:00")
    return memory_bytes(os.getpid(), "VmHWM") / 2**20
