"""`miax-bridge hand-over`."""

import argparse

from bridge.cli import _instance
from bridge.errors import BridgeError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _instance.add_arguments(parser, timeout_s=15)
    parser.add_argument("--undo", action="store_true", help="have it take its share of the channels again")


def run(arguments: argparse.Namespace) -> int:
    from bridge.config import load_config

    config = load_config(arguments.config)
    instance = _instance.Instance(config, arguments)
    instance.ask(hand_over=not arguments.undo)
    if arguments.undo:
        state = instance.wait_until(lambda state: len(state["member_of"]) == len(config.feeds))
        if len(state["member_of"]) < len(config.feeds):
            raise BridgeError(f"the request is withdrawn, but the instance is still {state['why_not_ready']}")
        print("It takes part again.")
        return 0
    state = instance.wait_until(lambda state: not (state["member_of"] or state["channels"]))
    if state["member_of"]:
        instance.ask(hand_over=False)
        feeds = ", ".join(state["member_of"])
        raise BridgeError(f"no living peer is as fit to carry {feeds}, so the request is withdrawn: see `status`")
    if state["channels"]:
        raise BridgeError("the instance is leaving its groups, and has not stopped its channels yet")
    print("It has handed its channels over. It takes them back after --undo or a restart, or if its peers fail.")
    return 0
