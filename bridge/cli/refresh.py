"""`miax-bridge refresh`."""

import argparse
import sys
from typing import TYPE_CHECKING

from bridge.cli import _instance
from bridge.errors import BridgeError, InputError

if TYPE_CHECKING:
    from bridge.live.control import Message

_Key = tuple[str, int]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _instance.add_arguments(parser, timeout_s=120)
    parser.add_argument("--feed", action="append", default=[], type=str.lower, help="only this feed; may be repeated")
    parser.add_argument("--channel", action="append", default=[], type=int, help="only this channel; may be repeated")


def run(arguments: argparse.Namespace) -> int:
    """By default, every channel that the instance owns. Exits with 1 if one was not refreshed."""
    from bridge.config import load_config
    from bridge.monitor.overview import configured_channels

    config = load_config(arguments.config)
    chosen = {
        (feed, number): settings
        for (feed, number), settings in configured_channels(config).items()
        if feed in (arguments.feed or [feed]) and number in (arguments.channel or [number])
    }
    if unknown := {*arguments.feed, *arguments.channel} - {part for key in chosen for part in key}:
        raise InputError(f"the configuration has no such feed or channel: {', '.join(sorted(map(str, unknown)))}")
    instance = _instance.Instance(config, arguments)
    before, failures = _owned(instance.ask()), dict[_Key, str]()
    wanted = [key for key in chosen if arguments.channel or key in before]
    if not wanted:
        raise BridgeError("this instance owns none of these channels: `status` shows which does")
    for key in wanted:
        if key not in before:
            failures[key] = "this instance does not own it: `status` shows which does"
        elif not chosen[key].retransmission:
            failures[key] = "it has no retransmission server"
        elif not before[key]["can_refresh"]:
            failures[key] = "it is not running, or has no session in progress"
    asked = [key for key in wanted if key not in failures]

    def unfinished(state: "Message") -> dict[_Key, str]:
        now = _owned(state)
        left = (key for key in asked if key not in now or now[key]["refreshes"] <= before[key]["refreshes"])
        return {key: now[key]["error"] or "it has not finished yet" if key in now else "it has moved" for key in left}

    instance.ask(refresh=asked)
    failures |= unfinished(instance.wait_until(lambda state: not unfinished(state)))
    for feed, number in wanted:
        if cause := failures.get((feed, number)):
            print(f"miax-bridge: {feed} {number} is not refreshed: {cause}", file=sys.stderr)
        else:
            print(f"{feed} {number}: refreshed")
    return int(bool(failures))


def _owned(state: "Message") -> dict[_Key, "Message"]:
    return {(channel["feed"], channel["channel"]): channel for channel in state["channels"]}
