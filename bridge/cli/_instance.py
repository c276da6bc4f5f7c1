"""What the commands that speak to a running instance share."""

import argparse
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from bridge.cli._arguments import number, positive
from bridge.errors import InputError

if TYPE_CHECKING:
    from bridge.config import Config
    from bridge.live.control import Message

_POLL_S = 0.2


def add_arguments(parser: argparse.ArgumentParser, timeout_s: int) -> None:
    parser.add_argument("--config", required=True, metavar="FILE", help="the configuration that the instance runs with")
    parser.add_argument("--port", type=number(int, 1, 65535), help="its HTTP port, if http.listen has port 0")
    parser.add_argument(
        "--timeout", type=positive(3600), default=timeout_s, metavar="SECONDS", help=f"how long to wait ({timeout_s})"
    )


class Instance:
    def __init__(self, config: "Config", arguments: argparse.Namespace) -> None:
        self._listen = config.http.listen._replace(port=arguments.port or config.http.listen.port)
        self._timeout_s: float = arguments.timeout
        if not self._listen.port:
            raise InputError("http.listen has port 0: give the port from the instance's log with --port")

    def ask(self, **request: object) -> "Message":
        from bridge.live.control import ask

        return ask(self._listen, request)

    def wait_until(self, is_done: Callable[["Message"], bool]) -> "Message":
        """The instance's state when it is done, or when the time is up."""
        deadline_s = time.monotonic() + self._timeout_s
        while not is_done(state := self.ask()) and time.monotonic() < deadline_s:
            time.sleep(_POLL_S)
        return state
