"""Runs the benchmarks on a throwaway Apache Kafka, and prints a Markdown table."""

import argparse
import os
import platform
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import confluent_kafka

from benchmarks import auctions, client, distance, history, journal, latency, live, throughput
from benchmarks.harness import Bench, Row
from bridge import native
from bridge.devkafka import Cluster, start_kafka


def reading(bench: Bench) -> Iterator[Row]:
    rates = client.measure(bench.kafka, bench.sized(1_000_000), bench.runs)
    yield Row(
        f"Reading {rates.records:,} quotes: a consumer with `AvroDeserializer`", f"{rates.plain_consumer:,.0f} a second"
    )
    for name, rate, target in (("records", rates.client_records, 2), ("into Arrow", rates.client_arrow, 10)):
        ratio = rate / rates.plain_consumer
        yield Row(f"... `bridge.client`, {name}", f"{rate:,.0f} a second; {ratio:.1f}x", f"{target}x", ratio >= target)


PARTS = {
    part.__name__: part
    for part in (
        *(auctions.auctions, distance.nearby, live.cpu, live.spread_out, live.channels, live.rate, latency.latency),
        *(throughput.quotes, throughput.download, throughput.option_quotes, throughput.option_chains),
        *(reading, distance.distance, distance.restarts),
        *(journal.recording, journal.catch_up, journal.handover, history.archiving, history.bars),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1, help="of every count and duration; the targets are for 1")
    parser.add_argument("--kafka", help="a broker to use instead")
    arguments = parser.parse_args()
    model = Path("/proc/cpuinfo").read_text().partition("model name")[2].partition("\n")[0].strip("\t :")
    print(f"{os.cpu_count()} cores, {model}; Python {platform.python_version()}, {native.PATH} path; ", end="")
    print(f"librdkafka {confluent_kafka.libversion()[0]}; median (least to most) of {arguments.runs}\n")
    print("| Work | Result | Target |\n|---|---|---|")
    with ExitStack() as stack:
        broker = None if arguments.kafka else stack.enter_context(start_kafka())
        kafka, pid = (
            arguments.kafka or broker.bootstrap_servers,
            broker.nodes[0].pid if isinstance(broker, Cluster) else None,
        )
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        bench = Bench(kafka, directory, arguments.runs, arguments.scale, pid)
        for name in arguments.only:
            for row in PARTS[name](bench):
                print(row, flush=True)


if __name__ == "__main__":
    main()
