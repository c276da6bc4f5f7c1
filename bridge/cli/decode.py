"""`miax-bridge decode`."""

import argparse
import sys
from typing import TYPE_CHECKING

from bridge.feeds import FEEDS

if TYPE_CHECKING:
    from bridge.offline.decode import Decoding


def add_captures(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("captures", nargs="+", metavar="CAPTURE", help="pcap or pcapng, gzip or zstd; - for stdin")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_captures(parser)
    one = parser.add_mutually_exclusive_group(required=True)
    one.add_argument("--config", metavar="FILE", help="which destination is which channel's line")
    one.add_argument(
        "--feed", type=str.lower, choices=FEEDS, help="read the capture's one destination as line A of channel 1"
    )
    instead = parser.add_mutually_exclusive_group().add_argument
    instead("--latest", action="store_true", help="print the final last values instead of the events")
    instead("--archive", metavar="PLACE", help="add the events to this archive instead: a folder, or a URL")


def warn(text: str) -> None:
    print(f"miax-bridge: warning: {text}", file=sys.stderr)


def run(arguments: argparse.Namespace) -> int:
    from bridge.config import FeedSettings, TopicSettings, load_config_without_logins
    from bridge.offline.captures import CaptureReader
    from bridge.offline.decode import Decoding, json_lines
    from bridge.offline.playback import CapturedChannel, Totals, open_captures

    if arguments.config:
        config = load_config_without_logins(arguments.config)
        topics, (reader, captured) = config.topics, open_captures(arguments.captures, config, warn)
    else:
        topics, reader = TopicSettings(), CaptureReader(arguments.captures, None, warn)
        captured = [CapturedChannel(arguments.feed, FeedSettings.model_construct(channels=()), channel=1)]
    totals = Totals()
    decoding, added = Decoding(reader, captured, topics.prefix, totals), ""
    if arguments.archive is not None:
        added = _archive(decoding, arguments.archive, topics.prefix, {one.feed for one in captured})
    else:
        sys.stdout.buffer.writelines(json_lines(decoding.last_values() if arguments.latest else decoding.events()))
        sys.stdout.buffer.flush()
    print(f"{reader.summary()}\nDecoded {totals.summary()}.{added}", file=sys.stderr)
    totals.report_sources(captured, warn)
    return 0


def _archive(decoding: "Decoding", place: str, prefix: str, feeds: set[str]) -> str:
    """Returns a line for the summary."""
    from bridge.client import history

    history.require()
    from bridge.archiver.commits import archive_for
    from bridge.offline.archiving import archive_records

    archive = archive_for(place, prefix)
    counts = archive_records(archive, sorted(feeds), decoding.events())
    there = f"; {counts['there']:,} were there already" if counts["there"] else ""
    return f"\nAdded {counts['added']:,} records to {archive}{there}."
