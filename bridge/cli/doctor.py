"""`miax-bridge doctor`: a configuration checked against this machine, the exchange and Kafka."""

import argparse
import sys
from collections import Counter

from bridge.cli._arguments import positive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", required=True, metavar="FILE", help="the bridge's configuration")
    parser.add_argument(
        "--duration", type=positive(3600), default=3.0, metavar="SECONDS", help="how long to listen to the lines (3)"
    )


def run(arguments: argparse.Namespace) -> int:
    """Exits with 1 if a check fails. A warning alone does not."""
    from bridge.config import load_config
    from bridge.doctor import examine
    from bridge.monitor.logs import Redactor, printable, secrets_of

    config = load_config(arguments.config)
    redact = Redactor(secrets_of(config))
    levels: Counter[str] = Counter()
    for finding in examine(config, arguments.duration):
        levels[finding.level] += 1
        print(f"{finding.level:<5} {finding.check:<12} {printable(redact(finding.text))}", flush=True)
    print(f"{levels['FAIL']} failed, {levels['warn']} to look at, {levels['ok']} ok", file=sys.stderr)
    return int(levels["FAIL"] > 0)
