"""`miax-bridge ingest`."""

import argparse
import logging
import sys

from bridge.cli.decode import add_captures, warn


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_captures(parser)
    parser.add_argument("--config", required=True, metavar="FILE")


def run(arguments: argparse.Namespace) -> int:
    from rich.console import Console
    from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn, TransferSpeedColumn

    from bridge.config import load_config_without_logins
    from bridge.offline.ingest import Ingest
    from bridge.offline.playback import open_captures

    if logging.lastResort:  # It prints the library's warnings, such as that a broker is throttling.
        logging.lastResort.setFormatter(logging.Formatter("miax-bridge: warning: %(message)s"))
    config = load_config_without_logins(arguments.config)
    config.require_kafka()
    reader, captured = open_captures(arguments.captures, config, warn)
    ingest = Ingest(config, captured, warn)
    columns = BarColumn(), DownloadColumn(), TransferSpeedColumn(), TimeRemainingColumn()
    with Progress(*columns, console=Console(stderr=True), disable=not sys.stderr.isatty(), transient=True) as bar:
        task = bar.add_task("ingest", total=reader.total_bytes)
        ingest.run(reader, lambda: bar.update(task, completed=reader.bytes_read))
    print(reader.summary(), file=sys.stderr)
    print(f"Published {ingest.totals.summary()}. Skipped {ingest.skipped:,} up to the checkpoint.", file=sys.stderr)
    ingest.totals.report_sources(captured, warn)
    return 0
