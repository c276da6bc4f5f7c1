"""`miax-bridge decode`."""

import argparse
import sys

from bridge.feeds import FEEDS


def add_captures(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("captures", nargs="+", metavar="CAPTURE", help="pcap or pcapng, gzip or zstd; - for stdin")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_captures(parser)
    one = parser.add_mutually_exclusive_group(required=True)
    one.add_argument("--config", metavar="FILE", help="which destination is which channel's line")
    one.add_argument(
        "--feed", type=str.lower, choices=FEEDS, help="read the capture's one destination as line A of channel 1"
    )
    parser.add_argument("--latest", action="store_true", help="print the final last values instead of the events")


def warn(text: str) -> None:
    print(f"miax-bridge: warning: {text}", file=sys.stderr)


def run(arguments: argparse.Namespace) -> int:
    from bridge.config import FeedSettings, TopicSettings, load_config
    from bridge.offline.captures import CaptureReader
    from bridge.offline.decode import json_lines
    from bridge.offline.playback import CapturedChannel, Totals, open_captures

    if arguments.config:
        config = load_config(arguments.config)
        topics, (reader, captured) = config.topics, open_captures(arguments.captures, config, warn)
    else:
        topics, reader = TopicSettings(), CaptureReader(arguments.captures, None, warn)
        captured = [CapturedChannel(arguments.feed, FeedSettings.model_construct(channels=()), channel=1)]
    totals = Totals()
    sys.stdout.buffer.writelines(json_lines(reader, captured, topics, totals, latest=arguments.latest))
    sys.stdout.buffer.flush()
    print(f"{reader.summary()}\nDecoded {totals.summary()}.", file=sys.stderr)
    totals.report_sources(captured, warn)
    return 0
