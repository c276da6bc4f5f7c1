"""`miax-bridge series`: MIAX's Series Update file."""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Iterable
from datetime import date
from typing import TYPE_CHECKING

from bridge.errors import InputError

if TYPE_CHECKING:
    from bridge.kafka.cluster import Cluster

_SEPARATORS = {"comma": ",", "pipe": "|", "tab": "\t", "semicolon": ";"}
_EXAMPLES = {
    "show": "series.csv",
    "import": "series.csv --config bridge.yaml --date 2027-01-14",
    "export": "--config bridge.yaml --header > series.csv",
    "diff": "series.csv --config bridge.yaml",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    for name, handler, summary in (
        ("show", _show, "print a file's rows as JSON lines"),
        ("import", _import, "publish a file to the feed's series-file topic"),
        ("export", _export, "write a file from series.latest"),
        ("diff", _diff, "compare a file with series.latest; exit 1 if they differ"),
    ):
        action = actions.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"example:\n  miax-bridge series {name} {_EXAMPLES[name]}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        action.set_defaults(action=handler)
        if name != "export":
            action.add_argument("file", metavar="FILE", help="a Series Update file, or - for standard input")
        if name != "show":
            action.add_argument("--config", required=True, metavar="F", help="the bridge's configuration")
            action.add_argument(
                "--feed", type=str.lower, help="an options feed; needed unless the configuration has just one"
            )
        if name == "import":
            action.add_argument("--date", required=True, type=_date, help="the trading day that the file is for")
        if name == "export":
            action.add_argument("--separator", choices=_SEPARATORS, default="comma", help="by default, comma")
            action.add_argument("--header", action="store_true", help="start with the columns' names")


def _date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date such as 2027-01-15") from None


def run(arguments: argparse.Namespace) -> int:
    status: int = arguments.action(arguments)
    return status


def _show(arguments: argparse.Namespace) -> int:
    from bridge.series_file.text import read_rows

    _print_json(read_rows(arguments.file))
    return 0


def _import(arguments: argparse.Namespace) -> int:
    from bridge.records.series_file import TOPIC
    from bridge.series_file.kafka import import_rows
    from bridge.series_file.text import read_rows

    cluster, feed, _ = _connect(arguments)
    count = import_rows(cluster, feed, arguments.date, read_rows(arguments.file))
    print(f"{count:,} series of {arguments.date} are in {cluster.names(feed).topic(TOPIC)}", file=sys.stderr)
    return 0


def _export(arguments: argparse.Namespace) -> int:
    from bridge.series_file.kafka import latest_rows
    from bridge.series_file.text import write_rows

    write_rows(latest_rows(*_connect(arguments)), sys.stdout, _SEPARATORS[arguments.separator], header=arguments.header)
    return 0


def _diff(arguments: argparse.Namespace) -> int:
    from bridge.series_file.kafka import differences, latest_rows
    from bridge.series_file.text import read_rows

    count = _print_json(differences(read_rows(arguments.file), latest_rows(*_connect(arguments))))
    print(f"series that differ: {count:,}", file=sys.stderr)
    return 1 if count else 0


def _connect(arguments: argparse.Namespace) -> tuple["Cluster", str, list[int]]:
    """The cluster, the feed, and its configured channels."""
    from bridge.config import load_config_without_logins
    from bridge.feeds import FEEDS
    from bridge.kafka.cluster import Cluster

    config = load_config_without_logins(arguments.config)
    offered = [name for name in config.feeds if "series" in FEEDS[name].by_name]
    if not offered:
        raise InputError(f"{arguments.config} has no options feed, and only those have series")
    feed = arguments.feed or (offered[0] if len(offered) == 1 else None)
    if feed not in offered:
        raise InputError(f"--feed must be an options feed of {arguments.config}: {' or '.join(offered)}")
    return Cluster.of(config), feed, [channel.channel for channel in config.feeds[feed].channels]


def _print_json(objects: Iterable[object]) -> int:
    """Print all or nothing, so that a pipeline cannot take the rows before a bad one for the whole file."""
    import orjson

    from bridge.records.text import plain

    count = 0
    with tempfile.SpooledTemporaryFile(16 << 20) as spool:
        for item in objects:
            spool.write(orjson.dumps(item, plain, orjson.OPT_APPEND_NEWLINE))
            count += 1
        spool.seek(0)
        shutil.copyfileobj(spool, sys.stdout.buffer)
    return count
