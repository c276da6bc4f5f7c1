"""Finding out whether a feed's retransmission login is right, before a hole needs it.

MIAX may lock out a login that keeps failing. So it is tried only while there is a peer to give way to, on one channel,
and after a refusal as seldom as the sequencer would try it.
"""

import logging
import socket
import threading
import time
from contextlib import suppress

from bridge.channel.pipeline import servers_of
from bridge.config import Address, ChannelSettings, FeedSettings
from bridge.feeds import Feed
from bridge.sequencing.steps import SECOND, Servers, doubling_ns
from bridge.wire import sesm

log = logging.getLogger(__name__)

_TIMEOUT_S = 1.5
_IN_USE_PAUSES_S = (0, 0.25, 0.5, 1)
_RETRY_NS = 10 * SECOND, 300 * SECOND  # The first wait, and the longest.


class LoginCheck:
    def __init__(self, feed: Feed, settings: FeedSettings) -> None:
        self._feed, self._settings = feed, settings
        self._channels = [channel for channel in settings.channels if channel.retransmission]  # The next is first.
        self.is_refused = False
        self.has_tried = self._is_accepted = not self._channels
        self._suspects: set[int] = set()
        self._tries, self._due_s = 0, 0.0

    def suspect(self, numbers: set[int]) -> None:
        """These channels' servers now refuse their owner's login, so an earlier verdict no longer stands."""
        if new := numbers - self._suspects:
            self._channels.sort(key=lambda channel: channel.channel not in new)
            self._is_accepted = False
        self._suspects = numbers

    def try_if_due(self) -> None:
        """It never blocks."""
        if not self._is_accepted and time.monotonic() >= self._due_s:
            self._due_s = float("inf")
            threading.Thread(target=self._try, args=(self._channels[0],), name="login", daemon=True).start()

    def _try(self, channel: ChannelSettings) -> None:
        servers, refusal = servers_of(self._feed, self._settings, channel), ""
        assert servers is not None
        for answer in filter(None, (_log_in_in_turn(address, servers) for address in channel.retransmission)):
            if answer.status == sesm.ACCEPTED:
                self._is_accepted, self.is_refused, self._tries, refusal = True, False, 0, ""
                break
            refusal = answer.refusal if answer.is_misconfigured else refusal
        if refusal:
            log.error("%s channel %d: %s", self._feed.name, channel.channel, refusal)
            self.is_refused = True
        elif not (self._is_accepted or self.is_refused):  # A server that is away or busy says nothing of the login.
            self._channels = [*self._channels[1:], self._channels[0]]
        self._tries += 1
        self._due_s, self.has_tried = time.monotonic() + doubling_ns(self._tries, *_RETRY_NS) / 1e9, True


def _log_in_in_turn(address: Address, servers: Servers) -> sesm.LoginResponse | None:
    for pause_s in _IN_USE_PAUSES_S:
        time.sleep(pause_s)
        if (answer := _log_in(address, servers)) is None or answer.status != sesm.IN_USE:
            break
    return answer


def _log_in(address: Address, servers: Servers) -> sesm.LoginResponse | None:
    """None if the server does not answer."""
    parser, deadline_s = sesm.Parser(servers.dialect), time.monotonic() + _TIMEOUT_S
    with suppress(OSError, UnicodeError, sesm.ServerError), socket.create_connection(address, _TIMEOUT_S) as connection:
        connection.sendall(servers.login)
        while time.monotonic() < deadline_s and (data := connection.recv(4096)):
            for answer in (event for event in parser.feed(data, 0) if isinstance(event, sesm.LoginResponse)):
                with suppress(OSError):
                    if answer.status == sesm.ACCEPTED:
                        connection.sendall(sesm.logout())
                return answer
    return None
