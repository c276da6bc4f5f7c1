"""One login to each retransmission server, followed by a logout and no request."""

import socket
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import chain

from bridge.config import Address, ChannelSettings, Config, Login
from bridge.doctor.finding import Finding, some
from bridge.feeds import FEEDS
from bridge.wire import sesm

TIMEOUT_S = 3.0
_AT_ONCE = 8
_WRONG_LOGIN, _TRY_LATER = "XA", "LSU"  # Statuses of a login response.


def logins(config: Config) -> Iterator[Finding]:
    for name, feed in config.feeds.items():
        if serverless := [str(channel.channel) for channel in feed.channels if not channel.retransmission]:
            text = f"{name} {some(serverless)}: no server, so what both lines miss is lost: add `retransmission`"
            yield Finding("warn", "login", text)
        if feed.login:
            yield from _Logins(name, feed.login).run([channel for channel in feed.channels if channel.retransmission])


class _Logins:
    """MIAX may lock out a login that keeps failing, so the first channel is tried alone, and a refusal ends it all."""

    def __init__(self, feed: str, login: Login) -> None:
        self._feed, self._dialect = feed, sesm.DIALECTS[FEEDS[feed].recovery]
        self._request = sesm.login(self._dialect, login.username, login.computer_id, login.application_protocol)
        self._refused = False

    def run(self, channels: list[ChannelSettings]) -> Iterator[Finding]:
        findings = self._try_channel(channels[0]) if channels else []
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            findings += chain.from_iterable(pool.map(self._try_channel, channels[1:]))
        yield from (finding for finding in findings if finding.level != "ok")
        if accepted := sum(finding.level == "ok" for finding in findings):
            yield Finding("ok", "login", f"{self._feed}: accepted by {accepted} server(s)")
        if untried := sum(len(channel.retransmission) for channel in channels) - len(findings):
            yield Finding("warn", "login", f"{self._feed}: {untried} more server(s) not tried: correct the login first")

    def _try_channel(self, channel: ChannelSettings) -> list[Finding]:
        return [self._try_server(channel.channel, server) for server in channel.retransmission if not self._refused]

    def _try_server(self, channel: int, server: Address) -> Finding:
        name = f"{self._feed} {channel}, {server}"
        try:
            answer = self._log_in(server)
        except (OSError, sesm.ServerError) as error:
            cause = getattr(error, "strerror", None) or error
            return Finding("FAIL", "login", f"{name}: {cause}: check the address, the route to it and the firewall")
        if isinstance(answer, sesm.Goodbye):
            return Finding("FAIL", "login", f"{name}: {answer.text}: check that the address is this feed's")
        if answer.status == sesm.ACCEPTED:
            return Finding("ok", "login", name)
        self._refused |= answer.status in _WRONG_LOGIN
        if answer.status in _TRY_LATER:
            return Finding("warn", "login", f"{name}: {answer.refusal}: try again later, during a session")
        return Finding("FAIL", "login", f"{name}: {answer.refusal}")

    def _log_in(self, server: Address) -> sesm.LoginResponse | sesm.Goodbye:
        parser = sesm.Parser(self._dialect)
        with socket.create_connection(server, TIMEOUT_S) as connection:
            connection.sendall(self._request)
            deadline_s = time.monotonic() + TIMEOUT_S
            while (left_s := deadline_s - time.monotonic()) > 0:
                connection.settimeout(left_s)
                if not (data := connection.recv(4096)):
                    raise sesm.ServerError("it closed the connection without an answer")
                for event in parser.feed(data, 0):
                    if isinstance(event, sesm.LoginResponse) and event.status == sesm.ACCEPTED:
                        with suppress(OSError):  # Wait for its close, or the backup may find the login still in use.
                            connection.sendall(sesm.logout())
                            connection.recv(4096)
                    if isinstance(event, sesm.LoginResponse | sesm.Goodbye):
                        return event
        raise sesm.ServerError(f"no login response in {TIMEOUT_S:g} s")
