"""How long channels stop when their owner is killed, frozen or stopped: `python -m tests.faults.failover`.

Two instances with default settings share some busy channels. The time runs from the signal until a committed reader
has, on each of the victim's channels, a checkpoint by the survivor that covers the hole and is back on the lines.
"""

import argparse
import signal
import statistics
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack
from pathlib import Path

from bridge.devkafka import start_kafka
from tests.faults.rig import TOM, Rig
from tests.support.service import Bridge, wait_until

FAULTS = {"kill -9": (signal.SIGKILL, 15), "SIGSTOP": (signal.SIGSTOP, 15), "SIGTERM": (signal.SIGTERM, 3)}


def fail_over(rig: Rig, survivor: Bridge, number: int) -> float:
    victim = rig.start().ready()
    wait_until(lambda: victim.process.pid in rig.owners(), "the channels to be shared")
    rig.flowing()
    channels = [channel for channel in rig.exchange if rig.owner(channel) == victim.process.pid]
    started = time.monotonic()
    victim.signal(number)

    def is_back(channel) -> bool:
        at = rig.at(channel)
        return rig.owner(channel) == survivor.process.pid and at["state"] == "LIVE"

    wait_until(lambda: all(map(is_back, channels)), "the survivor to take over")
    taken_s = time.monotonic() - started
    victim.kill()
    return taken_s


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="of each fault (5)")
    parser.add_argument("--channels", type=int, default=4, choices=range(4, 25), metavar="N", help="4 to 24 (4)")
    parser.add_argument("--kafka", metavar="HOST:PORT", help="a broker to leave test topics on; by default a throwaway")
    arguments = parser.parse_args()
    with ExitStack() as cleanup:
        kafka = arguments.kafka or cleanup.enter_context(start_kafka()).bootstrap_servers
        feeds = {TOM: list(range(1, arguments.channels + 1))}
        directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        rig = cleanup.enter_context(Rig(kafka, f"test-{uuid.uuid4().hex[:12]}", directory, feeds, None, {}))
        survivor, missed = rig.running(), False
        rig.exchange.play(rate=1000 / arguments.channels)
        print(f"{'FAULT':8} {'LEAST':>7} {'MEDIAN':>7} {'MOST':>7} {'TARGET':>7}")
        for name, (number, target_s) in FAULTS.items():
            times_s = [fail_over(rig, survivor, number) for _ in range(max(1, arguments.rounds))]
            figures = min(times_s), statistics.median(times_s), max(times_s), target_s
            print(f"{name:8}", *(f"{figure:5.1f} s" for figure in figures), flush=True)
            missed |= max(times_s) > target_s
        rig.judge()
        print(f"All {rig.exchange.counts.sent:,} messages are in Kafka once.")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
