"""Logging in to each retransmission server, and fetching a few messages to compare with the other sources."""

import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import chain

from bridge.config import Address, ChannelSettings, Config, Login
from bridge.doctor.finding import Finding, some
from bridge.doctor.sample import ENOUGH_MESSAGES, Sample
from bridge.feeds import FEEDS
from bridge.wire import sesm
from bridge.wire.batch import Run, entries

TIMEOUT_S = 3.0
_AT_ONCE = 8
_WRONG_LOGIN, _TRY_LATER = "XA", "LSU"  # Statuses of a login response.
_PAUSES_S = (0.2, 0.5, 1.0)  # Before each further try of a login that is in use, as by a running bridge.
_TAIL_MESSAGES = 2000  # Enough to hold a System Time, on all but the busiest channels.


def logins(config: Config, samples: list[Sample]) -> Iterator[Finding]:
    """`samples` has what the lines brought. Each server's is added to it."""
    for name, feed in config.feeds.items():
        if serverless := [str(channel.channel) for channel in feed.channels if not channel.retransmission]:
            text = f"{name} {some(serverless)}: no server, so what both lines miss is lost: add `retransmission`"
            yield Finding("warn", "login", text)
        if feed.login:
            channels = [channel for channel in feed.channels if channel.retransmission]
            yield from _Logins(name, feed.login, samples).run(channels)


class _Logins:
    """MIAX may lock out a login that keeps failing, so the first channel is tried alone, and a refusal ends it all.

    A user name may be allowed one connection at a time, so the threads take turns, and only their waits overlap.
    """

    def __init__(self, feed: str, login: Login, samples: list[Sample]) -> None:
        self._feed, self._dialect, self._samples = feed, sesm.DIALECTS[FEEDS[feed].recovery], samples
        self._lines = [sample for sample in samples if sample.feed == feed]
        self._request = sesm.login(self._dialect, login.username, login.computer_id, login.application_protocol)
        self._turn = threading.Lock()
        self._refused = self._has_timed_out = False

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
        samples = [Sample(self._feed, channel.channel, source) for source in ("primary", "backup")]
        self._samples += samples[: len(channel.retransmission)]
        return list(filter(None, map(self._try_server, channel.retransmission, samples)))

    def _try_server(self, server: Address, sample: Sample) -> Finding | None:
        """None if it was not tried."""
        name = f"{self._feed} {sample.channel}, {server}"
        try:
            answer = self._fetch_in_turn(server, sample, range(1, ENOUGH_MESSAGES + 1))
        except (OSError, sesm.ServerError) as error:
            self._has_timed_out |= isinstance(error, TimeoutError)
            cause = getattr(error, "strerror", None) or error
            return Finding("FAIL", "login", f"{name}: {cause}: check the address, the route to it and the firewall")
        if answer is None:
            return None
        if isinstance(answer, sesm.Goodbye):
            return Finding("FAIL", "login", f"{name}: {answer.text}: check that the address is this feed's")
        if answer.status in _TRY_LATER:
            return Finding("warn", "login", f"{name}: {answer.refusal}: try again later, during a session")
        if answer.status != sesm.ACCEPTED:
            return Finding("FAIL", "login", f"{name}: {answer.refusal}")
        if sample.last and not (sample.hashes or sample.times):
            return Finding("warn", "login", f"{name}: it took the login, but sent no message: try again later")
        with suppress(OSError, sesm.ServerError):  # The comparison will say what it lacks.
            self._fetch_for_lines(server, sample)
        return Finding("ok", "login", name)

    def _fetch_for_lines(self, server: Address, sample: Sample) -> None:
        """The messages that each line brought. For a line that is beyond the server, its newest, for their times."""
        for line in self._lines:
            is_comparable = (line.channel, line.session) == (sample.channel, sample.session) and line.hashes
            if is_comparable and line.hashes.keys().isdisjoint(sample.hashes):
                if (first := min(line.hashes)) <= sample.last:
                    self._fetch_in_turn(server, sample, range(first, first + ENOUGH_MESSAGES))
                elif sample.last not in sample.hashes:
                    tail = range(max(1, sample.last - _TAIL_MESSAGES), sample.last + 1)
                    self._fetch_in_turn(server, sample, tail)

    def _fetch_in_turn(
        self, server: Address, sample: Sample, wanted: range
    ) -> sesm.LoginResponse | sesm.Goodbye | None:
        """Returns the answer to the login, or None if another server has refused it as wrong."""
        if self._has_timed_out:  # A firewall may hide every server. Waiting for each in turn would take minutes.
            socket.create_connection(server, TIMEOUT_S).close()
        for pause_s in (0, *_PAUSES_S):
            time.sleep(pause_s)
            with self._turn:
                if self._refused:
                    return None
                answer = self._fetch(server, sample, wanted)
                if isinstance(answer, sesm.Goodbye):
                    break
                self._refused = answer.status in _WRONG_LOGIN
            if answer.status != sesm.IN_USE:
                break
        return answer

    def _fetch(self, server: Address, sample: Sample, wanted: range) -> sesm.LoginResponse | sesm.Goodbye:
        """One login and at most one request. It waits for the server's close, which frees the login."""
        with socket.create_connection(server, TIMEOUT_S) as connection:
            connection.sendall(self._request)
            events = self._events(connection)
            answer = next((event for event in events if isinstance(event, sesm.LoginResponse | sesm.Goodbye)), None)
            if answer is None:
                raise sesm.ServerError("it closed the connection without an answer")
            if isinstance(answer, sesm.Goodbye) or answer.status != sesm.ACCEPTED:
                return answer
            if not sample.session:
                sample.begin(answer.session, answer.highest_sequence)
            last = min(wanted[-1], answer.highest_sequence) if answer.session == sample.session else 0
            wanted = range(wanted[0], last + 1)
            request = sesm.retransmission_request(self._dialect, wanted[0], last) if wanted else sesm.logout()
            with suppress(OSError, sesm.ServerError):  # Part of an answer is enough to compare.
                connection.sendall(request)
                for event in events:
                    if isinstance(event, sesm.Goodbye):
                        wanted = range(0)  # Whatever follows may be of another session.
                    for entry in entries(event.data) if isinstance(event, Run) else ():
                        if entry.sequence in wanted and entry.sequence not in sample.hashes:
                            sample.add(entry.sequence, entry.message, wanted)
            return answer

    def _events(self, connection: socket.socket) -> Iterator[sesm.Event]:
        """Until the server closes the connection."""
        parser, deadline_s = sesm.Parser(self._dialect), time.monotonic() + TIMEOUT_S
        while (left_s := deadline_s - time.monotonic()) > 0:
            connection.settimeout(left_s)
            if not (data := connection.recv(65536)):
                return
            yield from parser.feed(data, 0)
        raise sesm.ServerError(f"no login response in {TIMEOUT_S:g} s")
