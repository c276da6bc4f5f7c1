"""The two troubles that take time to tell: channels that this instance is deaf to, and channels that keep failing."""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping

from bridge.fitness.peers import Peer
from bridge.sequencing.steps import SECOND, doubling_ns

_DEAF_AFTER_NS = 4 * SECOND  # At the open and the close, a peer's report can be a few seconds out of step.
_FAILURES = 4
_FAILING_NS = 8 * SECOND, 60 * SECOND  # The least and the most time that those failures span.
_BLAME_NS = 60 * SECOND, 900 * SECOND  # The first time for which a failing channel counts, and the longest.


class Deafness:
    """A channel counts only while a peer hears it, so a closed market makes nobody deaf."""

    def __init__(self, channels: Iterable[int]) -> None:
        self.deaf: tuple[int, ...] = ()
        self._channels = set(channels)
        self._missed_since_ns: dict[int, int] = {}

    @property
    def is_in_doubt(self) -> bool:
        return len(self._missed_since_ns) > len(self.deaf)

    def update(self, heard: Iterable[int], peers: list[Peer], now_ns: int) -> None:
        missed = {channel for peer in peers for channel in peer.report.heard} & self._channels - set(heard)
        self._missed_since_ns = {channel: self._missed_since_ns.get(channel, now_ns) for channel in missed}
        sure = {channel for peer in peers if not peer.is_presumed for channel in peer.report.heard} | set(self.deaf)
        lasting = (one for one, since_ns in self._missed_since_ns.items() if now_ns - since_ns >= _DEAF_AFTER_NS)
        self.deaf = tuple(sorted(sure.intersection(lasting)))


class Failures:
    """An instance that has given a channel up cannot see whether it would still fail. So the blame lasts for a time.

    It also lasts while the channel fails for a peer. Otherwise each in turn would look the fitter, for ever.
    """

    def __init__(self) -> None:
        self.failing: tuple[int, ...] = ()
        self.failing_now: tuple[int, ...] = ()
        self._totals: dict[int, int] = {}
        self._times_ns: defaultdict[int, deque[int]] = defaultdict(lambda: deque(maxlen=64))
        self._blamed_until_ns: dict[int, int] = {}
        self._relapses = 0

    def excuse(self) -> None:
        """Kafka is away, so every instance would have failed."""
        self._times_ns.clear()
        self._totals = {}

    def update(self, totals: Mapping[int, int], peers: list[Peer], now_ns: int) -> None:
        """`totals` has each owned channel's count of failures."""
        for channel, total in totals.items():
            if total > self._totals.get(channel, total):
                self._times_ns[channel].append(now_ns)
                recent = [one for one in self._times_ns[channel] if now_ns - one <= _FAILING_NS[1]]
                if len(recent) >= _FAILURES and now_ns - recent[0] >= _FAILING_NS[0]:
                    self._blame(channel, now_ns)
        self._totals = dict(totals)
        shared = {one for peer in peers for one in peer.report.failing_now}.intersection(self.failing)
        self.failing = tuple(
            sorted(shared.union(one for one, until in self._blamed_until_ns.items() if now_ns < until))
        )
        lately = (one for one, times in self._times_ns.items() if now_ns - times[-1] <= _FAILING_NS[1])
        self.failing_now = tuple(sorted(set(lately).intersection(self.failing)))

    def _blame(self, channel: int, now_ns: int) -> None:
        if now_ns >= (last_ns := max(self._blamed_until_ns.values(), default=0)):
            self._relapses = self._relapses + 1 if now_ns - last_ns < _BLAME_NS[1] else 1
        self._blamed_until_ns[channel] = now_ns + doubling_ns(self._relapses, *_BLAME_NS)
