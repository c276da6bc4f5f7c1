"""Which server to ask, and when.

A failure backs off and turns to the other server; a success resets the count. A server that refused the login is
left alone: briefly if it is only busy, and for long if only a change of settings can help.
"""

from bridge.sequencing.steps import MILLISECOND, SECOND

_MAX_BACKOFF_NS = 2 * SECOND
_BUSY_NS = SECOND // 4, 4 * SECOND  # The first wait, and the longest.
_MISCONFIGURED_NS = 10 * SECOND, 300 * SECOND


def doubling_ns(count: int, first_ns: int, limit_ns: int) -> int:
    return min(first_ns << min(count - 1, 16), limit_ns)


class Backoff:
    def __init__(self, servers: int) -> None:
        self.barred_until_ns = [0] * servers
        self._refusals = [0] * servers
        self._server = self._failures = self._not_before_ns = 0

    @property
    def available_ns(self) -> int:
        """When the next request may start."""
        return max(self._not_before_ns, min(self.barred_until_ns))

    def choose(self, now_ns: int) -> int:
        if self.barred_until_ns[self._server] > now_ns:
            self._server = self.barred_until_ns.index(min(self.barred_until_ns))
        return self._server

    def succeeded(self) -> None:
        self._failures = self._refusals[self._server] = 0

    def failed(self, now_ns: int) -> None:
        self._failures += 1
        self._not_before_ns = now_ns + doubling_ns(self._failures, 50 * MILLISECOND, _MAX_BACKOFF_NS)
        self._server = (self._server + 1) % len(self._refusals)

    def refused(self, now_ns: int, *, misconfigured: bool) -> None:
        self._refusals[self._server] += 1
        waits_ns = _MISCONFIGURED_NS if misconfigured else _BUSY_NS
        self.barred_until_ns[self._server] = now_ns + doubling_ns(self._refusals[self._server], *waits_ns)

    def step_back(self, by_ns: int) -> None:
        self._not_before_ns -= by_ns
        self.barred_until_ns = [time_ns - by_ns for time_ns in self.barred_until_ns]
