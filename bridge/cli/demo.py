"""`miax-bridge demo`."""

import argparse

from bridge.cli import _interrupts
from bridge.errors import InputError

_MAX_SECONDS = 60  # The mock cluster keeps only 5 MiB a partition, and the exchange keeps all in memory.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seconds", type=int, default=10, metavar="N", help="how long the exchange sends (10)")
    parser.add_argument(
        "--no-gap-fill",
        action="store_true",
        help="give the bridge no retransmission servers, so that what both lines lose is missing and the demo fails",
    )


def run(arguments: argparse.Namespace) -> int:
    if not 1 <= arguments.seconds <= _MAX_SECONDS:
        raise InputError(f"--seconds must be from 1 to {_MAX_SECONDS}, not {arguments.seconds}")
    _interrupts.raise_on_stop_signals()
    from bridge.demo.show import show

    return 0 if show(arguments.seconds, gap_fill=not arguments.no_gap_fill) else 1
